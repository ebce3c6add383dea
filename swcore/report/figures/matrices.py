"""Correlation matrices, correlation against distance, and eigenvalues."""

from collections.abc import Mapping, Sequence

import numpy as np
import plotly.graph_objects as go

from swcore.arrays import Floats
from swcore.design.schedule import Schedule
from swcore.large_sample.correlation_matrices import TRUTH, MatrixComparison
from swcore.report.figures import theme
from swcore.study.labels import distance_labels, period_labels, period_title
from swcore.study.matrices import person_matrix, sample_of


def heatmaps(
    matrices: Mapping[str, Floats],
    labels: Sequence[str],
    axis_title: str,
    *,
    hide_diagonal: bool = False,
) -> list[go.Figure]:
    """On one colour scale. A diagonal of ones is left blank, or it would wash out the rest."""
    blank = np.eye(len(labels), dtype=bool) & hide_diagonal
    shown = {name: np.where(blank, np.nan, matrix) for name, matrix in matrices.items()}
    reach = max(float(np.abs(np.nan_to_num(matrix)).max()) for matrix in shown.values()) or 0.01
    numbered, gap = len(labels) <= 7, 1 if len(labels) <= 30 else 0
    ticks: theme.Trace = {"most": 12, "tickfont": {"size": 11}}
    x = theme.labelled_axis(labels, axis_title, **ticks)
    y = theme.labelled_axis(labels, autorange="reversed", **ticks)
    below = {"orientation": "h", "y": 0, "yref": "container", "yanchor": "bottom"}
    figures = []
    for name, matrix in shown.items():
        cells = theme.heatmap(
            matrix, -reach, reach, theme.DIVERGING, "%{z:.4f}", xgap=gap, ygap=gap
        )
        cells["colorbar"] = below | {"thickness": 9, "len": 0.9, "nticks": 4, "tickangle": 0}
        cells["text"] = [[theme.correlation(v) for v in row] for row in matrix] if numbered else []
        cells |= {"texttemplate": "%{text}" if numbered else "", "textfont": {"size": 12}}
        figures.append(theme.figure([cells], x, y, title=theme.text(name), height=390))
    return figures


def _with_difference(shown: dict[str, Floats]) -> dict[str, Floats]:
    (_, truth), *working = shown.items()
    panels = {TRUTH: truth}
    for name, settled in working:
        panels |= {f"{name} settles on": settled, "Difference": settled - truth}
    return panels


def by_period(result: MatrixComparison) -> list[go.Figure]:
    shown = _with_difference({name: both[0] for name, both in result.pairs.items()})
    unit = period_title(result.schedule)
    return heatmaps(shown, period_labels(result.schedule), unit)


def by_person(result: MatrixComparison) -> list[go.Figure]:
    schedule, sequence = result.schedule, result.sequence - 1
    sample = sample_of(result.scenario.design, schedule, sequence)
    people = {
        name: person_matrix(parts, schedule, sequence, sample)
        for name, parts in result.components.items()
    }
    return heatmaps(_with_difference(people), sample.labels, "Observation", hide_diagonal=True)


def against_distance(
    curves: Mapping[str, tuple[Floats, Floats]], title: str, *, schedule: Schedule, dots: str = ""
) -> go.Figure:
    """The first curve is the reference. The one named `dots` is drawn as points alone."""
    traces = []
    for index, (name, (distance, values)) in enumerate(curves.items()):
        if name == dots:
            traces.append(theme.points(distance, values, name, theme.GREY, size=17))
            continue
        look = theme.look(index)
        look["colour"] = theme.pick(theme.PALETTE, index - 1 if dots else index)
        traces.append(theme.line(distance, values, theme.text(name), **look))
    if levels := distance_labels(schedule):
        x = theme.axis(tickvals=[*levels], ticktext=[*levels.values()], showgrid=False)
    else:
        longest = max(float(distance.max(initial=1)) for distance, _ in curves.values())
        x = theme.axis("Periods apart", dtick=int(np.ceil(longest / 12)))
    y = theme.axis("Correlation", rangemode="tozero")
    return theme.figure(traces, x, y, title=title, height=380 + 8 * len(traces), showlegend=True)


def eigenvalue_bars(values: Floats, title: str) -> go.Figure:
    colours = [theme.VERMILION if value < -1e-12 else theme.BLUE for value in values]
    bars = theme.bars(colours, y=values, textposition="outside", cliponaxis=False)
    bars["texttemplate"] = "%{y:.3g}" if len(values) <= 12 else ""
    bars["hovertemplate"] = "%{y:.4g}<extra></extra>"
    x = theme.labelled_axis([f"λ{index + 1}" for index in range(len(values))], most=12)
    y = theme.axis("Eigenvalue")
    return theme.figure([bars], x, y, title=title, height=390, shapes=theme.rule(0, "y"))
