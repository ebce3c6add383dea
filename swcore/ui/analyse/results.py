"""The page: a trial and its primary analysis on the left, and the answer beside them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from swcore.analysis.model_reports import Report, answer_from, combined, report_on
from swcore.analysis.question import Question
from swcore.formatting import counted
from swcore.notes import sentences
from swcore.report.figures import trial as trial_figures
from swcore.report.figures.primary_result import answer_figure
from swcore.report.sentences import trial as findings
from swcore.ui import running, widgets
from swcore.ui.analyse import choices, reading
from swcore.ui.analyse.questions import ask_about_people, ask_about_warnings
from swcore.ui.analyse.reporting import report_menu, show_trust
from swcore.ui.analyse.source import TrialFile, current_source, share_or_forget, source_controls
from swcore.ui.analyse.views import RENAMED, VIEWS, TrialOnPage
from swcore.ui.controls import pictures
from swcore.ui.controls.cards import card

_READ = "What was read"
_ROWS_SHOWN = 5000


@contextmanager
def _card(title: str, name: str) -> Iterator[list[DeltaGenerator]]:
    """Yields a container in its "More" menu, or none if that is closed, to fill in later."""
    inside: list[DeltaGenerator] = []
    with card(title, name, lambda: inside.append(st.container())):
        yield inside


def _show_design(source: TrialFile, understood: reading.Understood) -> None:
    trial = understood.trial
    schedule, left_out = trial.schedule, sum(map(len, trial.left_out.values()))
    cells = np.where(schedule.measured, schedule.treatment, np.nan)
    unit = "period" if schedule.nesting is None else "group"
    caption = (
        f"{schedule.clusters:,} clusters by {counted(schedule.periods, unit)}; blue is "
        f"treated. {schedule.sizes.sum():,.0f} observations"
    )
    if left_out:
        caption += f"; {counted(left_out, 'row')} left out"
    ordered = cells[np.argsort(schedule.sequence, kind="stable")]
    st.html(pictures.grid(ordered, f"{caption}.", findings.describe_trial(trial), "clusters"))
    if not source.about:
        widgets.footnote(": ".join(filter(None, [source.name, understood.columns])))


def _show_what_was_read(source: TrialFile, understood: reading.Understood) -> None:
    trial = understood.trial
    widgets.finding(findings.describe_trial(trial))
    grid = trial_figures.design_grid(trial.schedule, clusters=trial.clusters, periods=trial.periods)
    means, title = trial.observed.cells().means[0, ..., -1], "Outcome over time, by sequence"
    outcome = trial.kind.mean_title if trial.kind.family.one_event else f"Mean of {trial.outcome}"
    course = trial_figures.outcome_over_time(
        trial.schedule, means, outcome[:60], title, by_sequence=True, periods=trial.periods
    )
    widgets.panels([grid, course], "understood")
    widgets.show_notes(understood.notes, open_up_to=10)
    if trial.left_out:
        rows = source.keep("left-out", understood.key, trial.left_out_table)
        widgets.table(rows.head(_ROWS_SHOWN), height=200)
        widgets.download_table("Download every row left out", rows, "left-out.csv")


def _fit_each(question: Question, models: list[str], steps: running.Steps) -> Report:
    reports = {}
    for done, name in enumerate(models):
        steps.progress(done, len(models))
        reports[name] = steps.call(report_on, question, name)
    return combined(reports)


def _fitted(understood: reading.Understood, chosen: choices.Choices) -> TrialOnPage | None:
    source, question, models = chosen.source, chosen.question, chosen.models
    key = (understood.key, question.spec.model_dump_json(), tuple(models), question.estimand)
    report = source.run("models", key, partial(_fit_each, question, models), "Fitting")
    if report is None:
        return None
    primary = chosen.primary
    answer = source.run(
        "answer",
        (key, primary),
        lambda steps: steps.call(answer_from, question, report, primary),
        "Comparing",
    )
    return None if answer is None else TrialOnPage(source, key, question, report, chosen, answer)


def _notes(shown: TrialOnPage) -> list[str]:
    models, failures = shown.report.models.values(), shown.result.failures
    return [
        *next(iter(models)).redundant,
        *sentences(note for model in models for note in model.notes),
        *(f"{name} could not be fitted. {why}" for name, why in failures.items()),
    ]


def _show_answer(shown: TrialOnPage, on_reading: list[str]) -> None:
    answer = shown.answer
    widgets.headline(answer.headline)
    if answer.primary:
        widgets.footnote(answer.analysis, *answer.cautions)
        widgets.chart(answer_figure(answer, 315), "answer", answer.sensitivity)
        widgets.finding(answer.sensitivity)
        show_trust(shown)
    widgets.show_notes([*on_reading, *_notes(shown)], open_up_to=2)
    if shown.source.about:
        widgets.footnote(shown.source.about)


def show_page(title_row: DeltaGenerator) -> None:
    source = current_source()
    with title_row:
        report_place = st.container(width="content")
        share_or_forget(source)
    controls, main = widgets.stage(0.3)
    with controls, _card("The trial", "trial") as more_on_reading:
        source_controls(source)
        picture = st.container()
    understood = shown = None
    with main, widgets.explained():
        understood = reading.understood_trial(source, more_on_reading)
    if understood is None:
        return
    with picture:
        _show_design(source, understood)
    chosen = choices.Choices(source, understood.trial)
    with controls, _card("The primary analysis", "primary") as more:
        chosen.draw(choices.CARD)
    for inside in more:
        with inside:
            chosen.draw(choices.MORE)
    with main, widgets.explained():
        question = st.container()
        with question:
            asked = ask_about_warnings(source, understood.trial)
        if shown := _fitted(understood, chosen):
            if not (asked or any(m.fitter.follows_people for m in shown.report.models.values())):
                with question:
                    ask_about_people(chosen)
            _show_answer(shown, understood.notes)
    if shown is None:
        chosen.draw(choices.FOREST)
        _show_what_was_read(source, understood)
        return
    name, tab = widgets.tabs([*VIEWS, _READ], "analyse-tab", RENAMED)
    with tab, widgets.explained():
        if name == _READ:
            _show_what_was_read(source, understood)
        else:
            VIEWS[name](shown)
    with report_place:
        report_menu(shown, understood, _notes(shown))
