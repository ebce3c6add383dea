"""The true mean: baseline, secular trend, effect curve and the effect of age.

Functions that take `changes` accept arrays in place of the truth's numbers, for planning.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.effect_terms import by_exposure
from swcore.design.mean_model import cell_effects
from swcore.design.schedule import Schedule
from swcore.families import LINKS, Link
from swcore.outcomes import TYPED_EFFECTS
from swcore.scenario.model import CovariateSpec, TruthSpec

# The keys that add to the effect curve.
EFFECT_EXTRAS = ("calendar_slope", "calendar_values", "anticipation", "size_effect")


def link_of(truth: TruthSpec) -> Link:
    """The link named, or else the one that the typed effect belongs to."""
    implied = (
        link for key, link in TYPED_EFFECTS.items() if link and getattr(truth, key) is not None
    )
    default = next(implied, truth.kind.links[0])
    return LINKS[truth.link or default]


def is_conditional(truth: TruthSpec) -> bool:
    """Typed as SDs, a binary or count truth is a mixed model; typed as correlations, marginal."""
    return not truth.kind.linear and truth.cluster_sd is not None


def baseline_and_effect(
    truth: TruthSpec, changes: Mapping[str, Any] | None = None
) -> tuple[Any, Any]:
    """The first period's control mean and the effect, both on the link scale."""
    given = {key: value for key, value in truth if value is not None} | dict(changes or {})
    link = link_of(truth)
    control = given.get(truth.kind.baseline_key)
    if control is None:
        return 0.0, given["effect"]
    typed = next((key for key in TYPED_EFFECTS if key in given), None)
    if typed is None or "effect" in (changes or {}):
        return link.forward(control), given["effect"]
    treated, scale = given[typed], TYPED_EFFECTS[typed]
    if scale is not None:
        shift = treated if scale == "identity" else np.log(treated)
        if scale == link.name:
            return link.forward(control), shift
        moved = LINKS[scale].inverse(LINKS[scale].forward(control) + shift)
        treated = np.where(shift == 0, control, moved)
    with np.errstate(invalid="ignore", divide="ignore"):
        return link.forward(control), link.forward(treated) - link.forward(control)


def effect_curve(truth: TruthSpec, times: Ints, effect: Any = None) -> Floats:
    """The true effect at each of `times` on treatment. `effect` (..., 1) replaces the truth's."""
    if effect is None:
        effect = float(baseline_and_effect(truth)[1])
    if truth.effect_fractions is not None:
        return effect * by_exposure(truth.effect_fractions, 1, times)
    if truth.effect_values is not None:
        return effect + by_exposure(truth.effect_values, truth.effect_values[-1], times)
    if truth.effect_half_time is not None:
        return effect * (1 - 0.5 ** (times / truth.effect_half_time))
    return effect + (truth.effect_slope or 0.0) * (times - 1.0)


def secular_trend(truth: TruthSpec, times: Floats) -> Floats:
    """(periods): Σ_k b_k t^k + a sin(2π t / L) + any typed values, t periods after the first."""
    elapsed = times - 1
    trend = np.polynomial.polynomial.polyval(elapsed, [0, *truth.trend])
    season = truth.season_amplitude * np.sin(2 * np.pi * elapsed / truth.season_length)
    return trend + season + np.asarray(truth.trend_values or 0.0)


def control_predictor(truth: TruthSpec, schedule: Schedule) -> Floats:
    return baseline_and_effect(truth)[0] + secular_trend(truth, schedule.times)


def follows_calendar(truth: TruthSpec) -> bool:
    return truth.calendar_slope is not None or truth.calendar_values is not None


def amount(truth: TruthSpec, key: str, changes: Mapping[str, Any] | None = None) -> Any:
    """The value of an optional key that adds to the mean, which is 0 if it is not set."""
    return (changes or {}).get(key, getattr(truth, key) or 0.0)


def calendar_effects(
    truth: TruthSpec, schedule: Schedule, changes: Mapping[str, Any] | None = None
) -> Floats:
    """(..., periods): what calendar time adds to the effect."""
    elapsed = np.maximum(schedule.times - schedule.times[schedule.exposure.any(0).argmax()], 0)
    typed = np.asarray(truth.calendar_values or 0.0)
    return amount(truth, "calendar_slope", changes) * elapsed + typed


