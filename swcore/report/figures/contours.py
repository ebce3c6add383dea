"""Contours, curves and bars for planning."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.colors import sample_colorscale

from swcore.arrays import Floats
from swcore.design.schedule import Schedule
from swcore.errors import InputError
from swcore.report.figures import theme
from swcore.report.figures.trial import column_axis
from swcore.scenario.model import Scenario
from swcore.sizing.surfaces import Axes, PowerSurface
from swcore.study.parameters import current
from swcore.wording import label

_MOST_PANELS = 12
_BLANK = "rgba(138,143,152,0.5)"
_INK = "#1B1F24"
_PERCENT = {"tickformat": ".0%"}


@dataclass(frozen=True)
class Scale:
    """How a surface is coloured. With a `centre` the colours diverge; `mark` gets a heavy
    contour. With a `step`, the other contours lie at its multiples."""

    title: str
    format: str
    low: float
    high: float
    centre: float | None = None
    mark: float | None = None
    high_is_bad: bool = False
    mark_name: str = ""
    step: float = 0.0

    def colours(self) -> list[list[Any]]:
        if self.centre is None:
            return theme.SEQUENTIAL
        middle = (self.centre - self.low) / (self.high - self.low)
        # Each side darkens at the same rate, so equal colours mean equal distances.
        reach = max(middle, 1 - middle)
        stops = np.unique(np.clip([0, middle - reach / 2, middle, middle + reach / 2, 1], 0, 1))
        shades = 0.5 + (stops - middle) / reach / 2 * (-1 if self.high_is_bad else 1)
        colours = sample_colorscale(theme.DIVERGING, np.clip(shades, 0, 1).tolist())
        return [list(pair) for pair in zip(stops.tolist(), colours, strict=True)]


def scale_for(title: str, number_format: str, values: Floats, **options: Any) -> Scale:
    """Wide enough for `values` and the centre, and never so narrow that rounding shows as
    colour."""
    ends = values[np.isfinite(values)].tolist()
    if options.get("centre") is not None:
        ends.append(options["centre"])
    low, high = min(ends, default=0), max(ends, default=1)
    pad = max(0.0, options.pop("least_span", 0.02) - (high - low)) / 2
    return Scale(title, number_format, low - pad, high + pad, **options)


def _star(place: Sequence[float], colour: str, size: int) -> theme.Trace:
    x, y = [place[0]], [place[1]]
    return theme.points(x, y, "Your scenario", colour, symbol="star", size=size, hoverinfo="skip")


def _contour_lines(grid: theme.Trace, scale: Scale) -> Iterator[theme.Trace]:
    """A heavy line at the scale's mark, then thin ones unless the surface is nearly flat."""
    finite = grid["z"][np.isfinite(grid["z"])]
    if not finite.size:
        return
    lines = grid | {"type": "contour", "showscale": False, "hoverinfo": "skip"}
    labels = {
        "coloring": "none",
        "showlabels": True,
        "labelformat": scale.format,
        "labelfont": {"size": 13, "color": _INK},
    }
    if scale.mark is not None and finite.min() < scale.mark < finite.max():
        level = {"start": scale.mark, "end": scale.mark, "size": 1, "showlabels": False}
        yield lines | {
            "contours": labels | level,
            "autocontour": False,
            "line": {"color": theme.PINK, "width": 5},
            "name": scale.mark_name or f"{scale.title} {scale.mark:{scale.format}}",
            "showlegend": True,
        }
    if np.ptp(finite) > 0.05 * (scale.high - scale.low):
        if step := scale.step:
            labels |= {"start": step * np.ceil(scale.low / step), "end": scale.high, "size": step}
        yield lines | {
            "contours": labels,
            "autocontour": not step,
            "ncontours": 8,
            "line": {"color": "rgba(27,31,36,0.45)", "width": 1},
            "showlegend": False,
        }


def place_hover(axes: Mapping[str, Floats]) -> str:
    """The lines of hover text that say where a point of the plane is."""
    x_key, y_key = axes
    return f"{label(x_key)} %{{x:.3g}}<br>{label(y_key)} %{{y:.3g}}<br>"


