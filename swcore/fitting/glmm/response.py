"""A batch of trials laid out for the Laplace fitter, and the regression without random effects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from swcore.arrays import Floats, Ints, select, solve_positive
from swcore.design.blocks import Blocks
from swcore.design.mean_model import MeanModel
from swcore.design.trials import UnitTrials
from swcore.families import LINKS, Family, Link
from swcore.fitting.glmm.effects import RandomEffects

_REGRESSION_STEPS = 100
_STEPS_BEFORE_SEPARATED = 20  # An early step may overshoot towards the limit, and come back.
_CLOSE = 0.01  # Newton's method squares the error, and these values are only a start.
# A fitted risk, or a rate beside the overall one, this close to its limit means that a coefficient
# is running to infinity.
_SEPARATED = 1e-10


def _sparse(columns: Floats, more: int) -> tuple[Floats, Ints]:
    """Each cell's few entries that are not zero; and their places among the parameters, followed
    by the places of `more` that come after the columns."""
    most = np.count_nonzero(columns, axis=-1).max()
    places = np.sort(np.argsort(columns == 0, axis=-1, kind="stable")[..., :most])
    later = np.broadcast_to(columns.shape[-1] + np.arange(more), (*columns.shape[:2], more))
    return np.take_along_axis(columns, places, -1), np.concatenate([places, later], -1)


@dataclass(frozen=True, eq=False)
class Response:
    """Unit arrays are (replicates, clusters, groups, members), where a group shares an own effect:
    a cell and its units, or a person and their periods.

    A unit's size is its number of people or its person-time, and need not be whole. `covariates`
    has one more axis, and `columns` is (clusters, periods, terms). `nodes` is for quadrature.
    The effects of any `blocks` are not among the terms, and are profiled out.
    """

    family: Family
    effects: RandomEffects
    columns: Floats
    sizes: Floats
    means: Floats
    covariates: Floats
    sparse_columns: tuple[Floats, Ints]
    nodes: int
    blocks: Blocks | None = None

    @classmethod
    def of(
        cls, trials: UnitTrials, mean: MeanModel, effects: RandomEffects, family: Family, nodes: int
    ) -> "Response":
        sizes, means, *covariates = (
            np.ascontiguousarray(a.mT if effects.follows_people else a, dtype=float)
            for a in (trials.sizes, trials.means, *trials.covariates)
        )
        stacked = np.stack(covariates, -1) if covariates else np.empty((*means.shape, 0))
        columns = np.delete(mean.columns, mean.blocks.column, -1) if mean.blocks else mean.columns
        sparse = _sparse(columns, len(covariates) + len(effects.names))
        return cls(family, effects, columns, sizes, means, stacked, sparse, nodes, mean.blocks)

    @property
    def binary(self) -> bool:
        return self.family.one_event

    @property
    def link(self) -> Link:
        return LINKS[self.family.links[0]]

    @property
    def terms(self) -> int:
        return self.columns.shape[-1] + self.covariates.shape[-1]

    def take(self, index: Ints) -> "Response":
        sizes, means = select(self.sizes, index), self.means[index]
        return replace(self, sizes=sizes, means=means, covariates=self.covariates[index])

    def cells(self, units: Floats) -> Floats:
        """Sum the units of each period. Any further axes stay."""
        axis = 2 if self.effects.follows_people else 3
        return units.squeeze(axis) if units.shape[axis] == 1 else units.sum(axis)

    def units(self, cells: Floats) -> Floats:
        """Each period's value, to broadcast against its units."""
        return cells[:, :, None] if self.effects.follows_people else cells[:, :, :, None]

    def fixed(self, coefficients: Floats) -> Floats:
        """x′β for each unit."""
        count = self.columns.shape[-1]
        # A stack of products, so that a replicate's rounding does not depend on its batch.
        cells = self.columns.reshape(-1, count) @ coefficients[:, :count, None]
        fixed = self.units(cells.reshape(-1, *self.columns.shape[:2]))
        if count == self.terms:
            return fixed
        return fixed + (self.covariates @ coefficients[:, None, None, count:, None])[..., 0]

    def totals(self, units: Floats) -> Floats:
        """Σ x × `units`: (replicates, terms)."""
        cells = self.cells(units).reshape(len(units), 1, -1)
        by_column = cells @ self.columns.reshape(cells.shape[-1], -1)
        flat = units.reshape(len(units), 1, -1)
        by_covariate = flat @ self.covariates.reshape(len(units), flat.shape[-1], -1)
        return np.concatenate([by_column, by_covariate], -1)[:, 0]

    def by_cluster(self, units: Floats) -> Floats:
        """`totals` within each cluster: (replicates, clusters, terms)."""
        by_column = (self.cells(units)[:, :, None] @ self.columns)[:, :, 0]
        return np.concatenate([by_column, (units[..., None] * self.covariates).sum((2, 3))], -1)

    def products(self, weights: Floats, by_cell: Floats, by_unit: Floats) -> Floats:
        """Σ w ff′ over each trial's units, where f joins features of the cell and of the unit."""
        count = len(weights)

        def total(left: Floats, right: Floats) -> Floats:
            rows = int(np.prod(left.shape[1:-1]))
            return left.reshape(len(left), rows, -1).mT @ right.reshape(count, rows, -1)

        cells = total(by_cell, self.cells(weights)[..., None] * by_cell)
        if not by_unit.shape[-1]:
            return cells
        weighted = weights[..., None] * by_unit
        cross = total(by_cell, self.cells(weighted))
        return np.block([[cells, cross], [cross.mT, total(by_unit, weighted)]])

    @property
    def overall_mean(self) -> Floats:
        return (self.sizes * self.means).sum((1, 2, 3)) / self.sizes.sum((1, 2, 3))

    def saturated(self) -> Floats:
        """A finite predictor close to each unit's own outcome."""
        events = self.sizes * self.means + 0.5
        if self.binary:
            return np.log(events / (self.sizes + 1 - events))
        return np.log(events / (self.sizes + 0.5 / self.overall_mean[:, None, None, None]))

    def loglik(self, predictor: Floats) -> Floats:
        """Σ n{yη − K(η)} less `baseline`: (replicates,)."""
        if self.binary:
            tail = np.log1p(np.exp(-np.abs(predictor)))
            terms = self.means * predictor - np.maximum(predictor, 0) - tail
        else:
            seen = np.where(self.means > 0, self.means, 1.0)
            ratio = np.exp(predictor) / seen
            terms = np.where(self.means > 0, seen * (np.log(ratio) - (ratio - 1)), -ratio)
        return (self.sizes * terms).sum((1, 2, 3))

    def baseline(self) -> Any:
        """Counts are measured from the saturated model, since with large counts the changes in
        the likelihood would be lost to rounding."""
        if self.binary:
            return 0.0
        return (self.sizes * (special.xlogy(self.means, self.means) - self.means)).sum((1, 2, 3))

    def _pooled(self) -> "Response":
        """For the regression, clusters with the same columns are one."""
        if self.covariates.size or self.blocks:
            return self
        rows = [columns.tobytes() for columns in self.columns]
        first = {row: index for index, row in enumerate(rows)}
        members = 1.0 * np.equal.outer(list(first.values()), [first[row] for row in rows])
        sizes, events = (
            self.units(members @ self.cells(a)) for a in (self.sizes, self.sizes * self.means)
        )
        means, columns = events / np.where(sizes > 0, sizes, 1), self.columns[list(first.values())]
        nothing = np.empty((*means.shape, 0))
        return replace(self, columns=columns, sizes=sizes, means=means, covariates=nothing)

    def _scoring(self, weights: Floats, residuals: Floats) -> tuple[Floats, Floats]:
        """The regression's step, and that of each unit's block."""
        information = self.products(weights, self.columns[None], self.covariates)
        if not self.blocks:
            step = solve_positive(information, self.totals(residuals))
            return step, np.zeros((len(step), 1, 1, 1))
        own = self.by_cluster(weights), weights.sum((2, 3)), residuals.sum((2, 3))
        reduced = self.blocks.eliminate(information, self.totals(residuals), *own)
        step = solve_positive(reduced.information, reduced.score)
        return step, reduced.block_steps(step)[..., None, None]

    def regression(self) -> Floats:
        """The coefficients without random effects. They are NaN under separation, when the mixed
        model has no maximum either."""
        data, live = self._pooled(), np.arange(len(self.means))
        found = np.full((len(live), self.terms), np.nan)
        coefficients, predictor = np.zeros_like(found), data.saturated()
        floor = _SEPARATED * (1 if self.binary else data.overall_mean) * np.ones(len(live))
        gap: Any = predictor
        offset: Any = 0.0
        for iteration in range(_REGRESSION_STEPS):
            mean = self.link.inverse(predictor)
            variance = self.family.variance(mean)
            weights = data.sizes * variance
            residuals = data.sizes * (data.means - mean) + weights * gap
            step, by_block = data._scoring(weights, residuals)
            change = np.abs((data.fixed(step) + by_block) * (data.sizes > 0)).max((1, 2, 3))
            # After the first, no step moves a predictor by more than 2.
            cut = np.maximum(change / 2, 1)[:, None] if iteration else np.ones((1, 1))
            coefficients = coefficients + step / cut
            offset = offset + by_block / cut[..., None, None]
            inside = ((variance > floor[live, None, None, None]) | (data.sizes == 0)).all((1, 2, 3))
            done = (change < _CLOSE) & inside
            found[live[done]] = coefficients[done]
            may_return = iteration < _STEPS_BEFORE_SEPARATED
            going = np.flatnonzero((change >= _CLOSE) & (inside | may_return))
            if not going.size:
                break
            if len(going) < len(live):
                data, live, coefficients = data.take(going), live[going], coefficients[going]
                offset = offset[going]
            predictor, gap = data.fixed(coefficients) + offset, 0.0
        return found
