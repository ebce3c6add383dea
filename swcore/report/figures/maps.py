"""The misspecification map: a panel for each method, on one colour scale."""

from dataclasses import replace
from typing import Any

import numpy as np
import plotly.graph_objects as go

from swcore.arrays import Floats
from swcore.report.figures import theme
from swcore.report.figures.contours import Scale, contour, drawable, place_hover, planes, scale_for
from swcore.report.figures.joining import joined
from swcore.report.figures.smoothing import between, finer, smoothed, smoothed_rate
from swcore.report.sentences.maps import TYPE_ONE, boundary, is_judged, measure_title, method_titles
from swcore.robustness.maps import PerformanceMap
from swcore.simulation.rates import NOTED_FAILURES
from swcore.sizing.surfaces import Axes
from swcore.wording import label

_RATES = ("coverage", "rejection", "failed")
# Legible on the map, and in the legend of a dark page.
_INK = "#6B7078"


def _largest(values: Floats) -> float:
    return np.fmax.reduce(values, axis=None, initial=0)


def _noise(result: PerformanceMap, measure: str) -> float:
    """The largest Monte Carlo error on the map."""
    return _largest(result.values.get(f"{measure}_mcse", np.zeros(1)))


def _scale(result: PerformanceMap, measure: str) -> Scale:
    scenario, alpha = result.scenario, result.scenario.alpha
    title, values = measure_title(result, measure), result.values[measure]
    digits = ".0%" if alpha >= 0.05 else ".1%" if alpha >= 0.005 else ".2%"
    digits = {"se_error_pct": "+.0f", "bias": "+.2g", "power_gap": "+.0%"}.get(measure, digits)
    centre = {"coverage": 1 - alpha, "efficiency": 1.0, "attained_power": scenario.power.target}
    options: dict[str, Any] = {"centre": centre.get(measure, 0.0), "least_span": 0.1}
    if measure in ("rejection", "failed"):
        options = {"centre": alpha, "high_is_bad": True} if title == TYPE_ONE else {}
    if measure == "rejection" and title != TYPE_ONE:
        options = {"centre": scenario.power.target}
    scale = scale_for(title, digits, values, mark=boundary(result, measure), **options)
    # Simulation error alone must stay pale, and a colour keep its meaning as a slider moves.
    reach = {"Coverage": 3 * alpha, TYPE_ONE: 3 * alpha}.get(title, 6 * _noise(result, measure))
    if scale.mark is not None and measure in _RATES:
        side = "up to" if scale.high_is_bad else "from"
        scale = replace(scale, mark_name=f"Holds {side} {100 * scale.mark:.4g}%")
    if scale.centre is None:
        return replace(scale, low=0, high=min(max(_largest(values), 0.1), 1))
    reach = max(reach, 20) if measure == "se_error_pct" else reach
    low, high = min(scale.low, scale.centre - reach), max(scale.high, scale.centre + reach)
    if measure in (*_RATES, "attained_power", "efficiency"):
        low, high = max(low, 0), min(high, 1)
    return replace(scale, low=low, high=high)


def _stepped(result: PerformanceMap, measure: str) -> Scale:
    """Contours at round values, the same in each panel, and too far apart to trace noise."""
    scale = _scale(result, measure)
    least = max((scale.high - scale.low) / 9, 2 * _noise(result, measure))
    return replace(scale, step=theme.round_up(least))


def _curves(result: PerformanceMap, measure: str, scale: Scale) -> go.Figure:
    """For a map of one axis, or of the scenario alone."""
    values, traces = result.values[measure], []
    errors = result.values.get(f"{measure}_mcse", values * np.nan)
    x = theme.labelled_axis(["Your scenario"])
    for index, title in enumerate(method_titles(result)):
        axes = result.axes or {"": np.zeros(1)}
        (along, y), (_, error) = (drawable(axes, np.atleast_1d(a[index])) for a in (values, errors))
        ((key, places),) = along.items()
        x = theme.axis(label(key)) if key else x
        bars = theme.error_bars(1.96 * error)
        colour, symbol = theme.pick(theme.PALETTE, index), theme.pick(theme.SYMBOLS, index)
        if len({spec.se for spec in result.methods}) == len(result.methods):
            colour = theme.method_colour(result.methods[index].se[0])
        traces.append(theme.line(places, y, theme.text(title), colour, symbol=symbol, error_y=bars))
    shapes = [] if scale.centre is None else theme.rule(scale.centre, "y")
    y_axis = theme.axis(scale.title, tickformat=scale.format)
    return theme.figure(traces, x, y_axis, height=380, shapes=shapes, showlegend=True)


