"""A batch gives what each of its points gives alone, and NaN where a point is refused."""

from itertools import product

import numpy as np
import pytest

import swcore
from swcore.large_sample.misspecification import misspecification_grid
from swcore.scenario.model import AnalysisSpec
from swcore.scenario.sweep import changed
from swcore.sizing.power import power_grid
from tests.planning.scenarios import of_structure, scenario

OPEN = {"sampling": "open_cohort"}
BY_PERIOD = {"size_cv": 0.3, "size_distribution": "negative_binomial"}
BINARY = {"outcome": "binary", "p_control": 0.3}
COUNT = {"outcome": "count", "rate_control": 0.5}
STUDIES = {
    "decay": lambda: of_structure("DTD2-RIC", effect=0.3, trend=[0.1, 0.02]),
    "plain": lambda: of_structure("EXCH", power={"df": "cells-p"}, effect=0.3, total_sd=1),
    "by period": lambda: of_structure("NE", BY_PERIOD, effect=0.3),
    "arms": lambda: of_structure("DTD", effect=0.3, across_arms=0.5),
    "slopes": lambda: of_structure("RC", effect=0.3, effect_shape="linear", effect_slope=0.1),
    "sds": lambda: scenario(
        {"clusters_per_sequence": 2, "sequences": 3, "size": 9, "sampling": "closed_cohort"},
        structure="BLOCK-RI",
        effect=0.3,
        residual_sd=1,
        **dict.fromkeys(("cluster_sd", "cluster_period_sd", "person_sd", "treatment_sd"), 0.2),
    ),
    "core": lambda: of_structure("BLOCK", OPEN | {"churn": 0.4}, effect=0.3),
    "leavers": lambda: of_structure("PD", OPEN | {"attrition": 0.2}, effect=0.3),
    "parallel": lambda: scenario(
        {"kind": "parallel", "periods": 2, "clusters": 6, "size": 9}, icc=0.1, effect=0.3
    ),
    "risk": lambda: of_structure("BLOCK", p_treated=0.4, trend=0.05, **BINARY),
    "ratio": lambda: of_structure("NE", risk_ratio=1.5, **BINARY),
    "odds": lambda: of_structure(
        "NE", power={"approximation": "hussey_hughes"}, odds_ratio=2, **BINARY
    ),
    "difference": lambda: of_structure("NE", risk_difference=0.1, **BINARY),
    "rate": lambda: of_structure("COHORT", rate_ratio=1.5, **COUNT),
    "four": lambda: of_structure("FOUR-LEVEL", power={"df": "cells-p"}, effect=0.3),
    "four people": lambda: of_structure("FOUR-LEVEL", {"randomised_level": 1}, effect=0.3),
    "four risks": lambda: of_structure(
        "FOUR-LEVEL", {"randomised_level": 2}, p_treated=0.6, **BINARY
    ),
}
AXES = [
    ("decay", {"icc": [-0.1, 0, 0.1, 0.3, 1], "icc_treated": [0.05, 0.4]}),
    ("decay", {"cac": [0, 0.7, 1, 1.1], "treatment_correlation": [-0.8, 0, 0.4]}),
    ("decay", {"lasting_share": [0.2, 1], "trend": [0, 0.5], "residual_sd": [0, 2]}),
    ("decay", {"clusters": [3, 4, 7, 13, 2001], "sequences": [1, 3, 12]}),
    ("decay", {"size": [0, 3, 500], "size_cv": [0, 0.7, 2.5]}),
    ("plain", {"effect": [-0.2, 0.5], "total_sd": [0.5, 3], "alpha": [0.01, 0.1, 1]}),
    ("plain", {"clusters": [4, 9], "transition_periods": [0, 1], "cac": [0.5, 1]}),
    ("plain", {"churn": [0.5, 1], "season_amplitude": [0, 1]}),
    ("by period", {"size": [2, 5, 30], "size_cv": [0, 0.05, 0.5]}),
    ("arms", {"across_arms": [0, 0.4, 1], "icc": [0.01, 0.2]}),
    ("slopes", {"slope_sd": [0.02, 0.2], "slope_correlation": [-1, 0.5], "effect_slope": [0, 0.2]}),
    ("sds", {"cluster_sd": [0.1, 0.5], "cluster_period_sd": [0, 0.3], "person_sd": [0, 1]}),
    ("sds", {"treatment_sd": [-1, 0, 0.5], "sequences": [2, 5]}),
    ("core", {"churn": [0, 0.3, 1, 1.2], "iac": [0, 0.8, 1]}),
    ("leavers", {"attrition": [0, 0.3, 1], "cac": [0, 0.9, 1]}),
    ("parallel", {"periods": [1, 4], "clusters": [2, 5, 8]}),
    ("risk", {"p_treated": [0.02, 0.4, 0.95, 1], "p_control": [0.1, 0.5], "trend": [0, 0.4]}),
    ("ratio", {"risk_ratio": [0.5, 3, 3.5], "trend": [0, 0.05]}),
    ("odds", {"odds_ratio": [0.5, 3, 5000], "icc": [0.01, 0.3]}),
    ("difference", {"risk_difference": [-0.4, -0.1, 0.2], "size": [5, 50]}),
    ("rate", {"rate_ratio": [0.001, 2, 1e6], "rate_control": [0.05, 3]}),
    ("four", {"alpha0": [0, 0.3, 1], "alpha1": [0, 0.2], "alpha2": [-0.1, 0, 0.15]}),
    ("four", {"divisions": [1, 4, 150], "providers": [1, 3], "clusters": [2, 7]}),
    ("four people", {"size": [1, 2, 9], "control_share": [0.3, 0.5, 1]}),
    ("four risks", {"alpha1": [0, 0.6], "alpha0": [0.1, 0.65], "providers": [1, 4]}),
]


