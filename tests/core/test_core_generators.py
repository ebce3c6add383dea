"""Generated trials have the moments that were asked for, within Monte Carlo error."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from swcore.correlation.components import cluster_covariance, person_covariance
from swcore.correlation.conversion import correlation_keys
from swcore.correlation.structures import STRUCTURES
from swcore.design.attendance import overlap
from swcore.families import FAMILIES
from swcore.truth import thresholds

from .core_helpers import generator_of, problems_of, scenario

# Some thousands of moments are compared; by chance one passes 5 errors in under 1% of suites.
ERRORS = 5
MANY = {"clusters": 200, "sequences": 2, "size": 3}
LAG = np.abs(np.arange(3)[:, None] - np.arange(3))
LATE = np.array([0.0, 0, 1])


def assert_mean(draws, expected):
    """`draws` has independent clusters on its first axis."""
    error = draws.std(0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(0) - expected), ERRORS * error + 1e-12)


def late_clusters(array):
    """The clusters of the second sequence, from every trial, on one axis."""
    return array[:, 100:].reshape(-1, *array.shape[2:])


def assert_cohort_moments(generator, means, others, own):
    residuals = late_clusters(generator.draw(0, 300).variables[-1]) - means
    assert_mean(residuals.mean(1), 0)
    totals, squares = residuals.sum(1), residuals.mT @ residuals
    assert_mean(squares / 3, own)
    assert_mean((totals[:, :, None] * totals[:, None] - squares) / 6, others)


def assert_cell_moments(cells, clusters, means, between, variances):
    """`between` is the covariance of two different people, by their cells."""
    residuals = (cells.means[:, clusters, :, -1] - means).reshape(-1, len(means))
    sizes = np.broadcast_to(cells.sizes, cells.means.shape[:3])[:, clusters].reshape(
        residuals.shape
    )
    assert sizes.all()
    assert_mean(residuals, 0)
    own = ((variances - np.diag(between)) / sizes)[:, None] * np.eye(len(means))
    assert_mean(residuals[:, :, None] * residuals[:, None] - own, between)


TYPED = {"icc": 0.3, "cac": 0.6, "iac": 0.4, "lasting_share": 0.6, "icc_treated": 0.5}
TYPED |= {"treatment_correlation": -0.5, "slope_sd": 0.3, "slope_correlation": 0.4}
TYPED |= {"lag_correlations": [0.5, -0.2], "period_matrix": (0.5 + 0.5 * np.eye(3)).tolist()}
CONTINUOUS = [
    (name, "normal") for name in STRUCTURES if name not in ("THREE-LEVEL", "FOUR-LEVEL", "CTD")
]
CONTINUOUS += [(n, d) for n in ("BLOCK-RIC", "DTD2-RI") for d in ("skewed", "heavy_tailed")]


@pytest.mark.parametrize(("name", "distribution"), CONTINUOUS)
def test_continuous_covariance(name, distribution):
    """The matrices themselves are checked against the paper in test_core_structures."""
    structure = STRUCTURES[name]
    truth = {key: TYPED[key] for key in correlation_keys(structure)}
    truth |= {"structure": name, "distribution": distribution, "effect": 1, "trend": 0.5}
    sampling = "closed_cohort" if structure.follows_people else "cross_sectional"
    generator = generator_of(scenario(MANY | {"sampling": sampling}, truth))
    parts, times, means = generator.law.parts, np.arange(1.0, 4), np.array([0, 0.5, 2])
    others = cluster_covariance(parts, times, LATE)
    own = others + person_covariance(parts, times)
    if structure.follows_people:
        assert_cohort_moments(generator, means, others, own)
    else:
        cells = generator.draw(0, 300)
        assert_cell_moments(cells, slice(100, None), means, others, np.diag(own))
        assert_mean(cells.within.ravel() / (200 * 3 * 2), 1)


@pytest.mark.parametrize(
    ("distribution", "law"),
    [("skewed", stats.expon(-1)), ("heavy_tailed", stats.t(5, scale=np.sqrt(3 / 5)))],
)
def test_shape_of_random_effects(distribution, law):
    truth = {"icc": None, "cluster_sd": 1, "residual_sd": 1e-4, "distribution": distribution}
    effects = generator_of(scenario(MANY, truth)).draw(0, 100).means[:, :, 0].reshape(-1, 1)
    shares = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
    assert_mean(effects < law.ppf(shares), shares)


def marginal(outcome):
    """A truth with a trend and an effect, its means in the late sequence, and their SDs."""
    steps = np.array([0, 0.1, 0.6])
    if outcome == "binary":
        means = special.expit(special.logit(0.3) + steps)
        keys, sd = {"p_control": 0.3}, np.sqrt(means * (1 - means))
    else:
        means = 2 * np.exp(steps)
        keys, sd = {"rate_control": 2}, np.sqrt(means)
    return keys | {"outcome": outcome, "trend": 0.1, "effect": 0.4, "icc": 0.2}, means, sd


@pytest.mark.parametrize("outcome", ["binary", "count"])
@pytest.mark.parametrize(
    ("keys", "shape"),
    [
        ({}, np.ones((3, 3))),
        ({"structure": "NE", "cac": 0.5}, np.where(LAG, 0.5, 1)),
        (
            {"structure": "DTD", "cac": 0.8, "across_arms": 0.5},
            0.8**LAG * 0.5 ** np.abs(LATE[:, None] - LATE),
        ),
    ],
    ids=["EXCH", "NE", "across_arms"],
)
def test_emrich_piedmonte(outcome, keys, shape):
    truth, means, sd = marginal(outcome)
    cells = generator_of(scenario(MANY | {"size": 8}, truth | keys)).draw(0, 200).cells()
    assert_cell_moments(cells, slice(100, None), means, 0.2 * shape * np.outer(sd, sd), sd**2)


@pytest.mark.parametrize("outcome", ["binary", "count"])
@pytest.mark.parametrize(
    ("keys", "others", "own"),
    [
        (
            {"structure": "BLOCK", "cac": 0.5, "iac": 0.4},
            np.where(LAG, 0.1, 0.2),
            np.where(LAG, 0.1 + 0.8 * 0.4, 1),
        ),
        ({"structure": "PD", "cac": 0.6}, 0.2 * 0.6**LAG, 0.6**LAG),
    ],
    ids=["BLOCK", "PD"],
)
def test_emrich_piedmonte_cohorts(outcome, keys, others, own):
    truth, means, sd = marginal(outcome)
    generator = generator_of(scenario(MANY | {"sampling": "closed_cohort"}, truth | keys))
    assert_cohort_moments(generator, means, others * np.outer(sd, sd), own * np.outer(sd, sd))


def test_an_empty_cell_leaves_the_rest_of_its_sequence_alone():
    sizes = ["9,0,9", "9,9,9", "9,9,9", "9,9,9"]
    design = {"clusters": 4, "sequences": 2, "size": None, "sizes": sizes}
    truth = {"outcome": "binary", "p_control": 0.2, "p_treated": 0.6}
    means = generator_of(scenario(design, truth)).draw(0, 500).means[..., 0]
    assert_mean(means[:, 1], [0.2, 0.6, 0.6])


@pytest.mark.parametrize(
    ("first", "second", "wanted"),
    [(0.3, 0.4, 0.1), (0.02, 0.05, 0.5), (0.3, 0.6, -0.4), (0.3, 0.3, 0.99), (0.3, 0.4, 0.8)],
)
def test_latent_correlation_against_direct_integration(first, second, wanted):
    arguments = (np.array([value]) for value in (first, second, wanted))
    (latent,) = thresholds.latent_correlations(FAMILIES["binomial"], *arguments)
    both, _ = integrate.quad(
        lambda z: (
            stats.norm.pdf(z)
            * special.ndtr((special.ndtri(second) - latent * z) / np.sqrt(1 - latent**2))
        ),
        -9,
        special.ndtri(first),
    )
    spread = np.sqrt(first * (1 - first) * second * (1 - second))
    assert (both - first * second) / spread == pytest.approx(wanted, abs=1e-6)


FOUR_LEVEL = {"kind": "four_level", "sequences": None, "divisions": 2, "providers": 2, "size": 4}
NESTED = {"structure": "FOUR-LEVEL", "icc": None, "correlations": [0.2, 0.1, 0.04]}


@pytest.mark.parametrize("outcome", ["binary", "continuous"])
@pytest.mark.parametrize(
    ("level", "treated", "size_cv"),
    [
        (4, [1] * 4, 0),
        (4, [1] * 4, 0.5),
        (3, [0, 0, 1, 1], 0),
        (2, [0, 1] * 2, 0),
        (1, [0, 1] * 4, 0),
    ],
)
def test_four_levels(outcome, level, treated, size_cv):
    means = np.where(treated, 0.45, 0.3)
    truth, sd = (
        {"outcome": outcome, "p_control": 0.3, "p_treated": 0.45},
        np.sqrt(means * (1 - means)),
    )
    if outcome == "continuous":
        truth, means, sd = {"effect": 0.15, "total_sd": 2}, means - 0.3, np.full(len(means), 2)
    design = FOUR_LEVEL | {"clusters": 200, "randomised_level": level, "size_cv": size_cv}
    cells = generator_of(scenario(design, NESTED | truth)).draw(0, 200)
    provider = np.repeat(np.arange(4), len(treated) // 4)
    same = [provider[:, None] // span == provider // span for span in (1, 2)]
    between = np.select(same, [0.2, 0.1], 0.04) * np.outer(sd, sd)
    assert_cell_moments(cells, slice(100, None), means, between, sd**2)


def test_qaqish_is_refused_where_redrawing_would_distort_the_truth():
    design = FOUR_LEVEL | {"providers": 4, "size": 20, "randomised_level": 2}
    truth = {"outcome": "binary", "p_control": 0.1, "p_treated": 0.4}
    truth |= NESTED | {"correlations": [0.3, 0.25, 0.2]}
    (problem,) = problems_of(scenario(design, truth, [{"model": "GEE-nested"}]))
    assert "leave the range 0 to 1" in problem


CONDITIONAL = {"icc": None, "structure": "NE", "cluster_sd": 0.6, "cluster_period_sd": 0.3}


@pytest.mark.parametrize("sampling", ["cross_sectional", "closed_cohort"])
def test_logit_normal(sampling):
    truth = CONDITIONAL | {"outcome": "binary", "p_control": 0.2, "effect": 1}
    cells = generator_of(scenario(MANY | {"sampling": sampling}, truth)).draw(0, 200).cells()
    # Gauss-Hermite integration over the cluster effect, and inside it the cluster-period effect.
    nodes, weights = special.roots_hermitenorm(30)
    weights /= weights.sum()
    levels = special.logit(0.2) + LATE[:, None, None] + 0.6 * nodes[:, None] + 0.3 * nodes
    given_cluster = special.expit(levels) @ weights
    means = given_cluster @ weights
    products = given_cluster * weights @ given_cluster.T
    np.fill_diagonal(products, special.expit(levels) ** 2 @ weights @ weights)
    between = products - np.outer(means, means)
    assert_cell_moments(cells, slice(100, None), means, between, means * (1 - means))


def test_poisson_log_normal():
    """The moments of a log-normal rate."""
    truth = CONDITIONAL | {"outcome": "count", "rate_control": 2, "effect": 0.5}
    truth |= {"structure": "BLOCK", "person_sd": 0.2}
    generator = generator_of(scenario(MANY | {"sampling": "closed_cohort"}, truth))
    shared = 0.36 + 0.09 * np.eye(3)
    means = 2 * np.exp(0.5 * LATE + (0.45 + 0.04) / 2)
    others, own = (np.outer(means, means) * np.expm1(shared + person) for person in (0, 0.04))
    assert_cohort_moments(generator, means, others, own + np.diag(means))


def test_truncated_risk_difference():
    """Li et al. (2021), equation 33: the cluster effect keeps both arms' risks inside (0, 1)."""
    truth = {"outcome": "binary", "icc": None, "cluster_sd": 0.2, "p_control": 0.1}
    cells = generator_of(scenario(MANY, truth | {"risk_difference": 0.5})).draw(0, 200)
    effect = stats.truncnorm(-0.1 / 0.2, 0.4 / 0.2, scale=0.2)
    means = 0.1 + 0.5 * LATE + effect.mean()
    between = np.full((3, 3), effect.var())
    assert_cell_moments(cells, slice(100, None), means, between, means * (1 - means))


