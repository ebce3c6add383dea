"""Linear mixed models against the dense implementation and statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from swcore.correlation.structures import WORKING_MODELS
from swcore.fitting.linear import fit as mixed

from .core_helpers import quantities
from .dense_lmm import DenseModel
from .dense_sandwich import Sandwich
from .dense_trials import design_matrix, four_level_layout, layout

COHORTS = [name for name, structure in WORKING_MODELS.items() if structure.follows_people]
CROSS_SECTIONAL = [name for name in WORKING_MODELS if name not in COHORTS and "LEVEL" not in name]


def with_outcome(trial, name, rng):
    outcome = 3 + 0.4 * trial.treated + 0.5 * trial.age + DenseModel(name, trial).draw(rng)
    return trial.assign(outcome=outcome)


def dense_values(model, found):
    def value(name):
        if name.endswith("_tie"):
            correlation = found[name.replace("tie", "correlation")]
            return correlation / model.largest_correlation(found.get("decay"))
        return found[{"decay": "decay", "person_decay": "iac"}.get(name, f"var_{name}")]

    return np.array([value(name) for name in model.names])


def check_against_dense(trial, name, **mean):
    found = quantities(trial, name, **mean)
    model, y = DenseModel(name, trial), trial.outcome.to_numpy()
    X, c = design_matrix(trial, **mean)
    values = dense_values(model, found)

    loglik = model.reml(values, X, y)
    assert loglik >= -model.maximise(X, y).fun - 1e-6
    V = model.covariance(values)
    beta = np.linalg.solve(X.T @ np.linalg.solve(V, X), X.T @ np.linalg.solve(V, y))
    sandwich = Sandwich(X, V, y - X @ beta, trial.cluster.to_numpy())
    expected = {"estimate": c @ beta, "se_model": np.sqrt(c @ sandwich.B @ c)}
    expected |= sandwich.inference(c) | model.kenward_roger(values, X, c)
    if mean.get("time") == "polynomial":
        # These and the likelihood depend on how the trend is coded, and swcore does not use
        # raw powers.
        del expected["se_FG"], expected["df_FG"]
    else:
        expected["reml_loglik"] = loglik
    if (terms := np.count_nonzero(c)) > 1:
        expected["p_global_CR2"] = sandwich.hotelling_p(np.eye(len(c))[:terms], beta)
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-6, nan_ok=True)
    # The dense value comes from second differences.
    df = model.satterthwaite(values, X, y, c)
    assert found["df_satterthwaite"] == pytest.approx(df, rel=1e-3)


@pytest.mark.parametrize("name", CROSS_SECTIONAL)
def test_unequal_sizes_and_missing_cells(name):
    rng = np.random.default_rng(1)
    check_against_dense(with_outcome(layout(rng), name, rng), name)


@pytest.mark.parametrize("name", COHORTS)
def test_open_cohort_with_a_covariate(name):
    rng = np.random.default_rng(2)
    check_against_dense(with_outcome(layout(rng, "open"), name, rng), name, covariates=["age"])


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("name", ["COHORT", "BLOCK", "COHORT-DTD", "PD", "BLENDED-DECAY"])
def test_closed_cohort(name, balanced):
    rng = np.random.default_rng(3)
    check_against_dense(with_outcome(layout(rng, "closed", balanced=balanced), name, rng), name)


@pytest.mark.parametrize(
    ("name", "sampling"), [("NE", "cross_sectional"), ("BLOCK", "closed"), ("PD", "closed")]
)
def test_two_covariates(name, sampling):
    rng = np.random.default_rng(4)
    trial = with_outcome(layout(rng, sampling, balanced=sampling == "closed"), name, rng)
    check_against_dense(trial, name, covariates=["age", "score"])


MEAN_MODELS = [{"time": time} for time in ("none", "linear", "polynomial", "categorical")] + [
    {"effect": effect} for effect in ("delayed", "linear", "general")
]


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("mean", MEAN_MODELS, ids=str)
def test_time_and_effect_models(mean, balanced):
    rng = np.random.default_rng(5)
    check_against_dense(with_outcome(layout(rng, balanced=balanced), "NE", rng), "NE", **mean)


@pytest.mark.parametrize("by_provider", [False, True])
def test_four_levels(by_provider):
    rng = np.random.default_rng(6)
    trial = with_outcome(four_level_layout(rng, by_provider=by_provider), "FOUR-LEVEL", rng)
    check_against_dense(trial, "FOUR-LEVEL", covariates=["age"] * by_provider)


@pytest.mark.parametrize("mean", [{}, {"time": "none"}, {"effect": "general"}], ids=str)
@pytest.mark.parametrize("name", ["OLS", "EXCH", "NE", "COHORT", "BLOCK"])
def test_balanced_short_cut_equals_the_general_path(name, mean, monkeypatch):
    rng = np.random.default_rng(7)
    trial = with_outcome(layout(rng, "closed", balanced=True, clusters=11), "BLOCK", rng)
    taken, find_balance = [], mixed.find_balance

    def watched(*arguments):
        taken.append(find_balance(*arguments))
        return taken[-1]

    monkeypatch.setattr(mixed, "find_balance", watched)
    short = quantities(trial, name, **mean)
    assert taken[0] is not None
    monkeypatch.setattr(mixed, "find_balance", lambda *_: None)
    assert short == pytest.approx(quantities(trial, name, **mean), rel=1e-7, nan_ok=True)


@pytest.mark.parametrize(("name", "extra"), [("EXCH", None), ("NE", {"cell": "0 + C(period)"})])
def test_statsmodels_mixedlm(name, extra):
    rng = np.random.default_rng(8)
    trial = with_outcome(layout(rng), name, rng)
    peer = smf.mixedlm(
        "outcome ~ treated + C(period) + age",
        trial,
        groups="cluster",
        re_formula="1",
        vc_formula=extra,
    ).fit(gtol=1e-7)
    found = quantities(trial, name, covariates="age")
    assert found["estimate"] == pytest.approx(peer.params["treated"], rel=1e-4)
    assert found["var_residual"] == pytest.approx(peer.scale, rel=1e-4)
    assert found["reml_loglik"] == pytest.approx(peer.llf, abs=1e-6)
