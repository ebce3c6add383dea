import numpy as np
import pandas as pd
import pytest

import swcore
from swcore.analysis.result import models_of
from swcore.large_sample.misspecification import misspecification_grid
from swcore.study.nulls import is_null, null_truth
from tests.estimands.test_by_simulation import (
    BATCHED,
    BINARY,
    BY_SIZE,
    SLOW,
    STANDARDISED,
    UNEQUAL,
    WEDGE,
    scenario,
)
from tests.estimands.test_reference_values import FOLDER

PARALLEL = {"kind": "parallel", "clusters": 10, "size": 10}
TWO_STEPS = WEDGE | {"sequences": 2}


@pytest.mark.parametrize(
    ("design", "truth", "analysis", "estimand", "reason"),
    [
        (TWO_STEPS, {}, {"effect": "spline"}, "average", "at least three different times"),
        (TWO_STEPS, {}, {"effect": "wash-in", "wash_in_periods": 2}, "average", "no lasting"),
        (WEDGE, {}, {"effect": "calendar"}, 5, "period 6, where every cluster is treated"),
        (WEDGE | {"sequences": 1}, {}, {"effect": "calendar"}, "average", "both treated and"),
        (PARALLEL, {}, {"anticipation_term": 1}, "average", "this design has none"),
        (WEDGE, {}, {"anticipation_term": 5}, "average", "too few ordinary control periods"),
        (WEDGE, {}, {}, "2-9", "longest time on treatment is 5"),
        (WEDGE, {}, {}, "4-2", "then rises"),
        (WEDGE, {}, {}, "person-avrage", "'person-average'"),
        (WEDGE, {}, STANDARDISED, 2, "cannot estimate the effect after 2 periods"),
        (WEDGE, {}, STANDARDISED | {"effect": "general"}, "average", "no model for the effect"),
        (WEDGE, {}, STANDARDISED | {"time": "none"}, "average", "no other adjustment for time"),
        (WEDGE, {}, {"size_adjustment": "log"}, "average", "EXCH does not adjust for size"),
        (WEDGE, {"batch_trend": 1}, {}, "average", "needs design.batches"),
        (WEDGE | {"batches": 20}, {}, {}, "average", "the limit for each is 60"),
        (WEDGE, {"calendar_values": [1, 2]}, {}, "average", "each of the 6 periods"),
        (WEDGE, {"outcome": "binary", "p_control": 0.3} | BY_SIZE, {}, "average", "cluster_sd"),
        (
            WEDGE,
            {"outcome": "binary", "link": "identity", "p_control": 0.3, "calendar_slope": 0.2},
            {"model": "OLS"},
            "average",
            "between 0 and 1",
        ),
        (UNEQUAL | {"size_distribution": "negative_binomial"}, BY_SIZE, {}, "average", "their own"),
    ],
)
def test_what_cannot_be_identified_is_refused(design, truth, analysis, estimand, reason):
    with pytest.raises(swcore.InputError, match=reason):
        swcore.simulate(scenario(design, truth, analysis, estimand=estimand, replicates=2))


def test_power_is_refused_under_informative_size():
    with pytest.raises(swcore.InputError, match="no formula"):
        swcore.power(scenario(UNEQUAL, BY_SIZE, {}))


@pytest.mark.parametrize(
    ("truth", "analysis", "value", "words"),
    [
        (SLOW, {"effect": "wash-in"}, 0.375, "averaged over 2 to 5 periods on treatment"),
        ({"calendar_slope": 0.2}, {}, 0.3, "average period's cluster, in the periods with both"),
        (SLOW, STANDARDISED, (0 + 0.05 + 0.5 / 3 + 0.25) / 4, "for the average person"),
    ],
)
def test_a_result_names_an_estimand_that_is_not_the_usual_one(truth, analysis, value, words):
    result = swcore.simulate(scenario(WEDGE, truth, analysis, replicates=5))
    assert result.estimates()["true_value"][0] == pytest.approx(value)
    assert any(words in note for note in result.notes)


