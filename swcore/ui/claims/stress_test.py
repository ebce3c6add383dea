"""The stress test, for the visitor's design: untick what you can rule out."""

from functools import lru_cache, partial
from itertools import cycle, product

import pandas as pd
import streamlit as st

from swcore import wording
from swcore.correlation.resolved import resolve
from swcore.departures import changes
from swcore.departures.declared import DEPARTURES, DOUBTS, ICC
from swcore.departures.departure import Assumed
from swcore.errors import InputError
from swcore.formatting import percent
from swcore.report.figures import stress
from swcore.report.sentences import stress_test
from swcore.robustness.stress import candidates, ranking
from swcore.robustness.stress.ranking import Ranking
from swcore.scenario.model import Scenario
from swcore.simulation.table import with_error
from swcore.simulation.verdicts import floor_for
from swcore.truth.means import is_conditional
from swcore.ui import running, state, widgets
from swcore.ui.claims import runs
from swcore.ui.controls import cards
from swcore.ui.controls.toolbar import shareable

_SCOPES = ("The usual models", "Every model", "My choice")
_TRIALS = 1000
_STRUCTURES = (("EXCH", "NE", "DTD", "DTD-RI"), ("COHORT", "BLOCK", "COHORT-DTD", "BLOCK-RI"))


def _pairs(scenario: Scenario) -> list[str]:
    """Structures at half and twice the ICC, by the names under which links leave them out."""
    name, iccs = changes.icc_name(scenario), ICC.strengths_for(Assumed(scenario)).stress
    usual = _STRUCTURES[scenario.design.sampling != "cross_sectional"]
    several = resolve(scenario).schedule.periods > 1
    structures = dict.fromkeys([scenario.truth.structure, *(usual if several else ["EXCH-RI"])])
    return [f"{structure}, {name} {icc:.3g}" for structure, icc in product(structures, iccs)]


def _left_out(scenario: Scenario) -> tuple[str, ...]:
    """A link of release 1.1.0 has other names for a cohort's decay, and for some ICCs: it doubled
    without limit, and took a cluster SD without its part by period."""
    pairs, stored = _pairs(scenario), state.view().get("rank-dropped")
    if isinstance(stored, list) and any(name not in pairs for name in stored):
        truth = scenario.truth
        own = truth.cluster_sd if is_conditional(truth) else changes.icc_of(scenario)
        former: dict[str, str] = {}
        for pair, icc in zip(pairs, cycle([own / 2, own * 2] if own else [0.01, 0.05])):
            name = f"{pair.rpartition(' ')[0]} {icc:.3g}".replace("total ", "")
            former |= dict.fromkeys([name, name.replace("COHORT-DTD", "BLENDED-DECAY")], pair)
        state.view()["rank-dropped"] = [former.get(str(name), name) for name in stored]
    return tuple(widgets.several_chosen("rank-dropped", pairs, []))


def _models(scenario: Scenario) -> tuple[str, ...] | None:
    scope, usual = widgets.chosen("rank-scope", _SCOPES), candidates.usual_models(scenario)
    if scope == _SCOPES[2]:
        return tuple(
            widgets.several_chosen("rank-models", candidates.suited_models(scenario), usual)
        )
    return (ranking.EVERY,) if scope == _SCOPES[1] else None


def _floor(scenario: Scenario) -> float | None:
    stored, nominal = state.view().get("rank-floor"), 100 * (1 - scenario.alpha)
    return stored / 100 if isinstance(stored, float) and 50 <= stored < nominal else None


def _more() -> None:
    scenario = state.scenario(analyses=False)
    usual, suited = candidates.usual_models(scenario), candidates.suited_models(scenario)
    about = f"Usual: {', '.join(usual)}. Every model takes minutes."
    if widgets.choose("Working models", _SCOPES, "rank-scope", about) == _SCOPES[2]:
        widgets.choose_several("Models", suited, "rank-models", "The models to try.", usual)
    if (highest := 100 * (1 - 1.1 * scenario.alpha)) > 50:
        floor = 100 * (_floor(scenario) or floor_for(scenario.alpha))
        bound = widgets.remembered("rank-floor", min(max(round(floor, 4), 50.0), highest))
        about = "An analysis holds if its coverage is clearly above this under every truth."
        label = "Lowest acceptable coverage (%)"
        st.number_input(label, 50.0, highest, step=0.5, format="%g", help=about, **bound)
    about = "Pairs of structure and ICC that you know to be wrong."
    _left_out(scenario)
    widgets.choose_several(
        "Leave out", _pairs(scenario), "rank-dropped", about, [], placeholder="None"
    )
    runs.trials_control("rank-trials", _TRIALS, "A close call gets up to four times as many.")
    runs.seed_control("rank-seed")


