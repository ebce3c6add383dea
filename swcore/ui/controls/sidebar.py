"""The sidebar of each page that works on the scenario."""

from collections.abc import Callable

import streamlit as st

from swcore.ui.controls.design import design_controls
from swcore.ui.controls.resizing import follow_shape
from swcore.ui.controls.truth import truth_controls


def sidebar(*, means: bool = True, **more: Callable[[], None]) -> None:
    """Design and truth, then a headed part for each of `more`."""
    follow_shape()
    with st.sidebar:
        st.subheader("Design", anchor=False)
        design_controls()
        st.subheader("Truth", anchor=False)
        truth_controls(means=means)
        for title, controls in more.items():
            st.subheader(title.capitalize(), anchor=False)
            controls()
