"""A review's tipping points, as a figure and as a report."""

from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go

from swcore.departures.declared import DEPARTURES
from swcore.families import natural_effect
from swcore.formatting import capitalised
from swcore.report.documents import html
from swcore.report.documents.html import figure_html, section
from swcore.report.figures import theme
from swcore.report.figures.theme import axis
from swcore.report.sentences import tipping_points as findings
from swcore.robustness.tipping_points import TippingPoints
from swcore.version import __version__

_GAP = 0.05
CAPTION = (
    "Above: the reported interval, mended for each departure, against no effect (dashed). Below: "
    "how often the paper's method covers the truth. Crosses mark the tipping points."
)


def tipping_points(result: TippingPoints) -> go.Figure:
    """A column for each departure: the mended interval above, and the method's coverage below."""
    paper, link = result.paper, result.paper.link
    none, width = float(natural_effect(link, 0.0)), (1 + _GAP) / len(result.curves)
    traces, shapes, layout, framed = [], [], dict[str, Any](), [0.0]
    for index, (name, curve) in enumerate(result.curves.items()):
        departure, x = DEPARTURES[name], f"x{index + 1}" if index else "x"
        scale = paper.unit if departure.strength_in == "units" else 1
        is_share = departure.strength_in == "share"
        quiet: theme.Trace = {"xaxis": x, "showlegend": False}
        amounts = scale * np.array([point.strength for point in curve])
        # A strong factor can multiply the interval many times, and would flatten the rest.
        near = curve[:3] if departure.bias == "factor" else curve
        framed += [end for point in near for end in (point.lower, point.upper)]
        for end, fill in (("lower", "none"), ("upper", "tonexty")):
            ends = natural_effect(link, np.array([getattr(point, end) for point in curve]))
            shade: dict[str, Any] = {"fill": fill, "fillcolor": theme.BAND, "yaxis": "y2"}
            traces.append(theme.line(amounts, ends, f"{end} end", theme.BLUE, **quiet, **shade))
        coverage = [point.coverage.value for point in curve]
        traces.append(theme.line(amounts, coverage, "Coverage", theme.BLUE, **quiet))
        tips = (result.null_tip(name) if paper.significant else None, result.coverage_tip(name))
        for y, level, tip in zip(("y2", "y"), (none, paper.floor), tips, strict=True):
            across = {"xref": f"{x} domain", "yref": y}
            shapes.append(theme.rule(level, "y")[0] | across)
            if tip is not None:
                shown = f"{tip:.0%}" if is_share else f"{tip * scale:.2g}"
                cross = theme.points([tip * scale], [level], "Tipping point", *theme.BAD, **quiet)
                label = {"mode": "markers+text", "text": [f" {shown}"], "textposition": "top right"}
                traces.append(cross | label | {"yaxis": y, "cliponaxis": False})
        layout[x.replace("x", "xaxis")] = axis(
            theme.text(departure.axis or capitalised(departure.noun), 17),
            domain=[index * width, min((index + 1) * width - _GAP, 1)],
            anchor="y",
            nticks=4,
            range=[0, 1.04 * amounts.max()],
            tickformat=".0%" if is_share else "",
        )
    low, high = np.nanmin(framed), np.nanmax(framed)
    margin = 0.1 * (high - low)
    effect = theme.effect_axis("Interval", link, (low - margin, high + margin))
    layout["yaxis2"] = effect | {"domain": [0.52, 1], "anchor": "x"}
    y_axis = axis("Coverage", domain=[0, 0.42], tickformat=".0%", nticks=4)
    return theme.figure(traces, layout.pop("xaxis"), y_axis, shapes=shapes, **layout)


def _amount_words(result: TippingPoints, name: str) -> str:
    departure = DEPARTURES[name]
    unit = f", in units of {result.paper.unit:.3g} on the model's scale"
    about = departure.axis or capitalised(departure.noun)
    return f"The amount of {name}: {about}{unit if departure.strength_in == 'units' else ''}."


def review_report(result: TippingPoints, link: str) -> str:
    body = [
        figure_html(tipping_points(result)),
        *html.paragraphs([CAPTION]),
        *section("For the review", findings.review_paragraph(result)),
        *section("The numbers", *(_amount_words(result, name) for name in result.curves)),
        html.table(result.table, na_rep="", float_format="{:.3g}".format),
        *section("To repeat it", f"swcore {__version__}, seed {result.paper.truth.seed}."),
        f'<p><a href="{escape(link)}">Open it in the dashboard</a></p>' if link else "",
        "<p>The truth from which each departure starts:</p>",
        html.code(result.paper.scenario.to_toml()),
    ]
    return html.document("How fragile is this result?", findings.headline(result), body)
