"""The true correlation beside what a working model would settle on."""

from swcore.ui import correlation, widgets
from swcore.ui.controls import cards
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.shell import page

with page("correlation") as title_row:
    with title_row:
        toolbar("correlation", "simulate", "power")
    controls, answer = widgets.stage(0.24)
    scenario = result = None
    with widgets.first(answer), widgets.explained():
        if scenario := correlation.checked_or_explained():
            result = correlation.show_answer(scenario)
    with controls:
        cards.truth_card(matrix=False, means=False)
        correlation.model_card()
        cards.design_card(across=False)
    if scenario and result:
        correlation.show_tabs(scenario, result)
