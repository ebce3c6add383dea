"""Logistic and Poisson mixed models of every structure, against the dense computation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import swcore
from swcore import kernels
from swcore.analysis.as_truth import scenario_from_fit
from swcore.analysis.result import models_of
from swcore.correlation.conversion import components_of
from swcore.design.trials import UnitTrials
from swcore.fitting.glmm.likelihood import evaluate
from swcore.study.prepare import prepare

from .core_helpers import quantities, scenario
from .dense_laplace import DenseLaplace
from .dense_lmm import DenseModel
from .dense_trials import design_matrix, four_level_layout, layout
from .test_core_laplace_search import AWKWARD


def trial_of(model, family):
    rng = np.random.default_rng(11)
    sampling = "open" if model.startswith(("COHORT", "BLOCK")) else "cross_sectional"
    four_level = model == "FOUR-LEVEL"
    trial = four_level_layout(rng) if four_level else layout(rng, sampling, clusters=9, size=6)
    dense = DenseModel(model, trial)
    effects = np.linalg.cholesky(dense.covariance([1e-9, *dense.typical[1:]]))
    level = 0.3 * trial.treated + 0.1 * trial.age + 1.3 * effects @ rng.normal(size=len(trial))
    if family == "binomial":
        return trial.assign(outcome=rng.binomial(1, special.expit(level - 0.3)))
    return trial.assign(outcome=rng.poisson(np.exp(level / 1.3)))


def dense_values(dense, fit):
    parts = fit.components(0)
    named = parts.present() | {"decay": parts.decay}
    if tied := fit.structure.covariance:
        largest = dense.model.largest_correlation(parts.decay)
        named[f"{tied.partner}_tie"] = np.nan_to_num(fit.correlation(0)) / largest
    return np.append(fit.values[0, : fit.parameters], [named[n] for n in dense.model.names[1:]])


@pytest.mark.parametrize(
    ("model", "family", "covariates"),
    [
        ("EXCH", "binomial", ["age"]),
        ("EXCH-RIC", "poisson", []),
        ("NE", "binomial", []),
        ("NE-RI", "poisson", ["age"]),
        ("DTD", "binomial", []),
        ("DTD2-RI", "poisson", []),
        ("RC", "poisson", []),
        ("COHORT", "binomial", []),
        ("BLOCK-RI", "poisson", ["age", "score"]),
        ("COHORT-DTD", "binomial", ["age"]),
        ("FOUR-LEVEL", "poisson", ["age"]),
    ],
    ids=str,
)
def test_against_the_dense_likelihood(model, family, covariates):
    trial = trial_of(model, family)
    X, c = design_matrix(trial, covariates)
    result = swcore.analyse(trial, models=model, family=family, covariates=covariates)
    found, fit = (
        dict(zip(result.table.quantity, result.table.value, strict=True)),
        models_of(result)[model].fit,
    )
    dense = DenseLaplace(trial, X, model, family)
    values = dense_values(dense, fit)
    lower, upper = np.vstack([np.tile([-np.inf, np.inf], (len(c), 1)), dense.model.bounds[1:]]).T
    free = (values > lower + 1e-8) & (values < upper - 1e-8)
    assert free[len(c) :].any()
    score = dense.scores(values).sum(1)
    assert score[free] == pytest.approx(0, abs=1e-4)
    assert (score * np.where(values > lower + 1e-8, -1, 1))[~free].max(initial=0) < 1e-4
    assert found["loglik"] == pytest.approx(dense.cluster_logliks(values).sum(), abs=1e-8)
    assert found["se_model"] == pytest.approx(dense.model_error(values, free, c), rel=1e-4)
    expected = dense.sandwiches(values, c)
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-5, nan_ok=True)


def test_a_small_cohort_beside_glmer():
    found = quantities(AWKWARD / "small_binary_cohort.csv", "COHORT", family="binomial")
    assert found["estimate"] == pytest.approx(0.78146457, rel=0.003)
    assert found["se_model"] == pytest.approx(0.40181035, rel=0.02)


def drawn(model, outcome, covariate="none"):
    cohort = {"sampling": "open_cohort", "attrition": 0.2} if "BLOCK" in model else {}
    truth = {"icc": None, "structure": "NE", "cluster_sd": 0.6, "cluster_period_sd": 0.4}
    truth |= {"outcome": outcome, "p_control" if outcome == "binary" else "rate_control": 0.4}
    truth |= {"covariate": {}} if covariate != "none" else {}
    data = scenario({"size_cv": 0.5} | cohort, truth, [{"model": model, "covariate": covariate}])
    study = prepare(swcore.load_scenario(data))
    (working,) = study.models
    units = working.fitter.reduce(study.generator.draw(0, 19).adjusted_for(covariate))
    return units, lambda units: working.fitter.fit(units, study.schedule, working.mean)


@pytest.mark.parametrize(
    "case",
    [("EXCH", "binary"), ("NE-RI", "count"), ("DTD2-RI", "binary"), ("BLOCK", "count", "current")],
    ids=str,
)
def test_the_kernel_equals_numpy(case):
    units, fitted = drawn(*case)
    response = fitted(units).response
    variances = np.random.default_rng(1).uniform(0, 0.9, (19, len(response.effects.names)))
    arguments = response, np.hstack([response.regression(), variances]), response.saturated()
    plain = evaluate(*arguments, with_information=True, with_units=True)
    with kernels.enabled():
        quick = evaluate(*arguments, with_information=True, with_units=True)
    for one, other in zip(quick, plain, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-8, atol=1e-8, equal_nan=False)


def test_compiled_fits_equal_those_in_numpy():
    units, fitted = drawn("NE-RI", "binary")
    plain = fitted(units)
    expected = plain.effect_covariance()
    with kernels.enabled():
        quick = fitted(units)
        assert quick.effect_covariance() == pytest.approx(expected, rel=1e-5)
    assert quick.values == pytest.approx(plain.values, abs=1e-6)


@pytest.mark.parametrize(("model", "unit"), [("NE", 1e-6), ("NE", 1e5), ("BLOCK", 0.37)])
def test_the_unit_of_person_time_moves_only_the_intercept(model, unit):
    units, fitted = drawn(model, "count")
    before = fitted(units)
    after = fitted(UnitTrials(units.sizes * unit, units.means / unit, units.squares, ()))
    shift = np.log(unit) * (np.arange(before.values.shape[1]) == 1)
    assert after.values + shift == pytest.approx(before.values, abs=1e-5)
    assert after.effect_covariance() == pytest.approx(before.effect_covariance(), rel=1e-4)


def test_quadrature_beside_glmer():
    options = {"outcome": "y", "family": "binomial", "quadrature": 25}
    found = quantities(AWKWARD / "laplace_pairs_fails.csv", "EXCH", **options)
    assert found["estimate"] == pytest.approx(-0.32424, abs=1e-4)
    assert found["se_model"] == pytest.approx(0.521, abs=1e-3)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_quadrature_finds_the_peak_of_the_integrated_likelihood(family):
    trial = trial_of("EXCH", family)
    X, _ = design_matrix(trial, ["age"])
    result = swcore.analyse(trial, models="EXCH", family=family, covariates=["age"], quadrature=30)
    model, grid, y = models_of(result)["EXCH"], np.linspace(-8, 8, 801), trial.outcome.to_numpy()

    def loglik(values):
        level = (X @ values[:-1])[:, None] + np.sqrt(values[-1]) * grid
        rows = stats.poisson.logpmf(y[:, None], np.exp(level))
        if family == "binomial":
            rows = stats.bernoulli.logpmf(y[:, None], special.expit(level))
        clusters = pd.DataFrame(rows).groupby(trial.cluster).sum().to_numpy()
        return special.logsumexp(clusters, b=0.02 * stats.norm.pdf(grid), axis=1).sum()

    best = model.fit.values[0]
    assert model.parameters["loglik"] == pytest.approx(loglik(best), abs=1e-7)
    slopes = [(loglik(best + h) - loglik(best - h)) / 2e-5 for h in 1e-5 * np.eye(len(best))]
    assert slopes == pytest.approx(np.zeros(len(best)), abs=1e-4)


MIXED = {"outcome": "binary", "p_control": 0.3, "effect": 0.7, "icc": None, "cluster_sd": 0.5}
TRUTHS = [
    {"structure": "NE-RI", "cluster_period_sd": 0.4, "treatment_sd": 0.5},
    {"structure": "DTD", "cac": 0.6},
    {"structure": "EXCH-RIC", "treatment_sd": 0.6, "treatment_correlation": 0.5},
    {"structure": "BLOCK", "cluster_period_sd": 0.4, "person_sd": 1.0},
]


def mixed_scenario(truth, *models, **design):
    design |= {"sampling": "closed_cohort"} if "person_sd" in truth else {}
    analysis = [{"model": model} for model in models]
    return swcore.load_scenario(scenario(design, MIXED | truth, analysis))


@pytest.mark.parametrize("truth", TRUTHS, ids=lambda truth: truth["structure"])
def test_a_large_trial_gives_back_its_truth(truth):
    study = prepare(mixed_scenario(truth, "true", clusters=300, sequences=5, size=20))
    (model,) = study.models
    fit = model.fitter.fit(
        model.fitter.reduce(study.generator.draw(0, 1)), study.schedule, model.mean
    )
    assert model.target.value == 0.7
    assert fit.estimate[0] == pytest.approx(0.7, abs=3 * fit.effect_covariance()[0, 0, 0] ** 0.5)


def test_each_effect_left_out_shrinks_the_target_odds_ratio():
    study = prepare(mixed_scenario(TRUTHS[-1], "GEE-independence", "EXCH", "NE", "COHORT", "BLOCK"))
    values = [model.target.value for model in study.models]
    assert values == sorted(set(values))
    assert study.models[-1].target.name == "person-specific odds ratio"


@pytest.mark.slow
@pytest.mark.parametrize("outcome", [{"p_control": 0.2}, {"rate_control": 0.5}], ids=str)
def test_an_arm_that_varies_more_has_a_lower_centre(outcome):
    truth = {"outcome": "binary" if "p_control" in outcome else "count", "effect": 0} | outcome
    truth |= {"structure": "EXCH-RI", "icc": 0.02, "icc_treated": 0.08}
    data = scenario({"clusters": 1000, "size": 50}, truth, [{"model": "true"}])
    study = prepare(swcore.load_scenario(data))
    (model,) = study.models
    fit = model.fitter.fit(study.generator.draw(0, 8).units(), study.schedule, model.mean)
    assert model.target.value < -0.04
    assert fit.estimate.mean() == pytest.approx(model.target.value, abs=0.025)


@pytest.mark.parametrize("model", ["DTD2-RI", "EXCH-RIC", "RC", "COHORT-DTD", "FOUR-LEVEL"])
def test_a_fit_becomes_a_truth(model):
    result = swcore.analyse(trial_of(model, "poisson"), models=model, family="poisson")
    fitted = models_of(result)[model]
    data, _ = scenario_from_fit(fitted)
    resolved = swcore.load_scenario(data)
    assert resolved.truth.structure == model
    if model != "FOUR-LEVEL":
        parts = components_of(resolved.truth, fitted.fit.schedule).present()
        found = {name: float(np.ravel(value)[0]) for name, value in parts.items()}
        expected = fitted.fit.components(0).present()
        assert {name: found[name] for name in expected} == pytest.approx(expected, rel=3e-3)


def test_a_cohort_is_fitted_without_a_period_that_has_no_events():
    trial = trial_of("BLOCK", "binomial")
    emptied = trial.assign(outcome=trial.outcome * (trial.period > 1))
    found, expected = (
        quantities(data, "BLOCK", family="binomial") for data in (emptied, trial[trial.period > 1])
    )
    for name in ("estimate", "se_model", "se_CR2", "var_person"):
        assert found[name] == pytest.approx(expected[name], rel=1e-5, abs=1e-8)


def test_notes_say_where_laplace_is_poor():
    def notes(model, **options):
        pairs = AWKWARD / "laplace_pairs_fails.csv"
        return " ".join(
            swcore.analyse(pairs, models=model, outcome="y", family="binomial", **options).notes
        )

    assert "poor with about 2 binary outcomes a cluster," in notes("EXCH")
    assert "poor" not in notes("EXCH", quadrature=9)
    analysis = [{"model": "EXCH"}, {"model": "NE", "quadrature": 9}]
    said = " ".join(swcore.simulate(scenario({"size": 3}, MIXED, analysis, replicates=2)).notes)
    assert (
        "NE: the Laplace approximation is poor with about 3 binary outcomes a cluster-period"
        in said
    )
    assert "NE: quadrature needs a single random effect" in said
    assert "EXCH: the Laplace" not in said
