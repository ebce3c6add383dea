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

    None marks a term that the structure does not have.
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


def _lags(times: Floats) -> Floats:
    return np.abs(times[:, None] - times)


def cluster_covariance(parts: Components, times: Floats, treatment: Floats) -> Any:
    """Covariance (..., periods, periods) of the cluster-level effects; `treatment` is (..., periods)."""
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
    return sum((size * shape for size, shape in terms if size is not None), np.zeros_like(lags))


def person_covariance(parts: Components, times: Floats) -> Any:
    """Covariance (..., periods, periods) of one person's departures from their cluster."""
    lags = _lags(times)
    shape = np.eye(len(times)) if parts.person_decay is None else parts.person_decay**lags
    covariance = parts.residual * shape
    return covariance if parts.person is None else covariance + parts.person * np.ones_like(lags)


def independent_periods(decay: Any, times: Floats) -> Any:
    """1'M⁻¹1 for the decay matrix M: how many independent periods the decaying effect is worth.

    An effect with correlation r to every period exists only while r² times this is at most 1.
    """
    total = 1.0
    for gap, count in zip(*np.unique(np.diff(times), return_counts=True), strict=True):
        total = total + float(count) * (2 * (1 + decay**gap) ** -1.0 + -1)
    return total
