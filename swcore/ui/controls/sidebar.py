"""Every control of the scenario in a sidebar, for a page that has no room for the cards."""

from collections.abc import Callable

import streamlit as st

from swcore.ui.controls import design, truth
from swcore.ui.controls.resizing import follow_shape


def sidebar(*, means: bool = True, **more: Callable[[], None]) -> None:
    """Design and truth, then a headed part for each of `more`."""
    follow_shape()
    with st.sidebar:
        st.subheader("Design", anchor=False)
        design.clusters()
        design.size()
        design.other_controls()
        st.subheader("Truth", anchor=False)
        truth.structure_picker()
        truth.main_controls()
        truth.other_controls(means=means)
        for title, controls in more.items():
            st.subheader(title.capitalize(), anchor=False)
            controls()
