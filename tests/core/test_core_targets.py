"""Each working model is scored against the effect on its own scale."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import swcore
from swcore.study.prepare import prepare
from swcore.truth.means import secular_trend

from .core_helpers import measure, scenario

BINARY = {"outcome": "binary", "p_control": 0.2}
MODELS = [
    {"model": "EXCH"},
    {"model": "GEE-independence"},
    {"model": "GEE-exchangeable", "link": "log"},
    {"model": "OLS"},
]


def targets(truth, analysis=({},), **top):
    study = prepare(swcore.load_scenario(scenario({}, truth, analysis, **top)))
    return [model.target.value for model in study.models]


def moment(centre, sd, power=1):
    def height(z):
        return special.expit(centre + sd * z) ** power * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(height, -9, 9, points=[-centre / sd], limit=200)[0]


def marginal_effects(control, treated):
    odds = special.logit(treated) - special.logit(control)
    return [odds, np.log(treated / control), treated - control]


@pytest.mark.parametrize("sd", [0.5, 1.9, 3, 20])
def test_conditional_truth(sd):
    risks = [moment(special.logit(0.2) + effect, sd) for effect in (0, 0.7)]
    found = targets(BINARY | {"icc": None, "cluster_sd": sd, "effect": 0.7}, MODELS)
    assert found == pytest.approx([0.7, *marginal_effects(*risks)], rel=1e-6)


@pytest.mark.parametrize(("sd", "centre"), [(0.8, -1.5), (15, -5)])
def test_marginal_truth(sd, centre):
    """Typed with the risk and ICC of a logit-normal model, a mixed model aims at that model."""
    risk = moment(centre, sd)
    icc = (moment(centre, sd, 2) - risk**2) / (risk * (1 - risk))
    effect = optimize.brentq(lambda shift: moment(centre + shift, sd) - (risk + 0.01), 0, 5)
    found = targets(BINARY | {"icc": icc, "p_control": risk, "p_treated": risk + 0.01}, MODELS)
    assert found == pytest.approx([effect, *marginal_effects(risk, risk + 0.01)], rel=1e-6)


def test_a_varying_effect_raises_the_marginal_rate_ratio():
    """The mean of a log-normal: half the added variance."""
    truth = {"outcome": "count", "rate_control": 2, "icc": None, "structure": "EXCH-RI"}
    truth |= {"cluster_sd": 0.5, "treatment_sd": 0.4}
    assert targets(truth, MODELS[:2]) == pytest.approx([0, 0.4**2 / 2])


def test_a_null_effect_is_null_on_every_scale():
    assert targets(BINARY | {"trend": 0.1}, MODELS) == [0, 0, 0, 0]


@pytest.mark.parametrize(
    "typed",
    [{"p_treated": 0.5}, {"odds_ratio": 4}, {"risk_ratio": 2.5}, {"risk_difference": 0.3}],
    ids=str,
)
def test_ways_to_type_one_effect(typed):
    assert targets(BINARY | typed | {"link": "logit"}, MODELS[1:]) == pytest.approx(
        [np.log(4), np.log(2.5), 0.3]
    )


@pytest.mark.parametrize(
    ("truth", "curve"),
    [
        ({"effect_shape": "delayed", "effect": 2, "effect_fractions": [0, 0.5]}, [0, 1, 2, 2]),
        ({"effect_shape": "linear", "effect": 2, "effect_slope": 1}, [2, 3, 4, 5]),
        ({"effect_shape": "general", "effect_values": [1, 5]}, [1, 5, 5, 5]),
        ({"effect_shape": "saturating", "effect": 16, "effect_half_time": 1}, [8, 12, 14, 15]),
    ],
)
def test_effect_curves(truth, curve):
    assert targets(truth) == pytest.approx([np.mean(curve)])
    assert targets(truth, estimand=2) == pytest.approx([curve[1]])
    quiet = truth | {"residual_sd": 1e-4, "trend": [1, -0.5]}
    result = swcore.simulate(scenario({}, quiet, [{"effect": "general"}], estimand=2))
    np.testing.assert_allclose(result.estimates().estimate, curve[1], atol=1e-3)


def test_secular_trend():
    truth = {"trend": [1, 10], "season_amplitude": 0.5, "trend_values": [0, 0, 0, 0, 1000]}
    found = secular_trend(swcore.load_scenario(scenario({}, truth)).truth, np.arange(1.0, 6))
    np.testing.assert_allclose(found, [0, 11.5, 42, 92.5, 1164], atol=1e-12)


def test_each_method_is_centred_on_its_own_target():
    """The two log odds ratios differ by about 0.16, far more than the error allowed."""
    design = {"kind": "crossover", "sequences": None, "clusters": 200, "size": 30}
    truth = BINARY | {"icc": None, "cluster_sd": 1, "effect": 1}
    result = swcore.simulate(scenario(design, truth, MODELS, replicates=50))
    for model in MODELS:
        bias = measure(result, "bias", model=model["model"])
        assert abs(bias.value) < 4 * bias.mcse < 0.05


FOUR_LEVELS = {"kind": "four_level", "sequences": None, "divisions": 2, "providers": 10, "size": 5}
MIXED = {"icc": None, "cluster_sd": 0.7}


@pytest.mark.parametrize(
    ("design", "truth", "models"),
    [
        (
            FOUR_LEVELS,
            {"structure": "FOUR-LEVEL", "icc": None, "correlations": [0.4, 0, 0]},
            ["EXCH"],
        ),
        ({"size": 40}, {"structure": "NE", "icc": 0.2, "cac": 0.2}, ["EXCH", "NE"]),
        ({"size": 40}, MIXED | {"structure": "NE", "cluster_period_sd": 1.2}, ["EXCH", "NE"]),
        (
            {"size": 40, "sampling": "closed_cohort"},
            MIXED | {"structure": "COHORT", "person_sd": 1.5},
            ["EXCH"],
        ),
    ],
    ids=["providers", "marginal", "cluster-periods", "people"],
)
def test_a_logistic_model_holds_only_its_own_random_effects_fixed(design, truth, models):
    """Holding every effect fixed would put EXCH's target 0.2 or more too high in each of these."""
    analysis = [{"model": model} for model in models]
    truth = BINARY | truth | {"effect": 1.2}
    result = swcore.simulate(scenario(design | {"clusters": 100}, truth, analysis, replicates=150))
    for model in models:
        assert abs(measure(result, "bias", model=model).value) < 0.05, model


def test_averaging_keeps_a_null_and_a_full_model_keeps_its_effect():
    truth = BINARY | MIXED | {"structure": "NE-RI", "cluster_period_sd": 1, "treatment_sd": 0.5}
    both = [{"model": "EXCH"}, {"model": "NE"}]
    assert targets(truth, both) == [0, 0]
    assert targets(truth | {"effect": 1}, both)[1] == 1
