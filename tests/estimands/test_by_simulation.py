"""Each estimator against its own estimand, and each formula against simulated trials."""

import numpy as np
import pytest

import swcore
from swcore.design.attendance import draw_sizes
from swcore.design.estimand import BETWEEN_ARMS
from swcore.large_sample.misspecification import misspecification_grid, settled_weights
from swcore.study.prepare import prepare

WEDGE = {"clusters": 40, "sequences": 5, "size": 20}
UNEQUAL = WEDGE | {"size_cv": 0.6}
BATCHED = {"clusters": 40, "sequences": 4, "size": 20, "batches": 2}
SLOW = {"effect_shape": "general", "effect_values": [0, 0.1, 0.4, 0.5]}
BY_SIZE = {"effect": 0.4, "size_effect": 0.2, "size_baseline": 0.1}
STANDARDISED = {"model": "standardised"}
BINARY = {"outcome": "binary", "icc": None, "cluster_sd": 0.3, "p_control": 0.3}
AGE = {"covariate": {"coefficient": 0.03}}


def scenario(design, truth, analysis, **top):
    truth = {key: value for key, value in ({"icc": 0.05} | truth).items() if value is not None}
    return swcore.load_scenario({"design": design, "truth": truth, "analysis": [analysis]} | top)


def measures(study):
    table = swcore.simulate(study).table.set_index("measure")
    return table["value"], table["mcse"]


@pytest.mark.parametrize(
    ("design", "truth", "analysis", "estimand"),
    [
        (WEDGE, {"calendar_values": [9, 0, 0.5, 0.1, 0.9, 7]}, {"effect": "calendar"}, "average"),
        (WEDGE, {"effect_shape": "linear", "effect_slope": 0.2}, {"effect": "spline"}, "average"),
        (WEDGE, SLOW, {"effect": "wash-in", "wash_in_periods": 3}, "average"),
        (WEDGE, SLOW, {"effect": "general"}, "2-4"),
        (WEDGE, SLOW, STANDARDISED, "period-cluster-average"),
        (WEDGE, {"effect": 0.3, "anticipation": 0.4}, {"anticipation_term": 1}, "average"),
        (BATCHED, {"effect": 0.3, "batch_trend": 0.3}, {}, "average"),
        (BATCHED, {"calendar_slope": 0.2, "batch_trend": 0.3}, STANDARDISED, "average"),
        *((UNEQUAL, BY_SIZE, STANDARDISED, each.name) for each in BETWEEN_ARMS),
        (UNEQUAL, BY_SIZE | BINARY, STANDARDISED, "cluster-average"),
        (UNEQUAL, BY_SIZE | BINARY, STANDARDISED | {"link": "log"}, "person-average"),
        pytest.param(
            UNEQUAL,
            BY_SIZE | AGE,
            STANDARDISED | {"covariate": "current", "size_adjustment": "log"},
            "cluster-average",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_unbiased_for_its_estimand_with_nominal_coverage(design, truth, analysis, estimand):
    value, error = measures(scenario(design, truth, analysis, estimand=estimand))
    assert value["not_converged"] == 0
    assert abs(value["bias"]) < 3.5 * error["bias"]
    assert value["coverage"] == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(
    ("design", "truth", "analysis"),
    [
        (WEDGE, SLOW, {}),
        (WEDGE, SLOW, {"effect": "calendar"}),
        (WEDGE, {"calendar_slope": 0.3}, {"effect": "general"}),
        (WEDGE, {"effect": 0.3, "anticipation": 0.2}, {}),
        (BATCHED, {"effect": 0.3, "batch_trend": 0.1}, {"batch_time": "shared"}),
        pytest.param(
            WEDGE | {"clusters": 100, "size_cv": 0.8},
            BY_SIZE,
            {"model": "NE"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_wrong_model_tends_to_its_weighted_average(design, truth, analysis):
    study = scenario(design, truth, analysis, replicates=2000)
    (value, error), spec = measures(study), study.analysis[0]
    settled, large = settled_weights(study, spec), misspecification_grid(study, spec)
    assert settled.target == pytest.approx(prepare(study).models[0].target.value)
    assert abs(value["bias"]) > 5 * error["bias"]
    assert large["bias"] == pytest.approx(settled.tends_to - settled.target)
    assert value["bias"] == pytest.approx(large["bias"], abs=4 * error["bias"])
    assert value["empirical_se"] == pytest.approx(large["empirical_se"], rel=0.1)


def test_the_test_of_a_constant_effect_holds_its_size_and_has_power():
    rates = [
        measures(scenario(WEDGE, truth, {"effect": "general", "se": "CR2", "df": "BM"}))[0]
        for truth in ({"effect": 0.5}, SLOW)
    ]
    assert rates[0]["equal_effects_rejection"] == pytest.approx(0.05, abs=0.02)
    assert rates[0]["global_rejection"] > 0.9 < rates[1]["equal_effects_rejection"]


def test_the_test_of_informative_size_holds_its_size_and_has_power():
    null, real = (
        measures(scenario(UNEQUAL, {"effect": 0.4, "size_effect": gain}, STANDARDISED))[0]
        for gain in (0, 0.5)
    )
    assert 0.01 < null["size_test_rejection"] < 0.07
    assert real["size_test_rejection"] > 0.5


@pytest.mark.parametrize(("size", "cv"), [(3, 1.5), (20, 0.6), (5000, 0.05), (2000, 2)])
def test_both_averages_are_those_of_the_drawn_sizes(size, cv):
    study = prepare(scenario(WEDGE | {"size": size, "size_cv": cv}, BY_SIZE, STANDARDISED))
    rng = np.random.default_rng(1)
    sizes = draw_sizes(study.scenario.design, study.schedule, 10_000, rng)[..., 0].ravel()
    effects = 0.4 + 0.2 * (np.log(sizes) - np.log(sizes).mean()) / np.log(sizes).std()
    assert study.models[0].target.value == pytest.approx(effects @ sizes / sizes.sum(), abs=1e-3)


def test_power_for_a_chosen_analysis_is_that_of_its_simulation():
    truth = {"effect": 0.3, "effect_shape": "saturating", "effect_half_time": 1}
    for effect in ("spline", "wash-in", "calendar"):
        study = scenario(WEDGE, truth, {"effect": effect}, power={"effect": effect})
        value, error = measures(study)
        planned = swcore.power(study).values["power"]
        assert planned == pytest.approx(value["rejection"], abs=3.5 * error["rejection"])
