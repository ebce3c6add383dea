"""Several figures as one: side by side, or behind a slider that works in the browser alone."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import plotly.graph_objects as go

from swcore.report.figures import theme

_TITLE = {
    "xanchor": "left",
    "yanchor": "bottom",
    "align": "left",
    "yshift": 3,
    "font": {"size": 14},
}
_SLIDER_PIXELS = 85


def _anchored(item: dict[str, Any], suffix: str) -> dict[str, Any]:
    """A shape or annotation, tied to its own panel."""
    anchored = dict(item)
    for side in "xy":
        domain = " domain" if item.get(f"{side}ref") == "paper" else ""
        anchored[f"{side}ref"] = f"{side}{suffix}{domain}"
    return anchored


def joined(figures: Sequence[go.Figure], columns: int = 3, *, same_y: bool = False) -> go.Figure:
    """They share one legend and one colour bar, so they must share a colour scale. With
    `same_y`, only the first of each row labels its y axis."""
    if len(figures) == 1:
        return figures[0]
    parts = [figure.to_dict() for figure in figures]
    columns = 2 if len(parts) == 4 else min(columns, len(parts))
    rows = ceil(len(parts) / columns)
    layout = parts[0]["layout"] | {"shapes": [], "annotations": [], "title": {"text": ""}}
    layout["height"] = rows * max(part["layout"]["height"] for part in parts)
    lines = 1 + max(part["layout"]["title"]["text"].count("<br>") for part in parts)
    layout["margin"] = layout["margin"] | {"t": 10 + 18 * lines, "pad": 0}
    gap = 0.12 if same_y else 0.25
    layout["grid"] = {"rows": rows, "columns": columns, "pattern": "independent", "xgap": gap}
    traces, named = [], set()
    for index, part in enumerate(parts):
        own = part["layout"]
        suffix = str(index + 1) if index else ""  # Plotly's axes are x, x2, x3 ...
        layout |= {f"{side}axis{suffix}": own[f"{side}axis"] for side in "xy"}
        if same_y and index % columns:
            layout[f"yaxis{suffix}"] |= {"title": {"text": ""}, "showticklabels": False}
        title = theme.note(f"<b>{own['title']['text']}</b>", 0, 1, xref="paper", yref="paper")
        notes = [*own.get("annotations", ()), title | _TITLE]
        layout["annotations"] += [_anchored(note, suffix) for note in notes]
        layout["shapes"] += [_anchored(shape, suffix) for shape in own.get("shapes", ())]
        for trace in part["data"]:
            trace |= {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"}
            if index and "colorbar" in trace:
                trace["showscale"] = False
            if trace.get("name") in named:
                trace["showlegend"] = False
            if name := trace.get("name"):
                trace["legendgroup"] = name
                named.add(name)
            traces.append(trace)
    return theme.unvalidated({"data": traces, "layout": layout})


def framed(
    first: go.Figure,
    states: Sequence[Sequence[theme.Trace]],
    labels: Sequence[str],
    title: str,
    above: int = 55,
) -> go.Figure:
    """`first` is drawn from one of `states`, with axes that hold them all and `meta` its index.

    `above` is the room left for the horizontal axis.
    """
    figure = first.to_dict()
    layout = figure["layout"]
    at_once = {"mode": "immediate", "frame": {"duration": 0}, "transition": {"duration": 0}}
    slider = {
        "active": layout["meta"],
        "steps": [
            {"method": "animate", "label": label, "args": [[str(index)], at_once]}
            for index, label in enumerate(labels)
        ],
        "currentvalue": {"prefix": f"{theme.text(title)}: ", "font": {"size": 14}},
        "pad": {"t": above},
        "bgcolor": theme.BLUE,
        "activebgcolor": theme.BLUE,
        "borderwidth": 0,
        "tickcolor": theme.GREY,
        "ticklen": 4,
        "font": {"size": 13},
        "transition": {"duration": 0},
    }
    layout |= {"sliders": [slider], "height": layout["height"] + _SLIDER_PIXELS}
    frames = [{"name": str(index), "data": list(traces)} for index, traces in enumerate(states)]
    return theme.unvalidated(figure | {"frames": frames})
