"""Power and sample size, with their sensitivity to what is not known."""

import streamlit as st

from swcore.ui import widgets
from swcore.ui.controls import cards
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.power import beliefs, choices, tabs
from swcore.ui.power.main_contours import show_answer
from swcore.ui.shell import page

with page("power") as title_row:
    with title_row:
        toolbar("power", "simulate")
    tabs.follow_released_tab()
    beliefs.follow_truth()
    controls, answer = widgets.stage(0.46, long_headline=True)
    overview = None
    with widgets.first(answer), widgets.explained():
        overview = show_answer()
    with controls:
        left, right = st.columns(2, gap="xsmall")
        with left:
            cards.truth_card("effect", matrix=False)
        with right:
            choices.aim_card()
        cards.design_card()
    tabs.show_tabs(overview)
