"""The parts of the Lessons page."""

from typing import Any

import streamlit as st

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.figures.lessons import lesson_figures
from swcore.figures.trial import design_grid
from swcore.lessons import numbers
from swcore.lessons.model import Loaded, load_lessons
from swcore.planning.protocol import describe_test
from swcore.planning.solve import plan_power
from swcore.resources import DATA
from swcore.simulation import findings
from swcore.study import parameters
from swcore.ui import running, state, widgets
from swcore.ui.controls.toolbar import link_menu
from swcore.ui.widgets import as_text, finding, footnote, remembered

_SKIPPED = "No prediction"


def show_text(name: str) -> None:
    st.markdown((DATA / "teaching" / f"{name}.md").read_text("utf-8").partition("\n")[2])


def show_lessons() -> None:
    lessons, problems = load_lessons()
    if problems:
        widgets.show_problems(problems, "These lesson files are left out:")
    by_name = {loaded.name: loaded for loaded in lessons}
    titles = {
        loaded.name: f"{index + 1}. {loaded.lesson.title}" for index, loaded in enumerate(lessons)
    }
    left, right = st.columns([3, 1], vertical_alignment="bottom")
    with left:
        name = widgets.choose(
            "Lesson",
            list(by_name),
            "lesson",
            "Each takes about seven minutes, in any order.",
            titles=titles.__getitem__,
        )
    with right:
        link_menu()
    _lesson(by_name[name])
    if (following := list(by_name).index(name) + 1) < len(lessons) and name in st.session_state[
        "predictions"
    ]:
        st.button(
            f"Next: {as_text(lessons[following].lesson.title)}",
            on_click=state.view().update,
            args=({"lesson": lessons[following].name},),
            help="Go on to the next lesson.",
        )


def _settings(loaded: Loaded, start: dict[str, float]) -> dict[str, float]:
    settings = {}
    for control, column in zip(loaded.lesson.controls, st.columns(2, gap="large"), strict=False):
        name, options = (
            f"{loaded.name}-{control.key}",
            sorted({*control.values, start[control.key]}),
        )
        stored = state.view().get(name)
        settings[control.key] = (
            options[options.index(stored)] if stored in options else start[control.key]
        )
        about = "Move it, and the result and explanation are computed again."
        column.select_slider(
            as_text(control.label or wording.label(control.key)),
            options,
            format_func="{:g}".format,
            help=about,
            **remembered(name, settings[control.key]),
        )
    return settings


def _lesson(loaded: Loaded) -> None:
    lesson, predictions = loaded.lesson, st.session_state.setdefault("predictions", {})
    finding(lesson.story)
    widgets.headline(lesson.question)
    with st.container(horizontal=True):
        for index, text in enumerate([*(choice.text for choice in lesson.choices), _SKIPPED]):
            kind: Any = (
                "primary"
                if predictions.get(loaded.name) == text
                else "tertiary"
                if text == _SKIPPED
                else "secondary"
            )
            st.button(
                as_text(text if text != _SKIPPED else "Just show me"),
                key=f"{loaded.name}-choice-{index}",
                type=kind,
                on_click=predictions.update,
                args=({loaded.name: text},),
            )
    if loaded.name not in predictions:
        footnote("Pick an answer to run it. This is what one such trial looks like:")
        widgets.panels(
            [
                design_grid(resolve(loaded.scenario).schedule),
                *lesson_figures("trial", loaded.scenario, None),
            ],
            "preview",
        )
        return

    verdict = st.container()
    start = {
        control.key: parameters.current(loaded.scenario, control.key) for control in lesson.controls
    }
    settings = _settings(loaded, start)
    scenario, result = numbers.scenario_at(loaded.scenario, settings), None
    if (
        numbers.needs_simulation(lesson)
        and (result := running.simulate("lesson", scenario)) is None
    ):
        return
    values = numbers.values_of(lesson, scenario, result, settings)
    with verdict:
        right, guess = numbers.right_choice(lesson, values), predictions[loaded.name]
        if settings != start:
            with st.container(horizontal=True, vertical_alignment="center"):
                st.info(
                    as_text(
                        "The sliders have moved from the question's settings. Here the "
                        f"answer is {values[lesson.answer].text}."
                    )
                )
                original = {f"{loaded.name}-{key}": value for key, value in start.items()}
                st.button(
                    "Back to the question",
                    on_click=state.view().update,
                    args=(original,),
                    help="Put the sliders back, to check your prediction.",
                )
        else:
            lead = (
                ""
                if guess == _SKIPPED
                else "You were right. "
                if guess == right
                else f"You predicted “{guess}”. "
            )
            choice = f": “{right}”" if right else ", which fits none of the choices"
            (st.success if guess == right else st.info)(
                as_text(f"{lead}The answer is {values[lesson.answer].text}{choice}.")
            )
    first, *rest = numbers.explanation(lesson, values) or [""]
    finding(first)
    widgets.panels(
        [figure for name in lesson.figures for figure in lesson_figures(name, scenario, result)],
        "lesson",
    )
    for paragraph in rest:
        finding(paragraph)
    if result is None:
        footnote(
            wording.describe_design(scenario.design),
            wording.describe_correlation(scenario),
            f"Power is for {describe_test(plan_power(scenario))}.",
        )
    else:
        specs = scenario.analysis
        failed = findings.measured(result.table, "not_converged")["value"].max()
        footnote(
            wording.describe_run(scenario),
            wording.spell_out((s.model for s in specs), (se for s in specs for se in s.se)),
            f"Up to {findings.percent(failed)} of fits failed, and are left out." * bool(failed),
        )
    page = "power" if result is None else "simulate"
    if st.button(f"Open this on the {page.capitalize()} page", help="To change every setting."):
        state.open_in(page, scenario)