def test_information_adds_over_batches_whatever_the_gap():
    one = swcore.power(scenario(BATCHED | {"batches": 1, "clusters": 20}, {}, {})).values
    for gap in (1, 3, 9):
        both = swcore.power(scenario(BATCHED | {"batch_gap": gap}, {}, {})).values
        assert both["variance"] == pytest.approx(one["variance"] / 2)


@pytest.mark.parametrize(
    "key", ["calendar_slope", "anticipation", "size_effect", "size_baseline", "batch_trend"]
)
def test_each_truth_is_an_axis_of_a_map(key):
    design, spec = BATCHED | {"size_cv": 0.5}, {"batch_time": "shared"}
    points = [scenario(design, {"effect": 0.2, key: value}, spec) for value in (0.0, 0.3)]
    together = misspecification_grid(points[0], points[0].analysis[0], {key: [0, 0.3]})
    for name in ("bias", "coverage"):
        alone = [float(misspecification_grid(p, p.analysis[0])[name]) for p in points]
        assert together[name] == pytest.approx(alone, abs=1e-6)
    assert together["coverage"][0] != pytest.approx(together["coverage"][1], abs=1e-5)


def test_the_null_has_no_effect_of_any_kind():
    truth = BY_SIZE | {"calendar_slope": 0.1, "anticipation": 0.1, "anticipation_periods": 2}
    for outcome in ({}, BINARY):
        null = null_truth(scenario(UNEQUAL, truth | outcome, STANDARDISED))
        assert is_null(swcore.load_scenario(null))
        assert null.truth.anticipation is None


@pytest.mark.parametrize("model", ["OLS", "EXCH", "DTD"])
@pytest.mark.parametrize("effect", ["constant", "spline", "calendar"])
def test_the_fitted_weights_reproduce_the_estimate(model, effect):
    file = FOLDER / "trials" / "unequal_incomplete.csv"
    fitted = models_of(swcore.analyse(file, models=model, effect=effect))[model]
    means = fitted.trial.observed.cells().means[0, ..., -1]
    assert (fitted.weights.cells * means).sum() == pytest.approx(fitted.fit.estimate[0])


def test_an_anticipation_term_is_a_covariate_for_the_period_before_the_switch():
    trial = pd.read_csv(FOLDER / "trials" / "balanced.csv")
    switch = trial["period"].where(trial["treated"] > 0).groupby(trial["cluster"]).transform("min")
    trial["before"] = 1.0 * (trial["period"] == switch - 1)
    term, covariate = (
        swcore.analyse(trial, models="NE", **options).table.set_index("quantity")["value"]
        for options in ({"anticipation_term": 1}, {"covariates": ["before"]})
    )
    names = ["estimate", "se_model", "se_CR2"]
    assert np.allclose(term[names], covariate[names])


def test_a_batch_period_without_events_is_left_out_alone():
    truth = BINARY | {"p_control": 0.02, "effect": 0.5}
    design = {"clusters": 12, "sequences": 3, "size": 15, "batches": 2, "batch_gap": 1}
    result = swcore.simulate(scenario(design, truth, {"model": "GEE-independence"}, replicates=60))
    assert any("a period had no events" in note for note in result.notes)
    assert result.estimates()["converged"].mean() > 0.8


def test_a_drawn_batched_trial_is_analysed_as_it_was_simulated():
    study = scenario(BATCHED, {"effect": 0.3, "batch_trend": 0.5}, {}, replicates=2)
    trial = swcore.draw(study, replicates=1)
    trial["wave"] = trial["cluster"] > 20
    found = swcore.analyse(trial, models="EXCH", batch="wave").intervals()["estimate"][0]
    assert found == pytest.approx(swcore.simulate(study).estimates()["estimate"][0])
    with pytest.raises(swcore.InputError, match="more than one batch"):
        swcore.analyse(trial.assign(wave=trial["period"] > 3), batch="wave")
