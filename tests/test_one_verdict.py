"""One plan and seed, given to every tool that judges an interval, get one rate and one verdict."""

import pytest
from scipy import stats

import swcore
from swcore.departures.declared import DOUBTS
from swcore.report.sentences.manuscript_claim import claim_finding
from swcore.report.sentences.tipping_points import coverage_finding
from swcore.results import TrustResult
from swcore.robustness import manuscript_claim, trust_check
from swcore.robustness.stress.ledger import OWN
from swcore.robustness.stress.ranking import enter
from swcore.robustness.tipping_points import Reported, find_tipping_points
from swcore.simulation.runner import Runner

TRIALS = 1000
# With few clusters the plain sandwich covers too seldom; with some more, about 93% of the time.
CASES = {
    "holds": (8, "CR3", "clusters-2"),
    "fails": (8, "CR0", "normal"),
    "too close to call": (24, "CR0", "normal"),
}


def plan_for(case):
    clusters, se, df = CASES[case]
    design = {"clusters": clusters, "sequences": 4, "size": 10}
    data = {"design": design, "truth": {"icc": 0.05, "effect": 0.3}, "seed": 7}
    return swcore.load_scenario(data | {"replicates": TRIALS, "analysis": [{"se": se, "df": df}]})


def covered_by_hand(plan, trials):
    rows = swcore.simulate(plan, replicates=trials).estimates()
    margin = stats.t.ppf(0.975, rows["degrees_of_freedom"]) * rows["standard_error"]
    return int(((rows["estimate"] - 0.3).abs() <= margin).sum())


def verdict_by_hand(hits, trials):
    low, high = stats.binomtest(hits, trials).proportion_ci(0.95)
    return "holds" if low > 0.93 else "fails" if high < 0.93 else "too close to call"


def settled_by_hand(plan):
    for trials in (TRIALS, 2 * TRIALS, 4 * TRIALS):
        hits = covered_by_hand(plan, trials)
        if (verdict := verdict_by_hand(hits, trials)) != "too close to call":
            break
    return hits, trials, verdict


@pytest.mark.parametrize("case", CASES)
def test_every_tool_gives_the_same_rate_and_verdict(case):
    plan = plan_for(case)
    (spec,) = plan.analysis
    hits, trials, verdict = settled_by_hand(plan)
    assert verdict_by_hand(covered_by_hand(plan, TRIALS), TRIALS) == case
    shown = f"{hits / trials:.1%} of trials"

    assert f"{shown} ({verdict}" in swcore.simulate(plan, replicates=trials).headline
    mapped = swcore.misspecification_map(plan, versus=False, replicates=trials, icc=[0.05, 0.1])
    assert shown in mapped.headline and f"({verdict}" in mapped.headline

    test = enter(plan, rule_out=list(DOUBTS), models=["EXCH"])
    test.search.give(Runner(), test.own, [OWN], trials / TRIALS)
    tally = test.search.ledger.of(*test.own, OWN)
    assert (tally.coverage, test.search.verdict(tally)) == ((hits, trials, 0), verdict)

    tips = find_tipping_points(plan, spec, Reported(0.3, 0.1, 0.5))
    assert (tips.base.coverage, tips.verdict(tips.base.coverage)) == ((hits, trials, 0), verdict)
    assert ("paper's own assumptions" in coverage_finding(tips)) == (verdict != "holds")

    claim = manuscript_claim.check_claim(manuscript_claim.read_claim("coverage", "95", 0), plan)
    assert (claim.stated.kept, claim.stated.validity) == ((hits, trials, 0), verdict)
    assert verdict == "holds" or not claim_finding(claim).startswith("Agrees")

    primary = f"EXCH,{spec.se[0]},{spec.df[0]}"
    trial = swcore.analyse(swcore.draw(plan), models="EXCH", primary=primary, seed=plan.seed)
    truth = trust_check.Truth(trust_check.FITTED, "the plan is true", plan)
    row = trust_check.coverage_under(trial._question, *trust_check.checkable(trial.answer), truth)
    table = TrustResult([row], (), plan.alpha).table
    assert (row.rate, table["verdict"][0]) == ((hits, trials, 0), verdict)
