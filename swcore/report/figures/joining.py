"""Figures that a page lays out side by side, as one figure for a notebook."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import plotly.graph_objects as go

from swcore.report.figures import theme

_TITLE = {"x": 0, "y": 1, "xanchor": "left", "yanchor": "bottom", "align": "left", "yshift": 3}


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
        title = _TITLE | {
            "text": f"<b>{own['title']['text']}</b>",
            "showarrow": False,
            "font": {"size": 14},
        }
        notes = [*own.get("annotations", ()), title | {"xref": "paper", "yref": "paper"}]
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
