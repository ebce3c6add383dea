"""The true value that each kind of working model is aiming at.

On a curved link the effect within a cluster (conditional) differs from the effect in the
population (marginal), and an odds ratio is not a risk difference. A method is scored against
the effect on its own scale and level.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load on first use.
from scipy import special

from swcore.arrays import Floats, bisect, diagonal, normal_quadrature
from swcore.correlation.components import cluster_covariance, outcome_correlations
from swcore.correlation.conversion import components_of
from swcore.design.effect_terms import EFFECT_MODELS, reported_estimand
from swcore.design.estimand import AVERAGE, CALENDAR_AVERAGE, Estimand, estimand_of
from swcore.design.schedule import Schedule
from swcore.families import Link, natural_effect
from swcore.scenario.model import AnalysisSpec, Scenario, TruthSpec
from swcore.truth.means import (
    age_effect,
    amount,
    batch_trends,
    calendar_effects,
    control_predictor,
    effect_curve,
    follows_calendar,
    is_conditional,
    link_of,
    size_slopes,
    truncation,
)
from swcore.truth.sizes import is_informative, size_law

_NODES, _WEIGHTS = normal_quadrature(60)
_LOGISTIC, _LOGISTIC_STEP = np.linspace(-36, 36, 121, retstep=True)
_EVEN_SHARES = (np.arange(2000) + 0.5) / 2000
_LEVEL_NAMES = {
    "population": "population-average",
    "cluster": "cluster-specific",
    "cell": "cluster-period-specific",
    "person": "person-specific",
}


@dataclass(frozen=True, eq=False)
class Target:
    """`curve` (exposure times,) and `value` are on the scale of `link`. `words` name the
    estimand."""

    curve: Floats
    value: float
    name: str
    link: str
    words: str = ""

    def __str__(self) -> str:
        shown = f"{self.name} of {natural_effect(self.link, self.value):.4g}"
        return shown if self.link == "identity" else f"{shown} ({self.value:.4g} on the log scale)"


def effect_varies(truth: TruthSpec) -> bool:
    return truth.effect_shape != "constant" or follows_calendar(truth) or is_informative(truth)


def estimand_for(
    scenario: Scenario, schedule: Schedule, spec: AnalysisSpec | None = None, own: str = ""
) -> Estimand:
    """What an analysis is scored against. The "average" is over calendar periods where the true
    effect follows those, and is the lasting effect for a wash-in model. An estimator that has no
    such average takes its `own` estimand."""
    if scenario.estimand != AVERAGE:
        return estimand_of(scenario.estimand)
    if spec and not EFFECT_MODELS[spec.effect].by_period:
        reported = reported_estimand(schedule, spec, own or AVERAGE)
        if reported.name != AVERAGE:
            return reported
    return CALENDAR_AVERAGE if follows_calendar(scenario.truth) else estimand_of(AVERAGE)


def estimand_words(truth: TruthSpec, schedule: Schedule, estimand: Estimand) -> str:
    if is_informative(truth) and estimand.periods_alike is None:
        return f"{estimand.words(schedule)}, for the average person"
    return estimand.words(schedule)


def added_to_curve(
    scenario: Scenario,
    schedule: Schedule,
    estimand: Estimand,
    changes: Mapping[str, Any] | None = None,
) -> Floats:
    """What calendar time and cluster size add to the estimand, on the truth's link scale."""
    truth = scenario.truth
    added = calendar_effects(truth, schedule, changes) @ estimand.weights(schedule).sum(0)
    if truth.size_effect is None:
        return added
    score = size_law(schedule, scenario.design.size_cv).mean_score(estimand)
    return added + np.squeeze(amount(truth, "size_effect", changes)) * score


def target_of(
    scenario: Scenario, schedule: Schedule, link: Link, level: str, estimand: Estimand | None = None
) -> Target:
    """`level` is what the model's random effects hold fixed: the "population" (it has none), the
    "cluster" or the "cell"; then perhaps "+person", and "+effect" for the cluster's own effect."""
    truth, estimand = scenario.truth, estimand or estimand_for(scenario, schedule)
    curve = effect_curve(truth, schedule.exposure_times)
    name, scale = truth.kind.effect_names[link.name], None
    if not truth.kind.linear:
        finest = "person" if "+person" in level else level.partition("+")[0]
        name, scale = f"{_LEVEL_NAMES[finest]} {name}", _scale(truth, schedule, link, level)
    # With no typed effect, only an effect that varies between clusters moves the population.
    if scale and (curve.any() or not _as_typed(truth, link, level)):
        # One row for control, then one for each time on treatment.
        predictor = control_predictor(truth, schedule) + np.append(0, curve)[:, None]
        treated = np.minimum(np.arange(len(predictor)), 1)[:, None] * np.ones(schedule.periods)
        curve = _contrast(scale.of_means(scale.means(predictor, treated)), schedule)
    value = float(estimand.of(schedule, curve) if np.ptp(curve) else curve[0])
    by_cell = follows_calendar(truth) or is_informative(truth)
    pooled = estimand.periods_alike is not None and level == "population"
    if not truth.kind.linear and (pooled or (scale and (by_cell or truth.batch_trend))):
        scale = scale or _Scale(partial(population_means, truth, schedule), link.forward)
        value = _contrast_of_arm_means(scenario, schedule, estimand, scale, pooled=pooled)
    elif by_cell:
        value += float(added_to_curve(scenario, schedule, estimand))
    # Effects that cancel must count as a true null, whatever the rounding.
    rounding = 1e-12 * max(np.abs(curve).max(), abs(truth.size_effect or 0))
    words = estimand_words(truth, schedule, estimand)
    return Target(curve, 0.0 if abs(value) < rounding else value, name, link.name, words)


