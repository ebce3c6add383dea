"""Estimated degrees of freedom with many `Blocks`, without a number for each pair of clusters."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from swcore.arrays import Floats
from swcore.design.blocks import Blocks


@dataclass(frozen=True, eq=False)
class PairMatrix:
    """The matrix over clusters with entries leftᵢ'rightₖ, plus own_leftᵢ'own_rightₖ where i and k
    are in one block. Each factor is (replicates, clusters, rank)."""

    blocks: Blocks
    left: Floats
    right: Floats
    own_left: Floats
    own_right: Floats

    @classmethod
    def of(cls, blocks: Blocks, left: Floats, right: Floats) -> "PairMatrix":
        """The inner products of vectors over each cluster's own columns."""
        own = np.arange(left.shape[-1]) == blocks.column
        inside = right[..., own] * (blocks.index >= 0)[:, None]
        return cls(blocks, left[..., ~own], right[..., ~own], left[..., own], inside)

    @property
    def _factors(self) -> tuple[Floats, ...]:
        return self.left, self.right, self.own_left, self.own_right

    @property
    def transposed(self) -> "PairMatrix":
        return PairMatrix(self.blocks, self.right, self.left, self.own_right, self.own_left)

    @property
    def diagonal(self) -> Floats:
        return np.vecdot(self.left, self.right) + np.vecdot(self.own_left, self.own_right)

    def scaled(self, rows: Floats) -> "PairMatrix":
        left, own = self.left * rows[..., None], self.own_left * rows[..., None]
        return PairMatrix(self.blocks, left, self.right, own, self.own_right)

    def __add__(self, other: "PairMatrix") -> "PairMatrix":
        pairs = zip(self._factors, other._factors, strict=True)
        return PairMatrix(self.blocks, *(np.concatenate(pair, -1) for pair in pairs))

    def _by_block(self, left: Floats, right: Floats) -> Floats:
        return self.blocks.sums(left[..., None] * right[..., None, :])

    def _within(self, vectors: Floats) -> Floats:
        totals = self.blocks.each(self._by_block(self.own_right, vectors))
        return (self.own_left[..., None, :] @ totals)[..., 0, :]

    def __matmul__(self, other: "PairMatrix") -> "PairMatrix":
        shared = other.right @ (other.left.mT @ self.right) + other.transposed._within(self.right)
        left = np.concatenate([self.left, self._within(other.left)], -1)
        right = np.concatenate([shared, other.right], -1)
        return PairMatrix(self.blocks, left, right, self._within(other.own_left), other.own_right)

    def inner(self, other: "PairMatrix") -> Floats:
        """(replicates,): the sum of the products of the two matrices' entries."""
        total = ((self.left.mT @ other.left) * (self.right.mT @ other.right)).sum((1, 2))
        for i, k in ((0, 2), (2, 0), (2, 2)):
            left, right = (
                self._by_block(self._factors[i + s], other._factors[k + s]) for s in (0, 1)
            )
            total += (left * right).sum((1, 2, 3))
        return total


def wishart_spread(blocks: Blocks, loadings: Floats) -> Floats:
    """Σ tr(MM) + tr(M)² over all pairs of clusters, where M = Lᵢ'Lₖ for their `loadings` L."""

    def pair(s: int, t: int) -> PairMatrix:
        return PairMatrix.of(blocks, loadings[..., s], loadings[..., t])

    total = np.zeros(len(loadings))
    for s, t in product(range(loadings.shape[-1]), repeat=2):
        total += pair(s, t).inner(pair(t, s)) + pair(s, s).inner(pair(t, t))
    return total
