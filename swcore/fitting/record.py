"""What every fitter hands to inference."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from swcore import kernels
from swcore.arrays import (
    Flags,
    Floats,
    Ints,
    diagonal,
    inverse,
    inverse_from,
    log_determinant_from,
    select,
    whitener,
)
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.kernels.calling import Kernel, by_group

_MANY_COLUMNS = 40  # See `Clusters.wide`.
_NORMAL_EQUATIONS = Kernel("swcore.kernels.least_squares", "normal_equations")


def times_shared(rows: Floats, matrix: Floats) -> Floats:
    """(replicates or 1, groups, rows, n) times (replicates, n, m), as one product a replicate."""
    product = rows.reshape(len(rows), -1, rows.shape[-1]) @ matrix
    return product.reshape(len(product), *rows.shape[1:-1], -1)


def sum_over_rows(left: Floats, right: Floats) -> Floats:
    """Σ left' right over the groups of two arrays (..., groups, rows, columns)."""
    flat_left = left.reshape(*left.shape[:-3], -1, left.shape[-1])
    return flat_left.mT @ right.reshape(*right.shape[:-3], -1, right.shape[-1])


class Factors(NamedTuple):
    """A design diag(s) X and a covariance diag(s) G diag(s) + σ²I, where each row is a cell.

    `design` X is (1, groups, periods, columns), `between` G (replicates, groups or 1, periods,
    periods), `scale` s (replicates or 1, groups, periods) and `own` σ² (replicates or 1, 1, 1).
    With an empty `scale`, X and G are the design and covariance themselves.
    """

    design: Floats
    between: Floats
    scale: Floats
    own: Floats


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
    always_compiled: bool = False

    @cached_property
    def compiled(self) -> bool:
        """Clusters that share their matrices are quick in NumPy, and do not load the kernels."""
        alone = self.members.shape[1] == 1 or self.always_compiled
        return kernels.wanted() and alone and not self.absorbed

    def take(self, index: Ints) -> "Clusters":
        design, covariance = select(self.design, index), select(self.covariance, index)
        return Clusters(design, covariance, self.outcome[index], self.members, self.absorbed)

    @cached_property
    def factors(self) -> Factors:
        return Factors(self.design, self.covariance, np.zeros((1, 1, 0)), np.zeros((1, 1, 1)))

    @property
    def flat_factors(self) -> Factors:
        """As the kernels load them."""
        return Factors(*(array.reshape(*array.shape[:2], -1) for array in self.factors))

    @property
    def columns(self) -> int:
        return self.factors.design.shape[-1]

    @property
    def parameters(self) -> int:
        return self.columns

    @cached_property
    def _totals(self) -> Floats:
        members = self.members.shape[1]
        return self.outcome[:, :, 0] if members == 1 else np.ones(members) @ self.outcome

    @cached_property
    def _normal_equations(self) -> tuple[Floats, Floats]:
        """Σ X'V⁻¹X, and Σ X'V⁻¹y (replicates, parameters, 1)."""
        if not self.compiled:
            information = sum_over_rows(self.design * self.counts, self.weighted_design)
            return information, sum_over_rows(self.weighted_design, self._totals[..., None])
        sums = np.empty((len(self.outcome), 1, self.columns + 1, self.columns))
        _NORMAL_EQUATIONS(self.flat_factors, self._totals, self.counts.ravel(), by_group(sums))
        return sums[:, 0, :-1], sums[:, 0, -1, :, None]

    @cached_property
    def memory(self) -> dict[Any, Any]:
        """For results that several contrasts share."""
        return {}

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
        return self._normal_equations[0]

    @cached_property
    def bread_root(self) -> Floats:
        return whitener(self.total_information)

    @cached_property
    def bread(self) -> Floats:
        """The model-based covariance of the coefficients."""
        return inverse_from(self.bread_root)

    @property
    def log_bread(self) -> Floats:
        """log|Ω|."""
        return log_determinant_from(self.bread_root)

    @property
    def inflation(self) -> Floats:
        """By what factor the other columns raise each coefficient's variance."""
        return diagonal(self.total_information) * diagonal(self.bread)

    @property
    def local_bread(self) -> Floats:
        """(replicates, groups or 1, columns, columns): B for the coefficients that a cluster has.
        `local_information` is its inverse, and it is R'R for the `local_root` R."""
        return self.bread[:, None]

    @property
    def local_information(self) -> Floats:
        return self.total_information[:, None]

    @property
    def local_root(self) -> Floats:
        return self.bread_root[:, None]

    def rescaled(self, rows: Floats) -> Floats:
        """`rows` (replicates or 1, groups, any, columns) of a design, for coefficients that are
        rescaled to have the identity as their covariance."""
        return times_shared(rows, self.bread_root.mT)

    def over_clusters(self, left: Floats, right: Floats) -> Floats:
        """Σ left' right, where `left` is rows of a design: (..., coefficients, any). If `right` is
        too, each entry stands for `entry_counts` entries of a symmetric matrix."""
        return sum_over_rows(left, right)

    @property
    def entry_counts(self) -> Floats:
        return np.ones(1)

    @cached_property
    def bread_without_each(self) -> Floats:
        """(Ω − Ωᵢ)⁻¹ for one cluster in each group."""
        # The tiny excess lets through a nuisance parameter that one cluster alone informs.
        share = 1 + 1e-11 - self.absorbed
        return inverse(share * self.local_information - self.information)

    @property
    def wide(self) -> bool:
        """With a factor of many levels, a cluster has far fewer rows than there are
        parameters. Its matrices are then formed over its rows."""
        return self.columns > max(_MANY_COLUMNS, 2 * self.factors.design.shape[-2])

    @cached_property
    def design_bread(self) -> Floats:
        """XB: (replicates, groups, rows, parameters)."""
        return times_shared(self.design, self.bread)

    def solve_without_each(self, vectors: Floats, share: float) -> Floats:
        """(sΩ − Ωᵢ)⁻¹ times `vectors` (..., parameters, tests), by Woodbury's identity:
        s⁻¹{B + BX'(sV − XBX')⁻¹XB}."""
        xb = self.design_bread
        inner = inverse(share * self.covariance - xb @ self.design.mT)
        stacked = vectors.reshape((1,) * (4 - vectors.ndim) + vectors.shape)
        plain = times_shared(stacked.mT, self.bread).mT
        return (plain + xb.mT @ (inner @ (xb @ vectors))) / share

    @cached_property
    def coefficients(self) -> Floats:
        return (self.bread @ self._normal_equations[1])[..., 0]

    @cached_property
    def residuals(self) -> Floats:
        design, scale = self.factors.design, self.factors.scale
        flat = design.reshape(len(design), -1, self.columns)
        if scale.size:
            fitted = (self.coefficients @ flat[0].T).reshape(-1, *scale.shape[1:]) * scale
        else:
            fitted = (flat @ self.coefficients[..., None]).reshape(-1, *design.shape[1:3])
        fitted = fitted[:, :, None]
        return self.outcome - (fitted if self.members.all() else fitted * self.members[..., None])

    @cached_property
    def scores(self) -> Floats:
        """X'V⁻¹r of each cluster: (replicates, groups, members, parameters)."""
        return self.residuals @ self.weighted_design

    def padded(self, contrasts: Floats) -> Floats:
        """Extend contrasts (effect terms, tests) with zeros for the other coefficients."""
        return np.pad(contrasts, ((0, self.columns - len(contrasts)), (0, 0)))


