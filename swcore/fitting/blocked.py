"""Generalised least squares with an effect for each of many `Blocks`.

A vector of coefficients has one entry for each column of the design, with 0 at the blocks' column,
and then one for each cluster: the effect of its block.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, Ints, inverse_from, select
from swcore.design.blocks import Blocks, Eliminated, parameters_of
from swcore.fitting.record import Clusters, sum_over_rows


def clusters_of(
    design: Floats, covariance: Floats, outcome: Floats, members: Flags, blocks: Blocks | None
) -> Clusters:
    if blocks is None:
        return Clusters(design, covariance, outcome, members)
    return BlockedClusters(design, covariance, outcome, members, blocks=blocks)


def eliminated(
    blocks: Blocks, information: Floats, score: Floats, cross: Floats, own_score: Floats
) -> Eliminated:
    """From totals that include the blocks' column, and each cluster's row and score for it. That
    column is left with an information of 1 and a score of 0."""
    others = np.arange(score.shape[-1]) != blocks.column
    information = information * np.outer(others, others) + np.diag(~others)
    own = cross[..., blocks.column]
    return blocks.eliminate(information, score * others, cross * others, own, own_score)


def solved(reduced: Eliminated, bread: Floats) -> Floats:
    """The coefficients, given the inverse of the `reduced` information."""
    shared = (bread @ reduced.score[..., None])[..., 0]
    return np.hstack([shared, reduced.block_steps(shared)])


def predicted(design: Floats, coefficients: Floats, blocks: Blocks) -> Floats:
    """Xβ, for a `design` (replicates or 1, clusters, rows, columns)."""
    shared, own = np.split(coefficients, [design.shape[-1]], axis=1)
    return np.vecdot(design, shared[:, None, None]) + design[..., blocks.column] * own[..., None]


@dataclass(frozen=True, eq=False)
class BlockedClusters(Clusters):
    """Each cluster is a group of its own. `total_information` and `bread` are of the coefficients
    that all clusters share."""

    blocks: Blocks = field(kw_only=True)
    compiled = False
    wide = False

    def take(self, index: Ints) -> Clusters:
        design, covariance = select(self.design, index), select(self.covariance, index)
        return replace(self, design=design, covariance=covariance, outcome=self.outcome[index])

    @property
    def parameters(self) -> int:
        return parameters_of(self.columns, self.blocks)

    @cached_property
    def _reduced(self) -> Eliminated:
        column, weighted = self.blocks.column, self.weighted_design
        scores = (self.outcome @ weighted)[:, :, 0]
        cross = (self.design[..., None, :, column] @ weighted)[:, :, 0]
        information = sum_over_rows(self.design, weighted)
        return eliminated(self.blocks, information, scores.sum(1), cross, scores[..., column])

    @cached_property
    def total_information(self) -> Floats:
        return self._reduced.information

    @property
    def inflation(self) -> Floats:
        whole = (self.design * self.weighted_design).sum((1, 2))
        return np.delete(whole * self.bread.diagonal(0, 1, 2), self.blocks.column, 1)

    @property
    def log_bread(self) -> Floats:
        own = self.blocks.sums(self.design * self.weighted_design)[..., self.blocks.column].sum(2)
        return super().log_bread + np.log(own).sum(1)

    @cached_property
    def coefficients(self) -> Floats:
        return solved(self._reduced, self.bread)

    @cached_property
    def residuals(self) -> Floats:
        return self.outcome - predicted(self.design, self.coefficients, self.blocks)[:, :, None]

    @cached_property
    def _centring(self) -> Floats:
        """Takes from each column its weighted mean in the block, and scales the block's own."""
        reduced, column = self._reduced, self.blocks.column
        centring = np.zeros((*reduced.slopes.shape, self.columns)) + np.eye(self.columns)
        centring[..., column] = -reduced.slopes
        centring[..., column, column] = reduced.own**-0.5
        return centring

    @cached_property
    def local_root(self) -> Floats:
        return self.bread_root[:, None] @ self._centring

    @cached_property
    def local_bread(self) -> Floats:
        return inverse_from(self.local_root)

    @cached_property
    def local_information(self) -> Floats:
        reduced, unit = self._reduced, np.eye(self.columns)[self.blocks.column]
        row = reduced.slopes + unit
        shared = reduced.information - np.diag(unit)
        return shared[:, None] + reduced.own[..., None, None] * row[..., None] * row[..., None, :]

    def rescaled(self, rows: Floats) -> Floats:
        return rows @ self.local_root.mT

    def over_clusters(self, left: Floats, right: Floats) -> Floats:
        whole, column = sum_over_rows(left, right), self.blocks.column
        whole[..., column, :] = 0
        own = (left[..., None, :, column] @ right)[..., 0, :]
        return np.concatenate([whole, self.blocks.sums(own, -2)], axis=-2)

    @cached_property
    def entry_counts(self) -> Floats:
        own = np.arange(self.columns) == self.blocks.column
        return np.repeat([1.0 - own, 2.0 - own], [self.columns, self.blocks.count], axis=0)
