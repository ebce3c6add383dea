"""Pick a truth and working models, simulate, and see what goes wrong."""

import streamlit as st

from swcore.ui import widgets
from swcore.ui.controls import cards
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.shell import page
from swcore.ui.simulate.main_figure import show_answer
from swcore.ui.simulate.results import show_details

with page("simulate") as title_row:
    with title_row:
        toolbar("simulate")
    controls, answer = widgets.stage(long_headline=True)
    with widgets.first(answer):
        result = show_answer()
    with controls:
        left, right = st.columns(2, gap="xsmall")
        with left:
            cards.truth_card()
        with right:
            cards.analysis_card()
        cards.design_card()
    if result:
        show_details(result)
