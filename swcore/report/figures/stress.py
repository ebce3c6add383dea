"""A stress test: the recommendation beside its rivals, and each of them under each doubt."""

from textwrap import shorten
from typing import Any

import numpy as np
import plotly.graph_objects as go

from swcore.report.figures import theme
from swcore.report.figures.theme import axis, text
from swcore.report.sentences.stress_test import short_name, verdict_shown
from swcore.robustness.stress.ranking import RECOMMENDED, VERDICT_WORDS, Ranking
from swcore.simulation.verdicts import Verdict

_STYLES = {RECOMMENDED: theme.GOOD, VERDICT_WORDS[Verdict.FAILS]: theme.BAD}
_ROLES = {
    RECOMMENDED: "Best: ",
    "assumes most": "Assumes most: ",
    "yours": "Yours: ",
    "nearest": "Nearest: ",
}
_LINE = 145  # Characters.
_NAME = ["model", "effect", "se", "df"]


def _caption(result: Ranking, row: Any) -> str:
    name = _ROLES.get(row["role"], "") + short_name(result.method(row))
    fate = "fails under" if row["verdict"] == VERDICT_WORDS[Verdict.FAILS] else "lowest under"
    truth = shorten(f"{fate} {row['worst_truth']}", max(_LINE - len(name), 30), placeholder=" …")
    return f"<b>{text(name)}</b> · {text(truth)}"


def rivals(result: Ranking) -> go.Figure:
    shown, nominal = result.shown, 1 - result.scenario.alpha
    rows = shown.assign(y=np.arange(len(shown)))
    lowest = min(rows["worst_coverage"].min(), result.floor - 0.05)
    traces = []
    for verdict, part in rows.groupby("verdict", sort=False):
        title, worst = verdict_shown(str(verdict)).capitalize(), part["worst_coverage"]
        style = _STYLES.get(str(verdict), theme.UNSURE)
        if verdict == RECOMMENDED and not result.final:
            title, style = "Best so far", (theme.BLUE, "circle-open")
        dots = theme.points(worst, part["y"], title, *style)
        dots |= {"mode": "markers+text", "textposition": "middle left"}
        dots["text"] = [f"{value:.1%}  " for value in worst]
        dots["hovertext"] = [text(truth, 50) for truth in part["worst_truth"]]
        traces.append(dots | {"hovertemplate": "%{x:.1%} under %{hovertext}<extra></extra>"})
    power = theme.bars(theme.BLUE, orientation="h", xaxis="x2", width=0.3, showlegend=False)
    power |= {"x": rows["power"].to_numpy(), "y": rows["y"].to_numpy(), "hoverinfo": "skip"}
    power |= {"texttemplate": "%{x:.0%}", "textposition": "outside", "constraintext": "none"}
    traces.append(power)
    place: theme.Trace = {"xref": "paper", "xanchor": "left", "font": {"size": 12}}
    captions = [
        theme.note(_caption(result, row), 0, row["y"] - 0.42, **place) for _, row in rows.iterrows()
    ]
    track = {"type": "rect", "line": {"width": 0}, "layer": "below", "fillcolor": theme.BAND}
    shapes = []
    for y in rows["y"].tolist():
        span = {"y0": y - 0.17, "y1": y + 0.17}
        shapes.append(track | span | {"x0": result.floor, "x1": 1})
        mark = {"type": "line", "x0": nominal, "x1": nominal, "line": {"color": theme.GREY}}
        shapes.append(mark | span | {"layer": "below"})
    percents = {"tickformat": ".0%", "showgrid": False, "showline": True, "linecolor": theme.GREY}
    ends = [lowest - 0.2 * (1 - lowest), 1.005]
    return theme.figure(
        traces,
        axis("Worst coverage (grey is enough)", domain=[0, 0.62], range=ends, **percents),
        axis(visible=False, range=[max(len(rows), 3) - 0.65, -0.7]),
        xaxis2=axis("Power", domain=[0.7, 1], range=[0, 1.25], tickvals=[0, 0.5, 1], **percents),
        annotations=captions,
        shapes=shapes,
        showlegend=False,
        margin={"l": 0, "r": 0, "t": 0, "b": 10},
    )


def under_each_doubt(result: Ranking) -> go.Figure:
    """The methods shown, under the truths that all of them met."""
    shown = result.shown
    names = [tuple(name) for name in shown[_NAME].to_numpy()]
    met = result.results.set_index([*_NAME, "truth"])["coverage"]
    table = met.unstack(sort=False).loc[names].dropna(axis=1)
    traces = []
    for index, (_, row) in enumerate(shown.iterrows()):
        levels = np.arange(table.shape[1]) + 0.08 * (index - len(names) / 2)
        name, look = text(short_name(result.method(row))), theme.look(index)
        traces.append(
            theme.points(table.iloc[index], levels, name, look["colour"], look["symbol"], 9)
        )
    labels = [text(truth, 45) for truth in table.columns]
    x = axis("Coverage in the search", tickformat=".0%")
    y = theme.labelled_axis(labels, autorange="reversed", showgrid=True)
    shapes = theme.rule(1 - result.scenario.alpha, "x")
    return theme.figure(traces, x, y, height=200 + 34 * len(labels), shapes=shapes)
