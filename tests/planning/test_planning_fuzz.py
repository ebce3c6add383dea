"""Any scenario gives sound numbers or an `InputError`, and no warning."""

import random
from contextlib import suppress

import numpy as np
import pytest

import swcore
from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES, WORKING_MODELS
from swcore.large_sample.misspecification import misspecification_grid, planning_gap
from swcore.report.sentences.protocol import methods_paragraph
from swcore.scenario.model import AnalysisSpec
from swcore.sizing.planned_simulation import simulation_of_plan
from tests.planning.scenarios import VALUES

EDGES = {"icc": [0, 1e-9, 0.05, 0.15], "cac": [0, 0.5, 0.999, 1], "iac": [0, 0.3, 0.999]}
EDGES |= {
    "icc_treated": [0.15, 0.9],
    "correlations": [[0, 0, 0], [0.2, 0.1, 0], [0.02, 0.03, -0.001]],
}
LAYOUTS = [
    {"sequences": 4},
    {"sequences": 2, "transition_periods": 1, "follow_up_periods": 1},
    {"kind": "parallel"},
    {"kind": "parallel", "periods": 4, "baseline_periods": 1},
    {"kind": "crossover"},
    {"kind": "staircase", "sequences": 4},
    {"kind": "custom", "pattern": ["0,,0.5,1,", "0,,0,0,"]},
]
COHORTS = [
    {"sampling": "closed_cohort"},
    {"sampling": "open_cohort", "churn": 0.5},
    {"sampling": "open_cohort", "attrition": 0.3},
    {"sampling": "open_cohort", "attrition": 0.6, "leavers": "oldest"},
]
OUTCOMES = [
    {"effect": 0.4},
    {"effect": 0, "total_sd": 1e-6, "trend": 1e-6},
    {"effect": -3e6, "total_sd": 1e7, "effect_shape": "saturating", "effect_half_time": 1},
    {"effect": 0.4, "effect_shape": "delayed", "effect_fractions": 0.3},
    {"outcome": "binary", "p_control": 0.001, "risk_ratio": 2},
    {"outcome": "binary", "p_control": 0.6, "risk_difference": -0.2},
    {"outcome": "count", "rate_control": 0.1, "rate_ratio": 3},
    {"outcome": "count", "rate_control": 40, "effect": 0.1},
]


def random_scenario(pick):
    name = pick([*STRUCTURES, "FOUR-LEVEL", "FOUR-LEVEL"])
    design = {"clusters": pick([2, 4, 9, 60]), "size": pick([1, 2, 20, 100_000])}
    design["size_cv"] = pick([0, 0, 0.01, 2])
    if name.endswith("-LEVEL"):
        design |= {"kind": "four_level", "divisions": pick([1, 3]), "providers": pick([1, 2])}
        design |= {"randomised_level": pick([1, 2, 3, 4]), "control_share": pick([0.5, 0.3])}
    else:
        design |= pick(LAYOUTS) | pick(COHORTS + [{}] * 8 * (not STRUCTURES[name].follows_people))
    truth = {key: pick(EDGES.get(key, [VALUES[key]])) for key in correlation_keys(STRUCTURES[name])}
    plan = {"test": pick(["z", "t", "shifted_t"]), "target": pick([0.01, 0.8, 0.9999])}
    plan |= {
        "df": pick(["clusters-2", "normal", "cells-p"]),
        "time": pick(["categorical", "linear"]),
    }
    return {"design": design, "truth": truth | pick(OUTCOMES) | {"structure": name}, "power": plan}


def exercise(seed):
    """Whether the scenario had a power."""
    pick = random.Random(seed).choice
    try:
        result = swcore.power(random_scenario(pick))
    except swcore.InputError:
        return False
    study, values = result.scenario, result.values
    assert 0 <= values["power"] <= values["most_power_at_any_size"] + 1e-4 <= 1.0001, study
    assert values["variance"] > 0 and "nan" not in methods_paragraph(result, "1").split(), study
    if study.design.size < 100:
        swcore.load_scenario(simulation_of_plan(study))
    with suppress(swcore.InputError):
        assert not np.abs(planning_gap(study, pick(list(STRUCTURES)))["power_gap"]) > 1
    with suppress(swcore.InputError):
        spec = AnalysisSpec(
            model=pick(["true", *WORKING_MODELS]), time=pick(["categorical", "none"])
        )
        found = misspecification_grid(study, spec)
        assert not found["efficiency"] > 1 + 1e-6 and not found["coverage"] < -1e-12, (study, spec)
    return True


@pytest.mark.filterwarnings("error")
def test_random_scenarios():
    assert sum(map(exercise, range(100))) > 40
