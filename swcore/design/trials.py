"""Batches of trial data. A real trial is a batch of one.

An array whose replicate axis has length one is shared by the whole batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcore.arrays import Flags, Floats, Ints, select


def reallocate(array: NDArray[Any], trials: Ints, orders: Ints) -> NDArray[Any]:
    """Copies of `trials` (copies,) with their clusters put in `orders` (copies, clusters)."""
    return array[trials[:, None] if len(array) > 1 else 0, orders]


def reallocate_layout(array: NDArray[Any], trials: Ints, orders: Ints) -> NDArray[Any]:
    """As `reallocate`, but what all clusters share stays shared."""
    alike = len(array) == 1 and (array == array[:, :1]).all()
    return array if alike else reallocate(array, trials, orders)


@dataclass(frozen=True, eq=False)
class UnitTrials:
    """Cells split into units of people with the same covariates, for GEE and Laplace fits.

    Every array is (replicates, clusters, periods, units); `squares` are about the unit's mean.
    """

    sizes: Floats
    means: Floats
    squares: Floats
    covariates: tuple[Floats, ...]

    def reallocated(self, trials: Ints, orders: Ints) -> "UnitTrials":
        means, squares, *covariates = (
            reallocate(a, trials, orders) for a in (self.means, self.squares, *self.covariates)
        )
        sizes = reallocate_layout(self.sizes, trials, orders)
        return UnitTrials(sizes, means, squares, tuple(covariates))

    def units(self) -> "UnitTrials":
        return self

    def adjusted_for(self, covariate: str) -> "UnitTrials":
        return self

    def shifted(self, trials: Ints, amounts: Floats) -> "UnitTrials":
        """These `trials`, with `amounts` (trials, clusters, periods) added to their outcomes."""
        unmoved = self.reallocated(trials, np.arange(amounts.shape[1])[None])
        return replace(unmoved, means=unmoved.means + amounts[..., None] * (unmoved.sizes > 0))


@dataclass(frozen=True, eq=False)
class CellTrials:
    """All that a model without person effects needs. The variables are covariates, then outcome.

    `sizes` (replicates, clusters, periods); `means` (replicates, clusters, periods, variables);
    `within` (replicates, clusters, variables, variables), cross-products about the cell means.
    Without covariates, `within` may be pooled over clusters. `squares` splits the outcome's part
    by cell, where that matters: when the variance depends on the mean. Where sizes are only the
    weights of means, `rows` counts those means, which are then the observations.
    """

    sizes: Floats
    means: Floats
    within: Floats
    squares: Floats | None = None
    rows: int | None = None

    def take(self, part: slice | Ints) -> "CellTrials":
        squares = None if self.squares is None else self.squares[part]
        sizes = select(self.sizes, part)
        return CellTrials(sizes, self.means[part], self.within[part], squares, self.rows)

    def shifted(self, amounts: Floats) -> "CellTrials":
        """With `amounts` (replicates, clusters, periods) added to the outcomes."""
        means = self.means.copy()
        means[..., -1] += amounts
        return replace(self, means=means)

    def units(self) -> UnitTrials:
        means, squares = self.means[..., -1:], self.squares
        if squares is None:
            df = np.maximum(self.sizes - 1, 0)
            pooled = self.within[..., -1, -1].sum(1) / np.maximum(df.sum((1, 2)), 1)
            squares = pooled[:, None, None] * df
        return UnitTrials(self.sizes[..., None], means, squares[..., None], ())

    def cells(self) -> "CellTrials":
        return self

    def people(self) -> "CellTrials":
        return self

    def adjusted_for(self, covariate: str) -> "CellTrials":
        if covariate == "none":
            return replace(self, means=self.means[..., -1:], within=self.within[..., -1:, -1:])
        return self  # Everyone is seen once, so baseline and current values are the same.


@dataclass(frozen=True, eq=False)
class PersonTrials:
    """`present` and each of `variables` (covariates, then outcome) are
    (replicates, clusters, people, periods), zero where a person is not measured."""

    present: Flags
    variables: tuple[Floats, ...]

    def take(self, part: slice | Ints) -> "PersonTrials":
        return PersonTrials(select(self.present, part), tuple(v[part] for v in self.variables))

    def shifted(self, amounts: Floats) -> "PersonTrials":
        outcome = self.variables[-1] + amounts[:, :, None] * self.present
        return replace(self, variables=(*self.variables[:-1], outcome))

    def people(self) -> "PersonTrials":
        return self

    def _cells_of_sparse(self) -> CellTrials:
        """Where each person is seen once, most places are empty, and only the rest are read."""
        replicates, clusters, people, periods = self.variables[0].shape
        places = np.flatnonzero(np.broadcast_to(self.present, self.variables[0].shape))
        cell = places // (people * periods) * periods + places % periods

        def totals(values: Floats | None) -> Floats:
            return np.bincount(cell, values, replicates * clusters * periods).astype(float)

        sizes, values = totals(None), [variable.ravel()[places] for variable in self.variables]
        means = [totals(each) / np.maximum(sizes, 1) for each in values]
        deviations = [each - mean[cell] for each, mean in zip(values, means, strict=True)]
        shape = (replicates, clusters, periods)
        products = np.array(
            [[totals(a * b).reshape(shape) for a in deviations] for b in deviations]
        )
        within = products.sum(-1).transpose(2, 3, 0, 1)
        sizes = sizes.reshape(shape)[: len(self.present)]
        return CellTrials(sizes, np.stack(means, -1).reshape(*shape, -1), within, products[-1, -1])

    def cells(self) -> CellTrials:
        if 4 * np.count_nonzero(self.present) < self.present.size:
            return self._cells_of_sparse()
        ones = np.ones(self.present.shape[2])
        sizes = ones @ self.present.astype(float)
        means = [ones @ variable / np.maximum(sizes, 1) for variable in self.variables]
        deviations = np.stack(
            [
                ((variable - mean[:, :, None]) * self.present).reshape(*mean.shape[:2], -1)
                for variable, mean in zip(self.variables, means, strict=True)
            ],
            axis=2,
        )
        squares = ones @ deviations[:, :, -1].reshape(self.variables[-1].shape) ** 2
        return CellTrials(sizes, np.stack(means, axis=-1), deviations @ deviations.mT, squares)

    def units(self) -> UnitTrials:
        if len(self.variables) == 1:
            return self.cells().units()
        # Only those present in a period become its units.
        present = np.broadcast_to(self.present, self.variables[0].shape).mT
        order = np.argsort(~present, axis=-1, kind="stable")[..., : present.sum(-1).max()]
        *covariates, outcome = (np.take_along_axis(v.mT, order, axis=-1) for v in self.variables)
        sizes = np.take_along_axis(present, order, axis=-1).astype(float)
        return UnitTrials(sizes, outcome, np.zeros_like(outcome), tuple(covariates))

    def adjusted_for(self, covariate: str) -> "PersonTrials":
        *covariates, outcome = self.variables
        if covariate == "none":
            covariates = []
        elif covariate == "baseline":
            first = self.present.argmax(-1)[..., None]
            covariates = [np.take_along_axis(c, first, axis=-1) * self.present for c in covariates]
        return replace(self, variables=(*covariates, outcome))


Trials = CellTrials | PersonTrials


def _stack(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Join along replicates, padding the people axis with zeros."""
    shape = (sum(map(len, arrays)), *np.max([array.shape[1:] for array in arrays], axis=0))
    joined = np.zeros(shape, dtype=arrays[0].dtype)
    start = 0
    for array in arrays:
        joined[start : start + len(array), :, : array.shape[2]] = array
        start += len(array)
    return joined


def _shared_if_equal(array: NDArray[Any]) -> NDArray[Any]:
    return array[:1] if (array == array[:1]).all() else array


def join(batches: Sequence[Any]) -> Trials:
    """One batch from several of the same kind, none of which has a shared axis."""
    if isinstance(batches[0], CellTrials):
        return CellTrials(
            _shared_if_equal(_stack([batch.sizes for batch in batches])),
            _stack([batch.means for batch in batches]),
            _stack([batch.within for batch in batches]),
            None if batches[0].squares is None else _stack([batch.squares for batch in batches]),
        )
    variables = zip(*(batch.variables for batch in batches), strict=True)
    present = _shared_if_equal(_stack([batch.present for batch in batches]))
    return PersonTrials(present, tuple(_stack(variable) for variable in variables))
