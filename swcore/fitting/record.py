"""What every fitter hands to inference."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, Ints, inverse, inverse_from, whitener
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule


def sum_over_rows(left: Floats, right: Floats) -> Floats:
    """Σ left' right over the groups of two arrays (..., groups, rows, columns)."""
    flat_left = left.reshape(*left.shape[:-3], -1, left.shape[-1])
    return flat_left.mT @ right.reshape(*right.shape[:-3], -1, right.shape[-1])


@dataclass(frozen=True, eq=False)
class Clusters:
    """Generalised least squares, cluster by cluster. Clusters in a group share their matrices.

    `design` is (replicates or 1, groups, rows, parameters), `covariance` (replicates, groups,
    rows, rows), `outcome` (replicates, groups, members, rows) and `members` (groups, members).
    `absorbed` is the leverage, equal in every direction, of fixed effects already swept out.
    """

    design: Floats
    covariance: Floats
    outcome: Floats
    members: Flags
    absorbed: float = 0.0

    @cached_property
    def counts(self) -> Floats:
        return self.members.sum(1).astype(float)[:, None, None]

    @cached_property
    def whitener(self) -> Floats:
        return whitener(self.covariance)

    @cached_property
    def precision(self) -> Floats:
        return inverse_from(self.whitener)

    @cached_property
    def weighted_design(self) -> Floats:
        return self.precision @ self.design

    @cached_property
    def information(self) -> Floats:
        """X'V⁻¹X of one cluster in each group: (replicates, groups, parameters, parameters)."""
        return self.design.mT.copy() @ self.weighted_design

    @cached_property
    def total_information(self) -> Floats:
        return sum_over_rows(self.design * self.counts, self.weighted_design)

    @cached_property
    def bread_root(self) -> Floats:
        return whitener(self.total_information)

    @cached_property
    def bread(self) -> Floats:
        """The model-based covariance of the coefficients."""
        return inverse_from(self.bread_root)

    @cached_property
    def bread_without_each(self) -> Floats:
        """(Ω − Ωᵢ)⁻¹ for one cluster in each group."""
        # The tiny excess lets through a nuisance parameter that one cluster alone informs.
        share = 1 + 1e-11 - self.absorbed
        return inverse(share * self.total_information[:, None] - self.information)

    @cached_property
    def coefficients(self) -> Floats:
        totals = np.ones(self.members.shape[1]) @ self.outcome
        return (self.bread @ sum_over_rows(self.weighted_design, totals[..., None]))[..., 0]

    @cached_property
    def residuals(self) -> Floats:
        fitted = (self.design @ self.coefficients[:, None, :, None]).mT
        return self.outcome - fitted * self.members[..., None]

    @cached_property
    def scores(self) -> Floats:
        """X'V⁻¹r of each cluster: (replicates, groups, members, parameters)."""
        return self.residuals @ self.weighted_design

    def padded(self, contrasts: Floats) -> Floats:
        """Extend contrasts (effect terms, tests) with zeros for the other coefficients."""
        return np.pad(contrasts, ((0, self.design.shape[-1] - len(contrasts)), (0, 0)))


@dataclass(frozen=True, eq=False)
class Estimates(ABC):
    """An estimator applied to a batch. Everything about a failed replicate is NaN."""

    schedule: Schedule
    mean: MeanModel
    converged: Flags
    observations: Floats
    parameters: int

    @property
    @abstractmethod
    def effects(self) -> Floats:
        """(replicates, effect terms)."""

    @property
    @abstractmethod
    def rough_variance(self) -> Floats:
        """(replicates,): the order of the estimate's variance, to judge rounding error by."""

    @property
    def singular(self) -> Flags:
        return np.zeros_like(self.converged)

    @property
    def estimate(self) -> Floats:
        return self.effects @ self.mean.contrast

    def criteria(self, name: str, loglik: float, count: int) -> dict[str, float]:
        """The first replicate's log-likelihood, with AIC and BIC for `count` parameters."""
        return {
            "singular": float(self.singular[0]),
            name: float(loglik),
            "aic": float(2 * count - 2 * loglik),
            "bic": float(np.log(self.observations[0]) * count - 2 * loglik),
        }


@dataclass(frozen=True, eq=False)
class Fit(Estimates):
    """A regression model, which has each cluster's information and score, and so every sandwich.

    `places` (groups, members) says which cluster stands where in `clusters`.
    """

    places: Ints

    @cached_property
    @abstractmethod
    def clusters(self) -> Clusters: ...

    @cached_property
    def effect_clusters(self) -> Clusters:
        """The smallest record that gives the effect, and corrections that ignore the coding."""
        return self.clusters

    @property
    def effects(self) -> Floats:
        return self.effect_clusters.coefficients[:, : self.mean.effect_terms]

    @property
    def rough_variance(self) -> Floats:
        return self.effect_clusters.bread[:, 0, 0]

    def effect_covariance(self) -> Floats:
        """Model-based covariance of the effect terms."""
        terms = self.mean.effect_terms
        return self.effect_clusters.bread[:, :terms, :terms]
