"""Batches of trial data. A real trial is a batch of one.

An array whose replicate axis has length one is shared by the whole batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcore.arrays import Flags, Floats, select


@dataclass(frozen=True, eq=False)
class CellTrials:
    """All that a model without person effects needs. The variables are covariates, then outcome.

    `sizes` (replicates, clusters, periods); `means` (replicates, clusters, periods, variables);
    `within` (replicates, clusters, variables, variables), cross-products about the cell means.
    Without covariates, `within` may be pooled over clusters.
    """

    sizes: Floats
    means: Floats
    within: Floats

    def take(self, part: slice) -> "CellTrials":
        return CellTrials(select(self.sizes, part), self.means[part], self.within[part])

    def cells(self) -> "CellTrials":
        return self

    def adjusted_for(self, covariate: str) -> "CellTrials":
        if covariate == "none":
            return CellTrials(self.sizes, self.means[..., -1:], self.within[..., -1:, -1:])
        return self  # Everyone is seen once, so baseline and current values are the same.


@dataclass(frozen=True, eq=False)
class PersonTrials:
    """`present` and each of `variables` (covariates, then outcome) are
    (replicates, clusters, people, periods), zero where a person is not measured."""

    present: Flags
    variables: tuple[Floats, ...]

    def take(self, part: slice) -> "PersonTrials":
        return PersonTrials(select(self.present, part), tuple(v[part] for v in self.variables))

    def cells(self) -> CellTrials:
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
        return CellTrials(sizes, np.stack(means, axis=-1), deviations @ deviations.mT)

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
        )
    variables = zip(*(batch.variables for batch in batches), strict=True)
    present = _shared_if_equal(_stack([batch.present for batch in batches]))
    return PersonTrials(present, tuple(_stack(variable) for variable in variables))
