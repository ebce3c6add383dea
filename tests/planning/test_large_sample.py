"""The large-sample method against dense matrices, identities and simulation."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import swcore
from swcore import limits
from swcore.correlation.conversion import components_of, describe
from swcore.correlation.structures import STRUCTURES, WORKING_MODELS
from swcore.design.schedule import build_schedule
from swcore.large_sample.misspecification import (
    misspecification_grid,
    planning_gap,
    settled_components,
)
from swcore.scenario.model import AnalysisSpec
from swcore.scenario.sweep import changed
from swcore.sizing.power import power_grid
from swcore.study.nulls import null_truth
from swcore.study.restructure import with_structure
from tests.planning.scenarios import (
    WEDGE,
    columns,
    dense_misspecification,
    measure,
    of_structure,
    scenario,
    wedge,
)

ATTRITION = {"sampling": "open_cohort", "attrition": 0.25}
VARIANCE, DECAY = (1e-6, 5), (-0.95, 0.95)


def mapped(study, model, **analysis):
    found = misspecification_grid(study, AnalysisSpec(model=model, **analysis))
    return {name: float(value) for name, value in found.items()}


@pytest.mark.parametrize(
    ("clusters", "sequences", "model", "printed"),
    [(32, 8, "EXCH", -73.4), (32, 8, "NE", -37.0), (8, 4, "EXCH", -62.7), (8, 4, "NE", -15.3)],
)
def test_the_values_in_the_method_notes(clusters, sequences, model, printed):
    # Computed independently, with Ouyang et al.'s truth.
    design = {"clusters": clusters, "sequences": sequences, "size": 100}
    study = scenario(design, structure="DTD-RI", icc=0.05, icc_treated=0.15, cac=0.8)
    assert round(mapped(study, model)["se_error_pct"], 1) == printed


# Each is a function of the parameters, the lags, who is the same person, and treatment.
DENSE_MODELS = {
    "OLS": ([VARIANCE], lambda v, lag, same, x: v[0] * same * (lag == 0)),
    "EXCH": ([VARIANCE] * 2, lambda v, lag, same, x: v[0] * same * (lag == 0) + v[1]),
    "NE-RI": (
        [VARIANCE] * 4,
        lambda v, lag, same, x: (v[0] * same + v[1]) * (lag == 0) + v[2] + v[3] * np.outer(x, x),
    ),
    "DTD": (
        [VARIANCE, VARIANCE, DECAY],
        lambda v, lag, same, x: v[0] * same * (lag == 0) + v[1] * v[2] ** lag,
    ),
    "COHORT": ([VARIANCE] * 3, lambda v, lag, same, x: (v[0] * (lag == 0) + v[1]) * same + v[2]),
    "PD": ([VARIANCE, VARIANCE, DECAY], lambda v, lag, same, x: (v[0] * same + v[1]) * v[2] ** lag),
}


@pytest.mark.parametrize("model", DENSE_MODELS)
@pytest.mark.parametrize(
    "pattern", [["0,1,1,1", "0,0,1,1", "0,0,0,1"], ["0,,1,1", "0,0,,1", "0,0,0,"]]
)
def test_against_dense_expected_reml(pattern, model):
    # Three people a period, the oldest replaced at each step, and an effect that is delayed.
    clusters, layouts = [], []
    for row in np.repeat(pattern, 2):
        treatment = np.array([float(cell or "nan") for cell in row.split(",")])
        period = np.repeat(np.flatnonzero(~np.isnan(treatment)), 3)
        person = period + np.arange(len(period)) % 3
        lag, same, x = (
            np.abs(period[:, None] - period),
            person[:, None] == person,
            treatment[period],
        )
        truth = 0.2 * 0.7**lag + 0.8 * 0.6**lag * same + 0.09 * np.outer(x, x)
        mean = np.where(np.nancumsum(treatment)[period] == 1, 0.2, 1) * x
        clusters.append((columns(treatment, period), mean, truth))
        layouts.append((lag, same, x))
    bounds, covariance = DENSE_MODELS[model]
    estimate, claimed, actual = dense_misspecification(
        clusters, lambda v, i: covariance(v, *layouts[i]), [0.4] * len(bounds), bounds
    )
    design = {"kind": "custom", "pattern": pattern, "clusters_per_sequence": 2, "size": 3}
    design |= {"sampling": "open_cohort", "attrition": 1 / 3, "leavers": "oldest"}
    truth = {"icc": 0.2, "cac": 0.7, "iac": 0.6, "total_sd": 1, "treatment_sd": 0.3, "effect": 1}
    study = scenario(
        design, structure="BLENDED-DECAY-RI", effect_shape="delayed", effect_fractions=0.2, **truth
    )
    found, times = mapped(study, model), 3 if "0,1" in pattern[0] else 2
    bias, reach = estimate - (times - 0.8) / times, stats.t.isf(0.025, 4) * claimed
    expected = {
        "bias": bias,
        "mean_se": claimed,
        "empirical_se": actual,
        "coverage": np.diff(stats.norm.cdf([-reach, reach], bias, actual))[0],
        "rejection": 1 - np.diff(stats.norm.cdf([-reach, reach], estimate, actual))[0],
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("name", [name for name in STRUCTURES if name in WORKING_MODELS])
def test_a_correct_model_settles_on_the_truth(name):
    structure = STRUCTURES[name]
    design = {"size_cv": 0.5} if name.endswith("-RI") else {}
    study = of_structure(name, design | (ATTRITION if structure.follows_people else {}))
    truth = describe(structure, components_of(study.truth, build_schedule(study.design)))
    reached = describe(structure, settled_components(study, AnalysisSpec(model="true")))
    assert reached == pytest.approx(truth, abs=1e-5)
    found = mapped(study, "true", df=("normal",))
    expected = {"se_error_pct": 0, "coverage": 0.95, "rejection": 0.05, "bias": 0, "efficiency": 1}
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["NE-RI", "DTD", "BLOCK", "PD", "FOUR-LEVEL"])
def test_a_correct_model_has_the_planned_variance(name):
    study = of_structure(name)
    assert mapped(study, "true")["mean_se"] ** 2 == pytest.approx(power_grid(study)["variance"])


def test_following_individuals_is_more_precise_than_their_means():
    # Both variances are quoted in the method notes, for the BLOCK row of power.csv.
    design = {"sampling": "open_cohort", "churn": 0.4}
    study = of_structure("BLOCK", design, icc=0.05, cac=0.8, iac=0.5, total_sd=1)
    assert round(mapped(study, "true")["mean_se"] ** 2, 5) == 0.01212
    assert round(float(power_grid(study)["variance"]), 5) == 0.01321


def test_a_negative_decay_is_found():
    lags = [(-0.6) ** lag for lag in range(1, 5)]
    study = of_structure("TOEPLITZ", lag_correlations=lags)
    assert settled_components(study, AnalysisSpec(model="DTD")).decay == pytest.approx(
        -0.6, abs=1e-5
    )


def test_the_higher_of_two_peaks_is_found():
    # With three people, their own effects can stand in for the cluster's lasting one.
    period, person = np.indices((5, 3)).reshape(2, -1)
    lag, same = np.abs(period[:, None] - period), person[:, None] == person
    truth = 0.135 + 0.765 * same + (0.015 + 0.085 * same) * (lag == 0)
    clusters = [(columns(row, period), np.zeros(15), truth) for row in wedge(4, 2)]

    def working(v, _):
        return v[0] * same * v[3] ** lag + v[1] * v[2] ** lag

    bounds = [VARIANCE, VARIANCE, DECAY, DECAY]
    study = of_structure("BLOCK", {"size": 3}, icc=0.15, cac=0.9, iac=0.9, total_sd=1)
    lower, higher = (
        dense_misspecification(clusters, working, start, bounds)[1]
        for start in ([0.85, 0.15, 0.9, 0.9], [1, 0.015, -0.4, 0.9])
    )
    assert abs(lower / higher - 1) > 0.01
    assert mapped(study, "BLENDED-DECAY")["mean_se"] == pytest.approx(higher, rel=1e-4)


def simulate(study, replicates, *analyses):
    return swcore.simulate(study.to_dict() | {"analysis": analyses}, replicates=replicates)


@pytest.mark.parametrize(
    ("name", "design", "model", "replicates"),
    [
        ("EXCH", {}, "OLS", 12_000),
        ("NE", {}, "EXCH", 12_000),
        ("NE", {"size_cv": 0.7}, "EXCH", 3000),
        ("DTD", {}, "NE", 12_000),
        ("DTD2", {}, "EXCH", 12_000),
        ("EXCH-RI", {}, "EXCH", 12_000),
        ("NE-RIC", {}, "NE", 12_000),
        ("DTD-RI", {}, "DTD", 6000),
        ("RC", {}, "EXCH", 12_000),
        ("TOEPLITZ", {}, "NE", 12_000),
        ("BLOCK", {"size": 6}, "COHORT", 6000),
        ("PD", {"size": 6}, "BLOCK", 6000),
        ("COHORT-DTD", {}, "NE", 8000),
        ("BLENDED-DECAY", ATTRITION | {"size": 4, "leavers": "oldest"}, "NE", 6000),
        ("FOUR-LEVEL", {"randomised_level": 3}, "EXCH", 12_000),
    ],
)
def test_se_error_is_within_three_points_of_simulation(name, design, model, replicates):
    study = of_structure(name, {"clusters": 32} | design)
    found, error = measure(simulate(study, replicates, {"model": model}), "se_error_pct", "model")
    assert error < 1
    assert mapped(study, model)["se_error_pct"] == pytest.approx(found, abs=3)


@pytest.mark.parametrize(
    ("truth", "analysis"),
    [
        ({"trend": 0.1}, {"time": "none"}),
        ({"season_amplitude": 0.4, "trend": [0, 0.05]}, {"time": "none"}),
        ({"effect_shape": "saturating", "effect_half_time": 2}, {}),
        ({"effect_shape": "general", "effect_values": [0, 0.6, 0.7]}, {"effect": "linear"}),
    ],
)
def test_bias_of_a_wrong_mean_model(truth, analysis):
    effect = {} if "effect_values" in truth else {"effect": 0.5}
    study = of_structure("NE", {"clusters": 32}, **effect, **truth)
    result = simulate(study, 4000, {"model": "EXCH"} | analysis)
    found = mapped(study, "EXCH", **analysis)
    bias, error = measure(result, "bias", "model")
    assert abs(bias) > 5 * error
    assert found["bias"] == pytest.approx(bias, abs=4 * error)
    assert found["coverage"] == pytest.approx(measure(result, "coverage", "model")[0], abs=0.03)


def test_without_an_effect_rejection_is_the_complement_of_coverage():
    study = null_truth(of_structure("DTD", effect=1, effect_shape="linear", effect_slope=0.3))
    found = mapped(study, "EXCH")
    assert found["bias"] == 0 and found["rejection"] == pytest.approx(1 - found["coverage"])
    binary = null_truth(of_structure("NE", outcome="binary", p_control=0.2, risk_ratio=2))
    assert (power_grid(binary)["effect"], binary.truth.link) == (0, "log")


@pytest.mark.parametrize(
    ("name", "design", "truth", "model", "message"),
    [
        ("EXCH", {}, {}, "COHORT", "measured twice"),
        ("EXCH", {"size": 1}, {}, "NE", "cannot tell"),
        ("COHORT", ATTRITION | {"attrition": 1}, {}, "COHORT", "cannot tell"),
        ("COHORT", ATTRITION | {"size": 1}, {}, "PD", "cannot tell"),
        ("EXCH", {}, {}, "GEE-nested", "mixed models and OLS"),
        ("EXCH", {}, {"covariate": {"coefficient": 1}}, "EXCH", "no covariate"),
        ("EXCH", {}, {"outcome": "binary", "p_control": 0.2}, "EXCH", "continuous"),
    ],
)
def test_refusals_give_the_reason(name, design, truth, model, message):
    for compute in (misspecification_grid, settled_components):
        with pytest.raises(swcore.InputError, match=message):
            compute(of_structure(name, design, **truth), AnalysisSpec(model=model))


@pytest.mark.parametrize(
    ("truth", "planned", "changes"),
    [
        ({"structure": "DTD", "icc": 0.1, "cac": 0.7}, "EXCH", {"icc": 0.2, "cac": 0.5, "size": 9}),
        ({"structure": "DTD", "icc": 0.1, "cac": 0.7}, "NE", {"icc": 0.2, "cac": 0.5}),
        (
            {"structure": "BLOCK", "icc": 0.1, "cac": 0.7, "iac": 0.4},
            "NE",
            {"icc": 0.3, "iac": 0.7},
        ),
        (
            {"structure": "NE", "cluster_sd": 0.3, "cluster_period_sd": 0.1},
            "DTD",
            {"cluster_sd": 0.6},
        ),
        (
            {"structure": "NE-RI", "icc": 0.1, "cac": 0.7, "icc_treated": 0.2},
            "EXCH-RI",
            {"icc_treated": 0.3},
        ),
    ],
)
def test_planning_gap_plans_each_point_afresh(truth, planned, changes):
    study = scenario(WEDGE | {"sampling": "closed_cohort"}, effect=0.4, **truth)
    there = swcore.load_scenario(changed(study, changes))
    expected = [float(power_grid(s)["power"]) for s in (with_structure(there, planned), there)]
    found = planning_gap(study, planned, {key: [value] for key, value in changes.items()})
    assert [found["planned_power"][0], found["attained_power"][0]] == pytest.approx(expected)
    assert found["power_gap"][0] == pytest.approx(expected[1] - expected[0])


@pytest.mark.parametrize("source", ["EXCH", "DTD2-RIC", "BLOCK", "PD", "BLENDED-DECAY", "MATRIX"])
def test_another_structure_keeps_the_icc_and_the_total_sd(source):
    def kept(study):
        parts = components_of(study.truth, build_schedule(study.design))
        described = describe(STRUCTURES[study.truth.structure], parts)
        return described["icc"], described["total_sd"]

    study = of_structure(source, {"sampling": "closed_cohort"}, residual_sd=2)
    for name in STRUCTURES.keys() - {"THREE-LEVEL", "FOUR-LEVEL", "CTD"}:
        assert kept(with_structure(study, name)) == pytest.approx(kept(study)), name


def test_another_structure_keeps_a_logistic_mixed_model_on_its_scale():
    study = scenario(outcome="binary", p_control=0.3, cluster_sd=0.5)
    truth = with_structure(study, "NE").truth
    assert (truth.cluster_sd, truth.icc) == (0.5, None)


def test_memory_is_bounded_at_the_limits():
    design = {
        "clusters": limits.CLUSTERS,
        "sequences": limits.PERIODS - 1,
        "size": limits.CELL_SIZE,
    }
    study, changes = of_structure("BLOCK", design | ATTRITION), {"icc": [0.01, 0.2]}
    tracemalloc.start()
    try:
        assert np.isfinite(power_grid(study, changes)["power"]).all()
        closed = of_structure("BLOCK", design)
        found = misspecification_grid(closed, AnalysisSpec(model="COHORT"), changes)
        assert np.isfinite(found["coverage"]).all()
        with pytest.raises(swcore.InputError, match="too many patterns"):
            misspecification_grid(study, AnalysisSpec(model="COHORT"), changes)
        assert tracemalloc.get_traced_memory()[1] < 500e6
    finally:
        tracemalloc.stop()
