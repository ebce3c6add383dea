"""Identities that hold for any data, so no outside value is needed."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import swcore
from swcore import arrays
from swcore.fitting.record import Clusters
from swcore.inference import sandwich
from swcore.simulation.engine import analyse_trials, concatenate

from .core_helpers import REFERENCE, quantities, scenario

QUICK = settings(derandomize=True, max_examples=4, deadline=None, database=None)
LINEAR = [
    ("unequal_incomplete.csv", "DTD-RI", []),
    ("balanced.csv", "NE", []),
    ("open_cohort.csv", "BLOCK", ["age"]),
    ("open_cohort.csv", "PD", []),
    ("closed_cohort.csv", "GEE-nested", ["age"]),
]
CURVED = [
    ("binary_unequal.csv", "NE", []),
    ("binary_unequal.csv", "GEE-exchangeable", []),
    ("four_level.csv", "GEE-nested", []),
]


@pytest.mark.parametrize(("file", "model", "covariates"), LINEAR + CURVED)
def test_row_order_and_labels_change_nothing(file, model, covariates):
    trial, rng = pd.read_csv(REFERENCE / "trials" / file), np.random.default_rng(1)
    mixed = trial.sample(frac=1, random_state=rng)
    for column in trial.columns.intersection(["cluster", "person", "division", "provider"]):
        codes, names = pd.factorize(mixed[column])
        mixed[column] = [f"unit {code}" for code in rng.permutation(len(names))[codes]]
    expected = pytest.approx(quantities(trial, model, covariates=covariates), rel=1e-6, nan_ok=True)
    assert quantities(mixed, model, covariates=covariates) == expected


@pytest.mark.parametrize(("file", "model", "covariates"), LINEAR)
@QUICK
@given(power=st.integers(-8, 8), sign=st.sampled_from([-1, 1]), shift=st.floats(-1e6, 1e6))
def test_units_of_the_outcome(file, model, covariates, power, sign, shift):
    trial, factor = pd.read_csv(REFERENCE / "trials" / file), sign * 3 * 10.0**power
    before = quantities(trial, model, covariates=covariates)
    trial["outcome"] = (trial.outcome + shift) * factor
    after = quantities(trial, model, covariates=covariates)
    factors = {"estimate": factor, "se": abs(factor), "var": factor**2, "df": 1, "singular": 1}
    for name, value in before.items():
        if (kind := name.split("_")[0]) in factors:
            assert after[name] / factors[kind] == pytest.approx(value, rel=1e-5, nan_ok=True), name


@pytest.mark.parametrize("model", ["NE", "BLOCK", "PD", "GEE-exchangeable"])
def test_units_of_a_covariate(model):
    trial = pd.read_csv(REFERENCE / "trials" / "open_cohort.csv")
    before = quantities(trial, model, covariates="age")
    after = quantities(trial.assign(age=365 * (2020 - trial.age)), model, covariates="age")
    for name in ("estimate", "se_model", "se_CR2", "se_CR3", "df_BM_CR2"):
        assert after[name] == pytest.approx(before[name], rel=1e-6), name


@QUICK
@given(seed=st.integers(0, 1000))
def test_cr2_is_unbiased_under_the_working_model(seed):
    """A sandwich is quadratic in the outcomes, so its mean is its sum over the columns of √V."""
    rng, clusters, rows = np.random.default_rng(seed), 5, 4
    roots = rng.normal(size=(clusters, rows, rows)) + 3 * np.eye(rows)
    outcomes = np.einsum("cd,crk->dkcr", np.eye(clusters), roots).reshape(-1, clusters, 1, rows)
    design = rng.normal(size=(1, clusters, rows, 3))
    fit = Clusters(design, (roots @ roots.mT)[None], outcomes, np.ones((clusters, 1), dtype=bool))
    contrast = np.eye(3)[:, :1]
    plain, reduced, jackknife = (
        ((fit.residuals @ weights(fit, contrast)) ** 2).sum() / fit.bread[0, 0, 0]
        for weights in (sandwich.plain, sandwich.bias_reduced, sandwich.leave_one_out)
    )
    assert reduced == pytest.approx(1)
    assert plain < 1 < jackknife


@pytest.mark.parametrize("size", [1, 2, 10, 11, 25])
def test_stacked_inverse_marks_only_the_bad_matrix(size):
    roots = np.random.default_rng(size).normal(size=(3, size, size + 5))
    matrices = roots @ roots.mT
    matrices[1, -1, -1] = -1
    inverses = arrays.inverse(matrices)
    assert np.isnan(inverses[1]).any()
    np.testing.assert_allclose(inverses[::2], np.linalg.inv(matrices[::2]), atol=1e-10)


METHODS = {"se": ["model", "CR2", "CR3"], "df": ["clusters-2", "BM"]}
OPEN = {"sampling": "open_cohort", "attrition": 0.3, "size": 4}
AGEING = {"structure": "COHORT", "iac": 0.4, "covariate": {"coefficient": 0.02}}
BINARY = {"outcome": "binary", "p_control": 0.3}
STUDIES = {
    "balanced": scenario(analysis=[{"model": "NE", "permutations": 5} | METHODS]),
    "varying": scenario({"size_cv": 0.5}, analysis=[{"model": "DTD"} | METHODS]),
    "open": scenario(
        OPEN, AGEING, [{"model": m, "covariate": "current"} | METHODS for m in ("COHORT", "PD")]
    ),
    "binary": scenario(
        {"size_cv": 0.5}, BINARY, [{"model": m} | METHODS for m in ("NE", "GEE-nested")]
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_batches_do_not_change_a_trial(name):
    study = swcore.load_scenario(STUDIES[name])
    whole = analyse_trials(study, 95, 107, 12)
    pieces = [analyse_trials(study, *span, 12) for span in ((95, 96), (96, 103), (103, 107))]
    for together, apart in zip(whole, concatenate(pieces), strict=True):
        assert together["converged"].any()
        for key, values in apart.values.items():
            np.testing.assert_allclose(values, together[key], rtol=1e-7, err_msg=str(key))


@pytest.mark.parametrize("name", STUDIES)
def test_a_longer_run_begins_with_the_shorter_one(name):
    short, long, other = (
        swcore.simulate(STUDIES[name], replicates=count, seed=seed).estimates()
        for count, seed in ((3, 1), (12, 1), (3, 2))
    )
    pd.testing.assert_frame_equal(long[long.replicate <= 3].reset_index(drop=True), short)
    assert not np.isclose(short.estimate, other.estimate).any()


def test_all_methods_see_the_same_trials():
    models = [{"model": name} for name in ("COHORT", "OLS", "GEE-independence")]
    together = swcore.simulate(scenario(OPEN, AGEING, models)).estimates().groupby("model").estimate
    alone = swcore.simulate(scenario(OPEN, AGEING, models[1:2])).estimates().estimate
    np.testing.assert_allclose(together.get_group("OLS"), alone)
    # These two solve the same equations, by different code.
    np.testing.assert_allclose(together.get_group("GEE-independence"), alone)
