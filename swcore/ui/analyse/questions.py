"""Questions on a file that was read, but perhaps not as its owner meant."""

from collections.abc import Mapping
from typing import Any

import streamlit as st

from swcore.analysis.primary import usual_estimators
from swcore.io.read_warnings import ReadWarning
from swcore.io.trial import Trial
from swcore.ui.analyse import choices
from swcore.ui.analyse.source import TrialFile
from swcore.ui.widgets import as_text, mirrored

_MOST_BUTTONS = 5

# The title of each reply, and the reading options that it sets.
Replies = Mapping[str, Mapping[str, Any]]


def ask(source: TrialFile, name: str, finding: str, question: str, replies: Replies) -> None:
    bound = mirrored(f"question-{name}", None, lambda new: source.answers.update(replies[new]))
    with st.container(border=True, gap="xsmall"):
        st.markdown(f":material/help: {as_text(finding)} **{as_text(question)}**")
        shared: dict[str, Any] = bound | {"label_visibility": "collapsed", "index": None}
        title = as_text(question)
        if len(replies) > _MOST_BUTTONS:
            st.selectbox(title, list(replies), **shared)
        else:
            st.radio(title, list(replies), format_func=as_text, horizontal=True, **shared)


def baseline_titles(periods: int) -> dict[int, str]:
    return {0: "No baseline", 1: "The first period"} | {
        count: f"The first {count} periods" for count in range(2, periods)
    }


def _question(source: TrialFile, warning: ReadWarning) -> tuple[str, Replies]:
    if warning.option == "baseline_periods":
        titles = baseline_titles(len(warning.labels))
        return "Was there a baseline, before anyone was treated?", {
            title: {warning.option: count} for count, title in titles.items()
        }
    if warning.option == "factors":
        kinds = {"Groups, such as pairs or strata": "factors", "An amount": "amounts"}
        return "What do the numbers stand for?", {
            title: {name: [*(source.answers.get(name) or ()), warning.column]}
            for title, name in kinds.items()
        }
    # Both arms are named, so that a label which is not chosen is left out and joins neither.
    other = "treated_values" if warning.option == "control_values" else "control_values"
    sets = {f"Only {label}": [label] for label in warning.labels}
    sets["All of them"] = [*warning.labels]
    return f"Which is the {warning.option.removesuffix('_values')} arm?", {
        title: {warning.option: labels, other: [*warning.opposite]}
        for title, labels in sets.items()
    }


def ask_about_warnings(source: TrialFile, trial: Trial) -> bool:
    """One question at a time. Returns whether there was one."""
    for warning in trial.doubts:
        if warning.option != "factors" or warning.column not in source.answers.get("amounts", []):
            name = f"{warning.option}-{warning.column}"
            ask(source, name, warning.finding, *_question(source, warning))
            return True
    return False


def ask_about_people(chosen: choices.Choices) -> None:
    """Ask whether the trial is a cohort, when ids recur and no fitted model uses them."""
    source, trial = chosen.source, chosen.trial
    if trial.cohort is None or source.answers.get("sandwich") == trial.cohort:
        return
    cohort_models = [e.name for e in usual_estimators(trial, chosen.link) if e.follows_people]
    yes: dict[str, dict[str, Any]] = {"Yes: a robust SE allows for it": {"sandwich": trial.cohort}}
    if cohort_models and cohort_models[0] not in chosen.models:
        models = [*chosen.models, cohort_models[0]]
        yes = {"Yes: add a cohort model": {f"models-{chosen.suffix}": models}}
    found = (
        f"Values of {trial.cohort!r} recur within clusters, but these models ignore that column."
    )
    replies = {**yes, "No: they are different people": {"person": None}}
    ask(source, "person", found, "Were the same people measured again?", replies)
