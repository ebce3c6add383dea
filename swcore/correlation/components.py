"""Variance components, and the two covariance matrices that every structure is made of.

Two outcomes in one cluster, in periods j and l, have covariance `cluster_covariance[j, l]`,
plus `person_covariance[j, l]` when they belong to the same person (Li et al. 2021, section 3).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from swcore.arrays import Floats


@dataclass(frozen=True, eq=False)
class Components:
    """Each value is a number, or an array or jet that broadcasts against (..., periods, periods).

    None marks a term that the structure does not have. `nesting` is a four-level schedule's.
    """

    residual: Any
    cluster: Any = None
    cluster_period: Any = None
    decaying: Any = None
    decay: Any = None
    typed: Any = None
    treatment: Any = None
    treatment_covariance: Any = None
    slope: Any = None
    slope_covariance: Any = None
    person: Any = None
    person_decay: Any = None
    across_arms: Any = None
    division: Any = None
    provider: Any = None
    nesting: Any = None


def _lags(times: Floats) -> Floats:
    return np.abs(times[:, None] - times)


def cluster_covariance(parts: Components, times: Floats, treatment: Floats) -> Any:
    """Covariance (..., periods, periods) of the cluster-level effects; `treatment` is (...,
    periods)."""
    lags = _lags(times)
    row, column = treatment[..., :, None], treatment[..., None, :]
    terms = [
        (parts.cluster, np.ones_like(lags)),
        (parts.cluster_period, np.eye(len(times))),
        (parts.decaying, None if parts.decaying is None else parts.decay**lags),
        (parts.typed, np.ones_like(lags)),
        (parts.slope, np.outer(times, times)),
        (parts.slope_covariance, times[:, None] + times),
        (parts.treatment, row * column),
        (parts.treatment_covariance, row + column),
    ]
    if parts.nesting is not None:
        same_division, same_provider = parts.nesting[:, :, None] == parts.nesting[:, None, :]
        terms += [(parts.division, 1.0 * same_division), (parts.provider, 1.0 * same_provider)]
    total = sum((size * shape for size, shape in terms if size is not None), np.zeros_like(lags))
    return total if parts.across_arms is None else total * parts.across_arms ** np.abs(row - column)


def person_covariance(parts: Components, times: Floats) -> Any:
    """Covariance (..., periods, periods) of one person's departures from their cluster."""
    lags = _lags(times)
    shape = np.eye(len(times)) if parts.person_decay is None else parts.person_decay**lags
    covariance = parts.residual * shape
    return covariance if parts.person is None else covariance + parts.person * np.ones_like(lags)


def outcome_correlations(
    parts: Components, times: Floats, treatment: Floats
) -> tuple[Floats, Floats]:
    """Correlations (..., periods, periods) of two different people, and of one person."""
    cluster = cluster_covariance(parts, times, treatment)
    own = cluster + person_covariance(parts, times)
    spread = np.sqrt(np.diagonal(own, axis1=-2, axis2=-1))
    scaling = spread[..., :, None] * spread[..., None, :]
    return cluster / scaling, own / scaling


def independent_periods(decay: Any, times: Floats) -> Any:
    """1'M⁻¹1 for the decay matrix M: how many independent periods the decaying effect is worth.

    An effect with correlation r to every period exists only while r² times this is at most 1.
    """
    total = 1.0
    for gap, count in zip(*np.unique(np.diff(times), return_counts=True), strict=True):
        total = total + float(count) * (2 * (1 + decay**gap) ** -1.0 + -1)
    return total
