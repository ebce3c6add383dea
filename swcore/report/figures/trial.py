"""A trial's design as a grid, and its outcomes over time."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import plotly.graph_objects as go

from swcore.arrays import Floats
from swcore.design.schedule import Schedule
from swcore.formatting import counted
from swcore.report.figures import theme
from swcore.scenario.model import Scenario
from swcore.study.labels import period_labels, period_title
from swcore.truth.generator import Generator

_MOST_LINES = 80
_MOST_NUMBERS = 400


def sequence_labels(schedule: Schedule) -> list[str]:
    return [
        f"Sequence {i + 1} ({counted(n, 'cluster')})"
        for i, n in enumerate(schedule.clusters_per_sequence)
    ]


def column_axis(schedule: Schedule, names: Sequence[str] | None = None) -> dict[str, Any]:
    labels = [theme.text(name[:24]) for name in names or period_labels(schedule)]
    short = names is None or max(map(len, names)) < 4
    return theme.labelled_axis(labels, period_title(schedule), most=12 if short else 6)


def design_grid(
    schedule: Schedule,
    *,
    clusters: Sequence[str] | None = None,
    periods: Sequence[str] | None = None,
    title: str = "Design, with people in each cell",
) -> go.Figure:
    """A row for each sequence or, given their names, for each cluster. Numbers are people."""
    if clusters is None:
        cells, rows, side = schedule.pattern, sequence_labels(schedule), ""
        sizes = np.array(
            [schedule.sizes[schedule.sequence == s].mean(0) for s in range(len(cells))]
        )
    else:
        order = np.argsort(schedule.sequence, kind="stable")
        cells, sizes = schedule.pattern[schedule.sequence[order]], schedule.sizes[order]
        rows, side = [theme.text(clusters[index][:24]) for index in order], "Cluster"
    numbered = cells.size <= _MOST_NUMBERS and schedule.periods <= 14
    gap = 2 if len(cells) <= 40 and schedule.periods <= 40 else 0
    colours, z = [[0, theme.CONTROL], [1, theme.TREATED]], np.where(sizes > 0, cells, np.nan)
    grid = theme.heatmap(z, 0, 1, colours, "%{text} people", showscale=False, xgap=gap, ygap=gap)
    grid["text"] = [[f"{size:,.0f}" if size else "" for size in row] for row in sizes]
    grid |= {"texttemplate": "%{text}" if numbered else "", "textfont": {"size": 12}}
    arms = {"Control": theme.CONTROL, "Intervention": theme.TREATED}
    traces = [grid, *(theme.legend_entry(name, colour) for name, colour in arms.items())]
    if (sizes == 0).any():
        traces.append(theme.legend_entry("Not measured", theme.GREY, "square-open", 13))
    y = theme.labelled_axis(rows, side, most=24, range=[len(rows) - 0.5, -0.5])
    x = column_axis(schedule, periods) | {"range": [-0.5, schedule.periods - 0.5]}
    height = int(np.clip(160 + 24 * len(rows), 340, 480))
    return theme.figure(traces, x, y, title=title, height=height, showlegend=True)


def _paths(means: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Many lines as one trace. Each runs on through its unmeasured periods."""
    gap = np.full((len(means), 1), np.nan)
    x, y = np.hstack([np.broadcast_to(times, means.shape), gap]), np.hstack([means, gap])
    kept = np.isnan(x) | ~np.isnan(y)
    return x[kept], y[kept]


def outcome_over_time(
    schedule: Schedule,
    means: Floats,
    outcome: str,
    title: str,
    *,
    by_sequence: bool = False,
    periods: Sequence[str] | None = None,
) -> go.Figure:
    """`means` is (clusters, periods). A line is a cluster or, pooled, a sequence."""
    sizes, treated = schedule.sizes, schedule.treatment > 0
    if by_sequence:
        member = (schedule.sequence == np.arange(len(schedule.pattern))[:, None]).astype(float)
        means, sizes = member @ (means * sizes) / np.maximum(member @ sizes, 1), member @ sizes
        treated = np.nan_to_num(schedule.pattern) > 0
    shown = slice(None, None, ceil(len(means) / _MOST_LINES))
    means, treated = np.where(sizes > 0, means, np.nan)[shown], treated[shown]
    times = schedule.times - 1
    unit, pale = "One sequence" if by_sequence else "One cluster", "rgba(138,143,152,0.55)"
    traces = [theme.line(*_paths(means, times), unit, pale, width=1.2, hoverinfo="skip")]
    for name, colour, symbol, cells in (
        ("Control", theme.GREY, "circle-open", ~treated),
        ("Intervention", theme.TREATED, "circle", treated),
    ):
        x = np.broadcast_to(times, means.shape)[cells]
        dots = theme.points(x, means[cells], name, colour, symbol=symbol, size=8)
        traces.append(dots | {"hovertemplate": "%{y:.3g}<extra></extra>"})
    x_axis = column_axis(schedule, periods)
    x_axis["tickvals"] = times[x_axis["tickvals"]]
    y_axis = theme.axis(theme.text(outcome, 30))
    return theme.figure(traces, x_axis, y_axis, title=title, showlegend=True)


def example_trial(scenario: Scenario, schedule: Schedule) -> go.Figure:
    """The first trial that the scenario's seed gives."""
    means = Generator(scenario, schedule).draw(0, 1).cells().means[0, ..., -1]
    title = "One trial drawn from the truth"
    return outcome_over_time(schedule, means, scenario.truth.kind.mean_title, title)
