"""Power and the large-sample method under continuous-time decay."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import swcore
from swcore.correlation import drift
from swcore.correlation.conversion import describe
from swcore.correlation.structures import STRUCTURES
from swcore.large_sample.misspecification import misspecification_grid, settled_components
from swcore.scenario.model import AnalysisSpec

ROWS = pd.read_csv(Path(__file__).parents[1] / "reference" / "continuous_time.csv")
PLANS = ROWS[~ROWS.file_or_scenario.str.endswith(".csv")].groupby("file_or_scenario")
TRUTH = {"structure": "CTD", "icc": 0.3, "cac": 0.4, "total_sd": 1, "effect": 0.3}


def plan_of(text):
    """A reference row's scenario, and its values."""
    kind, *keys, _ = text.split("; ")
    keys = {key: float(value) for key, value in (pair.split("=") for pair in keys)}
    truth = TRUTH | {"icc": keys.pop("icc"), "cac": keys.pop("decay_per_period")}
    design = {key: int(value) for key, value in keys.items() if key != "total_sd"}
    if "clusters_per_sequence" in design:
        design["clusters"] = design.pop("clusters_per_sequence") * design["sequences"]
    wanted = PLANS.get_group(text).set_index("quantity").value
    return {"design": design | {"kind": kind}, "truth": truth}, wanted


@pytest.mark.parametrize("text", PLANS.groups)
def test_cell_means_have_the_covariance_of_grantham_et_al(text):
    data, wanted = plan_of(text)
    icc, sizes = data["truth"]["icc"], np.full(2, data["design"]["size"])
    found = drift.mean_covariance(icc, 1 - icc, data["truth"]["cac"], np.array([1.0, 2]), sizes)
    both = wanted[["cell_mean_variance", "cell_mean_covariance_lag1"]]
    assert found[0] / sizes == pytest.approx(list(both), rel=1e-8)


@pytest.mark.parametrize("text", PLANS.groups)
def test_power_has_the_variances_of_grantham_et_al(text):
    data, wanted = plan_of(text)
    found = swcore.power(data).values
    assert found["variance"] == pytest.approx(wanted["variance_cell_means"], rel=1e-8)
    assert found["variance_individual"] == pytest.approx(wanted["variance_individuals"], rel=1e-8)
    discrete = swcore.power(data | {"truth": data["truth"] | {"structure": "DTD"}}).values
    same = wanted["variance_discrete_decay_same_parameters"]
    assert discrete["variance"] == pytest.approx(same, rel=1e-8)


def test_a_grid_of_power_equals_its_points_and_unequal_sizes_are_averaged():
    design = {"clusters": 12, "sequences": 3, "size": 10, "size_cv": 0.5}
    data = {"design": design, "truth": TRUTH}
    grid = swcore.power_grid(data, cac=[0, 0.4, 1], size=[1, 10]).table
    found = swcore.power(data).values
    assert grid.power.notna().all()
    assert grid.query("cac == 0.4 and size == 10").power.item() == pytest.approx(found["power"])
    assert found["power_over_sizes"] == pytest.approx(found["power"], abs=0.02)
    assert found["power_individual_over_sizes"] > found["power_over_sizes"]


def dense_covariance(structure, icc, cac):
    """Of a cluster of three periods of four people."""
    times, period = np.arange(12) / 4, np.arange(12) // 4
    shapes = {
        "CTD": cac ** np.abs(times[:, None] - times),
        "NE": np.where(period[:, None] == period, 1, cac),
    }
    return icc * shapes[structure] + (1 - icc) * np.eye(12)


@pytest.mark.parametrize(("truth", "model"), [("CTD", "NE"), ("NE", "CTD"), ("CTD", "CTD")])
def test_a_model_settles_at_the_maximum_of_its_dense_expected_likelihood(truth, model):
    design = {"clusters": 6, "sequences": 2, "size": 4}
    study = swcore.load_scenario({"design": design, "truth": TRUTH | {"structure": truth}})
    found = describe(STRUCTURES[model], settled_components(study, AnalysisSpec(model=model)))
    people = swcore.draw(study)
    x = np.column_stack([people.treated, pd.get_dummies(people.period)]).astype(float)
    true = np.kron(np.eye(6), dense_covariance(truth, 0.3, 0.4))

    def deviance(values):
        v = np.kron(np.eye(6), dense_covariance(model, *values))
        weighted = np.linalg.solve(v, x)
        projection = np.linalg.inv(v) - weighted @ np.linalg.solve(x.T @ weighted, weighted.T)
        logs = np.linalg.slogdet(v)[1] + np.linalg.slogdet(x.T @ weighted)[1]
        return 68 * np.log((projection * true).sum()) + logs

    best = optimize.minimize(deviance, [0.2, 0.5], method="Nelder-Mead", tol=1e-6).x
    assert (found["icc"], found["cac"]) == pytest.approx(best, abs=1e-4)


def test_continuous_time_decay_finds_an_exchangeable_truth():
    data = {
        "design": {"clusters": 8, "sequences": 4, "size": 10},
        "truth": {"icc": 0.2, "total_sd": 1},
    }
    parts = settled_components(swcore.load_scenario(data), AnalysisSpec(model="CTD"))
    assert (parts.drifting, parts.residual, parts.decay) == pytest.approx((0.2, 0.8, 1), abs=1e-4)


def test_the_true_variance_of_least_squares_sums_over_people():
    data = {"design": {"kind": "parallel", "clusters": 10, "periods": 3, "size": 4}, "truth": TRUTH}
    found = misspecification_grid(swcore.load_scenario(data), AnalysisSpec(model="OLS"))
    times = np.arange(12) / 4
    v = 0.3 * 0.4 ** np.abs(times[:, None] - times) + 0.7 * np.eye(12)
    assert found["empirical_se"] ** 2 == pytest.approx(v.mean() * 2 / 5)
    assert 0.9 < found["efficiency"] < 1
