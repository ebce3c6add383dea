"""Variance components, and the two covariance matrices that every structure is made of.

Two outcomes in one cluster, in periods j and l, have covariance `cluster_covariance[j, l]`,
plus `person_covariance[j, l]` when they belong to the same person (Li et al. 2021, section 3).
"""

from dataclasses import make_dataclass
from typing import Any

import numpy as np

from swcore.arrays import Floats, diagonal
from swcore.scenario.variances import COMPONENTS, SHAPES, drift_pattern, lags, pairs

_Values: Any = make_dataclass(
    "_Values",
    [(name, Any, None) for name in (*COMPONENTS, *SHAPES, "across_arms", "nesting")],
    frozen=True,
    eq=False,
)


class Components(_Values):
    """A value for each declared component and shape: a number, or an array or jet that broadcasts
    against (..., periods, periods).

    None marks a term that the structure does not have. `nesting` is a four-level schedule's.
    """

    def present(self) -> dict[str, Any]:
        return {name: value for name in COMPONENTS if (value := getattr(self, name)) is not None}

    def quantities(self) -> dict[str, float]:
        """One fit's variances, under their names in a table of results."""
        declared = ((COMPONENTS[name], value) for name, value in self.present().items())
        return {each.quantity: float(value) for each, value in declared if not each.partner}

    def variance(self, *shares: str) -> Floats:
        """(points): the variance under control in these shares, or with none named, in all."""
        total = np.zeros(1)
        for name, value in self.present().items():
            if (share := COMPONENTS[name].share) and (not shares or share in shares):
                total = total + np.ravel(value[..., 0, 0] if name == "typed" else value)
        return total


def cluster_covariance(parts: Components, times: Floats, treatment: Floats) -> Any:
    """Covariance (..., periods, periods) of the cluster-level effects.

    G[j, l] = a^|x_j − x_l| Σ_c v_c P_c[j, l], where v_c and P_c are a component's variance and
    pattern, x (..., periods) is the treatment, and a is `across_arms`.
    """
    total = np.zeros((len(times), len(times)))
    for name, variance in parts.present().items():
        component = COMPONENTS[name]
        if component.pattern:
            shape = [getattr(parts, component.shape.name)] if component.shape else []
            total = total + variance * component.pattern(times, treatment, parts.nesting, *shape)
    if parts.across_arms is None:
        return total
    return total * parts.across_arms ** np.abs(pairs(treatment, np.subtract))


def person_covariance(parts: Components, times: Floats) -> Any:
    """Covariance (..., periods, periods) of one person's departures from their cluster.

    R[j, l] = σ² s^|t_j − t_l| + τ², with residual variance σ², person-level decay s (0 if there
    is none) and person variance τ². Drift within a period counts as the person's own.
    """
    apart = lags(times)
    shape = np.eye(len(times)) if parts.person_decay is None else parts.person_decay**apart
    covariance = parts.residual * shape
    if parts.drifting is not None:
        covariance = covariance + parts.drifting * (1 - drift_pattern(times, parts.decay)) * shape
    return covariance if parts.person is None else covariance + parts.person * np.ones_like(apart)


def outcome_correlations(
    parts: Components, times: Floats, treatment: Floats
) -> tuple[Floats, Floats]:
    """Correlations (..., periods, periods) of two different people, and of one person:
    G and G + R, each divided by √(d_j d_l), where d is the diagonal of G + R."""
    cluster = cluster_covariance(parts, times, treatment)
    own = cluster + person_covariance(parts, times)
    spread = np.sqrt(diagonal(own))
    scaling = spread[..., :, None] * spread[..., None, :]
    return cluster / scaling, own / scaling


def independent_periods(decay: Any, times: Floats) -> Any:
    """1'M⁻¹1 for the decay matrix M: how many independent periods the decaying effect is worth.

    M[j, l] = decay^|t_j − t_l| has a tridiagonal inverse (Kac, Murdock and Szegő 1953), which gives
    1 + Σ (1 − d) / (1 + d) over neighbouring periods, where d = decay^gap.
    An effect with correlation r to every period exists only while r² times this is at most 1.
    """
    total = 1.0
    for gap, count in zip(*np.unique(np.diff(times), return_counts=True), strict=True):
        total = total + float(count) * (2 * (1 + decay**gap) ** -1.0 - 1)
    return total
