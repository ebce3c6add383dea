"""Plotly figures that are redrawn in place.

`st.plotly_chart` throws a changed figure away and builds it anew, which is slow and flickers.
"""

from collections.abc import Callable
from pathlib import Path

import plotly.graph_objects as go
import plotly.io
import streamlit as st
from plotly.io.json import to_json_plotly
from streamlit.components import v1, v2

from swcore.ui.internals import PLOTLY_SCRIPT

# The version is in the address, so that a browser may keep the file.
_FOLDER = f"plotly-{plotly.__version__}"
ADDRESS = f"component/{__name__}.{_FOLDER}/{PLOTLY_SCRIPT.name}"
# charts.js applies the page's theme, so Plotly need not copy a template into every figure.
plotly.io.templates.default = None
_SCRIPT = Path(__file__).with_name("charts.js").read_text("utf-8")


def chart(
    figure: go.Figure,
    key: str,
    about: str = "",
    clicked: Callable[[float, float], None] | None = None,
) -> None:
    """A figure with one button, to save it as a picture. A screen reader says `about`."""
    v1.declare_component(_FOLDER, path=PLOTLY_SCRIPT.parent)  # This serves Plotly's script.
    mount = v2.component("chart", js=_SCRIPT, isolate_styles=False)
    drawn = figure.to_dict()
    drawn["layout"].pop("template", None)
    data = {"figure": drawn, "name": key, "about": about, "address": ADDRESS}

    def on_click() -> None:
        if clicked and (point := st.session_state[f"chart-{key}"].get("click")):
            clicked(*map(float, point))

    mount(
        key=f"chart-{key}",
        data=to_json_plotly(data | {"clicks": bool(clicked)}).encode(),
        height=int(drawn["layout"]["height"]),
        on_click_change=on_click,
    )
