"""The weight that an estimator puts on each effect and cell. Negative weights are orange."""

from math import ceil

import numpy as np
import plotly.graph_objects as go

from swcore.design.weights import Weights
from swcore.report.figures import theme
from swcore.report.figures.effects import time_axis

VIEWS = {"exposure": "Time on treatment", "period": "Period", "cell": "Cell"}
_MOST_LABELLED = 12


def _weight_label(value: float) -> str:
    return "" if np.isnan(value) else f"{value:z.2f}".replace("-", "−")


def weights_figure(used: Weights, wanted: Weights, view: str = "exposure") -> go.Figure:
    """`wanted` are the estimand's weights, and `view` is one of `VIEWS`."""
    if view == "cell":
        return _cells(used)
    by_period = view == "period"
    own, aim = (each.by_period if by_period else each.by_exposure for each in (used, wanted))
    steps, values = np.array(list(own)), np.array(list(own.values()))
    traces, labelled = [], len(steps) <= _MOST_LABELLED
    for name, colour, shown in (
        ("Positive", theme.BLUE, values >= 0),
        ("Negative", theme.ORANGE, values < 0),
    ):
        if shown.any():
            bars = theme.bars(colour, x=steps[shown], y=values[shown], name=name, width=0.7)
            bars["text"] = [_weight_label(value) for value in values[shown]] if labelled else []
            bars |= {"textposition": "outside", "textfont": {"size": 13}, "constraintext": "none"}
            traces.append(bars | {"cliponaxis": False, "hovertemplate": "%{y:.3f}<extra></extra>"})
    targets = np.array(list(aim.values()))
    traces.append(
        theme.points(steps - 0.35, targets, "The target's weight", theme.PURPLE, "diamond")
    )
    low, high = min(values.min(), 0), max(values.max(), targets.max(), 0.5)
    room = 0.12 * (high - low)
    return theme.figure(
        traces,
        time_axis(steps, by_period=by_period),
        theme.axis("Weight", range=[low - room, high + room]),
        title="Weight on each effect",
        shapes=theme.rule(0, "y"),
        barmode="overlay",
        showlegend=True,
    )


def _cells(used: Weights) -> go.Figure:
    values, pattern = used.by_sequence, used.schedule.pattern
    sequences, periods = (np.arange(1, count + 1) for count in values.shape)
    reach = np.nanmax(np.abs(values))
    hover = "Sequence %{y}, period %{x}: %{z:.3f}"
    heatmap = theme.heatmap(values, -reach, reach, theme.DIVERGING, hover, x=periods, y=sequences)
    heatmap |= {"showscale": len(periods) > 8, "colorbar": {"thickness": 10}}
    if len(periods) <= 8 and len(sequences) <= _MOST_LABELLED:
        text = [[_weight_label(value).replace("0.", ".", 1) for value in row] for row in values]
        heatmap |= {"text": text, "texttemplate": "%{text}"}
        heatmap |= {"textfont": {"size": 12, "color": "#1B1F24"}}
    rows, columns = np.nonzero((pattern > 0) & ~np.isnan(values))
    corners = 0.46 * np.array([[-1, 1, 1, -1, -1, np.nan], [-1, -1, 1, 1, -1, np.nan]])
    x, y = (
        (at[:, None] + 1 + side).ravel() for at, side in zip((columns, rows), corners, strict=True)
    )
    width = 2 if len(periods) <= _MOST_LABELLED else 0.5
    outline = theme.line(x, y, "Outlined: treated", theme.GREY, width=width, hoverinfo="skip")
    x_axis = time_axis(periods, by_period=True) | {"showgrid": False}
    ticks, ends = sequences[:: ceil(len(sequences) / 12)], [len(sequences) + 0.5, 0.5]
    y_axis = theme.axis("Sequence", tickvals=ticks, range=ends, showgrid=False)
    title = "Weight on each cell's mean"
    return theme.figure([heatmap, outline], x_axis, y_axis, title=title, showlegend=True)
