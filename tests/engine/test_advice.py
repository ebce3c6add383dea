"""The decisions that advice makes from rates: confirmation, nearby truths and tipping points."""

from math import nan

import pytest

import swcore
from swcore.departures.registry import Variant
from swcore.robustness import trust_check
from swcore.robustness.departed_trials import Method
from swcore.robustness.stress.ledger import OWN, Ledger, Tally
from swcore.robustness.stress.search import Search
from swcore.robustness.tipping_points import Mended, PaperResult, Reported, TippingPoints
from swcore.scenario.model import AnalysisSpec
from swcore.simulation.rates import Rate
from swcore.simulation.runner import Runner

from .plans import plan

METHOD = Method(AnalysisSpec(), "model", "clusters-2")
DECAY = (Variant("decay", 0.5),)


class Exactly(Runner):
    """Stands in for the simulation: under decay, exactly this share of the intervals cover."""

    def __init__(self, share):
        super().__init__()
        self.share = share

    def run(self, tasks):
        for order in (task.call.args[0] for task in tasks):
            share = self.share if order.truth == DECAY else 1
            hits = round(share * order.stop) - round(share * order.start)
            yield [Tally(Rate(hits, order.stop - order.start))]


@pytest.mark.parametrize(
    ("share", "confirmed", "trials"),
    [(0.95, True, 4000), (0.9, False, 4000), (0.937, True, 8000), (0.932, False, 16_000)],
)
def test_only_a_method_that_holds_in_fresh_trials_is_confirmed(share, confirmed, trials):
    """Two errors are 0.8 points in 4,000 trials, 0.6 in 8,000 and 0.4 in 16,000."""
    searched, fresh = (Ledger(plan(), (), seed, [METHOD]) for seed in (1, 2))
    searched.tallies[0] = {OWN: Tally(Rate(3880, 4000)), DECAY: Tally(Rate(3800, 4000))}
    assert Search(DECAY, searched, fresh, 0.93)._confirmed(Exactly(share), 0) is confirmed
    assert fresh.of(0, DECAY).trials == trials


def test_the_trust_check_tries_truths_near_the_fitted_one():
    trial = swcore.draw(plan({"clusters": 12, "size": 20}, {"icc": 0.2}))
    question = swcore.analyse(trial, models="EXCH")._question
    truths, not_tried = trust_check.truths_for(question, [])
    fitted, decaying, higher, varying, late = (truth.scenario.truth for truth in truths)
    assert [truth.kind for truth in truths] == ["fitted", "nearby", "nearby", "nearby", "delayed"]
    assert decaying.structure == "DTD" and decaying.cac < 1
    assert decaying.icc == pytest.approx(fitted.icc)
    assert higher.icc > fitted.icc
    assert varying.treatment_sd > 0 and late.effect_fractions == (0.5,)
    assert not not_tried


@pytest.mark.parametrize("sign", [1, -1], ids=["harmful", "protective"])
@pytest.mark.parametrize(
    ("nearer_ends", "tip"),
    [
        ((0.3, 0.1, -0.3), 1.25),
        ((0.3, 0.2, 0.1), None),
        ((-0.1, -0.2, -0.3), 0),
        ((0.3, 0.1, nan), None),
    ],
)
def test_a_result_tips_where_the_end_nearer_zero_reaches_it(nearer_ends, tip, sign):
    def ends(nearer):
        return sorted([sign * nearer, sign * (1 - nearer)])

    reported = Reported(sign * 0.5, *ends(nearer_ends[0]))
    paper = PaperResult(reported, reported, "identity", plan(), METHOD)
    curve = [Mended(at, Rate(95, 100), *ends(end)) for at, end in enumerate(nearer_ends)]
    assert TippingPoints(paper, None, {"decay": curve}, ()).null_tip("decay") == pytest.approx(tip)


@pytest.mark.parametrize(
    "truth",
    [
        {"cluster_sd": 0.3, "treatment_sd": 3, "effect": -2},
        {"outcome": "binary", "p_control": 0.3, "odds_ratio": 2, "icc": 0.02, "icc_treated": 0.1},
    ],
)
def test_a_design_is_checked_under_more_variation_than_its_plan_has(truth):
    design = {"clusters": 12, "sequences": 3, "size": 10}
    values = swcore.optimise({"design": design, "truth": truth | {"structure": "EXCH-RI"}}).values
    assert values["variance_planned_under_variation"] > values["variance_planned"]
