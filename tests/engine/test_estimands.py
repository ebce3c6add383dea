"""Estimands and true values, against their definitions written out cell by cell."""

from collections import Counter

import numpy as np
import pytest
from scipy import optimize, special, stats

from swcore.correlation.resolved import resolve
from swcore.design.estimand import estimand_of, estimand_titles
from swcore.errors import UndefinedError
from swcore.families import LINKS
from swcore.scenario.model import AnalysisSpec
from swcore.truth.targets import effect_varies, estimand_for, target_of

from .plans import BINARY, COHORT, LEVELS, LEVELS_TRUTH, PARALLEL, plan

EXPOSURE = np.array([[0, 1, 2, 3, 4], [0, 0, 1, 2, 3], [0, 0, 0, 1, 2], [0, 0, 0, 0, 1]])
SIZES = np.array([[3, 1, 9, 4, 2], [20, 7, 30, 11, 5], [6, 0, 1, 0, 8], [2, 40, 13, 25, 9]])
UNEVEN = {"sequences": 4, "clusters": 4, "size": None, "sizes": SIZES.tolist()}
BETWEEN_ARMS = [
    "person-average",
    "cluster-average",
    "period-person-average",
    "period-cluster-average",
]


def schedule(design=UNEVEN, truth=()):
    return resolve(plan(design, truth)).schedule


def counted(name):
    """Whom the estimand is for (Fang et al. 2025). The arms meet in periods 2 to 4."""
    cells, weights = [(i, j) for i in range(4) for j in (1, 2, 3) if SIZES[i, j]], np.zeros((4, 5))
    for i, j in cells:
        weights[i, j] = {
            "person-average": SIZES[i, j],
            "cluster-average": SIZES[i, j] / SIZES[i, 1:4].sum(),
            "period-person-average": SIZES[i, j] / SIZES[:, j].sum(),
            "period-cluster-average": 1 / np.count_nonzero(SIZES[:, j]),
        }[name]
    return weights / weights.sum()


def on_treated(name):
    """Each period's weight, shared among its treated cells."""
    everyone, weights = counted(name), np.zeros((4, 5))
    for j in (1, 2, 3):
        treated = everyone[:, j] * (EXPOSURE[:, j] > 0)
        weights[:, j] = everyone[:, j].sum() * treated / treated.sum()
    return weights


def target(scenario, link="identity", level="population"):
    return target_of(scenario, resolve(scenario).schedule, LINKS[link], level)


@pytest.mark.parametrize("name", BETWEEN_ARMS)
def test_the_weights_between_arms(name):
    assert estimand_of(name).population(schedule()) == pytest.approx(counted(name))
    assert estimand_of(name).weights(schedule()) == pytest.approx(on_treated(name))


@pytest.mark.parametrize("name", BETWEEN_ARMS)
def test_the_true_value_is_the_weighted_effect(name):
    curve, calendar = np.array([0, 1, 3, 8, 20]), np.array([0, 0.1, 0.5, -0.2, 9])
    truth = {"effect": 0, "effect_shape": "general", "effect_values": curve[1:].tolist()}
    scenario = plan(UNEVEN, truth | {"calendar_values": calendar.tolist()}, estimand=name)
    expected = (on_treated(name) * (curve[EXPOSURE] + calendar)).sum()
    assert target(scenario).value == pytest.approx(expected)


def test_the_average_cluster_counts_once_and_the_average_person_by_size():
    """Three clusters of 10 and one of 90 have standardised log sizes of −1/√3 and √3."""
    design = PARALLEL | {"clusters": 4, "size": None, "sizes": [[10], [10], [10], [90]]}
    scenarios = [plan(design, {"size_effect": 0.2}, estimand=name) for name in BETWEEN_ARMS[:2]]
    person, cluster = (target(scenario).value for scenario in scenarios)
    assert cluster == pytest.approx(0.4)
    assert person == pytest.approx(0.4 + 0.2 * (-30 / 3**0.5 + 90 * 3**0.5) / 120)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("average", [1, 2, 3, 4]),
        (1, [1]),
        (3, [3]),
        ("2-4", [2, 3, 4]),
        ("1-2", [1, 2]),
        ("2-2", [2]),
    ],
)
def test_each_time_on_treatment_counts_once(name, times):
    exposure, estimand = EXPOSURE * (SIZES > 0), estimand_of(name)
    cells = Counter(exposure.flat)
    weights = np.array([[(t in times) / cells[t] / len(times) for t in row] for row in exposure])
    assert estimand.weights(schedule()) == pytest.approx(weights)
    assert estimand.of(schedule(), np.arange(1, 5) ** 2) == pytest.approx(np.mean(np.square(times)))
    assert estimand.population(schedule()) == pytest.approx(SIZES / SIZES.sum(0) * weights.sum(0))


