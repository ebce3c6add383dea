"""A fixed effect for each of many blocks of whole clusters, such as pairs or strata.

A cluster lies in one block, so one column of the design serves them all, with a coefficient that
depends on the cluster. The information is then [[A, E'], [E, diag(d)]], and eliminating the blocks
leaves its Schur complement A − E'd⁻¹E. Nothing grows faster than the clusters do.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from swcore.arrays import Floats, Ints


class Eliminated(NamedTuple):
    """`information` and `score` are those left for the other parameters. By cluster, `own` is its
    block's d, `slopes` its E/d, and `step` its score over d."""

    information: Floats
    score: Floats
    own: Floats
    slopes: Floats
    step: Floats

    def block_steps(self, step: Floats) -> Floats:
        """(replicates, clusters): each block's step, once the others take `step`."""
        return self.step - np.vecdot(self.slopes, step[:, None])


@dataclass(frozen=True, eq=False)
class Blocks:
    """`index` (clusters,) numbers the blocks that have an effect, and is −1 for a reference.
    `column` is the design's column for them, which is 0 in a reference."""

    index: Ints
    column: int

    @cached_property
    def count(self) -> int:
        return int(self.index.max()) + 1

    @cached_property
    def _runs(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.index, kind="stable")
        return order, np.searchsorted(self.index[order], np.arange(self.count))

    def sums(self, values: Floats, axis: int = 1) -> Floats:
        """Over each block's clusters, which are on `axis`."""
        order, starts = self._runs
        return np.add.reduceat(values.take(order, axis), starts, axis)

    def each(self, values: Floats, reference: float = 0.0) -> Floats:
        """(replicates, blocks, ...) for each cluster."""
        spread = values.take(self.index, 1)
        spread[:, self.index < 0] = reference
        return spread

    def eliminate(
        self, information: Floats, score: Floats, cross: Floats, own: Floats, own_score: Floats
    ) -> Eliminated:
        """`information` (replicates, n, n) and `score` (replicates, n) are the other parameters'.
        The rest are each cluster's share of E, of d, and of its block's score."""
        cross, own, own_score = map(self.sums, (cross, own, own_score))
        slopes = cross / np.where(own > 0, own, np.nan)[..., None]
        return Eliminated(
            information - slopes.mT @ cross,
            score - (own_score[:, None] @ slopes)[:, 0],
            self.each(own, 1.0),
            self.each(slopes),
            self.each(own_score / own),
        )


def parameters_of(columns: int, blocks: Blocks | None) -> int:
    """The number of coefficients that a design with so many columns has."""
    return columns + (blocks.count - 1 if blocks else 0)
