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

# What each reply is called, and the answers that it gives.
Replies = Mapping[str, Mapping[str, Any]]


def ask(source: TrialFile, name: str, finding: str, question: str, replies: Replies) -> None:
    bound = mirrored(f"question-{name}", None, lambda new: source.answers.update(replies[new]))
    with st.container(border=True, gap="xsmall"):
        st.markdown(f":material/help: {as_text(finding)} **{as_text(question)}**")
        shared: dict[str, Any] = bound | {"label_visibility": "collapsed", "index": None}
        if len(replies) > _MOST_BUTTONS:
            st.selectbox(as_text(question), list(replies), **shared)
        else:
            st.radio(
                as_text(question), list(replies), format_func=as_text, horizontal=True, **shared
            )


def baseline_titles(periods: int) -> dict[int, str]:
    return {0: "No baseline", 1: "The first period"} | {
        count: f"The first {count} periods" for count in range(2, periods)
    }


def _question(source: TrialFile, doubt: ReadWarning) -> tuple[str, Replies]:
    if doubt.option == "baseline_periods":
        titles = baseline_titles(len(doubt.labels))
        return "Was there a baseline, before anyone was treated?", {
            title: {doubt.option: count} for count, title in titles.items()
        }
    if doubt.option == "factors":
        kinds = {"Groups, such as pairs or strata": "factors", "An amount": "amounts"}
        return "What do the numbers stand for?", {
            title: {name: [*(source.answers.get(name) or ()), doubt.column]}
            for title, name in kinds.items()
        }
    # Both arms are named, so that a label which is not chosen is left out and joins neither.
    other = "treated_values" if doubt.option == "control_values" else "control_values"
    sets = {f"Only {label}": [label] for label in doubt.labels} | {"All of them": [*doubt.labels]}
    return f"Which is the {doubt.option.removesuffix('_values')} arm?", {
        title: {doubt.option: labels, other: [*doubt.opposite]} for title, labels in sets.items()
    }


def ask_doubts(source: TrialFile, trial: Trial) -> bool:
    """One question at a time. Returns whether there was one."""
    for doubt in trial.doubts:
        if doubt.option != "factors" or doubt.column not in source.answers.get("amounts", []):
            ask(source, f"{doubt.option}-{doubt.column}", doubt.finding, *_question(source, doubt))
            return True
    return False


def ask_about_people(chosen: choices.Choices) -> None:
    """For when no fitted model follows people."""
    source, trial = chosen.source, chosen.trial
    if trial.cohort is None or source.answers.get("sandwich") == trial.cohort:
        return
    following = [e.name for e in usual_estimators(trial, chosen.link) if e.follows_people]
    same: dict[str, dict[str, Any]] = {"Yes: a robust SE allows for it": {"sandwich": trial.cohort}}
    if following and following[0] not in chosen.models:
        models = [*chosen.models, following[0]]
        same = {"Yes: add a cohort model": {f"models-{chosen.suffix}": models}}
    ask(
        source,
        "person",
        f"Values of {trial.cohort!r} recur within clusters, but these models ignore that column.",
        "Were the same people measured again?",
        {**same, "No: they are different people": {"person": None}},
    )
