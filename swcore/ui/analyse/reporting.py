"""The check of the primary interval, the report, and the calls that repeat the analysis."""

from collections.abc import Sequence
from functools import partial

import streamlit as st

from swcore.analysis.primary_result import Answer
from swcore.analysis.question import Question
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.report.documents.trial import report_archive
from swcore.report.figures.primary_result import trust_figure
from swcore.report.repeating_calls import calls
from swcore.robustness import trust_check
from swcore.ui import running, widgets
from swcore.ui.analyse.reading import Understood
from swcore.ui.analyse.views import TrialOnPage


def _simulate(
    question: Question, answer: Answer, fitters: Sequence[Estimator], steps: running.Steps
) -> trust_check.TrustResult | str:
    """The check, or the reason that there is none."""
    try:
        primary, rows = trust_check.checkable(answer), []
        truths = steps.call(trust_check.truths_for, question, fitters)
    except UndefinedError as reason:
        return str(reason)
    for done, truth in enumerate(truths):
        steps.progress(done, len(truths))
        rows.append(steps.call(trust_check.coverage_under, question, *primary, truth))
    return trust_check.TrustResult.of(question, rows)


def _checked(shown: TrialOnPage) -> trust_check.TrustResult | str | None:
    direct = partial(_simulate, shown.question, shown.answer, shown.report.fitters)
    return shown.source.run("trust", (shown.key, shown.chosen.primary), direct, "Simulating")


def show_trust(shown: TrialOnPage) -> None:
    opened = st.expander("Can this interval be trusted?", key="trust", on_change="rerun")
    with opened:
        # The report's menu runs the same work, and one place must own its buttons.
        if not opened.open or (found := _checked(shown)) is None:
            st.session_state["trust-waits"] = bool(opened.open)
            return
        st.session_state["trust-waits"] = False
        widgets.finding(found if isinstance(found, str) else found.verdict)
        if not isinstance(found, str):
            if found.table["coverage"].notna().any():
                widgets.chart(trust_figure(found), "trust", found.verdict)
            widgets.footnote(f"{found.table['trials'].max():,} trials a truth.", *found.notes)


def report_menu(shown: TrialOnPage, understood: Understood, notes: Sequence[str]) -> None:
    def content() -> None:
        answer, chosen = shown.answer, shown.chosen
        repeating = calls(shown.source.name, understood.keywords | chosen.keywords())
        place = st.container()
        widgets.footnote("To repeat this analysis, in a terminal or in Python:", understood.caveat)
        for call, language in zip(repeating, ("bash", "python"), strict=True):
            st.code(call, language=language, wrap_lines=True)
        with place:
            if st.session_state.get("trust-waits") or (checked := _checked(shown)) is None:
                return
            parts = (answer, checked, [*understood.trial.notes, *notes], repeating)
            key = (chosen.primary, repeating)
            if (packed := shown.compute("report", key, report_archive, *parts)) is not None:
                about = "A zip file: the report, and an R script with the rows that it reads."
                widgets.download("Download the report", lambda: packed, "report.zip", about)

    widgets.menu("Report and code", "report", content, icon=":material/description:")