def test_gamma_sizes():
    sizes = generator_of(scenario(MANY | {"size": 100, "size_cv": 0.5})).draw(0, 100).sizes
    assert (sizes == sizes[..., :1]).all()
    assert_mean(sizes[..., 0].ravel(), 100)
    assert_mean((sizes[..., 0].ravel() - 100) ** 2, 50**2)


def test_negative_binomial_sizes():
    """Thompson et al. (2021): the CV is that of a cluster's total, and no cell is below 2."""
    design = MANY | {"size": 10, "size_cv": 0.4, "size_distribution": "negative_binomial"}
    sizes = generator_of(scenario(design)).draw(0, 100).sizes
    assert sizes.min() == 2
    assert_mean(sizes.sum(2).ravel(), 30)
    assert_mean((sizes.sum(2).ravel() - 30) ** 2, 12**2)


@pytest.mark.parametrize(
    ("scheme", "shared"),
    [
        ({"churn": 0.3}, [1, 0.7, 0.7]),
        ({"attrition": 0.3}, [1, 0.7, 0.49]),
        ({"attrition": 0.3, "leavers": "oldest"}, [1, 0.7, 0.4]),
        ({"attrition": 0.25, "leaver_count": "binomial"}, [1, 0.75, 0.75**2]),
    ],
    ids=str,
)
def test_open_cohorts(scheme, shared):
    """`shared` is the part of a period's people still there 0, 1 and 2 periods later."""
    generator = generator_of(scenario(MANY | {"size": 10, "sampling": "open_cohort"} | scheme))
    present = generator.draw(0, 20).present.astype(float)
    present = present.reshape(-1, *present.shape[2:])
    assert (present.sum(1) == 10).all()
    assert_mean(present.mT @ present / 10, np.array(shared)[LAG])
    np.testing.assert_allclose(overlap(generator.scenario.design, 3), np.array(shared)[LAG])


def test_people_age_and_the_oldest_leave():
    design = MANY | {"size": 10, "sampling": "open_cohort", "attrition": 0.2, "leavers": "oldest"}
    covariate = {"start": [40, 60], "joiners": [20, 30], "coefficient": -2, "scale": 32}
    truth = {"icc": 0, "residual_sd": 1e-3, "covariate": covariate | {"exponent": 4}}
    trials = generator_of(scenario(design, truth)).draw(0, 5)
    np.testing.assert_allclose(trials.variables[1], -2 * (trials.variables[0] / 32) ** 4, atol=1e-2)
    ages = np.where(trials.present, trials.variables[0], np.nan)
    first, second = np.sort(ages[..., 0])[..., :10], np.sort(ages[..., 1])[..., :10]
    assert_mean(first.ravel(), 50)
    assert_mean(second[..., :2].ravel(), 25)
    np.testing.assert_allclose(second[..., 2:], first[..., :8] + 1)
    baseline = trials.adjusted_for("baseline").variables[0]
    np.testing.assert_allclose(baseline, np.nanmin(ages, -1, keepdims=True) * trials.present)