class _Scale(NamedTuple):
    """From the truth's predictor and treatment to population means, and on to a model's scale."""

    means: Callable[[Floats, Floats], Floats]
    of_means: Callable[[Floats], Floats]


def _as_typed(truth: TruthSpec, link: Link, level: str) -> bool:
    return link == link_of(truth) and is_conditional(truth) == (level != "population")


def _scale(truth: TruthSpec, schedule: Schedule, link: Link, level: str) -> _Scale | None:
    """None where the model's effect is the one that was typed."""
    if _as_typed(truth, link, level):
        logistic = is_conditional(truth) and link.name == "logit"
        return _partly_averaged(truth, schedule, level) if logistic else None
    means = partial(population_means, truth, schedule)
    if level == "population" or (link.name != "logit" and "+effect" not in level):
        return _Scale(means, link.forward)
    risk = means(control_predictor(truth, schedule), np.zeros(schedule.periods))[0]
    # Only a random effect of treatment lets the model's two arms differ in spread.
    arms = [_risk_variance(truth, schedule, risk, level, arm) for arm in (0, "+effect" in level)]

    def centres(means: Floats, variance: float) -> Floats:
        if link.name == "logit":
            return _logit_normal_centres(means, _matching_sd(risk, variance))
        return np.log(means) - np.log1p(variance / risk**2) / 2

    return _Scale(means, lambda both: np.vstack([*map(centres, np.split(both, [1]), arms)]))


def _contrast_of_arm_means(
    scenario: Scenario, schedule: Schedule, estimand: Estimand, scale: _Scale, *, pooled: bool
) -> float:
    """The contrast between the mean of everyone whom the estimand counts, if treated and if not:
    over all periods if `pooled`, and otherwise period by period."""
    truth, periods = scenario.truth, schedule.periods
    nodes, mixture = np.zeros(1), np.ones((1, periods))
    if is_informative(truth):
        law = size_law(schedule, scenario.design.size_cv)
        nodes, mixture = law.nodes, law.mixture(estimand)
    traits = np.column_stack([schedule.batch, schedule.exposure])
    _, first, kind = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    weights = np.eye(len(first))[kind].T @ estimand.weights(schedule)
    control = control_predictor(truth, schedule) + batch_trends(truth, schedule)[first]
    curve = effect_curve(truth, schedule.exposure_times)
    effects = curve[np.searchsorted(schedule.exposure_times, schedule.exposure[first])]
    effects = effects + calendar_effects(truth, schedule)
    totals = np.zeros((2, periods))
    for arm, (node, share) in product((0, 1), zip(nodes, mixture, strict=True)):
        predictor = control + arm * effects + node * size_slopes(truth, np.array(arm))
        means = scale.means(predictor, np.full(periods, 1.0 * arm))
        totals[arm] += share * (weights * means).sum(0)
    by_period = weights.sum(0)
    if pooled:
        totals, by_period = totals.sum(1, keepdims=True), np.ones(1)
    used = by_period > 0
    control, treated = scale.of_means(totals[:, used] / by_period[used])
    return float((treated - control) @ by_period[used])


def _contrast(scaled: Floats, schedule: Schedule) -> Floats:
    """The effect on another scale varies a little by period, so it is averaged over the periods
    in which the arms can be compared."""
    controls = (schedule.measured & (schedule.treatment == 0)).any(0)
    compared = controls & (schedule.exposure > 0).any(0)
    return (scaled[1:] - scaled[0])[:, compared if compared.any() else slice(None)].mean(1)


def _shared_variance(between: Floats, schedule: Schedule, level: str) -> float:
    """How much of `between` (periods, periods) a model's random effects take up: what two people
    in one cell share, or on average two people in one cluster."""
    sizes = schedule.sizes
    pairs = sizes.T @ sizes - np.diag(sizes.sum(0))
    weights = np.diag(sizes.sum(0)) if level.startswith("cell") or not pairs.any() else pairs
    return max(float((weights * between).sum() / weights.sum()), 0.0)


