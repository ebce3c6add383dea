"""The named standard errors and degrees of freedom. An entry here appears on every page."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from swcore.errors import UndefinedError
from swcore.fitting.mixed import MixedFit
from swcore.inference import sandwich


@dataclass(frozen=True)
class StandardError:
    """A sandwich has `weights`, and a `factor` that multiplies its variance."""

    name: str
    title: str
    weights: sandwich.Weights | None = None
    factor: Callable[[MixedFit], Any] = lambda fit: 1.0
    if_missing: str = "It could not be computed for these data."


def _cr1(fit: MixedFit) -> float:
    return fit.schedule.clusters / (fit.schedule.clusters - 1)


def _cr1p(fit: MixedFit) -> float:
    clusters = fit.schedule.clusters
    if clusters <= fit.parameters:
        raise UndefinedError(
            f"It needs more clusters ({clusters}) than fixed effects ({fit.parameters})."
        )
    return clusters / (clusters - fit.parameters)


def _cr1s(fit: MixedFit) -> Any:
    observations = fit.rows.observations
    return _cr1(fit) * (observations - 1) / (observations - fit.parameters)


STANDARD_ERRORS = {
    error.name: error
    for error in (
        StandardError("model", "Model-based"),
        StandardError("KR", "Kenward-Roger"),
        StandardError("CR0", "Uncorrected sandwich (Liang-Zeger, BC0)", sandwich.plain),
        StandardError("CR1", "Sandwich scaled by clusters", sandwich.plain, _cr1),
        StandardError("CR1P", "Sandwich scaled by fixed effects", sandwich.plain, _cr1p),
        StandardError("CR1S", "Sandwich scaled as in Stata", sandwich.plain, _cr1s),
        StandardError("CR2", "Bias-reduced sandwich (Bell-McCaffrey)", sandwich.bias_reduced),
        StandardError(
            "CR3",
            "Jackknife sandwich (Mancl-DeRouen, BC2)",
            sandwich.leave_one_out,
            if_missing="It leaves out each cluster in turn, and the effect cannot be estimated "
            "without one of them.",
        ),
    )
}


def _between_within(fit: MixedFit) -> Any:
    """Schluchter and Elashoff (1990): the df of the level at which the effect varies."""
    measured = fit.schedule.measured[..., None]
    columns = fit.mean.columns
    highest = np.where(measured, columns, -np.inf).max(1)
    varies = (highest > np.where(measured, columns, np.inf).min(1)).any(0)
    between = np.count_nonzero(~varies)
    if not varies[: fit.mean.effect_terms].any():
        return fit.schedule.clusters - between
    return fit.rows.observations - fit.schedule.clusters - (fit.parameters - between)


@dataclass(frozen=True)
class DegreesOfFreedom:
    """A rule with a `count` needs only the design; the others are estimated for each trial."""

    name: str
    title: str
    count: Callable[[MixedFit], Any] | None = None


DEGREES_OF_FREEDOM = {
    rule.name: rule
    for rule in (
        DegreesOfFreedom("normal", "Normal (z), no correction", lambda fit: np.inf),
        DegreesOfFreedom("clusters-2", "t on clusters − 2", lambda fit: fit.schedule.clusters - 2),
        DegreesOfFreedom("between-within", "t on between-within df", _between_within),
        DegreesOfFreedom("satterthwaite", "t on Satterthwaite df (lmerTest's)"),
        DegreesOfFreedom("BM", "t on Bell-McCaffrey df (clubSandwich's)"),
        DegreesOfFreedom("KR", "t on Kenward-Roger df"),
    )
}