def test_the_words_name_the_times_and_periods_that_count():
    def words(name, design=UNEVEN):
        return estimand_of(name).words(schedule(design))

    assert "over 1 to 4 periods" in words("average") and "over" not in words("average", PARALLEL)
    assert "after 1 period " in words(1) and "after 2 periods" in words("2-2")
    assert "over 2 to 3 periods" in words("2-3")
    assert "both arms" in words("person-average")
    assert "both arms" not in words("person-average", PARALLEL)
    assert "average person" not in target(plan(UNEVEN)).words
    assert "average person" in target(plan(UNEVEN, {"size_effect": 0.1})).words
    by_cluster = plan(UNEVEN, {"size_effect": 0.1}, estimand="cluster-average")
    assert "average person" not in target(by_cluster).words
    assert str(target(plan())).endswith(" of 0.4")
    odds = target(plan({}, BINARY | {"effect": np.log(2)}), "logit")
    assert str(odds) == "population-average odds ratio of 2 (0.6931 on the log scale)"


ALL_AT_ONCE = {"kind": "custom", "sequences": None, "pattern": ["0,1", "0,1"]}


@pytest.mark.parametrize("name", ["0-2", "3-2", "persons"])
def test_an_estimand_that_no_design_has_is_refused(name):
    with pytest.raises(UndefinedError):
        estimand_of(name)


def test_the_estimands_on_offer():
    ranges = ["1-2", "1-3", "2-4", "3-4"]
    assert list(estimand_titles(schedule())) == ["average", *BETWEEN_ARMS, 1, 2, 3, 4, *ranges]
    for other in (schedule(LEVELS, LEVELS_TRUTH), schedule(ALL_AT_ONCE)):
        assert list(estimand_titles(other)) == ["average", 1]
        with pytest.raises(UndefinedError):
            estimand_of("person-average").weights(other)


@pytest.mark.parametrize("name", [5, "2-5"])
def test_an_estimand_that_the_design_lacks_is_refused(name):
    with pytest.raises(UndefinedError):
        estimand_of(name).weights(schedule())


@pytest.mark.parametrize(
    ("truth", "asked", "effect", "own", "expected"),
    [
        ({}, "average", "constant", "", "average"),
        ({}, "average", "wash-in", "", "2-3"),
        ({}, "average", "calendar", "", "average"),
        ({}, "average", "constant", "person-average", "person-average"),
        ({"calendar_slope": 0.1}, "average", "constant", "", "period-cluster-average"),
        ({"calendar_slope": 0.1}, 2, "wash-in", "person-average", 2),
    ],
)
def test_what_an_analysis_is_scored_against(truth, asked, effect, own, expected):
    scenario, spec = plan({}, truth, estimand=asked), AnalysisSpec(effect=effect)
    assert estimand_for(scenario, resolve(scenario).schedule, spec, own).name == expected


def test_an_effect_varies_with_exposure_the_calendar_or_size():
    assert not effect_varies(plan().truth)
    rising = {"effect_shape": "linear", "effect_slope": 0.1}
    for truth in (rising, {"calendar_slope": 0.1}, {"size_effect": 0.1}):
        assert effect_varies(plan(UNEVEN, truth).truth)


def test_effects_that_cancel_are_a_null_and_a_tiny_effect_is_not():
    truth = {"effect": 0, "effect_shape": "general", "effect_values": [0.1, 0.2, -0.3]}
    assert target(plan({}, truth)).value == 0
    assert target(plan({}, {"effect": 1e-14})).value == 1e-14


TREND = np.array([0, 0.3, -0.2, 0.6, 1])
SCALES = {"identity": lambda risk: risk, "log": np.log, "logit": special.logit}
NODES = np.linspace(-9, 9, 721)
DENSITY = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


def risk(centre, sd=0.0, power=1):
    """Of a logit-normal model, by the trapezium rule."""
    return special.expit(np.add.outer(centre, sd * NODES)) ** power @ DENSITY


