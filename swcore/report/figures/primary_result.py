"""A real trial's primary analysis beside those that move it most, and its simulated coverage."""

import numpy as np
import plotly.graph_objects as go

from swcore import wording
from swcore.analysis.primary_result import CORRELATION, ERROR, SHAPE, Answer, Finding
from swcore.errors import InputError
from swcore.families import natural_effect
from swcore.formatting import as_stated, capitalised
from swcore.report.figures import theme
from swcore.report.sentences.trust_check import trust_finding
from swcore.robustness.trust_check import TrustCheck
from swcore.simulation.verdicts import floor_for

# Each kind of row: its name, colour and symbol, and how many the main figure has room for.
_KINDS = {
    "": ("Primary", theme.BLUE, "diamond", 1),
    CORRELATION: ("Other correlation", theme.ORANGE, "circle", 2),
    ERROR: ("Other SE", theme.PURPLE, "square", 2),
    SHAPE: ("Other shape of effect", theme.PINK, "triangle-up", 2),
}


def _label(finding: Finding) -> str:
    if not finding.varies:
        return "<b>Primary analysis</b>"
    words = wording.error_words(finding.method.se) if finding.varies == ERROR else finding.change
    return theme.text(capitalised(words), 36)


def _rows_axis(labels: list[str]) -> dict[str, object]:
    return theme.labelled_axis(labels, range=[len(labels) - 0.5, -0.6], tickfont={"size": 12})


def answer_figure(answer: Answer, height: int = 330) -> go.Figure:
    """The primary interval is also a band, so that each move is seen against it."""
    if not (primary := answer.primary):
        raise InputError(answer.headline)
    ranked = [primary, *sorted(answer.others, key=answer.move, reverse=True)]
    rows, traces = list[Finding](), []
    groups = {kind: [f for f in ranked if f.varies == kind][: _KINDS[kind][3]] for kind in _KINDS}
    numbers = np.array([each.numbers for group in groups.values() for each in group])
    finite = np.append(numbers[np.isfinite(numbers)], 0)
    pad = 0.05 * np.ptp(finite) or 1
    ends = (finite.min() - pad, finite.max() + pad)
    for kind, group in groups.items():
        if not group:
            continue
        (name, colour, symbol, _), y = _KINDS[kind], len(rows) + np.arange(len(group))
        drawn = np.clip([each.numbers for each in group], *ends)
        centre, low, high = natural_effect(answer.link, drawn).T
        said = [f"{answer.shown(each.estimate)} ({answer.span(each)})" for each in group]
        hover = {"text": said, "hovertemplate": "%{text}<extra></extra>", "showlegend": bool(kind)}
        traces.append(theme.intervals(low, high, y, name, colour, showlegend=False))
        traces.append(theme.points(centre, y, name, colour, symbol, 10 if kind else 15) | hover)
        rows += group
    low, high = natural_effect(answer.link, np.clip(primary.numbers[1:], *ends))
    band = theme.rule((low + high) / 2, "x", (high - low) / 2)[1]
    title = f"{answer.effect.capitalize()}, with {as_stated(answer.level)} interval"
    drawing = theme.figure(
        traces,
        theme.effect_axis(title, answer.link, ends),
        _rows_axis([*map(_label, rows)]),
        height=height,
        shapes=[band, *theme.rule(float(natural_effect(answer.link, 0.0)), "x")],
        showlegend=True,
        margin={"l": 10, "r": 15, "t": 4, "b": 10},
    )
    return drawing.update_layout(legend_itemclick=False, legend_itemdoubleclick=False)


def trust_figure(check: TrustCheck) -> go.Figure:
    if not (rows := check.simulated):
        raise InputError(trust_finding(check))
    share, y = 100 * np.array([row.rate.value for row in rows]), np.arange(len(rows))
    low, high = 100 * np.array([row.rate.interval for row in rows]).T
    traces = [theme.intervals(low, high, y, "", theme.GREY, showlegend=False)]
    for verdict, mark in theme.VERDICT_MARKS.items():
        if own := [i for i, row in enumerate(rows) if check.verdict_of(row) is verdict]:
            dots = theme.points(share[own], y[own], verdict.capitalize(), *mark)
            traces.append(dots | {"hovertemplate": "%{x:.1f}%<extra></extra>"})
    floor = floor_for(check.alpha)
    title = f"Intervals that held the truth (%); dashed: {as_stated(floor)}"
    return theme.figure(
        traces,
        theme.axis(title, range=[min(low.min(), 100 * floor) - 2, 100.5]),
        _rows_axis([theme.text(f"If {row.truth}", 30) for row in rows]),
        height=130 + 32 * len(rows),
        shapes=theme.rule(100 * floor, "x"),
        showlegend=True,
    )
