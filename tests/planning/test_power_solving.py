"""Sample sizes, worst cases, the protocol paragraph, and the plan as a simulation."""

import numpy as np
import pytest

import swcore
from swcore.correlation.structures import STRUCTURES
from swcore.report.sentences.protocol import methods_paragraph
from swcore.scenario.sweep import changed
from swcore.sizing.planned_simulation import simulation_of_plan
from swcore.sizing.power import power_grid
from swcore.sizing.searching import cluster_step
from swcore.sizing.solve import worst_case
from tests.planning.scenarios import measure, of_structure, scenario

BINARY = {"outcome": "binary", "p_control": 0.3, "odds_ratio": 1.5}
COUNT = {"outcome": "count", "rate_control": 2, "rate_ratio": 0.85}


def power_at(study, **values):
    return power_grid(swcore.load_scenario(changed(study, values)))["power"]


@pytest.mark.parametrize(
    ("name", "design", "truth"),
    [
        ("EXCH", {}, {"effect": -0.2}),
        ("DTD", {"size_cv": 0.5, "clusters": 40}, {"effect": 0.3}),
        ("BLOCK", {"clusters": 40}, BINARY),
        ("EXCH", {}, COUNT),
        ("FOUR-LEVEL", {"clusters": 40}, {"effect": 0.28}),
    ],
)
def test_solutions_are_the_least_that_reach_the_target(name, design, truth):
    study = of_structure(name, design, {"target": 0.85}, **truth)
    values = swcore.power(study).values
    for key, step in (("clusters", cluster_step(study)), ("size", 1)):
        needed = int(values[f"{key}_needed"])
        assert needed % step == 0
        assert power_at(study, **{key: needed - step}) < 0.85 <= power_at(study, **{key: needed})
    effect = values["detectable_effect"]
    assert np.sign(effect) == np.sign(values["effect"])
    untyped = {key: value for key, value in truth.items() if not key.endswith("ratio")}
    at_effect = power_grid(of_structure(name, design, **untyped | {"effect": effect}))
    assert at_effect["power"] == pytest.approx(0.85, abs=1e-6)


def test_an_unreachable_target_gives_the_most_power_of_any_size():
    # With endless clusters the variance of a parallel trial is 4τ²/I = 0.04.
    design = {"kind": "parallel", "clusters": 10, "size": 20}
    result = swcore.power(scenario(design, {"test": "z"}, icc=0.1, total_sd=1, effect=0.392))
    assert np.isnan(result.values["size_needed"])
    assert result.values["most_power_at_any_size"] == pytest.approx(0.5, abs=1e-4)
    assert "the most that any size can reach is 50.0%" in " ".join(result.notes)


def test_no_risk_may_be_detectable():
    design = {"kind": "parallel", "clusters": 4, "size": 3}
    result = swcore.power(
        scenario(design, outcome="binary", icc=0.1, p_control=0.9, p_treated=0.95)
    )
    assert np.isnan(result.values["detectable_effect"])
    assert "No possible effect" in " ".join(result.notes)


def test_the_worst_case_may_lie_inside_the_ranges():
    # In a wedge a large ICC helps again, because the residual variance shrinks.
    study = of_structure("NE", effect=0.3, total_sd=1, cac=0.97)
    ranges = {"icc": (0.0, 0.8), "cac": (0.99, 1.0)}
    icc, cac = np.linspace(0, 0.8, 801)[:, None], np.linspace(0.99, 1, 7)
    dense = power_grid(study, {"icc": icc, "cac": cac})["power"]
    worst = worst_case(study, ranges)
    assert 0 < worst.at["icc"] < 0.8 and worst.impossible_share == 0
    assert worst.power == pytest.approx(dense.min(), abs=1e-5)
    for key, step, needed in (
        ("clusters", 4, worst.clusters_needed),
        ("size", 1, worst.size_needed),
    ):
        least = [
            power_grid(study, {"icc": icc, "cac": cac, key: value})["power"].min()
            for value in (needed - step, needed)
        ]
        assert least[0] < 0.8 <= least[1]


def test_the_worst_case_leaves_out_impossible_combinations():
    study = of_structure("EXCH-RI", effect=0.3)
    worst = worst_case(study, {"icc": (0.0, 0.3)})
    assert worst.at["icc"] <= 0.16 and worst.impossible_share == pytest.approx(3 / 7)
    nowhere = worst_case(study, {"icc": (0.2, 0.3)})
    assert np.isnan(nowhere.power) and nowhere.impossible_share == 1


