"""The true value that each kind of working model is aiming at.

On a curved link the effect within a cluster (conditional) differs from the effect in the
population (marginal), and an odds ratio is not a risk difference. A method is scored against
the effect on its own scale and level.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from swcore.arrays import Floats, bisect, diagonal
from swcore.correlation.components import cluster_covariance, outcome_correlations
from swcore.correlation.conversion import components_of
from swcore.design.estimand import estimand_of
from swcore.design.schedule import Schedule
from swcore.families import Link, effect_name, natural_effect
from swcore.scenario.model import Scenario, TruthSpec
from swcore.truth.means import (
    age_effect,
    control_predictor,
    effect_curve,
    is_conditional,
    link_of,
    truncation,
)

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LOGISTIC, _LOGISTIC_STEP = np.linspace(-36, 36, 121, retstep=True)
_EVEN_SHARES = (np.arange(2000) + 0.5) / 2000
_LEVEL_NAMES = {
    "population": "population-average",
    "cluster": "cluster-specific",
    "cell": "cluster-period-specific",
}


@dataclass(frozen=True, eq=False)
class Target:
    """`curve` (exposure times,) and `value` are on the scale of `link`."""

    curve: Floats
    value: float
    name: str
    link: str

    def __str__(self) -> str:
        shown = f"{self.name} of {natural_effect(self.link, self.value):.4g}"
        return shown if self.link == "identity" else f"{shown} ({self.value:.4g} on the log scale)"


def target_of(scenario: Scenario, schedule: Schedule, link: Link, level: str) -> Target:
    """`level` is what the model's random effects hold fixed: the population (it has none), the
    cluster, or the cell."""
    truth = scenario.truth
    curve = effect_curve(truth, schedule.exposure_times)
    name = effect_name(truth.outcome, link.name)
    if truth.outcome != "continuous":
        name = f"{_LEVEL_NAMES[level]} {name}"
        as_typed = link == link_of(truth) and is_conditional(truth) == (level != "population")
        if as_typed and is_conditional(truth) and link.name == "logit":
            curve = _partly_averaged(truth, schedule, curve, level)
        elif not as_typed:
            curve = _converted(truth, schedule, curve, link, level)
    value = float(estimand_of(scenario.estimand).of(schedule, curve) if np.ptp(curve) else curve[0])
    # Effects that cancel must count as a true null, whatever the rounding.
    return Target(
        curve, 0.0 if abs(value) < 1e-12 * np.abs(curve).max() else value, name, link.name
    )


def _by_exposure(truth: TruthSpec, schedule: Schedule, curve: Floats) -> Floats:
    """The predictor (control then each time on treatment, periods)."""
    return control_predictor(truth, schedule) + np.append(0, curve)[:, None]


def _contrast(scaled: Floats, schedule: Schedule) -> Floats:
    """The effect on another scale varies a little by period, so it is averaged over the periods
    in which the arms can be compared."""
    controls = (schedule.measured & (schedule.treatment == 0)).any(0)
    compared = controls & (schedule.exposure > 0).any(0)
    return (scaled[1:] - scaled[0])[:, compared if compared.any() else slice(None)].mean(1)


def _shared(between: Floats, schedule: Schedule, level: str) -> float:
    """How much of `between` (periods, periods) a model's random effects take up: what two people
    in one cell share, or on average two people in one cluster."""
    sizes = schedule.sizes
    pairs = sizes.T @ sizes - np.diag(sizes.sum(0))
    weights = np.diag(sizes.sum(0)) if level == "cell" or not pairs.any() else pairs
    return max(float((weights * between).sum() / weights.sum()), 0.0)


def _converted(
    truth: TruthSpec, schedule: Schedule, curve: Floats, link: Link, level: str
) -> Floats:
    predictor = _by_exposure(truth, schedule, curve)
    treated = np.minimum(np.arange(len(predictor)), 1)[:, None] * np.ones(schedule.periods)
    means = population_means(truth, schedule, predictor, treated)
    if level == "population" or link.name != "logit":
        return _contrast(link.forward(means), schedule)
    risk = means[0, 0]
    sd = _matching_sd(risk, _risk_variance(truth, schedule, risk, level))
    return _contrast(_logit_normal_centres(means, sd), schedule)


def _partly_averaged(truth: TruthSpec, schedule: Schedule, curve: Floats, level: str) -> Floats:
    """A logistic model's odds ratio, averaged over the random effects that the fit leaves out."""
    parts = components_of(truth, schedule)
    between = cluster_covariance(parts, schedule.times, np.zeros(schedule.periods))
    total = _shared(between, schedule, "cell") + (parts.person or 0)
    held = _shared(between, schedule, level)
    if total - held < 1e-12 * (1 + total) or not curve.any():
        return curve
    predictor = _by_exposure(truth, schedule, curve) + _age_shifts(truth).mean()
    levels = np.sqrt(held) * special.ndtri(_EVEN_SHARES)
    risks = _risk_moment(predictor[0, 0] + levels, np.sqrt(total - held))
    means = _risk_moment(predictor, np.sqrt(total))
    sd = _matching_sd(risks.mean(), risks.var())
    return _contrast(_logit_normal_centres(means, sd), schedule)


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
        shift = (
            -np.diff(np.exp(-(limits**2) / 2)) / np.sqrt(2 * np.pi) / np.diff(special.ndtr(limits))
        )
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


def _risk_variance(truth: TruthSpec, schedule: Schedule, risk: float, level: str) -> float:
    """How much the first period's risk varies between clusters, or between cells."""
    if is_conditional(truth):
        low, high = special.ndtr(truncation(truth, schedule))
        return float(
            np.var((truth.cluster_sd or 0) * special.ndtri(low + (high - low) * _EVEN_SHARES))
        )
    others, _ = outcome_correlations(
        components_of(truth, schedule), schedule.times, np.zeros(schedule.periods)
    )
    return _shared(others, schedule, level) * risk * (1 - risk)


def _matching_sd(risk: float, variance: float) -> Floats:
    """The SD of the logit-normal model whose risks have this mean and variance."""

    def variance_at(sd: Floats) -> Floats:
        return _risk_moment(_logit_normal_centres(np.array(risk), sd), sd, 2) - risk**2

    return bisect(variance_at, np.array(variance), 0, 1000)
