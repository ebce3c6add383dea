"""Rank every method over plausible truths, for the visitor's design."""

from functools import lru_cache

import pandas as pd
import streamlit as st

from swcore.claims.ranking import (
    USUAL_MODELS,
    Ranking,
    applicable_models,
    rank_methods,
    ranking_finding,
    ranking_scenarios,
)
from swcore.claims.rerun import Runner
from swcore.claims.truths import plausible_truths, with_an_effect
from swcore.figures.claims import coverage_and_power, shape_key
from swcore.scenario.model import Scenario
from swcore.simulation.findings import percent, with_error
from swcore.ui import running, state, widgets
from swcore.ui.claims.runs import seed_control, trials_control
from swcore.ui.controls import cards
from swcore.ui.widgets import (
    as_text,
    choose,
    choose_several,
    download_table,
    finding,
    footnote,
    headline,
    panels,
    table,
)
from swcore.wording import describe_correlation, describe_design, describe_effect

_SCOPES = ("The usual models", "Every model", "My choice")


@lru_cache(maxsize=32)
def _candidates(scenario: Scenario) -> tuple[Scenario, dict[str, Scenario], list[str]]:
    powered = with_an_effect(scenario)
    return powered, plausible_truths(powered), applicable_models(powered)


def _models(applicable: list[str]) -> list[str]:
    usual = [name for name in applicable if name in USUAL_MODELS]
    about = (
        f"Usual: {', '.join(usual)}. Every model is all {len(applicable)} that this design can "
        "fit, and takes minutes. Each is tried with every standard error."
    )
    scope = choose("Working models", _SCOPES, "rank-scope", about, buttons=True)
    if scope == _SCOPES[2]:
        return choose_several("Models", applicable, "rank-models", "The models to rank.", usual)
    return usual if scope == _SCOPES[0] else applicable


def _readable(ranking: Ranking) -> pd.DataFrame:
    def row(method: pd.Series) -> dict[str, object]:
        ranked = pd.notna(method["rank"])
        return {
            "Rank": f"{'=' * method['tied']}{method['rank']:.0f}" if ranked else "unranked",
            "Model": method["model"],
            "SE": method["se"],
            "df": method["df"],
            "Worst coverage": with_error("coverage", method["coverage"], method["coverage_mcse"]),
            "Mean power": with_error("rejection", method["power"], method["power_mcse"]),
            "Holds": "yes" if method["holds"] else "no" if ranked else "undefined",
            "Worst under": method["worst_truth"],
            "Most failures": percent(method["failed"]),
        }

    return pd.DataFrame([row(method) for _, method in ranking.table.iterrows()])


def which_holds_up() -> None:
    controls, place = widgets.stage(0.3)
    with controls:
        cards.truth_card(matrix=False)
        cards.design_card(across=False)
    more = st.expander("Models, truths and trials")
    with more:
        about = "Under each truth. With few trials, many methods tie and poor coverage can pass."
        replicates, seed = trials_control("rank-trials", 1000, about), seed_control("rank-seed", 1)
    own = state.scenario(analyses=False)
    scenario, offered, applicable = _candidates(own)
    with more:
        models = _models(applicable)
        for name, truth in offered.items():
            footnote(f"{name}.", describe_correlation(truth))
        about = "Your own truth, and the usual structures at half and twice its ICC, are all run."
        dropped = choose_several(
            "Leave out", list(offered), "rank-dropped", about, [], placeholder="None"
        )
    truths = {name: truth for name, truth in offered.items() if name not in dropped}
    scenarios = ranking_scenarios(truths, models, replicates, seed)
    work = running.Work(
        ("rank", *(each.model_dump_json() for each in scenarios)),
        lambda steps: rank_methods(scenarios, Runner(steps, steps.progress, ahead=1)),
    )
    with place:
        top = st.container()
        if (ranking := running.live("rank", work, doing="Simulating").value) is None:
            return
        with top:
            headline(ranking_finding(ranking))
            panels(coverage_and_power(ranking), "ranking")
    if scenario != own:
        ageing = ", leaving out age" * (scenario.truth.covariate is not None)
        st.info(
            f"Your truth has no effect, so it is given one that the power formula puts at about "
            f"{own.power.target:.0%}{ageing}. {as_text(describe_effect(scenario.truth))}"
        )
    footnote(
        shape_key(ranking),
        f"With {replicates:,} trials, a method holds if no truth gives it under "
        f"{ranking.pass_mark:.1%} (the band) and its mean coverage is not clearly low. More trials "
        "make this stricter. Power to the left of the band is bought with false findings, unless "
        "failed fits put it there.",
    )
    finding(
        f"All {len(ranking.table)} methods: those that hold, by power; then the rest, by worst "
        "coverage. An equals sign marks a tie within Monte Carlo error, which is in brackets."
    )
    table(_readable(ranking).head(6))
    with st.expander("Every method"):
        table(_readable(ranking))
    footnote(
        "Coverage above the nominal level earns nothing. Every model adjusts for period and not "
        "for age, and takes the effect as constant unless it says otherwise. "
        "A trial with no result counts as a miss in both coverage and power. A method that is "
        "undefined under any truth is unranked.",
        describe_design(scenario.design),
        describe_effect(scenario.truth),
        f"{replicates:,} trials under each truth, seed {seed}.",
    )
    download_table("Save the results under each truth", ranking.results, "methods.csv")