def check_batch(compute, study, axes, rel):
    batch = compute(study, dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True)))
    for index, point in enumerate(product(*axes.values())):
        values = dict(zip(axes, point, strict=True))
        try:
            alone = compute(swcore.load_scenario(changed(study, values)), {})
        except swcore.InputError:
            alone = dict.fromkeys(batch, np.nan)
        found = {name: array.flat[index] for name, array in batch.items()}
        alone = {name: float(value) for name, value in alone.items()}
        assert found == pytest.approx(alone, rel=rel, abs=rel, nan_ok=True), values


def name(case):
    return "-".join(case) if isinstance(case, dict) else case


@pytest.mark.parametrize(("study", "axes"), AXES, ids=name)
def test_power_batch(study, axes):
    check_batch(power_grid, STUDIES[study](), axes, 1e-8)


MAPPED = {"core": "COHORT", "leavers": "BLENDED-DECAY", "sds": "BLOCK", "decay": "NE"}


@pytest.mark.parametrize(
    ("study", "axes"),
    [case for case in AXES if STUDIES[case[0]]().truth.outcome == "continuous"],
    ids=name,
)
def test_misspecification_batch(study, axes):
    spec = AnalysisSpec(
        model=MAPPED.get(study, "EXCH"), time="linear" if study == "decay" else "categorical"
    )
    check_batch(
        lambda s, changes: misspecification_grid(s, spec, changes), STUDIES[study](), axes, 1e-5
    )


def test_the_public_verb_reports_the_grid():
    study = STUDIES["risk"]()
    values, grid = swcore.power(study).values, power_grid(study)
    assert {key: values[key] for key in grid} == {key: float(v) for key, v in grid.items()}


def test_many_points_are_split_without_changing_them():
    study, icc = STUDIES["core"](), np.linspace(0, 0.5, 9001)
    whole = power_grid(study, {"icc": icc})["power"]
    assert whole[::1000] == pytest.approx(power_grid(study, {"icc": icc[::1000]})["power"])


def test_more_clusters_keep_an_uneven_allocation():
    design = {"clusters_per_sequence": [1, 3, 2], "size": 10}
    doubled = scenario(design | {"clusters_per_sequence": [2, 6, 4]}, icc=0.1, effect=0.3)
    found = power_grid(scenario(design, icc=0.1, effect=0.3), {"clusters": 12})
    assert found["power"] == pytest.approx(power_grid(doubled)["power"])


@pytest.mark.parametrize(
    ("study", "key", "message"),
    [
        ("plain", "iccc", "Did you mean 'icc'"),
        ("sds", "icc", "not both"),
        ("plain", "iac", "does not use"),
    ],
)
def test_a_key_that_would_change_nothing_is_refused(study, key, message):
    with pytest.raises(swcore.InputError, match=message):
        power_grid(STUDIES[study](), {key: [0.1, 0.2]})
