"""A report as one HTML file that needs no network."""

from collections.abc import Iterable
from html import escape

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


def section(heading: str, paragraphs: Iterable[str]) -> list[str]:
    return [f"<h2>{escape(heading)}</h2>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]


def document(title: str, body: Iterable[str]) -> str:
    """`title` is text, and `body` is HTML."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>"
    )
    page = f"<head>{head}</head><body><h1>{escape(title)}</h1>{''.join(body)}</body>"
    return f'<!doctype html><html lang="en">{page}</html>'