@pytest.mark.parametrize("name", BETWEEN_ARMS)
@pytest.mark.parametrize(
    ("link", "sd"), [("logit", 0), ("log", 0), ("identity", 0.8), ("logit", 0.8)]
)
def test_a_ratio_between_arms_contrasts_their_overall_means(name, link, sd):
    truth = BINARY | {"icc": 0.01, "trend_values": TREND.tolist()}
    truth |= {"effect_shape": "linear", "effect_slope": 0.3, "calendar_slope": -0.1}
    scenario = plan(UNEVEN, truth | ({"icc": None, "cluster_sd": sd} if sd else {}), estimand=name)
    control = special.logit(0.3) + TREND
    treated = control + 0.4 + 0.3 * (EXPOSURE - 1) - 0.1 * (np.arange(5) - 1)
    means = [(on_treated(name) * risk(arm, sd)).sum() for arm in (control, treated)]
    assert target(scenario, link).value == pytest.approx(np.diff(SCALES[link](means))[0])


@pytest.mark.parametrize("name", BETWEEN_ARMS)
def test_risks_that_depend_on_size_are_averaged_over_those_who_count(name):
    truth = BINARY | {"icc": None, "cluster_sd": 0.5, "size_effect": 0.3, "size_baseline": -0.2}
    scores = stats.zscore(np.log(SIZES.sum(1) / (SIZES > 0).sum(1)))
    control = special.logit(0.3) - 0.2 * scores
    means = [
        counted(name).sum(1) @ risk(arm, 0.5) for arm in (control, control + 0.4 + 0.3 * scores)
    ]
    found = target(plan(UNEVEN, truth, estimand=name), "log").value
    assert found == pytest.approx(np.log(means[1] / means[0]))


def test_an_effect_on_another_scale_is_averaged_where_the_arms_meet():
    truth = BINARY | {"icc": 0.01, "trend_values": TREND.tolist()}
    control = special.logit(0.3) + TREND
    found = target(plan(UNEVEN, truth | {"effect_shape": "linear", "effect_slope": 0.1}))
    curve = [
        (risk(control + effect) - risk(control))[1:4].mean() for effect in (0.4, 0.5, 0.6, 0.7)
    ]
    assert found.curve == pytest.approx(curve) and found.value == pytest.approx(np.mean(curve))
    found = target(plan(UNEVEN, truth | {"calendar_slope": 0.1}), "log")
    treated = risk(control + 0.3 + 0.1 * np.arange(5))
    assert found.value == pytest.approx(np.log(treated[1:4].sum() / risk(control)[1:4].sum()))
    found = target(plan(UNEVEN, truth | {"calendar_slope": 0.1}, estimand=1), "log")
    assert found.value == pytest.approx(np.log(treated / risk(control))[[1, 2, 4]].mean())


def test_each_batch_has_its_own_risks():
    design, truth = {"sequences": 2, "clusters": 4, "batches": 2}, {"icc": 0.01, "batch_trend": 0.2}
    control = special.logit(0.3) + np.array([0, 0.2 * 3])
    for name, centres in [
        ("person-average", control),
        (2, special.logit(0.3) + np.array([0, 0.8])),
    ]:
        found = target(plan(design, BINARY | truth, estimand=name)).value
        assert found == pytest.approx((risk(centres + 0.4) - risk(centres)).mean())


MIXED = BINARY | {"icc": None, "cluster_sd": 0.6}
AGES = {"covariate": {"start": [20, 60], "coefficient": 0.02}}
AGE_SHIFTS = 0.02 * np.linspace(20, 60, 2001)


@pytest.mark.parametrize(
    ("design", "truth", "variances"),
    [
        ({}, {"cluster_sd": 5}, (25, 25)),
        ({}, {"structure": "NE", "cluster_period_sd": 0.8}, (1, 1)),
        ({}, {"structure": "EXCH-RI", "treatment_sd": 0.8}, (0.36, 1)),
        ({}, {"structure": "EXCH-RI", "treatment_sd": 0.8, "effect": 0}, (0.36, 1)),
        (COHORT, {"structure": "COHORT", "person_sd": 2}, (4.36, 4.36)),
    ],
)
def test_the_population_averages_over_every_random_effect(design, truth, variances):
    scenario = plan(design, MIXED | truth)
    shifts, sds = np.array([0, scenario.truth.effect]), np.sqrt(variances)
    control, treated = map(risk, special.logit(0.3) + shifts, sds)
    assert target(scenario).value == pytest.approx(treated - control)
    counts = plan(
        design, MIXED | truth | {"outcome": "count", "p_control": None, "rate_control": 2}
    )
    control, treated = stats.lognorm.mean(sds, scale=2 * np.exp(shifts))
    assert target(counts).value == pytest.approx(treated - control)