def _close_calls(fine: Axes, surface: Floats, trials: Floats, mark: float) -> list[theme.Trace]:
    """Dotted lines around the region where the rate is within 1.96 errors of the boundary."""
    x, y = fine.values()
    with np.errstate(divide="ignore"):
        gap = (surface - mark) / np.sqrt(mark * (1 - mark) / trials)
    if not (np.abs(gap) < 1.96).any():
        return []
    lines = {"coloring": "none", "start": -1.96, "end": 1.961, "size": 3.92}
    style = {"color": _INK, "width": 1.5, "dash": "dot"}
    trace: theme.Trace = {"type": "contour", "x": x, "y": y, "z": gap.round(2), "contours": lines}
    trace |= {"autocontour": False, "showscale": False, "hoverinfo": "skip", "connectgaps": False}
    return [trace | {"line": style, "name": "Too close to call", "showlegend": True}]


def _simulated_points(axes: Axes, found: dict[str, Floats], scale: Scale) -> list[theme.Trace]:
    """The simulated points, not smoothed. They give the hover text and take the click."""
    digits, failed = scale.format.replace(".0%", ".1%"), found["failed"]
    hover = (
        f"{place_hover(axes)}{scale.title} %{{customdata[0]:{digits}}} "
        f"± %{{customdata[1]:{digits.removeprefix('+')}}}<br>"
        "No interval in %{customdata[2]:.1%} of trials<extra></extra>"
    )
    data = np.stack([found["value"], 1.96 * found["error"], failed], axis=-1)
    traces = []
    for name, chosen, symbol, sizes in (
        ("", failed <= NOTED_FAILURES, "circle", np.full(failed.shape, 4)),
        ("Over 1% of fits fail", failed > NOTED_FAILURES, "x", 7 + 10 * failed),
    ):
        if chosen.any():
            xs, ys = (axis[chosen] for axis in np.meshgrid(*axes.values()))
            trace = theme.points(xs, ys, name, _INK, symbol, sizes[chosen], showlegend=bool(name))
            trace["marker"]["line"] = {"width": 0}
            trace["customdata"] = data[chosen].tolist()
            traces.append(trace | {"hovertemplate": hover, "cliponaxis": False})
    return traces


def _simulated(
    axes: Axes, found: dict[str, Floats], measure: str, scale: Scale, **options: Any
) -> go.Figure:
    columns, rows = places = [finer(axis) for axis in axes.values()]
    fine = {
        k: np.interp(at, range(len(v)), v) for (k, v), at in zip(axes.items(), places, strict=True)
    }
    trials = found["replicates"]
    if measure == "failed":
        surface = between(found["value"], rows, columns)
    elif measure in _RATES:
        surface = smoothed_rate(found["drawn"], trials, rows, columns)
    else:
        surface = smoothed(found["value"], found["error"], rows, columns)
    over = _simulated_points(axes, found, scale)
    if scale.mark is not None and measure in _RATES:
        counts = between(np.nan_to_num(trials), rows, columns)
        over += _close_calls(fine, surface, counts, scale.mark)
    blank = "No result" if (trials == 0).any() else "Not possible"
    return contour(fine, surface.astype(np.float32), scale, over=over, blank=blank, **options)


def map_figure(
    result: PerformanceMap, measure: str, height: int = 400, waiting: str = ""
) -> go.Figure:
    """`waiting` labels the empty panel of a method that has no formula."""
    scale, values = _stepped(result, measure), result.values[measure]
    if sum(len(axis) > 1 for axis in result.axes.values()) < 2:
        return _curves(result, measure, scale)
    axes = dict(list(drawable(result.axes, values[0])[0].items())[:2])
    arrays = {"value": values}
    if result.trials:
        arrays["error"] = result.values.get(
            f"{measure}_mcse", np.sqrt(np.abs(values * (1 - values)) / result.trials)
        )
        arrays |= {name: result.values[name] for name in ("failed", "replicates")}
        arrays["drawn"] = result.judged(measure) if is_judged(result, measure) else values
    figures = []
    for index, method in enumerate(method_titles(result)):
        sliced = {
            k: list(planes(result.scenario, result.axes, v[index])) for k, v in arrays.items()
        }
        for place, (title, surface, own) in enumerate(sliced["value"]):
            name = "" if "power_gap" in result.values else method
            lines = [theme.text(part) for part in (*name.split(", ", 1), title) if part]
            options = {"own": own, "title": "<br>".join(lines), "height": height}
            if result.trials:
                found = {key: each[place][1] for key, each in sliced.items()}
                figures.append(_simulated(axes, found, measure, scale, **options))
            else:
                blank = "Not possible" if np.isfinite(surface).any() else waiting or "No result"
                options |= {"clickable": True, "blank": blank}
                figures.append(contour(axes, surface, scale, **options))
    across = min(len(sliced["value"]), 3) if len(figures) > 2 else 2
    # One background serves all panels, and must be that of one with blanks.
    behind = max(figures, key=lambda each: np.isnan(each.data[0].z).any()).layout.plot_bgcolor
    return joined(figures, across, same_y=True).update_layout(hoverdistance=40, plot_bgcolor=behind)
