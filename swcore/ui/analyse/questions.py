"""Questions on a file that was read, but perhaps not as its owner meant."""

from collections.abc import Mapping
from typing import Any

import streamlit as st

from swcore.io.doubts import Doubt
from swcore.io.trial import Trial
from swcore.ui.analyse.source import NONE, Source
from swcore.ui.widgets import as_text, mirrored

_MOST_BUTTONS = 5

# What each choice is called, and the answers that it gives.
Choices = Mapping[str, dict[str, Any]]


def ask(source: Source, name: str, finding: str, question: str, choices: Choices) -> None:
    bound = mirrored(f"question-{name}", None, lambda new: source.answers.update(choices[new]))
    with st.container(border=True, gap="xsmall"):
        st.markdown(f":material/help: {as_text(finding)} **{as_text(question)}**")
        shared: dict[str, Any] = bound | {"label_visibility": "collapsed", "index": None}
        if len(choices) > _MOST_BUTTONS:
            st.selectbox(as_text(question), list(choices), **shared)
        else:
            st.radio(
                as_text(question), list(choices), format_func=as_text, horizontal=True, **shared
            )


def baseline_titles(periods: int) -> dict[int, str]:
    return {0: "No baseline", 1: "The first period"} | {
        count: f"The first {count} periods" for count in range(2, periods)
    }


def _question(source: Source, doubt: Doubt) -> tuple[str, Choices]:
    if doubt.option == "baseline_periods":
        titles = baseline_titles(len(doubt.labels))
        return "Was there a baseline, before anyone was treated?", {
            title: {doubt.option: count} for count, title in titles.items()
        }
    if doubt.option == "factors":
        kinds = {"Groups, such as pairs or strata": "factors", "An amount": "amounts"}
        return "What do the numbers stand for?", {
            title: {name: [*source.answers.get(name, []), doubt.column]}
            for title, name in kinds.items()
        }
    # Both arms are named, so that a label which is not chosen is left out and joins neither.
    other = "treated_values" if doubt.option == "control_values" else "control_values"
    sets = {f"Only {label}": [label] for label in doubt.labels} | {"All of them": [*doubt.labels]}
    return f"Which is the {doubt.option.removesuffix('_values')} arm?", {
        title: {doubt.option: labels, other: [*doubt.opposite]} for title, labels in sets.items()
    }


def ask_doubts(source: Source, trial: Trial) -> None:
    for doubt in trial.doubts:
        if doubt.option != "factors" or doubt.column not in source.answers.get("amounts", []):
            ask(source, f"{doubt.option}-{doubt.column}", doubt.finding, *_question(source, doubt))


def ask_about_people(source: Source, trial: Trial, suffix: str, models: list[str]) -> None:
    """For when no fitted model follows people. `suffix` ends the names of the pickers' answers."""
    if trial.cohort is None or source.answers.get(f"sandwich-{suffix}") == trial.cohort:
        return
    if trial.family == "gaussian" and trial.observed.person is not None and "COHORT" not in models:
        same = {"Yes: add a cohort model": {f"models-{suffix}": [*models, "COHORT"]}}
    else:
        errors = ["CR2" if trial.family == "gaussian" else "KC", "CR3"]
        answers: dict[str, Any] = {f"se-{suffix}": errors, f"sandwich-{suffix}": trial.cohort}
        same = {"Yes: use sandwich standard errors, which allow for that": answers}
    ask(
        source,
        "person",
        f"Values of {trial.cohort!r} recur within clusters, but these models ignore that column.",
        "Were the same people measured again?",
        {**same, "No: they are different people": {"person": NONE}},
    )
