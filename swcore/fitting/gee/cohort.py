"""Estimating equations that follow people, in closed and open cohorts (Li et al. 2018).

A cluster's working correlation is R = A + ZCZ'. Z marks each observation's period, and C holds the
correlations of different people. A has the block σ²I + λ11' for each person, with λ = α₂ − α₁ and
σ² = 1 − α₀ − λ. So the mean of a person's m visits has the eigenvalue σ² + mλ, and contrasts
between visits have σ². Nothing here is as large as R.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcore.arrays import Floats, Ints, diagonal, root_rows, select
from swcore.design.trials import CellTrials, PersonTrials, UnitTrials
from swcore.errors import UndefinedError
from swcore.fitting.blocked import clusters_of
from swcore.fitting.gee.marginal import AdjustedEquations, StandardisedTerms
from swcore.fitting.identification import NO_REPEATS
from swcore.fitting.record import Clusters


def people_as_units(trials: CellTrials | PersonTrials) -> UnitTrials:
    """Each person is the same unit in every period, and is empty where not measured."""
    if isinstance(trials, CellTrials):
        raise UndefinedError(NO_REPEATS)
    *covariates, outcome = (np.ascontiguousarray(variable.mT) for variable in trials.variables)
    sizes = trials.present.mT.astype(float, order="C")
    return UnitTrials(sizes, outcome, np.zeros_like(outcome), tuple(covariates))


def pooled_cells(trials: UnitTrials) -> UnitTrials:
    """Without covariates, the people of a cell share their mean and are one unit."""
    if trials.covariates or trials.sizes.shape[-1] == 1:
        return trials
    sizes = trials.sizes.sum(-1, keepdims=True)
    means = np.vecdot(trials.sizes, trials.means)[..., None] / np.maximum(sizes, 1)
    squares = trials.squares + trials.sizes * (trials.means - means) ** 2
    return UnitTrials(sizes, means, squares.sum(-1, keepdims=True), ())


@dataclass(frozen=True, eq=False)
class CohortEquations(AdjustedEquations):
    """`present` and `outcome` are (replicates, clusters, periods, people)."""

    present: Floats
    outcome: Floats

    def take(self, index: Ints) -> "CohortEquations":
        people = select(self.present, index), self.outcome[index]
        return CohortEquations(self.model, self.units.take(index), *people)

    def at(self, coefficients: Floats) -> "CohortTerms":
        return CohortTerms(self, coefficients)


class CohortTerms(StandardisedTerms):
    """Works on cross-products of the columns F = [Z, D, e]. D is left out where it is constant
    in a cell, since Z then spans it."""

    def __init__(self, equations: CohortEquations, coefficients: Floats) -> None:
        super().__init__(equations.model, equations.units, coefficients)
        self.present, self.visits = equations.present, equations.present.sum(2)
        self.by_cell = self.units.sizes.shape[-1] == 1
        self.each = equations.outcome - self.mean[:, :, 0]
        self.each *= self.present
        self.each /= self.spread[:, :, 0]

    def same_person(self, adjustment: Floats) -> tuple[Floats, Floats]:
        adjusted = self.each + adjustment[:, :, 0] * self.present
        return adjusted @ self.each.mT, self.present @ self.present.mT.copy()

    @cached_property
    def _columns(self) -> tuple[Floats, Floats]:
        """F'F (replicates, clusters, columns, columns), and each person's total of each column
        (replicates, clusters, columns, people)."""
        others = self.each[:, :, None]
        if not self.by_cell:
            design = np.moveaxis(self.design, -1, 2) * self.present[:, :, None]
            others = np.concatenate([design, others], axis=2)
        present = np.broadcast_to(self.present, self.each.shape)
        flat, sums = others.reshape(*others.shape[:3], -1), others.sum(-1)
        sizes = present.sum(-1)[..., None] * np.eye(present.shape[2])
        products = np.block([[sizes, sums.mT], [sums, flat @ flat.mT]])
        return products, np.concatenate([present, others.sum(3)], axis=2)

    def _between_people(self, weights: Floats) -> Floats:
        """Σ w tt' over people, where t is a person's totals."""
        totals = self._columns[1]
        return (totals * weights[:, :, None]) @ totals.mT

    def _record(self, rows: Floats, variances: Floats, alpha: Floats, scale: Floats) -> Clusters:
        """From `rows` (replicates, clusters, rows, columns) of F, which A leaves uncorrelated."""
        periods = self.present.shape[2]
        loading, design = rows[..., :periods], rows[..., periods:-1]
        if self.by_cell:
            design = loading @ self.design[..., 0, :]
        covariance = loading @ self.model.correlation.between(alpha)[:, None] @ loading.mT
        covariance += variances[..., None] * np.eye(rows.shape[2])
        covariance *= np.reshape(scale, (-1, 1, 1, 1))
        outcome, units = rows[:, :, None, :, -1], self.units
        return clusters_of(design, covariance, outcome, units.members, units.blocks)

    def _eigenvalues(self, alpha: Floats, visits: Floats) -> Floats:
        """σ² + mλ for `visits` (replicates or 1, clusters or 1, any); NaN unless positive."""
        within, across, same = alpha.T[..., None, None]
        values = 1 - within + (visits - 1) * (same - across)
        return np.where(values > 0, values, np.nan)

    def clusters(self, alpha: Floats, scale: Floats | float = 1.0) -> Clusters:
        """The fewest rows: a root of σ²F'A⁻¹F = F'F − Σ λtt'/(σ² + mλ). Each has variance σ²."""
        products = self._columns[0]
        own = self._eigenvalues(alpha, np.zeros((1, 1, 1)))
        weights = (alpha[:, 2] - alpha[:, 1])[:, None, None] / self._eigenvalues(alpha, self.visits)
        rows = root_rows(products - self._between_people(weights), diagonal(products))
        return self._record(rows[:, :, :-1], own, alpha, np.asarray(scale))

    @cached_property
    def rotated_rows(self) -> tuple[Floats, Ints]:
        """An orthonormal rotation of the observations, without the rows where Z and D are zero:
        a root of Σ tt'/m for each number of visits m, and of what remains (m = 0). Returns the
        rows, and their m."""
        products, visits = self._columns[0], self.visits
        counts = np.unique(visits[visits > 0])
        parts = [self._between_people((visits == m) / m) for m in counts]
        strata = np.stack([products - sum(parts), *parts], axis=2)
        rows = root_rows(strata, diagonal(products)[:, :, None])[..., :-1, :]
        labels = np.repeat([0, *counts], rows.shape[3])
        rows = rows.reshape(*rows.shape[:2], -1, rows.shape[-1])
        used = (np.abs(rows) > 0).any(-1)
        order = np.argsort(~used, axis=-1, kind="stable")[..., : max(used.sum(-1).max(), 1)]
        labels = labels[order] * np.take_along_axis(used, order, axis=-1)
        return np.take_along_axis(rows, order[..., None], axis=2), labels

    def rotated(self, alpha: Floats, scale: Floats | float = 1.0) -> Clusters:
        """As `clusters`, on the rows that CR2 needs."""
        rows, visits = self.rotated_rows
        return self._record(rows, self._eigenvalues(alpha, visits), alpha, np.asarray(scale))
