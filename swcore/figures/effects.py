"""The true effect over time on treatment, against what each working model estimates."""

from dataclasses import dataclass

import numpy as np
import plotly.graph_objects as go

from swcore.arrays import Floats
from swcore.figures import theme
from swcore.simulation.result import SimulationResult, replicates_of, study_of


@dataclass(frozen=True, eq=False)
class _Curve:
    label: str
    mean: Floats
    margin: Floats


def effect_curves(result: SimulationResult) -> list[go.Figure]:
    """One figure for each scale on which the models are scored."""
    study = study_of(result)
    times = study.schedule.exposure_times
    groups: dict[str, tuple[Floats, dict[str, _Curve]]] = {}
    for model, found in zip(study.models, replicates_of(result), strict=True):
        curves = found["effects"][found["converged"]] @ model.mean.curve.T
        name = ("Log " if model.target.link != "identity" else "") + model.target.name
        drawn = groups.setdefault(name[0].upper() + name[1:], (model.target.curve, {}))[1]
        if len(curves) > 1:
            drawn[model.label] = _Curve(
                model.label, curves.mean(0), 1.96 * curves.std(0, ddof=1) / np.sqrt(len(curves))
            )
    labels = list(dict.fromkeys(model.label for model in study.models))
    figures = []
    for name, (truth, drawn) in groups.items():
        traces = [theme.line(times, truth, "Truth", theme.GREY, symbol="line-ns")]
        traces[0]["line"]["width"] = 7
        for curve in drawn.values():
            index = labels.index(curve.label)
            errors = {"array": curve.margin, "thickness": 1.5, "width": 0}
            style = {
                "dash": theme.pick(theme.DASHES, index),
                "symbol": theme.pick(theme.SYMBOLS, index),
            }
            traces.append(
                theme.line(
                    times,
                    curve.mean,
                    theme.text(curve.label),
                    theme.pick(theme.PALETTE, index),
                    error_y=errors,
                    **style,
                )
            )
        x = theme.axis("Periods on treatment", tickvals=times[:: -(-len(times) // 15)])
        y = theme.axis(theme.text(name, 32), rangemode="tozero")
        figures.append(
            theme.figure(traces, x, y, title="True effect and average estimate", height=400)
        )
    return figures
