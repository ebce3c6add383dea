"""GEE fits against the dense implementation and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special

from .core_helpers import quantities
from .dense_glm import gee
from .dense_lmm import DenseModel
from .dense_trials import design_matrix, four_level_layout, layout

GEES = ["GEE-independence", "GEE-exchangeable", "GEE-nested", "GEE-decay"]
SCALES = [
    ("gaussian", "identity"),
    *(("binomial", link) for link in ("logit", "log", "identity")),
    *(("poisson", link) for link in ("log", "identity")),
]


def trial_of(family, *, four_level=False, spread=0.4, **shape):
    rng = np.random.default_rng(11)
    trial = four_level_layout(rng, **shape) if four_level else layout(rng, size=5, **shape)
    model = DenseModel("FOUR-LEVEL" if four_level else "NE", trial)
    effects = np.linalg.cholesky(model.covariance([1e-9, *np.ones(len(model.names) - 1)]))
    level = 0.3 * trial.treated + 0.1 * trial.age + spread * effects @ rng.normal(size=len(trial))
    outcomes = {
        "gaussian": rng.normal(level),
        "binomial": rng.binomial(1, special.expit(level - 0.7)),
        "poisson": rng.poisson(np.exp(level + 0.5)),
    }
    return trial.assign(outcome=outcomes[family])


def check_gee(trial, model, family, link, **mean):
    expected = gee(trial, *design_matrix(trial, **mean), model, family, link)
    found = quantities(trial, model, family=family, link=link, **mean)
    # The solver stops at a change of 1e-8, which is all that a correlation near zero can keep.
    close = pytest.approx(expected, rel=1e-6, abs=1e-8, nan_ok=True)
    assert {key: found[key] for key in expected} == close


@pytest.mark.parametrize("covariates", [[], ["age", "score"]], ids=str)
@pytest.mark.parametrize(("family", "link"), SCALES)
@pytest.mark.parametrize("model", GEES)
def test_gee_with_unequal_sizes_and_missing_cells(model, family, link, covariates):
    check_gee(trial_of(family), model, family, link, covariates=covariates)


@pytest.mark.parametrize("mean", [{}, {"effect": "general", "time": "linear"}], ids=str)
@pytest.mark.parametrize("model", GEES)
def test_gee_where_clusters_share_their_matrices(model, mean):
    check_gee(trial_of("binomial", balanced=True, clusters=11), model, "binomial", "logit", **mean)


def cohort_of(family, sampling, size=5, **shape):
    """With a cluster effect that wanders, and a lasting effect of each person."""
    rng = np.random.default_rng(5)
    trial = layout(rng, sampling, size=size, **shape)
    person = np.unique(trial.person, return_inverse=True)[1]
    shocks = 0.5 * rng.normal(size=(12, 5))
    wandering = shocks[trial.cluster, trial.period] + shocks[trial.cluster, trial.period - 1]
    level = 0.3 * trial.treated + wandering + 0.6 * rng.normal(size=len(trial))[person]
    outcomes = {
        "gaussian": rng.normal(level),
        "binomial": rng.binomial(1, special.expit(level - 0.7)),
        "poisson": rng.poisson(np.exp(level / 2 + 0.5)),
    }
    return trial.assign(outcome=outcomes[family])


@pytest.mark.parametrize("covariates", [[], ["age", "score"]], ids=str)
@pytest.mark.parametrize(("family", "link"), [*SCALES[:2], *SCALES[3:5]])
@pytest.mark.parametrize("sampling", ["closed", "open"])
def test_block_gee_follows_people(sampling, family, link, covariates):
    check_gee(cohort_of(family, sampling), "GEE-block", family, link, covariates=covariates)


def test_block_gee_with_equal_sizes_and_an_effect_for_each_time():
    trial = cohort_of("binomial", "closed", balanced=True)
    check_gee(trial, "GEE-block", "binomial", "logit", effect="general")


@pytest.mark.parametrize(("family", "link"), [SCALES[1], SCALES[4]])
def test_decaying_gee_away_from_its_bounds(family, link):
    trial = cohort_of(family, "cross_sectional", size=10, balanced=True)
    assert 0 < quantities(trial, "GEE-decay", family=family, link=link)["decay"] < 1
    check_gee(trial, "GEE-decay", family, link)


@pytest.mark.parametrize("by_provider", [False, True])
@pytest.mark.parametrize(("family", "link"), SCALES[:2])
def test_four_level_gee(family, link, by_provider):
    trial = trial_of(family, four_level=True, by_provider=by_provider)
    check_gee(trial, "GEE-nested", family, link)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("model", GEES[:2])
def test_statsmodels_gee(model, family):
    """Its moment estimator of α differs, so it is given ours. Its bias_reduced is CR3."""
    trial = trial_of(family)
    found = quantities(trial, model, family=family, covariates="age")
    structure = sm.cov_struct.Exchangeable()
    structure.dep_params = found.get("alpha", 0.0)
    X, _ = design_matrix(trial, ["age"])
    peer = sm.GEE(
        trial.outcome.to_numpy(),
        X,
        trial.cluster.to_numpy(),
        family=getattr(sm.families, family.title())(),
        cov_struct=structure,
        update_dep=False,
    ).fit(cov_type="bias_reduced", ctol=1e-10)
    expected = [peer.params[0], peer.cov_robust[0, 0] ** 0.5, peer.cov_robust_bc[0, 0] ** 0.5]
    assert [found["estimate"], found["se_CR0"], found["se_CR3"]] == pytest.approx(expected)
