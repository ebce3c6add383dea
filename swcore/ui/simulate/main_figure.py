"""The headline and main figure, which follow the controls."""

from functools import partial

import streamlit as st

from swcore import wording
from swcore.errors import InputError
from swcore.formatting import inline, percent
from swcore.report.figures import performance
from swcore.report.figures.sweeps import SweepFigures
from swcore.report.sentences import simulation
from swcore.simulation.performance import MEASURES
from swcore.simulation.result import Simulation
from swcore.study.nulls import is_null
from swcore.ui import running, state, widgets
from swcore.ui.controls.analysis import some_analyses
from swcore.ui.simulate import pins_and_downloads

_SLOT = "simulate"
_QUESTIONS = {
    "coverage": "Coverage",
    "rejection": "Power",
    "se_error_pct": "Standard error",
    "bias": "Bias",
}


def show_answer() -> Simulation | None:
    """The last result stays until there is a better one, also while the settings are not valid."""
    problems, place = st.container(), st.container()
    some_analyses()
    try:
        work = running.simulation(state.scenario())
        answer = running.live(_SLOT, work, doing="Simulating", status=place, draw=_draw, wait=0.2)
    except InputError as error:
        with problems:
            widgets.show_problems(error.problems)
        with place:
            _draw(running.LiveResult())
            if "result" in st.session_state:
                widgets.footnote("The result shown is for earlier settings.")
        return None
    if result := answer.value:
        widgets.assumptions(wording.describe_run(result.scenario), notes=result.notes)
    return result


def _draw(answer: running.LiveResult[Simulation]) -> None:
    if answer.value is not None:
        st.session_state["result"] = answer.value
    if (result := st.session_state.get("result")) is None:
        return
    if result.scenario.sweep:
        _sweep(result)
    else:
        _single(result, final=answer.final)


def _single(result: Simulation, *, final: bool) -> None:
    table, scenario, null = result.table, result.scenario, bool(is_null(result.scenario))
    titles = _QUESTIONS | {"rejection": "False positives"} if null else _QUESTIONS
    measure = widgets.chosen("measure", list(titles))
    lead, caveats = simulation.answer(table, measure, scenario.alpha, null=null)
    widgets.headline(lead)
    with st.container(horizontal=True, vertical_alignment="center"):
        widgets.switch("Measure", list(titles), "measure", titles=titles.get)
        st.space("stretch")
        pins_and_downloads.pin_button(result, ready=final)
    widgets.chart(performance.main_figure(table, measure, scenario.alpha, null=null), "main", lead)
    if caveats:
        widgets.footnote(caveats)


def _sweep(result: Simulation) -> None:
    scenario, table = result.scenario, result.table
    keys, null = [key for key, _ in scenario.sweep], is_null(scenario)
    offered = [name for name in MEASURES if (table["measure"] == name).any()]
    measure = widgets.chosen("sweep-measure", offered, "coverage")
    labels = [inline(wording.label(key)) for key in keys]
    lead = simulation.sweep_finding(table, measure, keys, labels)
    widgets.headline(lead)
    left, right = st.columns([2, 3])
    with left:
        titles = partial(performance.measure_title, null=null)
        widgets.choose(
            "Measure", offered, "sweep-measure", default="coverage", titles=titles, labelled=False
        )
    with right:
        style = widgets.switch(
            "Layout", ["Small multiples", "Curves", "Nested loop"], "sweep-style"
        )
    figures = SweepFigures(result, measure)
    if style == "Small multiples":
        widgets.panels(figures.small_multiples(), "sweep")
    else:
        figure = figures.curves() if style == "Curves" else figures.nested_loop()
        widgets.chart(figure, "main", lead)
    failed, singular = (
        simulation.measured(table, name)["value"].fillna(0).max()
        for name in ("not_converged", "singular")
    )
    widgets.footnote(
        f"At worst, {percent(failed)} of a model's fits failed, and "
        f"{percent(singular)} of those that succeeded were singular."
    )