def contour(
    axes: Mapping[str, Floats],
    values: Floats,
    scale: Scale,
    *,
    own: Sequence[float] | None = None,
    title: str = "",
    clickable: bool = False,
    height: int = 440,
    over: Sequence[theme.Trace] = (),
    blank: str = "Not possible",
) -> go.Figure:
    """`axes` holds x and then y, and `values` is (y, x). Points without a value are left grey, and
    called `blank`. Traces `over` the surface give the hover text in its place."""
    x, y = axes.values()
    hover = f"{place_hover(axes)}{scale.title} %{{z:{scale.format}}}"
    grid = {"x": x, "y": y, "z": values, "connectgaps": False, "hoverongaps": False}
    has_gaps = np.isnan(values).any()
    surface = grid | theme.heatmap(values, scale.low, scale.high, scale.colours(), hover)
    heading = {"text": scale.title, "side": "right"}
    surface["colorbar"] = {"tickformat": scale.format, "thickness": 12, "title": heading}
    surface["zsmooth"] = False if has_gaps else "best"
    if over or clickable:
        surface |= {"hoverinfo": "skip", "hovertemplate": None}
    traces = [surface, *_contour_lines(grid, scale), *over]
    if clickable:
        known = np.isfinite(values)
        xs, ys = (axis[known] for axis in np.meshgrid(x, y))
        hover = hover.replace("{z:", "{customdata:") + "<extra></extra>"
        invisible = theme.points(xs, ys, "", "rgba(0,0,0,0)", size=16, showlegend=False)
        traces.append(invisible | {"customdata": values[known], "hovertemplate": hover})
    if own is not None:
        star = _star(own, "#FFFFFF", 19)
        star["cliponaxis"] = False
        star["marker"]["line"] = {"color": _INK, "width": 1.5}
        # charts.js moves a "mark" without drawing the rest again, and needs plain lists for that.
        traces.append(star | {"meta": "mark", "x": [float(own[0])], "y": [float(own[1])]})
    if has_gaps:
        traces.append(theme.legend_entry(blank, _BLANK, size=15))
    x_axis, y_axis = (
        theme.axis(label(key), range=[v[0], v[-1]], showgrid=False) for key, v in axes.items()
    )
    layout = {"plot_bgcolor": _BLANK if has_gaps else theme.BAND, "showlegend": True}
    return theme.figure(traces, x_axis, y_axis, title=title, height=height, **layout)


def power_curves(
    key: str,
    x: Floats,
    curves: Mapping[str, Floats],
    target: float,
    own: tuple[float, float] | None = None,
    title: str = "",
    band: tuple[str, Floats, Floats] | None = None,
) -> go.Figure:
    """`band` is the name, and the lower and upper edges, of a spread about the first curve."""
    traces = []
    for index, (name, power) in enumerate(curves.items()):
        look = theme.look(index)
        line = theme.line(x, power, theme.text(name), look["colour"], dash=look["dash"])
        traces.append(line | {"hovertemplate": "%{x:.4g}: %{y:.1%}"})
    if band is not None:
        name, low, high = band
        known = np.isfinite(low + high)
        outline = {"x": np.r_[x[known], x[known][::-1]], "y": np.r_[low[known], high[known][::-1]]}
        shade = {"mode": "none", "fill": "toself", "fillcolor": theme.SKY, "opacity": 0.3}
        traces.insert(0, outline | shade | {"type": "scatter", "name": name, "hoverinfo": "skip"})
    if own is not None:
        traces.append(_star(own, theme.ORANGE, 17))
    y = theme.axis("Power", range=[0, 1.03], **_PERCENT)
    height = 340 + 10 * len(curves)
    layout = {"shapes": theme.rule(target, "y"), "showlegend": len(curves) > 1}
    return theme.figure(traces, theme.axis(label(key)), y, title=title, height=height, **layout)


def drawable(axes: Axes, values: Floats) -> tuple[Axes, Floats]:
    """Each axis in rising order, and without those of one value, unless there is no other."""
    values = values[np.ix_(*(np.argsort(axis) for axis in axes.values()))]
    kept = {key: np.sort(axis) for key, axis in axes.items() if len(axis) > 1}
    kept = kept or dict(list(axes.items())[:1])
    return kept, values.reshape([len(axis) for axis in kept.values()])


