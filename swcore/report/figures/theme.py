"""One look for every figure. The colours suit light and dark pages, and colour-blind readers."""

import html
import textwrap
from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import plotly.graph_objects as go

from swcore.formatting import two_figures
from swcore.inference.methods import STANDARD_ERRORS
from swcore.simulation.verdicts import Verdict

# From Okabe and Ito's palette and Paul Tol's. Red and green are kept for verdicts.
VERMILION, GREEN = "#D55E00", "#009E73"
BLUE, ORANGE, PURPLE, SKY, PINK = "#1F83C4", "#E69F00", "#8877DD", "#56B4E9", "#CC79A7"
PALETTE = (BLUE, ORANGE, PURPLE, SKY, PINK, "#A6761D", "#AA4499", "#5F7F9F", "#C2B23C", "#4F5FD0")
GREY = "#8A8F98"
BAND = "rgba(138,143,152,0.22)"
CONTROL, TREATED = "#C9D3DC", BLUE
SEQUENTIAL = [[0, "#F4F8FB"], [0.5, "#6BAED6"], [1, "#08417B"]]
DIVERGING = [[0, "#D9701F"], [0.25, "#F3B884"], [0.5, "#F6F6F4"], [0.75, "#9CC8E6"], [1, "#3585C2"]]
# A verdict has a symbol as well as a colour, for readers who cannot tell red from green.
GOOD, BAD, UNSURE = (GREEN, "circle"), (VERMILION, "x"), (GREY, "diamond")
VERDICT_MARKS = {Verdict.HOLDS: GOOD, Verdict.CLOSE: UNSURE, Verdict.FAILS: BAD}
MAIN_HEIGHT = 340
SYMBOLS = ("circle", "diamond", "square", "triangle-up", "x", "star", "cross", "triangle-down")
DASHES = ("solid", "dash", "dot", "dashdot", "longdash", "longdashdot")

_MAIN_METHODS = {
    "model": ORANGE,
    "CR0": SKY,
    "CR2": PURPLE,
    "CR3": BLUE,
    "KR": PINK,
    "KC": PALETTE[5],
    "permutation": GREY,
}
_OTHER_COLOURS = (*PALETTE[6:], "#8C6D62", "#B39DDB", "#3AA6C9", "#D9A679")
_METHOD_COLOURS = _MAIN_METHODS | {
    name: _OTHER_COLOURS[index % len(_OTHER_COLOURS)]
    for index, name in enumerate(name for name in STANDARD_ERRORS if name not in _MAIN_METHODS)
}

Trace = dict[str, Any]


def method_colour(se: str) -> str:
    """A standard error has one colour everywhere."""
    return _METHOD_COLOURS.get(se, GREY)


def tint(share: float, strongest: float = 0.55) -> str:
    """Blue for a positive share and orange for a negative. The page's text reads on either."""
    if np.isnan(share):
        return "none"
    strength = round(255 * (0.05 + (strongest - 0.05) * min(abs(share), 1)))
    return f"{BLUE if share >= 0 else ORANGE}{strength:02x}"


def correlation(value: float) -> str:
    """Short, yet with enough decimals that a small correlation does not read as none."""
    if np.isnan(value):
        return ""
    if abs(value) >= 0.0995:
        decimals = 2
    elif abs(value) >= 0.00095:
        decimals = 3
    else:
        decimals = 4
    shown = f"{value:z.{decimals}f}"
    return f"{float(shown):g}" if float(shown) in (0, 1) else shown.replace("0.", ".", 1)


def pick(cycle: Sequence[str], index: int) -> str:
    return cycle[index % len(cycle)]


def look(index: int) -> dict[str, Any]:
    """The colour, dash and symbol of the `index`-th line of a figure."""
    cycles = {"colour": PALETTE, "dash": DASHES, "symbol": SYMBOLS}
    return {name: pick(cycle, index) for name, cycle in cycles.items()}


def round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    unit = 10 ** np.floor(np.log10(value))
    return next(step * unit for step in (1, 2, 5, 10, 20) if step * unit >= value)


def text(label: object, width: int | None = None) -> str:
    """A label that Plotly shows as typed, wrapped at `width` characters."""
    lines = textwrap.wrap(str(label), width) if width else [str(label)]
    return "<br>".join(html.escape(line, quote=False).replace("$", "&#36;") for line in lines)


def axis(title: str = "", **options: Any) -> dict[str, Any]:
    return {
        "title": {"text": title, "standoff": 14, "font": {"size": 14}},
        "tickfont": {"size": 13},
        "automargin": True,
        "zeroline": False,
        "fixedrange": True,
    } | options


def labelled_axis(
    labels: Sequence[str], title: str = "", *, most: int = 60, **options: Any
) -> dict[str, Any]:
    """Positions 0, 1, 2 ... with these labels, thinned to at most `most`."""
    shown = list(range(0, len(labels), ceil(len(labels) / most)))
    return (
        axis(title, tickvals=shown, ticktext=[labels[i] for i in shown], showgrid=False) | options
    )