def test_the_population_averages_over_ages():
    """The true value takes a hundred ages, which leaves an error of about one in 10⁵."""
    centres = special.logit(0.3) + AGE_SHIFTS
    expected = np.trapezoid(risk(centres + 0.4, 0.6) - risk(centres, 0.6)) / 2000
    assert target(plan({}, MIXED | AGES)).value == pytest.approx(expected, rel=1e-4)
    counts = plan({}, MIXED | AGES | {"outcome": "count", "p_control": None, "rate_control": 2})
    expected = 2 * np.exp(0.18) * np.expm1(0.4) * (np.exp(1.2) - np.exp(0.4)) / 0.8
    assert target(counts).value == pytest.approx(expected, rel=1e-4)


def centre_of(mean, sd):
    return optimize.brentq(lambda centre: risk(centre, sd) - mean, -40, 40)


def matched_sd(mean, variance):
    """Of the logit-normal model whose risks have this mean and variance."""
    return optimize.brentq(lambda sd: risk(centre_of(mean, sd), sd, 2) - mean**2 - variance, 0, 8)


def matched_effect(control, treated, variance, treated_variance=None):
    sds = [matched_sd(control, each) for each in (variance, treated_variance or variance)]
    return centre_of(treated, sds[1]) - centre_of(control, sds[0])


# Of the other 39 people in a cluster, 9 share a person's period.
SAME_PERIOD = 9 / 39
NESTED, PEOPLE = {"structure": "NE", "cac": 0.5}, {"structure": "COHORT", "iac": 0.2}
VARYING = {"structure": "EXCH-RI", "icc_treated": 0.2}


@pytest.mark.parametrize(
    ("design", "truth", "level", "shares"),
    [
        ({}, {}, "cluster", [0.1]),
        ({}, {"icc": 0.6}, "cluster", [0.6]),
        ({}, NESTED, "cell", [0.1]),
        ({}, NESTED, "cluster", [0.05 + 0.05 * SAME_PERIOD]),
        (COHORT, PEOPLE, "cluster", [0.1]),
        (COHORT, PEOPLE, "cluster+person", [0.1 + 0.9 * 0.2]),
        ({}, VARYING, "cluster", [0.1]),
        ({}, VARYING, "cluster+effect", [0.1, 0.2]),
    ],
)
def test_a_mixed_model_of_a_marginal_truth_matches_what_it_holds_fixed(
    design, truth, level, shares
):
    scenario = plan(design, BINARY | {"effect": None, "p_treated": 0.35} | truth)
    expected = matched_effect(0.3, 0.35, *(0.3 * 0.7 * share for share in shares))
    assert target(scenario, "logit", level).value == pytest.approx(expected)


def test_without_clustering_the_two_odds_ratios_are_one():
    assert target(plan({}, BINARY | {"icc": 0}), "logit", "cluster").value == pytest.approx(0.4)


def test_a_log_normal_model_of_a_marginal_rate():
    """A log-normal's mean is its median times √(1 + CV²), and a count's variance is its mean."""
    scenario = plan({}, VARYING | {"outcome": "count", "rate_control": 3})
    assert target(scenario, "log", "cluster").value == pytest.approx(0.4)
    expected = 0.4 - np.log((1 + 0.2 / 3) / (1 + 0.1 / 3)) / 2
    assert target(scenario, "log", "cluster+effect").value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("design", "truth", "level", "held", "total"),
    [
        ({}, {"structure": "NE", "cluster_period_sd": 2}, "cluster", 0.36 + 4 * SAME_PERIOD, 4.36),
        ({}, {"structure": "NE", "cluster_period_sd": 2}, "cell", 4.36, 4.36),
        ({}, {"structure": "NE", "cluster_period_sd": 2}, "cell+person", 4.36, 4.36),
        (COHORT, {"structure": "COHORT", "person_sd": 3}, "cluster", 0.36, 9.36),
        (COHORT, {"structure": "COHORT", "person_sd": 3}, "cluster+person", 9.36, 9.36),
        (COHORT, {"structure": "COHORT", "person_sd": 3} | AGES, "cluster", 0.36, 9.36),
    ],
)
def test_a_logistic_model_averages_over_the_effects_it_leaves_out(
    design, truth, level, held, total
):
    """The true value takes 2,000 quantiles, whose variance is short by about one in 10³."""
    centre = special.logit(0.3) + AGE_SHIFTS.mean() * ("covariate" in truth)
    risks = risk(centre + held**0.5 * NODES, (total - held) ** 0.5)
    control, treated = risk(centre + np.array([0, 0.4]), total**0.5)
    expected = matched_effect(control, treated, (risks - control) ** 2 @ DENSITY)
    found = target(plan(design, MIXED | truth), "logit", level).value
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_logistic_model_of_risks_that_are_normal_or_log_normal():
    clusters = stats.truncnorm(-0.3 / 0.2, 0.6 / 0.2, scale=0.2)
    control = 0.3 + clusters.mean()
    scenario = plan({}, MIXED | {"link": "identity", "cluster_sd": 0.2, "effect": 0.1})
    assert target(scenario, "log").value == pytest.approx(np.log1p(0.1 / control))
    expected = matched_effect(control, control + 0.1, clusters.var())
    assert target(scenario, "logit", "cluster").value == pytest.approx(expected, rel=1e-3)