@lru_cache(maxsize=32)
def _inapplicable_doubts(scenario: Scenario) -> dict[str, str]:
    """Each doubt that this trial cannot have, with the reason."""
    plan = Assumed(scenario)
    reasons = [(each.doubt.name, each.why_not(plan)) for each in DEPARTURES.values()]
    applying = {name for name, reason in reasons if not reason}
    return {name: reason for name, reason in reasons if name not in applying}


def _doubts() -> tuple[str, ...]:
    """The doubts that are ruled out."""
    try:
        absent = _inapplicable_doubts(state.scenario(analyses=False))
    except InputError:
        absent = {}
    ticked = {name: state.view().get(f"rank-doubt-{name}") is not False for name in DOUBTS}
    with st.container(), cards.card("What might be so", "analysis", _more):
        for name, doubt in DOUBTS.items():
            applies = name not in absent
            about = doubt.about if applies else f"It does not apply: {absent[name]}."
            bound = widgets.remembered(f"rank-doubt-{name}", ticked[name] and applies)
            st.checkbox(doubt.title, help=about, disabled=not applies, **bound)
    return tuple(name for name in DOUBTS if not ticked[name])


def _first_look(request: tuple[object, ...], steps: running.Steps) -> Ranking:
    return ranking.rank_methods(steps.call(ranking.enter, *request), steps, quick=True)


def _full_search(looked: Ranking, steps: running.Steps) -> Ranking:
    steps.begin(looked.test.fits(final=True), guessed=True)
    return ranking.in_full(looked, steps)


def _answer(ruled_out: tuple[str, ...]) -> Ranking | None:
    """The first look starts by itself, and the search follows it."""
    truth = state.scenario(analyses=False)
    # The scenario's own analyses take part, if they are valid.
    whole = shareable() or truth
    scenario = whole.model_copy(update=runs.trials_and_seed("rank", _TRIALS))
    request = (scenario, ruled_out, _models(truth), _left_out(truth), _floor(truth))
    first = running.stepwise(_first_look, request, size=scenario.replicates)
    look = running.live("rank-look", first, doing="Taking a first look")
    if not (look.final and look.value):
        running.forget("rank")
        return st.session_state.get("ranked")
    search = partial(_full_search, look.value)
    work = running.Work(("rank", first.key), search, ("rank", first.like), first.size)
    full = running.live("rank", work, doing="Searching for the worst truths")
    st.session_state["ranked"] = full.value if full.final else look.value
    return st.session_state["ranked"]


def _readable(result: Ranking, rows: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Analysis": stress_test.short_name(result.method(row)),
            "Verdict": stress_test.verdict_shown(row["verdict"]),
            "Worst coverage": with_error("coverage", row["worst_coverage"], row["coverage_mcse"]),
            "Power": with_error("rejection", row["power"], row["power_mcse"]),
            "No interval": percent(row["failed"]),
            "Worst under": row["worst_truth"],
        }
        for _, row in rows.iterrows()
    )


def _details(result: Ranking) -> None:
    names = ["For the analysis plan", "Under each doubt", f"All {len(result.details)} analyses"]
    part = widgets.switch("Show", range(3), "rank-part", titles=names.__getitem__)
    if part == 0:
        if result.final:
            st.code(stress_test.plan_paragraph(result), language=None, wrap_lines=True)
        else:
            widgets.finding("The paragraph is written once the full run has confirmed the choice.")
        spec = result.analysis
        if spec and st.button("Open in Simulate", icon=":material/open_in_new:"):
            state.open_in("simulate", result.scenario.model_copy(update={"analysis": (spec,)}))
    elif part == 1:
        about = "Coverage of the analyses shown, under each doubt alone."
        widgets.chart(stress.under_each_doubt(result), "doubts", about)
    else:
        widgets.table(_readable(result, result.details))
        widgets.footnote("Monte Carlo errors are in brackets, in points.")
        widgets.download_table("Save the results under each truth", result.results, "methods.csv")


def which_holds_up() -> None:
    controls, place = widgets.stage(0.3)
    with controls:
        ruled_out = _doubts()
        cards.design_card(across=False)
        with st.container():
            cards.truth_card("effect", matrix=False)
    with place, widgets.explained():
        # The line of progress has a fixed height, so that the figure stays put.
        lead, status, below = st.container(), st.container(height=54, border=False), st.container()
        with status:
            result = _answer(ruled_out)
        if result is None:
            return
        with lead:
            widgets.headline(headline := stress_test.ranking_finding(result))
        with below:
            widgets.chart(stress.rivals(result), "ranking", headline)
            if advice := stress_test.advice(result):
                widgets.finding(advice)
            plan = wording.describe_plan(result.scenario)
            widgets.assumptions(*plan, notes=stress_test.caveats(result))
            _details(result)
