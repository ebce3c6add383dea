"""A report as one HTML file that needs no network."""

from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd
import plotly.graph_objects as go
import plotly.io as pio
from plotly.offline import get_plotlyjs

_STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; color: #222}
body {max-width: 62rem; margin: 2rem auto; padding: 0 1rem}
pre {background: #f4f5f7; padding: 1rem; overflow-x: auto}
table {border-collapse: collapse; font-size: 13px}
td, th {border: 1px solid #ddd; padding: 3px 8px; text-align: left}
td {white-space: nowrap}
.lead {font-size: 1.25rem}
.wide {overflow-x: auto}
.figures {display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr))}
"""


def figure_html(figure: go.Figure, *, script: bool | str = False, whole_page: bool = False) -> str:
    data = figure.to_dict()
    data["layout"]["template"] = pio.templates["plotly_white"].to_plotly_json()
    config = {
        "displaylogo": False,
        "modeBarButtons": [["toImage"]],
        "toImageButtonOptions": {"format": "svg"},
    }
    return pio.to_html(data, config, include_plotlyjs=script, full_html=whole_page, validate=False)


def paragraphs(texts: Iterable[str]) -> list[str]:
    return [f"<p>{escape(text)}</p>" for text in texts]


def section(heading: str, *texts: str) -> list[str]:
    return [f"<h2>{escape(heading)}</h2>", *paragraphs(texts)]


def code(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def table(frame: pd.DataFrame, **options: Any) -> str:
    return f'<div class="wide">{frame.to_html(index=False, border=0, **options)}</div>'


def side_by_side(figures: Iterable[go.Figure]) -> str:
    return f'<div class="figures">{"".join(map(figure_html, figures))}</div>'


def document(title: str, lead: str, body: Iterable[str]) -> str:
    """`title` and `lead` are text, and `body` is HTML."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
    )
    opening = f'<h1>{escape(title)}</h1><p class="lead">{escape(lead)}</p>'
    page = f"<head>{head}</head><body>{opening}{''.join(body)}</body>"
    return f'<!doctype html><html lang="en">{page}</html>'
