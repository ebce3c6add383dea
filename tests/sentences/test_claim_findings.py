"""A claim's verdict, the ranking, and a paper's tallies, in awkward cases."""

import pandas as pd
import pytest

import swcore
from swcore.departures.declared import DOUBTS
from swcore.io.presets import presets
from swcore.published.compare import tally
from swcore.published.conclusions import Expectation, weigh
from swcore.report.sentences import manuscript_claim as own_findings
from swcore.robustness import manuscript_claim
from swcore.robustness.stress import ranking
from swcore.simulation.runner import Runner
from tests.sentences.faults import fault


def checked(scenario, quantity, percent, replicates=0):
    single = manuscript_claim.claim_scenario(scenario, scenario.analysis[0], quantity)
    result = manuscript_claim.check_claim(
        manuscript_claim.read_claim(quantity, percent, replicates), single
    )
    return result, own_findings.claim_finding(result)


@pytest.mark.parametrize(
    ("quantity", "claimed", "trials", "found", "broken"),
    [
        ("type I error", "5", 200, "12.5%", True),
        ("coverage", "94", 30, "87.5%", True),
        ("type I error", "12", 200, "12.5%", False),
    ],
)
def test_validity_leads_however_small_the_manuscripts_run(quantity, claimed, trials, found, broken):
    result, sentence = checked(fault("claim_invalid_test"), quantity, claimed, trials)
    lead = sentence.partition(". ")[0]
    assert "is not valid here" in lead
    assert found in lead
    assert (result.stated.judged.verdict, result.stated.broken) == ("agrees", broken)
    assert (f"manuscript's {trials} trials" in sentence) == broken
    if claimed == "5":
        assert result.table.query("validity == 'fails'")["broken"].all()


@pytest.mark.parametrize(("quantity", "claimed"), [("type I error", "5"), ("coverage", "95")])
def test_a_conservative_test_is_not_better(quantity, claimed):
    _, sentence = checked(fault("claim_conservative_test", replicates=300), quantity, claimed)
    assert "is cautious here, which costs power" in sentence
    assert "better" not in sentence


def test_a_small_run_does_not_excuse_power_that_is_far_out():
    scenario = fault("claim_invalid_test", replicates=400, truth={"icc": 0.05, "effect": 0.15})
    result, sentence = checked(scenario, "power", "75", 10)
    assert (result.stated.judged.verdict, result.stated.broken) == ("agrees", True)
    assert sentence.startswith("Not confirmed")


def test_two_trials_confirm_nothing():
    _, sentence = checked(fault("claim_invalid_test", replicates=2), "type I error", "5")
    assert sentence.startswith("Too close to call") and "too few trials to judge" in sentence


def test_failed_fits_count_against_a_method():
    test = ranking.enter(
        fault("ranking_failed_fits").model_copy(update={"replicates": 200}),
        rule_out=list(DOUBTS),
        models=["GEE-exchangeable", "GEE-independence"],
    )
    table = ranking.rank_methods(test, Runner()).details
    failing = table[table["failed"] > 0.15]
    assert set(failing["verdict"]) == {"breaks"}
    assert table["recommended"].iloc[0]
    assert table["failed"].iloc[0] < 0.07
    rates = ranking.rank_methods(test, Runner(), quick=True).results
    assert (rates[["coverage", "power"]].max(axis=1) <= 1 - rates["failed"] + 1e-12).all()


def test_a_cell_that_is_not_comparable_is_in_no_share():
    compared = pd.DataFrame({"verdict": ["agrees", "not comparable"], "z": [1.0, 5.5]})
    assert tally(compared)["within_three"] == 1


@pytest.mark.parametrize("values", [[1.0] * 10, [1.0] * 9 + [0.7]])
def test_ten_trials_neither_support_nor_refute_a_conclusion(values):
    table = pd.DataFrame({"value": values, "mcse": 0.0, "replicates": 10})
    expectation = Expectation("Covers", "every", {}, low=0.94)
    assert weigh(expectation, table, "coverage").verdict == "undecided"


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_no_seed_lets_the_plain_sandwich_agree_with_95(seed):
    data = presets("check")[0].data | {
        "analysis": [{"se": "CR0"}],
        "replicates": 1000,
        "seed": seed,
    }
    result, sentence = checked(swcore.load_scenario(data), "coverage", "95")
    assert result.stated.broken and result.stated.validity != "holds"
    assert not sentence.startswith("Agrees")


def test_a_gee_that_finds_its_own_target_makes_no_type_one_error():
    """An effect that varies about zero on the logit scale raises a small risk on average."""
    truth = {"outcome": "binary", "structure": "EXCH-RI", "p_control": 0.08}
    truth |= {"cluster_sd": 0.3, "treatment_sd": 1}
    design = {"kind": "parallel", "clusters": 60, "size": 40}
    analysis = [{"model": "GEE-independence", "se": "CR3"}]
    plan = swcore.load_scenario(
        {"design": design, "truth": truth, "analysis": analysis, "replicates": 400}
    )
    stated = checked(plan, "type I error", "5")[0].stated
    table = swcore.simulate(plan, replicates=stated.kept.trials).table.set_index("measure")["value"]
    assert table["rejection"] > 0.2
    assert stated.ours.value == pytest.approx(1 - table["coverage"]) and stated.validity != "fails"
