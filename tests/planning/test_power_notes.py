"""A plan gives every defensible answer that differs, and its text never contradicts itself."""

from pathlib import Path

import pytest

import swcore
from swcore.formatting import percent
from swcore.report.sentences.power import answer
from swcore.report.sentences.protocol import methods_paragraph, predicted_power
from swcore.sizing.planned_simulation import simulation_of_plan
from swcore.sizing.power import power_grid
from tests.planning.scenarios import FOUR_LEVELS, WEDGE, measure, of_structure, scenario


def planned(name):
    return swcore.power(Path(__file__).parent / "inputs" / f"{name}.toml")


def note(result, cause):
    """Its facts and its sentence."""
    index = [found.cause for found in result.causes].index(cause)
    return result.causes[index].facts, result.notes[index]


def protocol(study):
    return methods_paragraph(swcore.power(study), "1")


def test_an_open_cohort_gives_both_powers():
    result = planned("open_cohort_power")
    names = ("power", "power_individual", "clusters_needed", "clusters_needed_individual")
    assert [round(result.values[name], 3) for name in names] == [0.525, 0.796, 24, 16]
    text = note(result, "individuals")[1]
    assert "means has 52.5%" in text and "has 79.6% (80% needs 16 clusters)" in text
    spec = simulation_of_plan(result.scenario).analysis[0]
    assert predicted_power(result, spec)[0] == result.values["power_individual"]


def test_unequal_sizes_give_the_mean_power_and_its_spread():
    result = planned("unequal_sizes_power")
    values = result.values
    assert round(values["power"], 3) == 0.836
    assert values["power_over_sizes"] == pytest.approx(0.76, abs=0.01)
    assert (values["clusters_needed"], values["clusters_needed_over_sizes"]) == (8, 12)
    text = note(result, "sizes")[1]
    assert all(f"{values[name]:.1%}" in text for name in values if name.startswith("power"))


def test_hussey_and_hughes_is_set_beside_the_marginal_formula_both_ways():
    result = planned("hussey_hughes")
    powers = {a.method: round(a.power, 3) for a in note(result, "approximation")[0]["answers"]}
    assert powers == {"hussey_hughes": 0.876, "marginal": 0.753, "pooled": 0.745}
    marginal = swcore.power(result.scenario.to_dict() | {"power": {"test": "z"}})
    text = note(marginal, "approximation")[1]
    assert "75.3% by the marginal" in text and "87.6% by Hussey" in text and "pooled" not in text


def test_six_clusters_give_the_power_that_kenward_rogers_test_has():
    result = planned("six_clusters_power")
    (own, other), text = note(result, "df")[0]["answers"], note(result, "df")[1]
    assert (round(own.power, 2), own.df, other.method) == (0.64, 4, "KR")
    assert "64.3%" in text and f"{other.power:.1%} for a mixed model with Kenward-Roger" in text
    analysis = [{"model": "EXCH", "se": "KR", "df": "KR"}]
    run = swcore.simulate(result.scenario.to_dict() | {"analysis": analysis})
    found, error = measure(run, "rejection", "KR")
    assert other.power == pytest.approx(found, abs=3 * error)


def test_answers_that_agree_need_no_note():
    design = WEDGE | {"clusters": 80, "sampling": "open_cohort", "churn": 0.1}
    truth = {"outcome": "binary", "p_control": 0.45, "p_treated": 0.5, "icc": 0.02}
    result = swcore.power(of_structure("BLOCK", design, **truth))
    assert [found.cause for found in result.causes] == ["scale"]


@pytest.mark.parametrize(
    ("study", "phrase"),
    [
        (
            planned("protocol_steps").scenario,
            "14 clusters already reach 80% power; 18 is the first",
        ),
        (of_structure("FOUR-LEVEL", {"clusters": 13}, effect=0.52), "whole units make it 53.8%"),
        (of_structure("FOUR-LEVEL", {"clusters": 3}, effect=30), "3 clusters already reach"),
        (scenario(icc=0.05, effect=0.3, covariate={"coefficient": 1}), "a term for current age"),
        (scenario(icc=0.05, effect=9), "the power is over 99.9%"),
        (
            scenario(icc=0.05, effect_shape="linear", effect=-0.15, effect_slope=0.1),
            "The effect to be estimated is zero",
        ),
        (
            scenario(
                FOUR_LEVELS | {"size_cv": 2},
                structure="FOUR-LEVEL",
                correlations=[0.02, 0.03, 0],
                effect=0.3,
            ),
            "no power over sizes",
        ),
    ],
)
def test_the_protocol_explains_what_would_look_contradictory(study, phrase):
    assert phrase in protocol(study)


def test_the_protocol_promises_nothing_that_it_denies():
    assert "needs" not in protocol(scenario(power={"target": 0.04}, icc=0.05))
    tiny = protocol(scenario(icc=0.05, effect=0.001))
    assert "No cluster size up to" in tiny and "the most that any size" not in tiny


@pytest.mark.parametrize(
    ("power", "target", "shown"),
    [
        (0.79996, 0.8, "79.996%"),
        (0.8, 0.8, "80.0%"),
        (0.80044, 0.8004, "80.04%"),
        (0.57, 0.57, "57.0%"),
    ],
)
def test_power_is_never_rounded_across_the_target(power, target, shown):
    assert percent(power, target) == shown


def with_a_constant_effect_model(effect, slope):
    truth = {"icc": 0.05, "effect": effect, "effect_shape": "linear", "effect_slope": slope}
    design = {"clusters": 24, "sequences": 6, "size": 40}
    return swcore.power({"design": design, "truth": truth, "power": {"effect": "constant"}})


def test_a_significant_result_of_the_wrong_sign_is_not_a_detection():
    result = with_a_constant_effect_model(0.02, 0.2)
    assert power_grid(result.scenario)["expected_estimate"] < 0 < result.values["effect"]
    for wanted in ("Power", "Clusters", "Cluster size"):
        assert "opposite direction" in answer(result, wanted)
    first = 0.02 + result.values["detectable_effect"] - result.values["effect"]
    enough = power_grid(result.scenario, {"effect": first})
    assert enough["expected_estimate"] > 0
    assert enough["power"] == pytest.approx(0.8)


def test_bias_alone_is_not_called_a_detectable_effect():
    result = with_a_constant_effect_model(0.8, -0.2)
    assert "detects nothing" in answer(result, "Detectable effect")