def _partly_averaged(truth: TruthSpec, schedule: Schedule, level: str) -> _Scale | None:
    """A logistic model's odds ratio, averaged over the random effects that the fit leaves out."""
    parts = components_of(truth, schedule)
    between = cluster_covariance(parts, schedule.times, np.zeros(schedule.periods))
    total = _shared_variance(between, schedule, "cell") + (parts.person or 0)
    held = _shared_variance(between, schedule, level) + (parts.person or 0) * ("+person" in level)
    if total - held < 1e-12 * (1 + total):
        return None
    age = _age_shifts(truth).mean()
    levels = np.sqrt(held) * special.ndtri(_EVEN_SHARES)
    first = control_predictor(truth, schedule)[0] + age
    risks = _risk_moment(first + levels, np.sqrt(total - held))
    return _Scale(
        lambda predictor, _: _risk_moment(predictor + age, np.sqrt(total)),
        partial(_logit_normal_centres, sd=_matching_sd(risks.mean(), risks.var())),
    )


def _age_shifts(truth: TruthSpec) -> Floats:
    if truth.covariate is None:
        return np.zeros(1)
    ages = np.interp((np.arange(100) + 0.5) / 100, [0, 1], truth.covariate.start)
    return age_effect(truth.covariate, ages)


def population_means(
    truth: TruthSpec, schedule: Schedule, predictor: Floats, treated: Floats
) -> Floats:
    link = link_of(truth)
    if not is_conditional(truth):
        return link.inverse(predictor)
    if link.name == "identity":
        limits = truncation(truth, schedule)
        densities = np.diff(np.exp(-(limits**2) / 2)) / np.sqrt(2 * np.pi)
        shift = -densities / np.diff(special.ndtr(limits))  # The mean of a truncated normal.
        return predictor + (truth.cluster_sd or 0) * shift
    parts = components_of(truth, schedule)
    variance = diagonal(cluster_covariance(parts, schedule.times, treated)) + (parts.person or 0)
    shifts = _age_shifts(truth)
    if link.name == "log":
        return np.exp(predictor[..., None] + shifts).mean(-1) * np.exp(variance / 2)
    return np.mean([_risk_moment(predictor + shift, np.sqrt(variance)) for shift in shifts], axis=0)


def _risk_moment(centre: Floats, sd: Floats, power: int = 1) -> Floats:
    """The mean of expit(centre + sd Z) ** power, for a standard normal Z."""
    centre, sd = centre[..., None], np.asarray(sd)[..., None]
    narrow = special.expit(centre + sd * _NODES) ** power @ _WEIGHTS
    if sd.max() < 2:
        return narrow
    # A steep curve slips between the normal nodes, so integrate by parts, over the logistic.
    risks = special.expit(_LOGISTIC)
    weights = power * risks**power * (1 - risks) * _LOGISTIC_STEP
    wide = special.ndtr((centre - _LOGISTIC) / np.maximum(sd, 1)) @ weights
    return np.where(sd[..., 0] < 2, narrow, wide)


def _logit_normal_centres(means: Floats, sd: Floats) -> Floats:
    reach = 60 + 8 * float(sd)
    return bisect(lambda centre: _risk_moment(centre, sd), means, -reach, reach)


def _risk_variance(
    truth: TruthSpec, schedule: Schedule, risk: float, level: str, arm: int
) -> float:
    """How much the first period's risk or rate varies between clusters, cells or people."""
    parts, treated = components_of(truth, schedule), np.full(schedule.periods, 1.0 * arm)
    if is_conditional(truth) and link_of(truth).name != "identity":
        sd = np.sqrt(cluster_covariance(parts, schedule.times, treated)[0, 0])
        risks = link_of(truth).inverse(control_predictor(truth, schedule)[0] + _NODES * sd)
        return float(risks**2 @ _WEIGHTS / (risks @ _WEIGHTS) ** 2 - 1) * risk**2
    if is_conditional(truth):
        low, high = special.ndtr(truncation(truth, schedule))
        quantiles = special.ndtri(low + (high - low) * _EVEN_SHARES)
        return float(np.var((truth.cluster_sd or 0) * quantiles))
    others, own = outcome_correlations(parts, schedule.times, treated)
    share = _shared_variance(others, schedule, level)
    if "+person" in level and schedule.periods > 1:
        share += (own - others)[~np.eye(schedule.periods, dtype=bool)].mean()
    return share * truth.kind.family.variance(risk)


def _matching_sd(risk: float, variance: float) -> Floats:
    """The SD of the logit-normal model whose risks have this mean and variance."""

    def moment(centre: float, sd: float, power: int) -> float:
        return float(_risk_moment(np.array(centre), np.array(sd), power))

    def excess(sd: float) -> float:
        reach = 60 + 8 * sd
        centre = scipy.optimize.brentq(lambda centre: moment(centre, sd, 1) - risk, -reach, reach)
        return moment(centre, sd, 2) - risk**2 - variance

    if excess(0) >= 0:
        return np.array(0.0)
    widest = next((sd for sd in (1, 4, 30, 1000) if excess(sd) > 0), None)
    return np.array(scipy.optimize.brentq(excess, 0, widest) if widest else 1000.0)
