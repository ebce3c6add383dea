"""A review's tipping points, as a figure and as a report."""

from html import escape
from typing import Any

import plotly.graph_objects as go

from swcore import __version__
from swcore.families import natural_effect
from swcore.report.documents.html import document, figure_html, section
from swcore.report.figures import theme
from swcore.report.figures.theme import axis
from swcore.report.sentences import tipping_points as findings
from swcore.robustness.tipping_points import DECAY, DELAY, VARIATION, Review

_TITLES = {
    DECAY: "Correlation lost<br>each period",
    VARIATION: "SD of the effect<br>between clusters",
    DELAY: "Delay,<br>in periods",
}
_GAP = 0.05
CAPTION = (
    "Above: the reported interval, mended for each departure, against no effect (dashed). Below: "
    "how often the paper's method covers the truth. Crosses mark the tipping points."
)
_AMOUNTS = (
    "The amount is the share of the correlation lost each period, the SD of the effect in units of "
    "{:.3g} on the model's scale, or the delay in periods."
)


def tipping_points(result: Review) -> go.Figure:
    """A column for each doubt: the mended interval above, and the method's coverage below."""
    paper, doubts, link = result.paper, result.doubts, result.paper.link
    none, width = float(natural_effect(link, 0.0)), (1 + _GAP) / len(doubts)
    traces, shapes, layout = [], [], dict[str, Any]()
    for index, doubt in enumerate(doubts):
        rows, x = result.curve(doubt), f"x{index + 1}".replace("x1", "x")
        scale = findings.spread_of(paper, 1) if doubt == VARIATION else 1
        amounts, quiet = rows["amount"] * scale, dict[str, Any](xaxis=x, showlegend=False)
        for end, fill in (("lower", "none"), ("upper", "tonexty")):
            ends = natural_effect(link, rows[end])
            shade: dict[str, Any] = {"fill": fill, "fillcolor": theme.BAND, "yaxis": "y2"}
            traces.append(theme.line(amounts, ends, f"{end} end", theme.BLUE, **quiet, **shade))
        traces.append(theme.line(amounts, rows["coverage"], "Coverage", theme.BLUE, **quiet))
        tips = (result.null_tip(doubt) if paper.significant else None, result.coverage_tip(doubt))
        for y, level, tip in zip(("y2", "y"), (none, paper.floor), tips, strict=True):
            across = {"xref": f"{x} domain", "yref": y}
            shapes.append(theme.rule(level, "y")[0] | across)
            if tip is not None:
                colour, symbol = theme.BAD
                shown = f"{tip:.0%}" if doubt == DECAY else f"{tip * scale:.2g}"
                label: dict[str, Any] = {
                    "mode": "markers+text",
                    "text": [f" {shown}"],
                    "textposition": "top right",
                }
                label |= quiet | {"symbol": symbol, "yaxis": y, "cliponaxis": False}
                traces.append(
                    theme.points([tip * scale], [level], "Tipping point", colour, **label)
                )
        layout[x.replace("x", "xaxis")] = axis(
            _TITLES[doubt],
            domain=[index * width, min((index + 1) * width - _GAP, 1)],
            anchor="y",
            nticks=4,
            range=[0, 1.04 * amounts.max()],
            tickformat=".0%" if doubt == DECAY else "",
        )
    # A long delay can multiply the interval many times, and would flatten the rest.
    near = result.table[(result.table["doubt"] != DELAY) | (result.table["amount"] <= 0.5)]
    low, high = min(near["lower"].min(), 0), max(near["upper"].max(), 0)
    margin = 0.1 * (high - low)
    effect = theme.effect_axis("Interval", link, (low - margin, high + margin))
    return theme.figure(
        traces,
        layout.pop("xaxis"),
        axis("Coverage", domain=[0, 0.42], tickformat=".0%", nticks=4),
        yaxis2=effect | {"domain": [0.52, 1], "anchor": "x"},
        shapes=shapes,
        height=theme.MAIN_HEIGHT,
        **layout,
    )


def review_report(result: Review, link: str) -> str:
    table = result.as_printed.to_html(
        index=False, border=0, na_rep="", float_format="{:.3g}".format
    )
    truth = result.paper.truth
    body = [
        f'<p class="lead">{escape(findings.headline(result))}</p>',
        figure_html(tipping_points(result)),
        f"<p>{escape(CAPTION)}</p>",
        *section("For the review", [findings.paragraph(result)]),
        *section("The numbers", [_AMOUNTS.format(result.paper.unit)]),
        f'<div class="wide">{table}</div>',
        *section("To repeat it", [f"swcore {__version__}, seed {truth.seed}."]),
        f'<p><a href="{escape(link)}">Open it in the dashboard</a></p>' * bool(link),
        "<p>The truth from which each departure starts:</p>",
        f"<pre>{escape(result.paper.scenario.to_toml())}</pre>",
    ]
    return document("How fragile is this result?", body)
