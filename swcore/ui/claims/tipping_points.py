"""A paper's own result: what would it take to overturn it?"""

from functools import partial
from math import isfinite

import streamlit as st

from swcore.errors import InputError
from swcore.outcomes import BASELINE_KEYS, OUTCOMES
from swcore.report.figures.tipping_points import CAPTION, review_report, tipping_points
from swcore.report.sentences import tipping_points as findings
from swcore.robustness.tipping_points import Reported, TippingPoints, find_tipping_points
from swcore.scenario.model import Scenario
from swcore.simulation.rates import trials_words
from swcore.ui import running, state, widgets
from swcore.ui.claims import method, runs
from swcore.ui.controls import cards, edits
from swcore.ui.controls.fields import section

_LABELS = {"estimate": "Estimate", "lower": "Interval from", "upper": "Interval to"}
_EXAMPLES = {"difference": (0.25, 0.05, 0.45), "ratio": (1.5, 1.05, 2.14)}


def _kind() -> str:
    linear = OUTCOMES[section("truth")["outcome"]].linear or method.link() == "identity"
    return "difference" if linear else "ratio"


def _reported() -> Reported:
    kind, view = _kind(), state.view()
    kept = (view.get(f"claim-{kind}-{name}") for name in _LABELS)
    return Reported._make(
        value if isinstance(value, float) and isfinite(value) else example
        for value, example in zip(kept, _EXAMPLES[kind], strict=True)
    )


def result_controls() -> None:
    kind, columns = _kind(), st.columns(3, gap="xsmall")
    for column, (name, label), value in zip(columns, _LABELS.items(), _reported(), strict=True):
        bound = widgets.remembered(f"claim-{kind}-{name}", value)
        label = kind.capitalize() if name == "estimate" else label
        column.number_input(label, step=0.01, format="%g", **bound)


def icc_card() -> None:
    draft, fields = state.draft(), section("truth")
    with cards.card("Its outcome", "truth"):
        fields.select("outcome", store=partial(edits.set_outcome, draft))
        as_sd = fields["cluster_sd"] is not None
        keys = ("cluster_sd", "person_sd", "residual_sd") if as_sd else ("icc", "iac")
        fields.show(*(key for key in keys if fields[key] is not None), *BASELINE_KEYS)


def _draw(answer: running.LiveResult[TippingPoints]) -> None:
    if (result := answer.value) is None:
        return
    widgets.headline(lead := findings.headline(result))
    widgets.chart(tipping_points(result), "review", lead)
    trials = f"From {trials_words(result.rates)} a point{'' if answer.final else ' so far'}."
    coverage = findings.coverage_finding(result) if result.paper.significant else ""
    widgets.footnote(findings.misfit(result), coverage, findings.blindness_finding(result), trials)


def _link(scenario: Scenario) -> str:
    """With the numbers spelled out, so that it does not depend on the page's examples."""
    view = {k: v for k, v in state.view().items() if k.startswith(("claim-", "check-tab"))}
    view |= {f"claim-{_kind()}-{name}": value for name, value in _reported()._asdict().items()}
    try:
        return state.link_to(scenario, view)
    except InputError:
        return ""


def show_review(trials: int) -> None:
    typed = state.scenario(analyses=False)
    scenario = typed.model_copy(update=runs.trials_and_seed("claim", trials))
    request = (scenario, method.method(), _reported())
    work = running.stepwise(find_tipping_points, *request, size=scenario.replicates)
    answer = running.live("review", work, doing="Simulating", draw=_draw)
    if (result := answer.value) is None:
        return
    widgets.assumptions(CAPTION, *findings.assumed(result))
    if answer.final:
        link = _link(typed)
        st.subheader("For the review", anchor=False)
        st.code(findings.review_paragraph(result, link), language=None, wrap_lines=True)
        about = "One HTML file with the figure, the paragraph and the numbers."
        widgets.download("Report", partial(review_report, result, link), "review.html", about)
