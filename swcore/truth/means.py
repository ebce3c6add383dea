"""The true mean: secular trend, effect curve and the effect of age."""

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.mean_model import by_exposure, cell_effects, estimand_weights
from swcore.design.schedule import Schedule
from swcore.scenario.model import CovariateSpec, TruthSpec


def effect_curve(truth: TruthSpec, times: Ints) -> Floats:
    """The true effect at each of `times` on treatment."""
    if truth.effect_fractions is not None:
        return truth.effect * by_exposure(truth.effect_fractions, 1, times)
    if truth.effect_values is not None:
        return by_exposure(truth.effect_values, truth.effect_values[-1], times)
    if truth.effect_half_time is not None:
        return truth.effect * (1 - 0.5 ** (times / truth.effect_half_time))
    return truth.effect + (truth.effect_slope or 0.0) * (times - 1.0)


def true_value(truth: TruthSpec, schedule: Schedule, estimand: str | int) -> float:
    curve = effect_curve(truth, schedule.exposure_times)
    if np.ptp(curve) == 0:
        return float(curve[0])
    value = float(estimand_weights(schedule, estimand) @ curve)
    # Effects that cancel must count as a true null, whatever the rounding.
    return 0.0 if abs(value) < 1e-12 * np.abs(curve).max() else value


def secular_trend(truth: TruthSpec, times: Floats) -> Floats:
    elapsed = times - 1
    trend = np.polynomial.polynomial.polyval(elapsed, [0, *truth.trend])
    season = truth.season_amplitude * np.sin(2 * np.pi * elapsed / truth.season_length)
    return trend + season + np.asarray(truth.trend_values or 0.0)


def cell_means(truth: TruthSpec, schedule: Schedule) -> Floats:
    """Expected outcome (clusters, periods), leaving out the effect of age."""
    curve = effect_curve(truth, schedule.exposure_times)
    return secular_trend(truth, schedule.times) + cell_effects(schedule, curve[:, None])[..., 0]


def age_effect(covariate: CovariateSpec, ages: Floats) -> Floats:
    return covariate.coefficient * (ages / covariate.scale) ** covariate.exponent
