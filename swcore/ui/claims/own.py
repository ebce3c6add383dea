"""Check one claim from a manuscript."""

from typing import Any

import streamlit as st

from swcore.claims.own import (
    QUANTITIES,
    RUNS,
    Claim,
    check_claim,
    claim_finding,
    claim_scenario,
    read_claim,
    tipping_finding,
)
from swcore.figures.claims import claim_over_icc
from swcore.inference.methods import DEGREES_OF_FREEDOM, STANDARD_ERRORS
from swcore.limits import REPLICATES
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.study.wording import describe_run
from swcore.ui import state
from swcore.ui.claims.runs import seed_control, trials_control, when_asked, whole_number
from swcore.ui.controls.analysis import TIME_MODELS, df_title, error_title, model_title
from swcore.ui.controls.edits import offered_models
from swcore.ui.controls.sidebar import sidebar
from swcore.ui.controls.toolbar import toolbar
from swcore.ui.widgets import (
    chart,
    choose,
    download_table,
    finding,
    footnote,
    headline,
    remembered,
    show_notes,
)

_USUAL_CLAIMS = {"coverage": "95", "type I error": "5", "power": "80"}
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
        se = choose("Standard error", list(STANDARD_ERRORS), "claim-se", about, titles=error_title)
    with third:
        about = "What its intervals and tests refer to."
        rules = list(DEGREES_OF_FREEDOM)
        df = choose(
            "Degrees of freedom", rules, "claim-df", about, default="clusters-2", titles=df_title
        )
    more: dict[str, Any] = {"family": offered[model]}
    with st.sidebar:
        st.subheader("Analysis", anchor=False)
        about = "How the manuscript's model adjusts for calendar time."
        more["time"] = choose(
            "Time",
            list(TIME_MODELS),
            "claim-time",
            about,
            default="categorical",
            titles=TIME_MODELS.__getitem__,
        )
        if scenario.truth.covariate is not None:
            about = "How the manuscript's model adjusts for age."
            more["covariate"] = choose(
                "Age", list(_AGES), "claim-age", about, titles=_AGES.__getitem__
            )
    return AnalysisSpec(model=model, se=(se,), df=(df,), **more)


def _claim() -> Claim:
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
        typed = str(state.view().get(name, _USUAL_CLAIMS[quantity]))[:12]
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
    claim = _claim()
    scenario = claim_scenario(truth.model_copy(update=run), method, claim.quantity)
    result = when_asked(
        (claim, scenario.model_dump_json()),
        [scenario] * RUNS,
        lambda runner: check_claim(claim, scenario, runner),
    )
    if result is None:
        return
    headline(claim_finding(result))
    show_notes(result.notes)
    if len(result.steps) > 1:
        finding(tipping_finding(result))
        chart(claim_over_icc(result), "claim")
    footnote(
        "A claim is broken where the rerun is worse than claimed by over three joint Monte Carlo "
        "errors, so more trials can break it sooner. Bars are 1.96 Monte Carlo errors. As the "
        "ICC moves, any variation of the effect between clusters is held as it is.",
        describe_run(scenario),
    )
    with st.container(horizontal=True):
        about = "This design, truth and method, with every measure."
        if st.button("Open in Simulate", icon=":material/open_in_new:", help=about):
            state.open_in("simulate", scenario)
        download_table("Save the results", result.table, "claim.csv")
