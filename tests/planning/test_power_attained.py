"""Power on individuals, over sizes and with Kenward-Roger's test, against dense calculations."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import swcore
from swcore.design.attendance import draw_sizes
from swcore.design.schedule import build_schedule
from swcore.sizing import over_sizes
from swcore.sizing.grid import Grid
from swcore.sizing.kenward_roger import kenward_roger
from swcore.sizing.power import power_grid
from swcore.sizing.variance import PlannedFit, planned_analysis
from tests.planning.scenarios import FOUR_LEVELS, WEDGE, dense_variance, of_structure, scenario

LAGS = np.abs(np.arange(5)[:, None] - np.arange(5))
# Cluster-level and person-level covariances at ICC 0.1, CAC 0.7, IAC 0.4 and a total SD of 1.
COVARIANCES = {
    "NE": (0.07 + 0.03 * np.eye(5), 0.9 * np.eye(5)),
    "BLOCK": (0.07 + 0.03 * np.eye(5), 0.36 + 0.54 * np.eye(5)),
    "PD": (0.1 * 0.7**LAGS, 0.9 * 0.7**LAGS),
    "BLENDED-DECAY": (0.1 * 0.7**LAGS, 0.9 * 0.4**LAGS),
}
# Each outcome's keys, and the slope of its mean over its SD at treatment x.
OUTCOMES = {
    "continuous": ({"effect": 0.3, "total_sd": 1}, lambda x: 1 + 0 * x),
    "binary": (
        {"outcome": "binary", "p_control": 0.3, "p_treated": 0.4},
        lambda x: np.sqrt(np.where(x, 0.24, 0.21)),
    ),
    "count": (
        {"outcome": "count", "rate_control": 2, "rate_ratio": 1.2},
        lambda x: (2 * 1.2**x) ** 0.5,
    ),
}
GAPS = {
    "kind": "custom",
    "sequences": None,
    "pattern": ["0,1,,1,1", "0,,0,1,", ",0,0,0,1", "0,0,,,0"],
}


def stays(leaving):
    """The periods of everyone in a cohort of 16, of whom half are replaced at each step."""
    if leaving == "churn":
        return [range(5)] * 8 + [[period] for period in range(5)] * 8
    if leaving == "oldest":
        return [range(max(first, 0), min(first + 2, 5)) for first in range(-1, 5)] * 8
    people, present = [], {0: 16}
    for period in range(1, 6):
        for first, count in present.items():
            people += [range(first, period)] * (count if period == 5 else count // 2)
        present = {first: count // 2 for first, count in present.items()} | {period: 8}
    return people


def dense_cluster(name, treatment, people, slope=lambda x: 1 + 0 * x, general=False):
    visits = [(i, j) for i, stay in enumerate(people) for j in stay if not np.isnan(treatment[j])]
    who, when = np.array(visits).T
    pair = COVARIANCES[name] if isinstance(name, str) else name
    cluster, person = (matrix[np.ix_(when, when)] for matrix in pair)
    x = treatment[when]
    effect = (np.nancumsum(treatment)[when, None] == np.arange(1, 5)) if general else x
    design = np.column_stack([effect, np.eye(5)[when]]) * slope(x)[:, None]
    return design, cluster + person * (who[:, None] == who)


def cohort(leaving):
    keys = {"churn": 0.5} if leaving == "churn" else {"attrition": 0.5, "leavers": leaving}
    return {"sampling": "open_cohort", "size": 16} | keys


def treatments(study):
    schedule = build_schedule(study.design)
    return schedule.pattern[schedule.sequence]


@pytest.mark.parametrize("leaving", ["churn", "random", "oldest"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_power_on_individuals_is_generalised_least_squares_on_people(name, leaving):
    for layout, (truth, slope) in product([{}, GAPS], OUTCOMES.values()):
        study = of_structure(name, cohort(leaving) | layout, **truth)
        dense = [dense_cluster(name, row, stays(leaving), slope) for row in treatments(study)]
        found = power_grid(study, individuals=True)["variance"]
        assert found == pytest.approx(dense_variance(dense), rel=1e-9)


def test_power_on_individuals_with_a_changing_effect():
    truth = {"effect_shape": "general", "effect_values": [0.1, 0.2, 0.3], "total_sd": 1}
    study = of_structure("BLOCK", cohort("random"), **truth)
    dense = [
        dense_cluster("BLOCK", row, stays("random"), general=True) for row in treatments(study)
    ]
    bread = np.linalg.inv(sum(x.T @ np.linalg.solve(v, x) for x, v in dense))
    assert swcore.power(study).values["variance_individual"] == pytest.approx(bread[:4, :4].mean())


def first_draws(study, monkeypatch, **options):
    """Three draws of sizes, each with the variance that its z power implies."""
    drawn = []
    monkeypatch.setattr(
        over_sizes, "draw_sizes", lambda *given: drawn.append(draw_sizes(*given)) or drawn[-1]
    )
    powers = over_sizes.powers_over_sizes(study, **options)
    return zip(drawn[0][:3].astype(int), powers[:3], strict=True)


def z_power(study, variance):
    shift = float(power_grid(study)["effect"]) / np.sqrt(variance)
    return stats.norm.cdf(np.array([shift, -shift]) + stats.norm.ppf(0.025)).sum()


@pytest.mark.parametrize("sizes", ["gamma", "negative_binomial"])
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_each_draw_of_sizes_has_its_own_power(outcome, sizes, monkeypatch):
    truth, slope = OUTCOMES[outcome]
    design = GAPS | {"size": 8, "size_cv": 0.6, "size_distribution": sizes}
    study = of_structure("NE", design, {"test": "z"}, **truth)
    for drawn, power in first_draws(study, monkeypatch):
        dense = [
            dense_cluster("NE", row, np.repeat(np.arange(5), cells)[:, None], slope)
            for row, cells in zip(treatments(study), drawn, strict=True)
        ]
        assert power == pytest.approx(z_power(study, dense_variance(dense)))


@pytest.mark.parametrize("individuals", [False, True])
def test_each_draw_of_an_open_cohort_is_that_trial_with_typed_sizes(individuals, monkeypatch):
    design = cohort("random") | {"size_cv": 0.8}
    study = of_structure("PD", design, {"test": "z"}, effect=0.3)
    for drawn, power in first_draws(study, monkeypatch, individuals=individuals):
        typed = {"size": None, "size_cv": 0, "sizes": [",".join(map(str, row)) for row in drawn]}
        trial = of_structure("PD", design | typed, {"test": "z"}, effect=0.3)
        assert power == pytest.approx(power_grid(trial, individuals=individuals)["power"])


@pytest.mark.parametrize(
    ("name", "design", "truth", "plan"),
    [
        ("NE", {}, {}, {}),
        ("NE", {"size_distribution": "negative_binomial"}, {}, {}),
        ("CTD", {}, {}, {}),
        ("NE", {}, {"outcome": "binary", "p_control": 0.3}, {}),
        ("NE", {}, {"outcome": "binary", "p_control": 0.3}, {"approximation": "pooled"}),
    ],
)
def test_each_draw_keeps_the_bias_of_a_wrong_effect_model(name, design, truth, plan, monkeypatch):
    design = design | {"size": 12, "size_cv": 0.8}
    truth = truth | {"effect": 0.1, "effect_shape": "linear", "effect_slope": 0.2}
    plan = plan | {"test": "z", "effect": "constant"}
    study = of_structure(name, design, plan, **truth)
    for drawn, power in first_draws(study, monkeypatch):
        rows = [",".join(map(str, row)) for row in drawn]
        typed = {"size": None, "size_cv": 0, "size_distribution": "gamma", "sizes": rows}
        found = power_grid(of_structure(name, design | typed, plan, **truth))
        assert found["expected_estimate"] < 0.7 * found["effect"]
        assert power == pytest.approx(found["power"])


@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_each_draw_of_four_level_sizes_has_its_own_power(level, monkeypatch):
    truth, slope = OUTCOMES["binary"]
    design = FOUR_LEVELS | {"size_cv": 0.7, "randomised_level": level}
    study = of_structure("FOUR-LEVEL", design, {"test": "z"}, **truth)
    for drawn, power in first_draws(study, monkeypatch):
        dense = []
        for row, cells in zip(treatments(study), drawn, strict=True):
            x, provider = (
                np.repeat(row, cells),
                np.repeat(np.arange(len(row)) * 6 // len(row), cells),
            )
            same = [provider[:, None] // k == provider // k for k in (1, 3)]
            covariance = 0.85 * np.eye(len(x)) + 0.07 * same[0] + 0.05 * same[1] + 0.03
            dense.append((np.column_stack([x, 1 + 0 * x]) * slope(x)[:, None], covariance))
        assert power == pytest.approx(z_power(study, dense_variance(dense)))


def test_power_over_sizes_is_repeatable_and_within_a_point_of_its_limit():
    design = {"kind": "parallel", "clusters": 4, "size": 30, "size_cv": 2}
    study = scenario(design, {"test": "z"}, icc=0.02, effect=0.8, total_sd=1)
    sizes = np.maximum(np.rint(np.random.default_rng(5).gamma(0.25, 120, (400_000, 2, 2))), 1)
    shift = 0.8 / np.sqrt((1 / (1 / (0.02 + 0.98 / sizes)).sum(2)).sum(1))
    limit = (stats.norm.cdf(shift - 1.959964) + stats.norm.cdf(-shift - 1.959964)).mean()
    found = swcore.power(study).values["power_over_sizes"]
    assert found == pytest.approx(limit, abs=0.01)
    assert found == swcore.power(study).values["power_over_sizes"]


@pytest.mark.parametrize("name", ["NE", "BLOCK", "PD"])
def test_kenward_rogers_df_and_inflation_at_the_truth(name):
    people = np.repeat(np.arange(5), 4)[:, None] if name == "NE" else [range(5)] * 4
    study = of_structure(name, WEDGE | GAPS | {"size": 4}, effect=0.3, total_sd=1)
    clusters = [dense_cluster(name, row, people) for row in treatments(study)]
    x, precision = (
        np.vstack([c[0] for c in clusters]),
        np.linalg.inv(block_diag(*(c[1] for c in clusters))),
    )
    none, eye, ones, decay = np.zeros((5, 5)), np.eye(5), np.ones((5, 5)), 0.7**LAGS
    terms = [(none, eye), (ones, none), (eye, none)] + [(none, ones)] * (name == "BLOCK")
    if name == "PD":
        terms = [(none, decay), (decay, none), (0.1 * LAGS * decay, 0.9 * LAGS * decay)]
    slopes = [
        block_diag(*(dense_cluster(term, row, people)[1] for row in treatments(study)))
        for term in terms
    ]
    bread = np.linalg.inv(x.T @ precision @ x)
    projection = precision - precision @ x @ bread @ x.T @ precision
    rates = [projection @ slope for slope in slopes]
    spread = np.linalg.inv([[np.sum(a * b.T) / 2 for a in rates] for b in rates])
    weights = precision @ x @ bread[0]
    pushed = np.array(slopes) @ weights
    gradient = pushed @ weights
    df = 2 * bread[0, 0] ** 2 / (gradient @ spread @ gradient)
    inflation = 1 + np.sum(spread * (pushed @ projection @ pushed.T)) / bread[0, 0]
    plan = PlannedFit(Grid(study, build_schedule(study.design), {}), planned_analysis(study))
    assert kenward_roger(plan) == pytest.approx((df, inflation), rel=1e-6)


def test_the_pooled_approximation_takes_the_variance_at_the_mean_risk():
    risks = {"outcome": "binary", "p_control": 0.1, "p_treated": 0.2}
    pooled = scenario(WEDGE, {"approximation": "pooled"}, icc=0.05, **risks)
    linear = scenario(WEDGE, icc=0.05, effect=0.1, residual_sd=np.sqrt(0.15 * 0.85))
    for name in ("effect", "variance", "power"):
        assert power_grid(pooled)[name] == pytest.approx(power_grid(linear)[name])
    values = swcore.power(pooled).values
    at = scenario(
        WEDGE,
        {"approximation": "pooled"},
        icc=0.05,
        **risks | {"p_treated": 0.1 + values["detectable_effect"]},
    )
    assert power_grid(at)["power"] == pytest.approx(0.8)
