"""The Run button, and which result the page shows."""

import streamlit as st

from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.simulation.result import SimulationResult
from swcore.ui import running, state
from swcore.ui.controls.toolbar import file_problems, preset_picker, share_menu
from swcore.ui.widgets import footnote, show_problems

_SLOT = "simulate"


def _same_study(first: Scenario, second: Scenario) -> bool:
    ignored = {"title": "", "power": None}
    return first.model_copy(update=ignored) == second.model_copy(update=ignored)


def current_result() -> SimulationResult | None:
    """Run what was asked for. The last result stays, marked stale, until another replaces it."""
    session = st.session_state
    scenario, problems = None, tuple[str, ...]()
    try:
        scenario = state.scenario()
    except InputError as error:
        problems = error.problems

    left, middle, right = st.columns([4, 1.5, 2], vertical_alignment="bottom")
    with left:
        about = preset_picker("simulate")
    with middle:
        clicked = st.button(
            "Run",
            type="primary",
            icon=":material/play_arrow:",
            width="stretch",
            disabled=scenario is None,
            help="Simulate with the settings in the sidebar.",
        )
    with right:
        share_menu(scenario)
    footnote(about)
    file_problems()

    with st.container():
        arrived = session.pop("fresh", False) or (
            "result" not in session and "visited" not in session
        )
        session["visited"] = True
        if scenario is not None and (clicked or (arrived and running.runs_unasked(scenario))):
            session["requested"] = scenario
            running.resume(_SLOT)
        if (requested := session.get("requested")) is not None:
            finished = running.simulate(_SLOT, requested, again=False)
            del session["requested"]
            if finished is not None:
                session["result"] = finished
        result = session.get("result")
        if problems:
            show_problems(problems)
        if result is None:
            if scenario is not None and requested is None:
                st.info("This is a large run, so it waits for you. Press Run to start it.")
        elif scenario is None or not _same_study(scenario, result.scenario):
            advice = " Press Run to update it." if scenario else ""
            st.warning(
                f"**Stale:** the result below was made with earlier settings.{advice}",
                icon=":material/history:",
            )
    return result
