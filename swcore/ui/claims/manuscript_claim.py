"""Check one claim from a manuscript."""

from functools import partial

import streamlit as st

from swcore import wording
from swcore.formatting import inline
from swcore.limits import REPLICATES
from swcore.report.figures.claims import claim_over_icc
from swcore.report.sentences import manuscript_claim as own_findings
from swcore.robustness import manuscript_claim
from swcore.robustness.manuscript_claim import ClaimResult
from swcore.simulation.verdicts import rule_words
from swcore.ui import running, state, widgets
from swcore.ui.claims import method, runs, tipping_points
from swcore.ui.controls import cards
from swcore.ui.controls.analysis import df_title
from swcore.ui.controls.fields import section
from swcore.ui.work import frozen

_TRIALS = 1000
_RESULT = "result"
_CLAIMS = {
    "coverage": "Coverage of its intervals",
    "type I error": "False positives (type I error)",
    "power": "Power",
    _RESULT: "A trial's result",
}


def _quantity() -> str:
    return widgets.chosen("claim-quantity", list(_CLAIMS))


def _claimed_text() -> str:
    quantity, alpha = _quantity(), section("")["alpha"] or 0.05
    usual = {
        "coverage": f"{100 * (1 - alpha):g}",
        # Without the sign, a small one would look like a proportion.
        "type I error": f"{100 * alpha:g}{'%' if alpha < 0.01 else ''}",
        "power": "80",
    }
    return str(state.view().get(f"claim-{quantity}", usual[quantity]))[:12]


def _more() -> None:
    method.other_controls()
    if _quantity() != _RESULT:
        about = "How many trials the manuscript simulated. Leave 0 if its value is from a formula."
        label = "Its simulated trials (0 if none)"
        runs.whole_number(label, "claim-replicates", 0, 0, REPLICATES, about)
    section("").show("alpha")
    runs.trials_control("claim-trials", _TRIALS, "For each point. More see smaller gaps.")
    runs.seed_control("claim-seed")


def _controls() -> None:
    with st.container(), cards.card("What the manuscript says", "analysis", _more):
        left, right = st.columns(2, gap="xsmall")
        with left:
            about = (
                "A simulation's or formula's number, or a trial's estimate and interval. A type I "
                "error is rerun with no effect; power needs one."
            )
            widgets.choose("Its claim", list(_CLAIMS), "claim-quantity", about, titles=_CLAIMS.get)
        if _quantity() == _RESULT:
            tipping_points.result_controls()
        else:
            about = "Type it as printed: 95 stands for 94.5 to 95.5, and 95.0 for 94.95 to 95.05."
            bound = widgets.remembered(f"claim-{_quantity()}", _claimed_text())
            right.text_input("Claimed value (%)", max_chars=12, help=about, **bound)
        method.main_controls()
    left, right = st.columns(2, gap="xsmall")
    with left:
        cards.design_card(across=False)
    with right:
        if _quantity() == _RESULT:
            tipping_points.icc_card()
        else:
            cards.truth_card(*(["effect"] if _quantity() == "power" else []), matrix=False)


def _draw(answer: running.LiveResult[ClaimResult]) -> None:
    if (result := answer.value) is None:
        return
    widgets.headline(lead := own_findings.claim_finding(result))
    widgets.chart(claim_over_icc(result), "claim", lead)
    rest = own_findings.tipping_finding(result) if answer.final else "A first look so far."
    widgets.footnote(own_findings.run_finding(result), rest)


def own_claim() -> None:
    controls, place = widgets.stage()
    with widgets.first(place), widgets.explained():
        if _quantity() == _RESULT:
            tipping_points.show_review(_TRIALS)
        else:
            _show_claim()
    with controls:
        _controls()


def _show_claim() -> None:
    theirs = runs.stored_number("claim-replicates", 0, 0, REPLICATES)
    claim = manuscript_claim.read_claim(_quantity(), _claimed_text(), theirs)
    truth = state.scenario(analyses=False).model_copy(update=runs.trials_and_seed("claim", _TRIALS))
    scenario = manuscript_claim.claim_scenario(truth, method.method(), claim.quantity)
    like = ("claim", frozen(scenario, shape=True))
    direct = partial(manuscript_claim.check_claim, claim, scenario)
    work = running.Work(frozen((claim, scenario)), direct, like, scenario.replicates)
    if result := running.live("claim", work, doing="Simulating", draw=_draw).value:
        _details(result)


def _details(result: ClaimResult) -> None:
    if warning := own_findings.validity_warning(result):
        st.warning(widgets.as_text(warning))
    (spec,) = result.scenario.analysis
    inference = (
        f"a permutation test of {spec.permutations} reallocations"
        if spec.permutations
        else f"{inline(wording.error_words(spec.se[0]))}, and {df_title(spec.df[0])}"
    )
    widgets.assumptions(
        f"The method: {inline(wording.model_words(spec.model))}, with {inference}.",
        wording.describe_run(result.scenario),
        rule_words(result.scenario.alpha),
        "A claim is broken where the rerun is worse by "
        "over three joint Monte Carlo errors, or by three of its own if it is 5 points worse or "
        "shows that a method claimed as valid is not. Bars are 1.96 errors. As the ICC moves, any "
        "variation of the effect between clusters is held as it is.",
        notes=result.notes,
    )
    with st.container(horizontal=True):
        about = "This design, truth and method, with every measure."
        if st.button("Open in Simulate", icon=":material/open_in_new:", help=about):
            state.open_in("simulate", result.scenario)
        widgets.download_table("Save the results", result.table, "claim.csv")
