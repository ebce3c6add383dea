"""Check one claim from a manuscript."""

from typing import Any

import streamlit as st

from swcore.claims.own import QUANTITIES, RUNS, Claim, check_claim, claim_scenario, read_claim
from swcore.claims.own_findings import claim_finding, tipping_finding, validity_warning
from swcore.claims.ranking import method_name
from swcore.figures.claims import claim_over_icc
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.limits import REPLICATES
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.ui import state
from swcore.ui.claims.runs import seed_control, trials_control, when_asked, whole_number
from swcore.ui.controls.analysis import (
    EFFECT_MODELS,
    TIME_MODELS,
    df_title,
    error_title,
    model_title,
)
from swcore.ui.controls.edits import offered_models
from swcore.ui.controls.fields import section
from swcore.ui.controls.sidebar import sidebar
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.widgets import (
    as_text,
    chart,
    choose,
    download_table,
    finding,
    footnote,
    headline,
    remembered,
    show_notes,
)
from swcore.wording import describe_run

_PERMUTATION_TEST = {"permutation": "None: a permutation test"}
_REALLOCATIONS = 199
_AGES = {"none": "Not adjusted", "baseline": "Age at entry", "current": "Current age"}


def _method(scenario: Scenario) -> AnalysisSpec:
    offered = offered_models(state.draft())
    first, second, third = st.columns(3)
    with first:
        about = "The model that the manuscript fits."
        model = choose(
            "Working model", list(offered), "claim-model", about, default="EXCH", titles=model_title
        )
    with second:
        about = "How the manuscript gets its standard error."
        errors = {name: error_title(name) for name in STANDARD_ERRORS} | _PERMUTATION_TEST
        se = choose("Standard error", list(errors), "claim-se", about, titles=errors.__getitem__)
    with third:
        about = "What its intervals and tests refer to."
        rules = list(DEGREES_OF_FREEDOM)
        df = choose(
            "Degrees of freedom", rules, "claim-df", about, default="clusters-2", titles=df_title
        )
    more: dict[str, Any] = {"family": offered[model]}
    with st.sidebar:
        about = "How the manuscript's model adjusts for calendar time."
        more["time"] = choose(
            "Time",
            list(TIME_MODELS),
            "claim-time",
            about,
            default="categorical",
            titles=TIME_MODELS.__getitem__,
        )
        about = "How the manuscript's model lets the effect change with time on treatment."
        shapes = EFFECT_MODELS | {"delayed": "Half in the first period"}
        more["effect"] = choose(
            "Intervention effect", list(shapes), "claim-effect", about, titles=shapes.__getitem__
        )
        if scenario.truth.covariate is not None:
            about = "How the manuscript's model adjusts for age."
            more["covariate"] = choose(
                "Age", list(_AGES), "claim-age", about, titles=_AGES.__getitem__
            )
    if se in _PERMUTATION_TEST:
        se, more["permutations"] = "model", _REALLOCATIONS
    return AnalysisSpec(model=model, se=(se,), df=(df,), **more)


def _claim(alpha: float) -> Claim:
    usual = {
        "coverage": f"{100 * (1 - alpha):g}",
        "type I error": f"{100 * alpha:g}",
        "power": "80",
    }
    usual["type I error"] += "%" * (alpha < 0.01)  # Or it would look like a proportion.
    first, second, third = st.columns(3)
    with first:
        quantity = choose(
            "The claim is about",
            QUANTITIES,
            "claim-quantity",
            "A type I error is rerun with the effect set to zero; power needs an effect.",
            titles=lambda name: name[0].upper() + name[1:],
        )
    with second:
        name = f"claim-{quantity}"
        typed = str(state.view().get(name, usual[quantity]))[:12]
        about = "Type it as printed: 95 stands for 94.5 to 95.5, and 95.0 for 94.95 to 95.05."
        st.text_input("Claimed value (%)", max_chars=12, help=about, **remembered(name, typed))
    with third:
        about = "How many trials the manuscript simulated. Leave 0 if its value is from a formula."
        replicates = whole_number(
            "Its simulated trials (0 if none)", "claim-replicates", 0, 0, REPLICATES, about
        )
    return read_claim(quantity, typed, replicates)


def own_claim() -> None:
    sidebar()
    footnote("Put the manuscript's design and truth in the sidebar, and its method and claim here.")
    toolbar("simulate", "power")
    with st.sidebar:
        st.subheader("Analysis", anchor=False)
        section("").number("alpha", step=0.01)
    truth = state.scenario(analyses=False)
    method = _method(truth)
    with st.sidebar:
        st.subheader("Run", anchor=False)
        run = {
            "replicates": trials_control(
                "claim-trials", 1000, "At each ICC. More see smaller gaps."
            ),
            "seed": seed_control("claim-seed", 1),
        }
    claim = _claim(truth.alpha)
    scenario = claim_scenario(truth.model_copy(update=run), method, claim.quantity)
    result = when_asked(
        (claim, scenario.model_dump_json()),
        [scenario] * RUNS,
        lambda runner: check_claim(claim, scenario, runner),
    )
    if result is None:
        return
    headline(claim_finding(result))
    with st.container():
        if warning := validity_warning(result):
            st.warning(as_text(warning))
        show_notes(result.notes)
    if len(result.steps) > 1:
        finding(tipping_finding(result))
        chart(claim_over_icc(result), "claim")
    footnote(
        "Validity is judged from the rerun alone. A claim is broken where the rerun is worse by "
        "over three joint Monte Carlo errors, or by three of its own if it is 5 points worse or "
        "shows that a method claimed as valid is not. Bars are 1.96 errors. As the ICC moves, any "
        "variation of the effect between clusters is held as it is.",
        f"The method is {method.model} with a permutation test of {_REALLOCATIONS} reallocations."
        if method.permutations
        else f"The method is {method_name(method.model, method.se[0], method.df[0])}.",
        describe_run(scenario),
    )
    with st.container(horizontal=True):
        about = "This design, truth and method, with every measure."
        if st.button("Open in Simulate", icon=":material/open_in_new:", help=about):
            state.open_in("simulate", scenario)
        download_table("Save the results", result.table, "claim.csv")
