"""Each explanation against the numbers that it describes."""

import plotly.graph_objects as go
import pytest

import swcore
from swcore.large_sample.averaged_effect import averagings, landing_sentence
from swcore.report.figures import effects, weights
from tests.estimands.test_by_simulation import (
    AGE,
    BATCHED,
    BINARY,
    BY_SIZE,
    SLOW,
    STANDARDISED,
    UNEQUAL,
    WEDGE,
    scenario,
)

RISING = {"effect": 0.02, "effect_shape": "linear", "effect_slope": 0.3}
FALLING = RISING | {"effect": -0.02, "effect_slope": -0.3}


@pytest.mark.parametrize(
    ("design", "truth", "analysis", "words"),
    [
        (WEDGE, RISING, {}, "Every true effect is positive, yet this analysis expects −0.0"),
        (WEDGE, FALLING, {}, "negative, yet this analysis expects 0.0"),
        (WEDGE, SLOW, {}, "positive or zero, yet"),
        (
            WEDGE,
            RISING,
            {"model": "OLS"},
            "period 1 a weight of 0.50, where the target gives it 0.20.",
        ),
        (WEDGE, RISING, {"effect": "spline"}, "expects just that."),
        (WEDGE, {"effect": 0.3}, {}, "so any weights will do"),
        (
            WEDGE,
            {"calendar_values": [0, 0, 1, 1, 0, 0]},
            {},
            "a weight of 0.30, where the target gi",
        ),
        (WEDGE, {"anticipation": 0.2}, {}, "the change before the switch for ordinary control"),
        (WEDGE, {"trend": 0.2}, {"time": "none"}, "does not follow the true trend."),
        (WEDGE, SLOW | {"anticipation": 0.4}, {}, "among other causes"),
        (BATCHED, {"batch_trend": 0.2}, {"batch_time": "shared"}, "does not follow the true trend"),
        (UNEQUAL, BY_SIZE, {}, "depends on cluster size"),
        (UNEQUAL, BY_SIZE, STANDARDISED, "within simulation error"),
        (WEDGE, SLOW, {"effect": "calendar"}, "late effects negative weight"),
        (WEDGE, SLOW | BINARY, {"model": "OLS"}, "no standard error can repair"),
        (WEDGE | {"size": 5}, RISING | AGE, {}, "no standard error can repair"),
    ],
)
def test_the_sentence_names_the_cause_and_every_figure_is_valid(design, truth, analysis, words):
    result = swcore.simulate(scenario(design, truth, analysis, replicates=100))
    (each,) = averagings(result).values()
    assert words in each.sentence()
    figures = [*effects.effect_curves(result), *effects.between_averages(result)]
    figures += [effects.target_and_estimate(each, by_period=by) for by in (False, True)]
    assert (each.weights is None) == (analysis == STANDARDISED)
    if each.weights:
        figures += [weights.weights_figure(each.weights, each.wanted, v) for v in weights.VIEWS]
    for figure in figures:
        go.Figure(figure.to_dict())


def test_the_drawn_curves_follow_the_time_scale_of_the_truth():
    study = scenario(WEDGE, {"calendar_slope": 0.2}, {"effect": "calendar"}, replicates=400)
    (each,) = averagings(swcore.simulate(study)).values()
    periods, true, estimates = each.curves(by_period=each.by_period)
    assert periods.tolist() == [2, 3, 4, 5, 6]
    assert true == pytest.approx([0, 0.2, 0.4, 0.6, 0.8])
    assert estimates.mean(0) == pytest.approx([*true[:-1], float("nan")], abs=0.02, nan_ok=True)


def test_the_two_averages_are_named_with_the_one_that_is_the_target():
    design = {"kind": "parallel", "clusters": 8, "sizes": [[10], [100]] * 4}
    study = scenario(design, BY_SIZE, {}, estimand="cluster-average", replicates=5)
    assert landing_sentence(averagings(swcore.simulate(study))["EXCH"]) == (
        "The effect is 0.564 for the average person, and 0.4 for the average cluster. "
        "Every method is scored against the average cluster."
    )
