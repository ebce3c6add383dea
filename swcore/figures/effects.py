"""The true effect over time on treatment, against what each working model estimates."""

import numpy as np
import plotly.graph_objects as go

from swcore.families import natural_effect
from swcore.figures import theme
from swcore.simulation.result import SimulationResult, replicates_of, study_of


def effect_curves(result: SimulationResult) -> list[go.Figure]:
    """One figure for each scale on which the models are scored."""
    study = study_of(result)
    times = study.schedule.exposure_times
    fits = {
        model.label: (model, found)
        for model, found in zip(study.models, replicates_of(result), strict=True)
    }
    traces: dict[str, list[theme.Trace]] = {}
    for index, (label, (model, found)) in enumerate(fits.items()):
        link = model.target.link
        truth = theme.line(
            times, natural_effect(link, model.target.curve), "Truth", theme.GREY, symbol="circle"
        )
        truth["line"]["width"], truth["marker"]["size"] = 8, 16 if len(times) == 1 else 0
        drawn = traces.setdefault(model.target.name, [truth])
        curves = found["effects"][found["converged"]] @ model.mean.curve.T
        if len(curves) > 1:
            mean, margin = curves.mean(0), 1.96 * curves.std(0, ddof=1) / np.sqrt(len(curves))
            errors = {
                "array": natural_effect(link, mean + margin) - natural_effect(link, mean),
                "thickness": 1.5,
                "width": 0,
            }
            dash, symbol, colour = (
                theme.pick(cycle, index) for cycle in (theme.DASHES, theme.SYMBOLS, theme.PALETTE)
            )
            drawn.append(
                theme.line(
                    times,
                    natural_effect(link, mean),
                    theme.text(label),
                    colour,
                    dash=dash,
                    symbol=symbol,
                    error_y=errors,
                )
            )
    x = theme.axis("Periods on treatment", tickvals=times[:: -(-len(times) // 15)])
    figures = []
    for name, drawn in traces.items():
        no_effect = 1.0 if name.endswith("ratio") else 0.0
        y = theme.axis(theme.text(name.capitalize(), 32), autorangeoptions={"include": no_effect})
        figures.append(
            theme.figure(
                drawn,
                x,
                y,
                title="True effect and average estimate",
                height=400,
                shapes=theme.rule(no_effect, "y"),
                showlegend=True,
            )
        )
    return figures
