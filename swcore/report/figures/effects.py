"""The true effect over time, against each working model's estimate of it."""

from math import ceil
from typing import Any

import numpy as np
import plotly.graph_objects as go

from swcore.arrays import Ints
from swcore.families import natural_effect
from swcore.large_sample.averaged_effect import Averaging, averagings
from swcore.report.figures import theme
from swcore.simulation.result import Simulation


def time_axis(steps: Ints, *, by_period: bool) -> theme.Trace:
    title = "Calendar period" if by_period else "Periods on treatment"
    ticks, ends = steps[:: ceil(len(steps) / 12)], [steps[0] - 0.6, steps[-1] + 0.6]
    return theme.axis(title, tickvals=ticks, range=ends)


def _truth(steps: Ints, true: np.ndarray, link: str) -> theme.Trace:
    effects = natural_effect(link, true)
    trace = theme.line(steps, effects, "Truth", theme.GREY, symbol="circle", width=8)
    trace["marker"]["size"] = 16 if len(steps) == 1 else 0
    return trace


def _figure(traces: list[theme.Trace], x: theme.Trace, name: str, **options: Any) -> go.Figure:
    no_effect = 1.0 if name.endswith("ratio") else 0.0
    y = theme.axis(theme.text(name.capitalize(), 32), autorangeoptions={"include": no_effect})
    shapes = theme.rule(no_effect, "y")
    return theme.figure(traces, x, y, shapes=shapes, showlegend=True, **options)


def effect_curves(result: Simulation) -> list[go.Figure]:
    """One figure for each scale on which the models are scored."""
    traces: dict[str, list[theme.Trace]] = {}
    for index, (label, each) in enumerate(averagings(result).items()):
        link, by_period = each.model.target.link, each.by_period
        steps, true, curves = each.curves(by_period=by_period)
        drawn = traces.setdefault(each.model.target.name, [_truth(steps, true, link)])
        if len(curves) > 1:
            mean, margin = curves.mean(0), 1.96 * curves.std(0, ddof=1) / np.sqrt(len(curves))
            centre, upper = (natural_effect(link, mean + gap) for gap in (0, margin))
            line = theme.line(steps, centre, theme.text(label), **theme.look(index))
            drawn.append(line | {"error_y": theme.error_bars(upper - centre, 1.5)})
    x, title = time_axis(steps, by_period=by_period), "True effect and average estimate"
    return [_figure(drawn, x, name, title=title, height=400) for name, drawn in traces.items()]


def target_and_estimate(each: Averaging, *, by_period: bool) -> go.Figure:
    """The true curve, with lines for the target and for what the estimate tends to. The average
    of the simulated estimates stands at the end, with its Monte Carlo interval."""
    target = each.model.target
    steps, true, _ = each.curves(by_period=by_period)
    x = time_axis(steps, by_period=by_period)
    x["range"][1] += 0.1 * len(steps)
    traces = [_truth(steps, true, target.link)]
    for name, value, colour, dash in (
        ("Target", target.value, theme.PURPLE, "solid"),
        ("Tends to", each.tends_to, theme.PINK, "dot"),
    ):
        if np.isfinite(level := natural_effect(target.link, value)):
            label = f"{name} {each.shown(value)}"
            traces.append(theme.line(x["range"], [level] * 2, label, colour, dash=dash))
    if np.isfinite(each.simulated):
        centre, errors = _simulated(each)
        place = [steps[-1] + 0.3 + 0.05 * len(steps)]
        name = f"Simulated {each.shown(each.simulated)}"
        traces.append(theme.points(place, [centre], name, theme.PINK, size=13, error_y=errors))
    return _figure(traces, x, target.name, title="True effect, target and estimate")


def _simulated(each: Averaging) -> tuple[float, theme.Trace]:
    link = each.model.target.link
    centre, upper = (natural_effect(link, each.simulated + z * each.bias.mcse) for z in (0, 1.96))
    return centre, theme.error_bars([upper - centre], 1.5)


def between_averages(result: Simulation) -> list[go.Figure]:
    """Where each method lands, between the effects for the average person and cluster. One figure
    for each scale on which the models are scored."""
    scales: dict[str, dict[str, Averaging]] = {}
    for label, each in averagings(result).items():
        scales.setdefault(each.model.target.name, {})[label] = each
    return [_between(name, models) for name, models in scales.items()]


def _between(name: str, models: dict[str, Averaging]) -> go.Figure:
    first, traces = next(iter(models.values())), []
    ends = [natural_effect(first.model.target.link, value) for value in first.two_averages]
    rows = [-0.6, len(models) - 0.4]
    for whose, value, dash in zip(("person", "cluster"), ends, ("solid", "dash"), strict=True):
        label = f"Average {whose}: {value:z.3g}"
        if whose == ("person" if first.estimand.people else "cluster"):
            label += " (the target)"
        traces.append(theme.line([value] * 2, rows, label, theme.PURPLE, dash=dash))
    for row, each in enumerate(models.values()):
        centre, errors = _simulated(each)
        point = theme.points([centre], [row], "Simulated", theme.PINK, size=13, error_x=errors)
        point |= {"mode": "markers+text", "showlegend": False, "cliponaxis": False}
        traces.append(point | {"text": [each.shown(each.simulated)], "textposition": "top center"})
        ends += [centre - errors["array"][0], centre + errors["array"][0]]
    low, high = np.nanmin(ends), np.nanmax(ends)
    room = 0.12 * (high - low) or 0.1
    x = theme.axis(theme.text(f"Average estimate: {name}", 50), range=[low - room, high + room])
    y = theme.labelled_axis([theme.text(label, 24) for label in models], range=rows[::-1])
    title, height = "Where each method lands", max(280, 170 + 42 * len(models))
    return theme.figure(traces, x, y, title=title, height=height, showlegend=True)