def test_a_log_model_of_logistic_risks_that_vary_more_under_treatment():
    scenario = plan({}, MIXED | {"structure": "EXCH-RI", "treatment_sd": 0.8})
    centre = special.logit(0.3)
    spreads = [risk(centre, sd, 2) / risk(centre, sd) ** 2 for sd in (0.6, 1)]
    expected = (
        np.log(risk(centre + 0.4, 1) / risk(centre, 0.6)) - np.log(spreads[1] / spreads[0]) / 2
    )
    assert target(scenario, "log", "cluster+effect").value == pytest.approx(expected)


def test_a_varying_effect_is_averaged_over_in_the_treated_arm_only():
    truth = MIXED | {"structure": "EXCH-RI", "treatment_sd": 0.8}
    expected = risk(special.logit(0.3) + 0.4, 1) - risk(special.logit(0.3), 0.6)
    assert target(plan({}, truth, estimand="person-average")).value == pytest.approx(expected)


def test_a_typed_rate_ratio_holds_whichever_random_effects_a_model_leaves_out():
    truth = {"outcome": "count", "rate_control": 2, "icc": None, "structure": "NE"}
    scenario = plan({}, truth | {"cluster_sd": 0.6, "cluster_period_sd": 1})
    assert target(scenario, "log", "cluster").value == 0.4


def test_spreads_are_matched_in_the_first_period():
    """With one period that holds both arms, and a risk that has moved by then."""
    design, trend = PARALLEL | {"baseline_periods": 1}, {"trend": [1.0]}
    first, second = special.logit(0.3) + np.array([0, 1])

    sd = matched_sd(0.3, 0.1 * 0.3 * 0.7)
    expected = centre_of(risk(second + 0.4), sd) - centre_of(risk(second), sd)
    assert target(plan(design, BINARY | trend), "logit", "cluster").value == pytest.approx(expected)

    truth = MIXED | trend | {"structure": "NE-RI", "cluster_period_sd": 0.8, "treatment_sd": 1}
    spreads = [risk(first, sd, 2) / risk(first, sd) ** 2 for sd in (1, 2**0.5)]
    expected = np.log(
        risk(second + 0.4, 2**0.5) / risk(second, 1) / (spreads[1] / spreads[0]) ** 0.5
    )
    assert target(plan(design, truth), "log", "cell+effect").value == pytest.approx(expected)

    truth = MIXED | {"structure": "COHORT", "cluster_sd": 2, "person_sd": 3, "p_control": 0.02}
    truth |= {"trend": [3.0], "covariate": {"start": [20, 60], "coefficient": -0.05}}
    first = special.logit(0.02) - 0.05 * 40
    risks = risk(first + 2 * NODES, 3)
    sd = matched_sd(risks @ DENSITY, risks**2 @ DENSITY - (risks @ DENSITY) ** 2)
    control, treated = (centre_of(risk(first + 3 + shift, 13**0.5), sd) for shift in (0, 0.4))
    found = target(plan(design | COHORT, truth), "logit", "cluster").value
    assert found == pytest.approx(treated - control, rel=3e-3)


def test_a_marginal_truth_typed_from_a_very_wide_mixed_model_gives_its_effect_back():
    nodes = np.linspace(-9, 9, 7201)
    density = stats.norm.pdf(nodes) / stats.norm.pdf(nodes).sum()
    control, treated = (special.expit(centre + 12 * nodes) for centre in (-4, -3.8))
    mean = control @ density
    truth = {"p_control": mean, "p_treated": treated @ density, "effect": None}
    truth["icc"] = (control - mean) ** 2 @ density / (mean * (1 - mean))
    assert target(plan(PARALLEL, BINARY | truth), "logit", "cluster").value == pytest.approx(0.2)


def test_risks_that_do_not_vary_between_clusters_are_as_typed():
    scenario = plan({}, MIXED | {"link": "identity", "cluster_sd": 0, "effect": 0.1})
    expected = special.logit(0.4) - special.logit(0.3)
    assert target(scenario, "logit", "cluster").value == pytest.approx(expected)
