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
    traces = [
        {
            "type": "bar",
            "x": steps[shown],
            "y": values[shown],
            "name": name,
            "width": 0.7,
            "marker": {"color": colour},
            "text": [_weight_label(value) for value in values[shown]]
            if len(steps) <= _MOST_LABELLED
            else [],
            "textposition": "outside",
            "textfont": {"size": 13},
            "constraintext": "none",
            "cliponaxis": False,
            "hovertemplate": "%{y:.3f}<extra></extra>",
        }
        for name, colour, shown in (
            ("Positive", theme.BLUE, values >= 0),
            ("Negative", theme.ORANGE, values < 0),
        )
        if shown.any()
    ]
    targets = np.array(list(aim.values()))
    traces.append(
        theme.points(steps - 0.35, targets, "The target's weight", theme.PURPLE, symbol="diamond")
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
    heatmap = {
        "type": "heatmap",
        "x": periods,
        "y": sequences,
        "z": values,
        "zmin": -reach,
        "zmax": reach,
        "colorscale": theme.DIVERGING,
        "showscale": len(periods) > 8,
        "colorbar": {"thickness": 10},
        "hoverongaps": False,
        "hovertemplate": "Sequence %{y}, period %{x}: %{z:.3f}<extra></extra>",
    }
    if len(periods) <= 8 and len(sequences) <= _MOST_LABELLED:
        text = [[_weight_label(value).replace("0.", ".", 1) for value in row] for row in values]
        heatmap |= {"text": text, "texttemplate": "%{text}"}
        heatmap |= {"textfont": {"size": 12, "color": "#1B1F24"}}
    rows, columns = np.nonzero((pattern > 0) & ~np.isnan(values))
    corners = 0.46 * np.array([[-1, 1, 1, -1, -1, np.nan], [-1, -1, 1, 1, -1, np.nan]])
    x, y = (
        (at[:, None] + 1 + side).ravel() for at, side in zip((columns, rows), corners, strict=True)
    )
    outline = theme.line(x, y, "Outlined: treated", theme.GREY, hoverinfo="skip")
    outline["line"]["width"] = 2 if len(periods) <= _MOST_LABELLED else 0.5
    return theme.figure(
        [heatmap, outline],
        time_axis(periods, by_period=True) | {"showgrid": False},
        theme.axis(
            "Sequence",
            tickvals=sequences[:: ceil(len(sequences) / 12)],
            range=[len(sequences) + 0.5, 0.5],
            showgrid=False,
        ),
        title="Weight on each cell's mean",
        showlegend=True,
    )