def planes(scenario: Scenario, axes: Axes, values: Floats) -> Iterator[tuple[str, Floats, Any]]:
    """For each value of the axes past the second: a title, the values (y, x), and the scenario's
    own place if it lies in that plane."""
    drawn, values = drawable(axes, values)
    x, y, *rest = drawn
    if (count := values[0, 0].size) > _MOST_PANELS:
        raise InputError(f"These axes need {count:,} panels; a figure has at most {_MOST_PANELS}.")
    for place in np.ndindex(values.shape[2:]):
        at = {key: drawn[key][index] for key, index in zip(rest, place, strict=True)}
        title = ", ".join(f"{label(key)} {value:g}" for key, value in at.items())
        yield title, values[:, :, *place].T, own_place(scenario, axes | at, (x, y))


def own_place(scenario: Scenario, axes: Mapping[str, Any], keys: Sequence[str]) -> Any:
    """The scenario's values of `keys`, unless it lies outside `axes`."""
    own = {key: current(scenario, key) for key in axes}
    inside = all(
        isinstance(own[key], int | float) and np.min(v) - 1e-6 <= own[key] <= np.max(v) + 1e-6
        for key, v in axes.items()
    )
    return tuple(own[key] for key in keys) if inside else None


def power_panels(grid: PowerSurface) -> list[go.Figure]:
    """A curve for one axis; for more, contours over the first two."""
    scenario, target = grid.scenario, grid.scenario.power.target
    axes, power = drawable(grid.axes, grid.values["power"])
    if len(axes) == 1:
        ((key, x),) = axes.items()
        curve = power_curves(key, x, {"Power": power}, target)
        return [curve.update_traces(mode="lines+markers") if len(x) < 12 else curve]
    scale = scale_for("Power", ".0%", power, centre=target, mark=target, least_span=0.1)
    plane = dict(list(axes.items())[:2])
    return [
        contour(plane, surface, scale, own=own, title=title, height=400 if title else 460)
        for title, surface, own in planes(scenario, grid.axes, grid.values["power"])
    ]


def power_bars(
    powers: Mapping[str, float], target: float, highlight: str, errors: Sequence[float] = ()
) -> go.Figure:
    colours = [theme.ORANGE if name == highlight else theme.SKY for name in powers]
    bars = theme.bars(colours, x=list(powers.values()), orientation="h") | {
        "texttemplate": "%{x:.1%}",
        "textposition": "auto",
        "insidetextanchor": "start",
        "insidetextfont": {"color": _INK},
        "error_x": {"array": list(errors), "color": theme.GREY, "visible": bool(errors)},
        "hoverinfo": "skip",
    }
    y = theme.labelled_axis([theme.text(name, 26) for name in powers], autorange="reversed")
    shapes = [shape | {"layer": "above"} for shape in theme.rule(target, "x")]
    x = theme.axis("Power; the dashed line is the target", range=[0, 1], **_PERCENT)
    return theme.figure([bars], x, y, height=130 + 42 * len(powers), shapes=shapes)


def information_heatmap(content: Floats, rows: Sequence[str], schedule: Schedule) -> go.Figure:
    """`content` is the variance without a cell over the variance with it."""
    rise = np.where(np.isinf(content), np.nan, content - 1)
    largest = float(np.nan_to_num(rise).max()) or 1.0
    z = np.where(np.isinf(content), largest, rise)
    cells = theme.heatmap(z, 0, largest, theme.SEQUENTIAL, "%{text}", xgap=2, ygap=2)
    cells["colorbar"] = {"tickformat": ".1~%", "thickness": 12}
    cells["text"] = [
        ["" if np.isnan(v) else "vital" if np.isinf(v) else f"{v - 1:.1%}" for v in row]
        for row in content
    ]
    cells["texttemplate"] = "%{text}" if content.size <= 200 and schedule.periods <= 10 else ""
    y = theme.labelled_axis(rows, most=20, autorange="reversed")
    title = "Rise in variance if one cluster loses a cell"
    height = int(np.clip(150 + 30 * len(rows), 340, 620))
    return theme.figure([cells], column_axis(schedule), y, title=title, height=height)
