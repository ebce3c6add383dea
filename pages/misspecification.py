"""What a wrong working model costs, over a plane of truths."""

import streamlit as st

from swcore.ui import widgets
from swcore.ui.controls import cards
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.misspecification.main_map import show_map
from swcore.ui.shell import page

with page("misspecification") as title_row:
    with title_row:
        toolbar("misspecification", "simulate", "power")
    controls, answer = widgets.stage(0.44)
    with controls:
        left, right = st.columns(2, gap="xsmall")
        design, row = st.container(), st.container(key="card-map")
    with widgets.first(answer):
        show_map(right, row)
    with left:
        cards.truth_card(matrix=False)
    with design:
        cards.design_card()
