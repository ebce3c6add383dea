"""The planned variance against dense calculations on individuals, and the tests' conventions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import swcore
from swcore.design.schedule import build_schedule
from swcore.sizing.grid import Grid
from swcore.sizing.power import power_grid, two_sided_power
from swcore.sizing.variance import PlannedFit, planned_analysis
from tests.planning.scenarios import (
    FOUR_LEVELS,
    WEDGE,
    columns,
    dense_variance,
    of_structure,
    scenario,
    wedge,
)

# Inverse link, and the derivative of the mean.
LINKS = {
    "identity": (lambda eta: eta, np.ones_like),
    "log": (np.exp, lambda mean: mean),
    "logit": (special.expit, lambda mean: mean * (1 - mean)),
}
OUTCOMES = [
    ("binary", "logit", {"p_control": 0.3}, special.logit(0.3), 0.4),
    ("binary", "log", {"p_control": 0.3}, np.log(0.3), 0.25),
    ("binary", "identity", {"p_control": 0.3}, 0.3, 0.1),
    ("count", "log", {"rate_control": 2}, np.log(2), -0.3),
    ("count", "identity", {"rate_control": 2}, 2, 0.5),
]


def marginal(design, predictor, correlation, outcome, link):
    """D and V of Liang and Zeger (1986)."""
    mean = LINKS[link][0](predictor)
    spread = np.sqrt(mean * (1 - mean) if outcome == "binary" else mean)
    return LINKS[link][1](mean)[:, None] * design, correlation * np.outer(spread, spread)


@pytest.mark.parametrize(("outcome", "link", "baseline", "level", "effect"), OUTCOMES)
@pytest.mark.parametrize("structure", ["DTD", "BLOCK"])
def test_marginal_variance(structure, outcome, link, baseline, level, effect):
    clusters = []
    for index, treatment in enumerate(wedge(4, 2)):
        # The first treated period is a transition, and is left out.
        treatment = np.append(0, treatment) * (np.arange(6) != index // 2 + 1)
        period = np.repeat(np.delete(np.arange(6), index // 2 + 1), 3)
        lags, person = np.abs(period[:, None] - period), np.tile(np.arange(3), 5)
        correlation = 0.1 * 0.7 ** (lags if structure == "DTD" else lags > 0)
        if structure == "BLOCK":
            correlation += 0.4 * 0.9 * (person[:, None] == person)
        np.fill_diagonal(correlation, 1)
        predictor = level + effect * treatment[period] + 0.02 * period
        clusters.append(marginal(columns(treatment, period), predictor, correlation, outcome, link))
    truth = {"outcome": outcome, "link": link, "effect": effect, "trend": 0.02} | baseline
    study = of_structure(structure, {"size": 3, "transition_periods": 1}, **truth)
    assert power_grid(study)["variance"] == pytest.approx(dense_variance(clusters), rel=1e-9)


@pytest.mark.parametrize(("outcome", "link", "baseline", "level", "effect"), OUTCOMES)
@pytest.mark.parametrize("randomised", [1, 2, 3, 4])
def test_four_level_variance(randomised, outcome, link, baseline, level, effect):
    division, provider, person = np.indices((4, 4, 4)).reshape(3, -1)
    same = division[:, None] == division
    correlation = np.where(same, np.where(provider[:, None] == provider, 0.15, 0.08), 0.03)
    np.fill_diagonal(correlation, 1)
    clusters = []
    for cluster in range(4):
        treated = [person, provider, division, np.full(64, cluster)][randomised - 1] > 0
        design = np.column_stack([treated, np.ones(64)])
        clusters.append(marginal(design, level + effect * treated, correlation, outcome, link))
    layout = dict.fromkeys(("clusters", "divisions", "providers", "size"), 4)
    layout |= {"randomised_level": randomised, "control_share": 0.25}
    study = of_structure(
        "FOUR-LEVEL", layout, outcome=outcome, link=link, effect=effect, **baseline
    )
    assert power_grid(study)["variance"] == pytest.approx(dense_variance(clusters), rel=1e-9)


def test_optimal_share_has_the_least_variance():
    study = of_structure("FOUR-LEVEL", outcome="binary", p_control=0.05, p_treated=0.3)
    shares = np.linspace(0.05, 0.95, 901)
    best = shares[power_grid(study, {"control_share": shares})["variance"].argmin()]
    assert swcore.power(study).values["optimal_control_share"] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("effect", [{"p_treated": 0.032}, {"risk_ratio": 0.64}])
def test_hussey_hughes(effect):
    # Hussey and Hughes's closed form, with σ² = p(1 − p)/N and τ = 0.015.
    x, within, between = wedge(4, 6), 0.05 * 0.95 / 100, 0.015**2
    (i, t), u, w, v = x.shape, x.sum(), (x.sum(0) ** 2).sum(), (x.sum(1) ** 2).sum()
    below = (i * u - w) * within + (u**2 + i * t * u - t * w - i * v) * between
    variance = i * within * (within + t * between) / below
    study = scenario(
        {"clusters": 24, "sequences": 4, "size": 100},
        {"approximation": "hussey_hughes", "test": "z"},
        outcome="binary",
        p_control=0.05,
        icc=between / (between + 0.05 * 0.95),
        **effect,
    )
    found = swcore.power(study).values
    assert (found["variance"], found["effect"]) == pytest.approx((variance, -0.018))
    assert found["power"] == pytest.approx(stats.norm.cdf(0.018 / variance**0.5 - 1.96), abs=1e-4)
    assert found["detectable_effect"] == pytest.approx(-2.80158 * variance**0.5, rel=1e-4)


@pytest.mark.parametrize("test", ["z", "t", "shifted_t"])
def test_the_sign_of_the_effect_does_not_matter(test):
    study = of_structure("DTD-RI", power={"test": test})
    power = power_grid(study, {"effect": [[0.01, 0.3, 5, 1e6], [-0.01, -0.3, -5, -1e6]]})["power"]
    assert np.array_equal(power[0], power[1])
    assert (np.diff(power[0]) >= 0).all() and power[0, -1] == pytest.approx(1)


@pytest.mark.parametrize("plan", [{"test": "z"}, {"test": "t"}, {"test": "t", "df": "normal"}])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_no_effect_gives_alpha(plan, alpha):
    values = swcore.power(of_structure("NE", power=plan | {"alpha": alpha})).values
    assert values["power"] == pytest.approx(alpha, abs=1e-10)
    assert np.isnan(values["clusters_needed"])


@pytest.mark.parametrize("df", [1, 2, 6, 500])
def test_noncentral_t_against_its_definition(df):
    shifts, critical = np.array([0.5, 2.8, 9, 30]), stats.t.isf(0.025, df)
    spread = stats.chi(df, scale=df**-0.5).ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    tails = special.ndtr(shifts - critical * spread) + special.ndtr(-shifts - critical * spread)
    assert two_sided_power(shifts, np.array(df), 0.05, "t") == pytest.approx(
        tails.mean(0), abs=1e-5
    )


@pytest.mark.parametrize(
    ("rule", "df"),
    [  # 8 clusters, 40 measured cells of 48, 800 people and 7 fixed effects.
        ("clusters-2", 6),
        ("clusters-p", 1),
        ("cells-p", 33),
        ("cells-clusters-p", 26),
        ("between-within", 786),
    ],
)
def test_df_count_measured_cells_only(rule, df):
    values = swcore.power(of_structure("NE", {"transition_periods": 1}, {"df": rule})).values
    assert (values["df"], values["observations"]) == (df, 800)


def test_design_effect_of_a_parallel_trial():
    study = scenario({"kind": "parallel", "clusters": 10, "size": 30}, icc=0.05, total_sd=3)
    assert power_grid(study)["design_effect"] == pytest.approx(1 + 29 * 0.05)


@pytest.mark.parametrize(("cv", "size"), [(0.05, 50), (0.6, 50), (1, 500), (2, 500)])
def test_unequal_sizes_average_the_information(cv, size):
    # One cluster of n people holds n / (1 + (n − 1)ρ); integrate over the gamma's quantiles.
    sizes = stats.gamma(1 / cv**2, scale=size * cv**2)
    mean = integrate.quad(lambda u: (n := sizes.ppf(u)) / (0.9 + 0.1 * n), 0, 1, epsrel=1e-6)[0]
    design = {"kind": "parallel", "clusters": 40, "size": size, "size_cv": cv}
    found = power_grid(scenario(design, icc=0.1, total_sd=1))["variance"]
    assert found == pytest.approx(4 / 40 / mean, rel=1e-4)


def test_sizes_that_vary_by_period():
    # The mean information of 20,000 clusters a sequence, drawn as Thompson et al. draw them.
    rng, variance = np.random.default_rng(1), (0.4 * 10) ** 2 * 5
    sizes = 2 + rng.negative_binomial(64 / (variance - 8), 8 / variance, (20_000, 5))
    precision = np.linalg.inv(0.07 + np.eye(5) * (0.03 + 0.9 / sizes[..., None])).mean(0)
    expected = dense_variance(
        (columns(row, np.arange(5)), np.linalg.inv(precision)) for row in wedge(4, 2)
    )
    design = {"size": 10, "size_cv": 0.4, "size_distribution": "negative_binomial"}
    found = power_grid(of_structure("NE", design, total_sd=1))["variance"]
    assert found == pytest.approx(expected, rel=0.02)  # The sizes are matched by two moments only.


def test_information_content_is_the_loss_from_deleting_a_cell():
    truth = {"structure": "DTD-RI", "icc": 0.1, "cac": 0.7, "icc_treated": 0.2}
    study = scenario(WEDGE | {"transition_periods": 1}, **truth)
    schedule = build_schedule(study.design)
    fit = PlannedFit(Grid(study, schedule, {}), planned_analysis(study))
    content, whole = fit.information_content(), power_grid(study)["variance"]
    assert np.array_equal(np.isnan(content), np.isnan(schedule.pattern))
    for group, period in np.argwhere(~np.isnan(content)):
        sizes = schedule.sizes.astype(int)
        sizes[fit.groups[0][group], period] = 0
        design = {"clusters": 8, "sequences": 4, "transition_periods": 1, "sizes": sizes.tolist()}
        without = power_grid(scenario(design, **truth))["variance"]
        assert content[group, period] == pytest.approx(without / whole, rel=1e-9)


@pytest.mark.parametrize("estimand", ["average", 2])
def test_a_general_effect_is_planned_for_its_estimand(estimand):
    period, effects = np.arange(5), [0.1, 0.3, 0.4, 0.6]
    information = 0
    for row in wedge(4, 2):
        design = np.column_stack([np.eye(5)[row.cumsum().astype(int), 1:], np.eye(5)[period]])
        information += design.T @ np.linalg.solve(0.1 + 0.9 / 20 * np.eye(5), design)
    weights = np.full(4, 0.25) if estimand == "average" else np.eye(4)[1]
    truth = {"icc": 0.1, "total_sd": 1, "effect_shape": "general", "effect_values": effects}
    found = power_grid(scenario(top={"estimand": estimand}, **truth))
    assert found["effect"] == pytest.approx(weights @ effects)
    assert found["variance"] == pytest.approx(
        weights @ np.linalg.inv(information)[:4, :4] @ weights
    )


@pytest.mark.parametrize(
    ("design", "plan", "truth", "named"),
    [
        (WEDGE, {"approximation": "exact"}, {"icc": 0.1}, "a binary outcome"),
        (WEDGE, {"approximation": "hussey_hughes"}, {"icc": 0.1}, "power.approximation"),
        (
            FOUR_LEVELS | {"clusters": 2},
            {},
            {"structure": "FOUR-LEVEL", "correlations": [0] * 3},
            "power.df",
        ),
        (WEDGE | {"sequences": 1}, {}, {"icc": 0.1}, "confounded"),
    ],
)
def test_refusals_name_their_cause(design, plan, truth, named):
    with pytest.raises(swcore.InputError, match=named):
        swcore.power(scenario(design, plan, **truth))