class CellClusters(Clusters):
    """Clusters given by their `Factors`. The kernels never need the full matrices."""

    def __init__(self, factors: Factors, outcome: Floats, members: Flags) -> None:
        vars(self).update(factors=factors, outcome=outcome, members=members, always_compiled=True)

    @cached_property
    def design(self) -> Floats:
        return self.factors.scale[..., None] * self.factors.design

    @cached_property
    def covariance(self) -> Floats:
        _, between, scale, own = self.factors
        cells = scale[..., None] * between * scale[..., None, :]
        return cells + own[..., None] * np.eye(scale.shape[-1])

    def take(self, index: Ints) -> Clusters:
        factors = Factors(*(select(array, index) for array in self.factors))
        return CellClusters(factors, self.outcome[index], self.members)


class Interval(NamedTuple):
    """By replicate, from a method that has no standard error. An end may be infinite."""

    p_value: Floats
    lower: Floats
    upper: Floats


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

    def screen(
        self,
        moved: Callable[[], Any],
        design: tuple[Schedule, MeanModel],
        trials: Ints,
        against: Floats | None,
    ) -> Floats:
        """Quick approximations to the estimates of `trials` with their clusters `moved`. Each is on
        the same side of `against` as a refit would be (with None, near the refit), or is NaN."""
        return np.full(len(trials), np.nan)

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
    def rotated_clusters(self) -> Clusters | None:
        """Where `clusters` is no orthonormal rotation of the people, one that is, for CR2."""
        return None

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
