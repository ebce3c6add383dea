"""The parts of the Lessons page."""

from functools import lru_cache, partial
from typing import Any

import plotly.graph_objects as go
import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from swcore import wording
from swcore.formatting import percent
from swcore.lessons import numbers
from swcore.lessons.model import Control, Loaded, load_lessons
from swcore.report.figures.lessons import lesson_figures, trial_frames
from swcore.report.sentences import simulation
from swcore.report.sentences.protocol import describe_test
from swcore.resources import DATA
from swcore.scenario.model import Scenario
from swcore.simulation.result import Simulation
from swcore.sizing.solve import plan_power
from swcore.study import parameters
from swcore.ui import running, state, widgets
from swcore.ui.controls.cards import card
from swcore.ui.controls.toolbar import link_menu
from swcore.ui.widgets import as_text, finding, footnote, remembered

_SKIPPED = "Just show me"
_Settings = dict[str, float]


def show_text(name: str) -> None:
    st.markdown((DATA / "teaching" / f"{name}.md").read_text("utf-8").partition("\n")[2])


def show_lessons(title_row: DeltaGenerator) -> None:
    lessons, problems = load_lessons()
    if problems:
        widgets.show_problems(problems, "These lesson files are left out:")
    titles = {each.name: f"{index + 1}. {each.lesson.title}" for index, each in enumerate(lessons)}
    names = list(titles)
    with title_row, st.container(horizontal=True, width="content"):
        with st.container(width=330):
            name = widgets.choose("Lesson", names, "lesson", titles=titles.get, labelled=False)
        link_menu()
    current, *later = lessons[names.index(name) :]
    _lesson(current, later[0] if later else None)


def _title(control: Control) -> str:
    return control.label or wording.label(control.key)


def _sliders(loaded: Loaded, start: _Settings) -> _Settings:
    settings = {}
    for control in loaded.lesson.controls:
        name = f"{loaded.name}-{control.key}"
        options = sorted({*control.values, start[control.key]})
        settings[control.key] = widgets.chosen(name, options, start[control.key])
        label, bound = as_text(_title(control)), remembered(name, settings[control.key])
        st.select_slider(label, options, format_func="{:g}".format, **bound)
    return settings


def _prediction(loaded: Loaded) -> str | None:
    predictions = st.session_state.setdefault("predictions", {})
    finding(loaded.lesson.story)
    widgets.headline(loaded.lesson.question)
    with st.container(horizontal=True, gap="xsmall"):
        for index, text in enumerate([*(c.text for c in loaded.lesson.choices), _SKIPPED]):
            kind: Any = "primary" if predictions.get(loaded.name) == text else "secondary"
            kind = "tertiary" if text == _SKIPPED else kind
            predict = partial(predictions.update, {loaded.name: text})
            st.button(as_text(text), f"{loaded.name}-choice-{index}", type=kind, on_click=predict)
    return predictions.get(loaded.name)


@lru_cache(maxsize=32)
def _preview(loaded: Loaded) -> go.Figure:
    control = loaded.lesson.controls[0]
    return trial_frames(loaded.scenario, control.key, control.values, _title(control))


def _lesson(loaded: Loaded, following: Loaded | None) -> None:
    controls, answer = widgets.stage(0.38)
    start = {c.key: parameters.current(loaded.scenario, c.key) for c in loaded.lesson.controls}
    with controls:
        if (guess := _prediction(loaded)) is None:
            with answer:
                about = wording.describe_design(loaded.scenario.design)
                widgets.chart(_preview(loaded), "preview", f"One simulated trial. {about}")
                footnote(about)
            return
        with card("Now change it", "lesson"):
            settings = _sliders(loaded, start)
        scenario = numbers.scenario_at(loaded.scenario, settings)
        _next_steps(loaded, scenario, following)
    with answer, widgets.explained():
        _result(loaded, scenario, settings, start, guess)


def _next_steps(loaded: Loaded, scenario: Scenario, following: Loaded | None) -> None:
    with st.container(horizontal=True):
        if following:
            go_on = partial(state.view().update, {"lesson": following.name})
            st.button("Next lesson", on_click=go_on, help=as_text(following.lesson.title))
        page = "simulate" if numbers.needs_simulation(loaded.lesson) else "power"
        if st.button(f"Open this on the {page.capitalize()} page", type="tertiary"):
            state.open_in(page, scenario)


def _result(
    loaded: Loaded, scenario: Scenario, settings: _Settings, start: _Settings, guess: str
) -> None:
    """Figures are drawn from the first trials. The text changes only when the run is complete."""
    lesson, place, result = loaded.lesson, st.container(), None
    latest = st.session_state.setdefault("lesson-values", {})
    if numbers.needs_simulation(lesson):
        work = running.simulation(scenario)
        answer = running.live(f"lesson-{loaded.name}", work, doing="Simulating", wait=0.5)
        if (result := answer.value) is None:
            return
    if result is None or answer.final:
        latest[loaded.name] = settings, numbers.values_of(lesson, scenario, result, settings)
    scenario = result.scenario if result else scenario
    with place:
        paragraphs = [""]
        with st.container(key="verdict"):
            if loaded.name in latest:
                shown, values = latest[loaded.name]
                _verdict(loaded, shown, values, start, guess)
                paragraphs = numbers.explanation(lesson, values) or paragraphs
            finding(paragraphs[0])
        figures = [f for name in lesson.figures for f in lesson_figures(name, scenario, result)]
        widgets.chart(figures[0], "lesson", paragraphs[0])
        for paragraph in paragraphs[1:]:
            finding(paragraph)
        widgets.panels(figures[1:], "lesson", 1)
        if result and (failed := simulation.measured(result.table, "not_converged")["value"].max()):
            footnote(f"Up to {percent(failed)} of fits failed, and are left out.")
        widgets.assumptions(*_assumptions(scenario, result))


def _verdict(
    loaded: Loaded,
    settings: _Settings,
    values: dict[str, numbers.Value],
    start: _Settings,
    guess: str,
) -> None:
    right, found = numbers.right_choice(loaded.lesson, values), values[loaded.lesson.answer].text
    with st.container(horizontal=True, vertical_alignment="center"):
        if settings != start:
            st.info(as_text(f"With the sliders moved, the answer is {found}."))
            original = {f"{loaded.name}-{key}": value for key, value in start.items()}
            st.button("Back to the question", on_click=state.view().update, args=(original,))
            return
        lead = "You were right. " if guess == right else f"You predicted “{guess}”. "
        if guess == _SKIPPED:
            lead = ""
        choice = f": “{right}”" if right else ", which fits none of the choices"
        show = st.success if guess == right else st.info
        show(as_text(f"{lead}The answer is {found}{choice}."))


def _assumptions(scenario: Scenario, result: Simulation | None) -> list[str]:
    if result is None:
        design, correlation, _ = wording.describe_plan(scenario)
        return [design, correlation, f"Power is for {describe_test(plan_power(scenario))}."]
    specs = scenario.analysis
    return [
        wording.describe_run(scenario),
        wording.spell_out((s.model for s in specs), (se for s in specs for se in s.se)),
    ]
