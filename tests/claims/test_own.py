"""A manuscript's claim."""

import numpy as np
import pytest

import swcore
from swcore.correlation.conversion import components_of
from swcore.departures import changes
from swcore.design.schedule import build_schedule
from swcore.report.sentences import manuscript_claim as own_findings
from swcore.robustness import manuscript_claim
from swcore.robustness.stress import candidates
from swcore.scenario.model import AnalysisSpec

PARALLEL = {
    "replicates": 2000,
    "design": {"kind": "parallel", "clusters": 20, "size": 20},
    "truth": {"icc": 0.05, "total_sd": 1, "effect": 0.4},
}
WEDGE = {
    "design": {"clusters": 12, "sequences": 4, "size": 30},
    "truth": {"structure": "DTD-RI", "icc": 0.05, "icc_treated": 0.1, "cac": 0.6, "effect": 0.3},
}


def checked_claim(data, quantity, percent, replicates=0, **method):
    scenario = manuscript_claim.claim_scenario(
        swcore.load_scenario(data), AnalysisSpec(**method), quantity
    )
    return manuscript_claim.check_claim(
        manuscript_claim.read_claim(quantity, percent, replicates), scenario
    )


def power_at(icc):
    return swcore.power(PARALLEL | {"truth": PARALLEL["truth"] | {"icc": icc}}).values["power"]


def test_a_true_power_claim_breaks_where_the_formula_says():
    claimed = power_at(0.05)
    result = checked_claim(PARALLEL, "power", f"{100 * claimed:.1f}")
    assert result.stated.judged.verdict == "agrees"
    (turn,) = result.turns
    error = np.sqrt(claimed * (1 - claimed) / 2000)
    assert claimed - 7 * error < power_at(turn) < claimed
    assert "rises to about" in own_findings.tipping_finding(result)
    lowest = result.steps[0]
    assert (lowest.judged.verdict, lowest.broken) == ("differs", False)  # More power is no harm.


def test_a_false_claim_differs_and_would_stand_without_clustering():
    result = checked_claim(PARALLEL, "type I error", "5", 1000, model="OLS", df=("normal",))
    assert result.scenario.truth.effect == 0
    assert own_findings.claim_finding(result).startswith("The test is not valid")
    assert "worse" in own_findings.claim_finding(result)
    assert result.turns[0] < 0.03
    assert "already broken" in own_findings.tipping_finding(result)


def test_an_undefined_method_is_not_comparable():
    result = checked_claim(PARALLEL, "coverage", "95", df=("BM",))
    assert result.stated.judged.verdict == "not comparable"
    assert any("sandwich" in note for note in result.notes)


def test_power_needs_an_effect():
    with pytest.raises(swcore.InputError, match="needs an effect"):
        checked_claim(PARALLEL | {"truth": {"icc": 0.05}}, "power", "80")


@pytest.mark.parametrize(
    ("typed", "value", "decimals"), [("95", 0.95, 2), (" 95.0 %", 0.95, 3), ("4,75", 0.0475, 4)]
)
def test_typed_digits_set_the_rounding(typed, value, decimals):
    claim = manuscript_claim.read_claim("coverage", typed, 0)
    assert (claim.value, claim.decimals) == (pytest.approx(value), decimals)


@pytest.mark.parametrize("typed", ["", ".", "-5", "101", "nan", "1e1", "9.5.1", "²"])
def test_a_claim_must_be_a_percentage(typed):
    with pytest.raises(swcore.InputError, match="claimed value"):
        manuscript_claim.read_claim("coverage", typed, 0)


def test_moving_the_icc_keeps_the_spread_of_the_effect():
    scenario = swcore.load_scenario(WEDGE)
    moved, schedule = changes.with_icc(scenario, 0.2), build_schedule(scenario.design)
    before, after = (components_of(s.truth, schedule).treatment for s in (scenario, moved))
    assert (changes.icc_of(moved), after) == (0.2, pytest.approx(before))


def test_applicable_models_suit_the_design():
    assert set(candidates.applicable_models(swcore.load_scenario(PARALLEL))) >= {"OLS", "EXCH"}
    assert not {"NE", "DTD", "COHORT"} & set(
        candidates.applicable_models(swcore.load_scenario(PARALLEL))
    )


def test_a_type_one_claim_keeps_the_scale_that_the_effect_was_typed_on():
    truth = {"outcome": "binary", "icc": 0.05, "p_control": 0.2, "risk_ratio": 1.5}
    typed = swcore.load_scenario(PARALLEL | {"truth": truth})
    null = manuscript_claim.claim_scenario(
        typed, AnalysisSpec(model="GEE-independence"), "type I error"
    )
    assert "risk ratio of 1" in swcore.simulate(null, replicates=5).notes[0]


def test_power_from_an_invalid_test_comes_with_a_warning():
    short = PARALLEL | {"replicates": 300}
    naive = checked_claim(short, "power", "80", model="OLS")
    assert own_findings.claim_finding(naive).startswith("The test is not valid")
    assert "better" not in own_findings.claim_finding(naive)
    assert own_findings.validity_warning(naive).startswith(
        "This method's interval is not valid here"
    )
    assert own_findings.validity_warning(checked_claim(short, "power", "80", se=("CR3",))) == ""


@pytest.mark.parametrize(("quantity", "typed"), [("coverage", "0.95"), ("type I error", ".05")])
def test_a_proportion_is_not_taken_for_a_percentage(quantity, typed):
    with pytest.raises(swcore.InputError, match=f"Type {100 * float(typed):g} for"):
        manuscript_claim.read_claim(quantity, typed, 0)
    assert manuscript_claim.read_claim(quantity, f"{typed}%", 0).value == pytest.approx(
        float(typed) / 100
    )


def test_a_large_stated_icc_is_also_moved_up():
    data = PARALLEL | {"replicates": 20, "truth": {"icc": 0.6, "effect": 1}}
    assert checked_claim(data, "power", "50").steps[-1].icc == pytest.approx(0.9)


def test_a_permutation_test_has_coverage_where_it_has_an_interval():
    data = PARALLEL | {"replicates": 60}
    result = checked_claim(data, "type I error", "5", model="OLS", permutations=39)
    assert result.stated.judged.verdict == "agrees"
    assert result.steps[-1].ours.value < 0.2  # OLS's own test rejects about half the time there.
    assert result.stated.coverage == pytest.approx(1 - result.stated.ours.value)
    with pytest.raises(swcore.InputError, match="no interval"):
        checked_claim(data, "coverage", "95", permutations=19)
