"""The check of the primary interval, the report, and the calls that repeat the analysis."""

from collections.abc import Sequence
from functools import partial

import streamlit as st

from swcore.report.documents.trial import report_archive
from swcore.report.figures.primary_result import trust_figure
from swcore.report.repeating_calls import calls
from swcore.report.sentences.trust_check import trust_finding
from swcore.robustness.trust_check import TrustCheck, check_trust
from swcore.simulation.rates import trials_words
from swcore.ui import widgets
from swcore.ui.analyse.reading import Understood
from swcore.ui.analyse.views import TrialOnPage


def _checked(shown: TrialOnPage) -> TrustCheck | str | None:
    direct = partial(check_trust, shown.question, shown.answer, shown.report.fitters)
    return shown.source.run("trust", (shown.key, shown.chosen.primary), direct, "Simulating")


def show_trust(shown: TrialOnPage) -> None:
    opened = st.expander("Can this interval be trusted?", key="trust", on_change="rerun")
    with opened:
        # The report's menu runs the same work, and one place must own its buttons.
        found = _checked(shown) if opened.open else None
        st.session_state["trust-waits"] = bool(opened.open) and found is None
        if found is None:
            return
        if isinstance(found, str):
            widgets.finding(found)
            return
        widgets.finding(lead := trust_finding(found))
        trials = ""
        if found.simulated:
            widgets.chart(trust_figure(found), "trust", lead)
            trials = f"{trials_words(row.rate for row in found.simulated)} a truth."
        widgets.footnote(trials, *found.notes)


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
