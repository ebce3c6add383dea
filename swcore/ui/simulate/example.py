"""The design as a grid, and one trial drawn from the truth."""

import streamlit as st

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.errors import InputError, UndefinedError
from swcore.figures import trial
from swcore.rules.design import design_notes, size_problems
from swcore.ui import state, widgets


def design_and_example() -> None:
    """These follow the sidebar at once, with no run."""
    try:
        scenario = state.scenario(analyses=False)
    except InputError:
        return
    schedule = resolve(scenario).schedule
    st.subheader("The trial in the sidebar", anchor=False)
    widgets.finding(
        " ".join(
            [wording.describe_design(scenario.design), *design_notes(scenario.design, schedule)]
        )
    )
    figures = [trial.design_grid(schedule)]
    if not any(size_problems(scenario, schedule)):
        try:
            figures.append(trial.example_trial(scenario, schedule))
        except UndefinedError as reason:
            widgets.show_problems([str(reason)])
    widgets.panels(figures, "example")