def batch_trends(
    truth: TruthSpec, schedule: Schedule, changes: Mapping[str, Any] | None = None
) -> Floats:
    """(..., clusters, periods): how far each cluster's batch has drifted from the first."""
    return amount(truth, "batch_trend", changes) * np.outer(schedule.batch, schedule.times - 1)


def treatment_shifts(
    truth: TruthSpec, schedule: Schedule, changes: Mapping[str, Any] | None = None
) -> Floats:
    """(..., clusters, periods): what calendar time and anticipation add to the effect curve."""
    shifts = calendar_effects(truth, schedule, changes) * schedule.treatment * schedule.measured
    if truth.anticipation is None:
        return shifts
    before = schedule.anticipating(truth.anticipation_periods)
    return shifts + amount(truth, "anticipation", changes) * before


def size_slopes(
    truth: TruthSpec, treatment: Floats, changes: Mapping[str, Any] | None = None
) -> Floats:
    """What cells with this `treatment` gain for each SD of their cluster's log size."""
    baseline, effect = (amount(truth, key, changes) for key in ("size_baseline", "size_effect"))
    return baseline + effect * treatment


def cell_predictor(truth: TruthSpec, schedule: Schedule) -> Floats:
    """The linear predictor (clusters, periods), leaving out random effects, size and age."""
    curve = effect_curve(truth, schedule.exposure_times)
    predictor = control_predictor(truth, schedule) + cell_effects(schedule, curve[:, None])[..., 0]
    return predictor + treatment_shifts(truth, schedule) + batch_trends(truth, schedule)


def both_arms(
    truth: TruthSpec,
    schedule: Schedule,
    control: Floats,
    curve: Floats,
    changes: Mapping[str, Any] | None = None,
) -> Floats:
    """(..., states, periods): every predictor that a period could have under some allocation,
    from `control` (..., periods) and the effect `curve` (..., exposure times)."""
    control = control[..., None, :]
    treated = control + curve[..., None] + calendar_effects(truth, schedule, changes)
    states = [control, control + amount(truth, "anticipation", changes), treated]
    drift = batch_trends(truth, schedule, changes)[..., [schedule.batch.argmax()], :]
    states += [state + drift for state in states]
    lead = np.broadcast_shapes(*(state.shape[:-2] for state in states))
    return np.concatenate([np.broadcast_to(s, (*lead, *s.shape[-2:])) for s in states], axis=-2)


def possible_predictors(truth: TruthSpec, schedule: Schedule) -> Floats:
    curve = effect_curve(truth, schedule.exposure_times)
    return both_arms(truth, schedule, control_predictor(truth, schedule), curve)


def sequence_means(truth: TruthSpec, schedule: Schedule) -> Floats:
    """A marginal truth's means (sequences, periods); NaN where no cluster of one is measured."""
    clusters, periods = np.nonzero(schedule.measured)
    predictor = np.full(schedule.pattern.shape, np.nan)
    by_cluster = cell_predictor(truth, schedule)
    predictor[schedule.sequence[clusters], periods] = by_cluster[clusters, periods]
    return link_of(truth).inverse(predictor)


def truncation(truth: TruthSpec, schedule: Schedule) -> Floats:
    """Limits, in SDs, that keep every risk of the risk-difference model inside (0, 1).

    Li et al. (2021), equation 33: they cover both arms in every period.
    """
    risks = possible_predictors(truth, schedule)
    return np.array([-risks.min(), 1 - risks.max()]) / (truth.cluster_sd or 1e-12)


def age_effect(covariate: CovariateSpec, ages: Floats) -> Floats:
    return covariate.coefficient * (ages / covariate.scale) ** covariate.exponent


def age_extremes(covariate: CovariateSpec | None, periods: int) -> Floats:
    """The effect of the lowest and of the highest age that anyone can have."""
    if covariate is None:
        return np.zeros(2)
    ages = [*covariate.start, *(covariate.joiners or ())]
    return age_effect(covariate, np.array([min(ages), max(ages) + periods - 1.0]))