def test_the_methods_paragraph_states_inputs_and_conventions():
    design = {"sampling": "open_cohort", "churn": 0.4, "size_cv": 0.3}
    result = swcore.power(
        of_structure("BLOCK", design, {"target": 0.825, "alpha": 0.025}, effect=0.35, total_sd=2)
    )
    text = methods_paragraph(result, "9.9")
    for phrase in (
        "8 clusters in 4 sequences over 5 periods|20 people|CV 0.3|churn 0.4|ICC 0.1|CAC "
        "0.7|IAC 0.4|"
        "total SD 2|0.35|2.5% level|6 degrees of freedom|noncentral t|82.5% power|swcore 9.9|"
        f"cluster-period means|{result.values['power']:.1%}|"
        f"needs {result.values['clusters_needed']:.0f} clusters"
    ).split("|"):
        assert phrase in text


@pytest.mark.parametrize(
    ("name", "plan", "phrase"),
    [
        ("NE", {"approximation": "hussey_hughes"}, "Hussey and Hughes's (2007) approximation"),
        ("NE", {"test": "z"}, "marginal model with the logit link"),
        ("FOUR-LEVEL", {"test": "shifted_t"}, "in the direction of the effect"),
    ],
)
def test_the_methods_paragraph_names_its_method(name, plan, phrase):
    assert phrase in methods_paragraph(swcore.power(of_structure(name, None, plan, **BINARY)), "1")


def simulated(study, replicates):
    return swcore.simulate(simulation_of_plan(study), replicates=replicates)


@pytest.mark.parametrize("name", STRUCTURES)
def test_every_plan_can_be_simulated(name):
    truths = [{"effect": 0.3}] + [BINARY, COUNT] * (
        name == STRUCTURES[name].base not in ("RC", "CTD")
    )
    for truth in truths:
        assert (
            0
            <= measure(
                simulated(of_structure(name, {"size": 4}, **truth), 2), "rejection", "model"
            )[0]
            <= 1
        )


def test_a_plan_too_simple_for_its_structure_is_simulated_with_a_simpler_model():
    design = {"kind": "parallel", "clusters": 20, "size": 10}
    study = scenario(design, structure="DTD", icc=0.1, cac=0.5, effect=0.5)
    assert simulation_of_plan(study).analysis[0].model == "EXCH"


@pytest.mark.parametrize(
    ("name", "design", "plan", "truth"),
    [
        ("EXCH", {}, {}, {"effect": 0.15}),
        ("NE-RI", {}, {}, {"effect": 0.25}),
        ("DTD", {}, {}, {"effect": 0.2}),
        ("NE", {"size_cv": 0.8}, {}, {"effect": 0.2}),
        ("BLOCK", {}, {}, {"effect": 0.2}),
        ("PD", {}, {}, {"effect": 0.15}),
        ("FOUR-LEVEL", {}, {}, {"effect": 0.25}),
        ("FOUR-LEVEL", {}, {}, BINARY),
        ("NE", {}, {}, BINARY),
        ("EXCH", {}, {}, COUNT | {"rate_ratio": 0.9}),
        ("NE", {}, {"approximation": "hussey_hughes"}, BINARY | {"p_control": 0.45}),
    ],
)
def test_simulated_power_agrees_with_predicted(name, design, plan, truth):
    # Three Monte Carlo errors, and one point for estimating the correlations from 40 clusters.
    study = of_structure(name, {"clusters": 40, "size": 10} | design, plan, **truth)
    correction = simulation_of_plan(study).analysis[0].se[0]
    found, error = measure(simulated(study, 1500), "rejection", correction)
    assert found == pytest.approx(power_grid(study)["power"], abs=3 * error + 0.01)


def test_an_irregular_allocation_is_kept_in_proportion():
    truth = {"structure": "EXCH", "icc": 0.05, "effect": 0.18}
    plan = swcore.power(
        {"design": {"clusters_per_sequence": [5, 5, 5, 6], "size": 30}, "truth": truth}
    )
    assert plan.values["power"] < 0.8
    assert plan.values["clusters_needed"] == 23