def effect_axis(title: str, link: str, ends: tuple[float, float] | None = None) -> dict[str, Any]:
    """For differences, or for ratios on a log axis. `ends` are on the link scale."""
    if link == "identity" or ends is None:
        return axis(title, showgrid=True, **({"range": list(ends)} if ends else {}))
    # Plotly's own log ticks come in two sizes; these are equal ratios apart, with 1 among them.
    low, high = ends
    steps = np.log([1.1, 1.25, 1.5, 2, 4, 10])
    step = next((step for step in steps if 7 * step > high - low), (high - low) / 5)
    logs = np.clip(step * np.arange(low // step, high // step + 1), -600, 600)  # No overflow.
    ticks = [float(two_figures(tick)) for tick in np.exp(logs)]
    span, labels = [end / np.log(10) for end in ends], [f"{tick:g}" for tick in ticks]
    return axis(title, type="log", range=span, tickvals=ticks, ticktext=labels, showgrid=True)


def rule(value: float, along: str, band: float = 0.0) -> list[dict[str, Any]]:
    """Shapes for a reference line at `value` on the `along` axis, with a band on either side."""
    dashes = {"color": GREY, "dash": "dash", "width": 1.5}
    line = _across(value, value, along) | {"type": "line", "line": dashes}
    return [line, shading(value - band, value + band, along)] if band else [line]


def shading(low: float, high: float, along: str, colour: str = BAND) -> dict[str, Any]:
    return _across(low, high, along) | {"type": "rect", "fillcolor": colour, "line": {"width": 0}}


def _across(low: float, high: float, along: str) -> dict[str, Any]:
    other = "y" if along == "x" else "x"
    whole = {f"{other}ref": "paper", f"{other}0": 0, f"{other}1": 1}
    return whole | {f"{along}0": low, f"{along}1": high, "layer": "below"}


def note(text: str, x: float, y: float, **options: Any) -> dict[str, Any]:
    return {"text": text, "x": x, "y": y, "showarrow": False} | options


def error_bars(margins: Any, thickness: float = 1, **options: Any) -> dict[str, Any]:
    return {"array": margins, "thickness": thickness, "width": 0} | options


def _scatter(x: Any, y: Any, name: str, mode: str) -> Trace:
    return {"type": "scatter", "x": np.asarray(x), "y": np.asarray(y), "name": name, "mode": mode}


def line(
    x: Any,
    y: Any,
    name: str,
    colour: str,
    *,
    dash: str = "solid",
    symbol: str | None = None,
    width: float = 2.5,
    **options: Any,
) -> Trace:
    trace = _scatter(x, y, name, "lines+markers" if symbol else "lines")
    trace["line"] = {"color": colour, "dash": dash, "width": width}
    trace["marker"] = {"color": colour, "symbol": symbol or "circle", "size": 8}
    return trace | options


def points(
    x: Any, y: Any, name: str, colour: Any, symbol: Any = "circle", size: Any = 11, **options: Any
) -> Trace:
    marker = {"color": colour, "symbol": symbol, "size": size}
    return _scatter(x, y, name, "markers") | {"marker": marker} | options


def intervals(lows: Any, highs: Any, levels: Any, name: str, colour: str, **options: Any) -> Trace:
    """Many horizontal lines as one trace."""
    gaps = np.full(len(lows), np.nan)
    x, y = np.column_stack([lows, highs, gaps]), np.column_stack([levels, levels, gaps])
    return line(x.ravel(), y.ravel(), name, colour, hoverinfo="skip", **options)


def legend_entry(name: str, colour: str, symbol: str = "square", size: int = 14) -> Trace:
    return points([None], [None], name, colour, symbol, size)


def bars(colour: Any, **options: Any) -> Trace:
    return {"type": "bar", "marker": {"color": colour}} | options


def heatmap(z: Any, low: float, high: float, colours: Any, hover: str, **options: Any) -> Trace:
    scale = {"zmin": low, "zmax": high, "colorscale": colours}
    hovering = {"hovertemplate": f"{hover}<extra></extra>", "hoverongaps": False}
    return {"type": "heatmap", "z": z} | scale | hovering | options


def unvalidated(spec: dict[str, Any]) -> go.Figure:
    """Skips Plotly's checks, which cost more than the statistics do. The tests run them instead.

    The option is private. If a release refuses it, the figure is validated, which is only slower.
    """
    try:
        return go.Figure(spec, _validate=False)
    except (TypeError, ValueError):
        return go.Figure(spec)


def figure(
    traces: Sequence[Trace],
    x: dict[str, Any],
    y: dict[str, Any],
    *,
    title: str = "",
    height: int = MAIN_HEIGHT,
    **layout: Any,
) -> go.Figure:
    """The legend goes under the plot, where it cannot cover data or squeeze a phone."""
    base = {
        "title": {
            "text": title,
            "x": 0,
            "xanchor": "left",
            "y": 1,
            "yanchor": "top",
            "pad": {"t": 20},
            "font": {"size": 15},
        },
        "xaxis": x,
        "yaxis": y,
        "height": height,
        "margin": {"l": 10, "r": 15, "t": 45 + 18 * title.count("<br>") if title else 20, "b": 10},
        "legend": {
            "orientation": "h",
            "x": 0,
            "y": 0,
            "yref": "container",
            "yanchor": "bottom",
            "font": {"size": 13},
        },
        "hovermode": "closest",
        "dragmode": False,
    }
    return unvalidated({"data": list(traces), "layout": base | layout})
