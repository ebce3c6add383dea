"""Degrees of freedom that are estimated for a sandwich. The symbols are those of sandwich.py."""

import numpy as np

from swcore.arrays import Flags, Floats, diagonal, symmetric_eigen
from swcore.fitting.blocked import BlockedClusters
from swcore.fitting.record import Clusters, sum_over_rows, times_shared
from swcore.inference.pairs import PairMatrix, wishart_spread
from swcore.inference.sandwich import fay_graubard_factors, without_each

_PAIRS_AT_ONCE = 100_000  # Numbers held at a time for pairs of clusters.


def pan_wall_df(influence: Floats, members: Flags) -> Floats:
    """Pan and Wall (2002), from the influences (replicates, groups, members, 1)."""
    squares = influence[:, members, 0] ** 2
    return 2 * squares.sum(1) ** 2 / (squares.shape[1] * squares.var(1, ddof=1))


def fay_graubard_df(clusters: Clusters, contrasts: Floats) -> Floats:
    """Fay and Graubard (2001), their d5, for one contrast."""
    counts, bread = clusters.counts.ravel(), clusters.bread
    factors = fay_graubard_factors(clusters)
    direction = (clusters.local_bread @ contrasts)[..., 0]
    shares = (without_each(clusters, contrasts)[..., 0] - direction) @ contrasts[:, 0]
    adjusted = clusters.scores * factors[:, :, None]
    if isinstance(clusters, BlockedClusters):
        return _fay_graubard_in_blocks(clusters, adjusted[:, :, 0], factors, direction, shares)
    meat = sum_over_rows(adjusted, adjusted.copy())
    own = factors * direction
    if clusters.wide:
        spillover = (own[:, :, None] @ clusters.weighted_design.mT @ clusters.design_bread)[:, :, 0]
    else:
        spillover = (clusters.information @ own[..., None])[..., 0] @ bread
    own_meat = shares[..., None] * (own @ meat)
    cross = own_meat @ spillover.mT
    shared = (shares @ counts)[:, None, None] * (spillover @ meat @ spillover.mT) - cross - cross.mT
    same = diagonal(shared) + np.vecdot(own_meat, own)
    squares = shared**2 @ counts @ counts + (same**2 - diagonal(shared) ** 2) @ counts
    return np.maximum(1, (same @ counts) ** 2 / squares)


def _fay_graubard_in_blocks(
    clusters: BlockedClusters, scores: Floats, factors: Floats, direction: Floats, shares: Floats
) -> Floats:
    """The same sums, from each cluster's `own` and `spillover` times each one's adjusted score."""
    blocks, root, nothing = clusters.blocks, clusters.local_root, scores[..., :0]
    common = np.vecdot(direction, scores)[..., None]
    own = PairMatrix.of(blocks, (factors - 1) * direction, scores)
    own += PairMatrix(blocks, np.ones_like(common), common, nothing, nothing)
    pushed = clusters.information @ (factors * direction)[..., None]
    spillover = PairMatrix.of(blocks, (root @ pushed)[..., 0], (root @ scores[..., None])[..., 0])
    half = spillover.scaled(shares.sum(1, keepdims=True) / 2) + own.scaled(-shares)
    shared = half @ spillover.transposed
    shared += shared.transposed
    same = shared.diagonal + shares * (own @ own.transposed).diagonal
    squares = shared.inner(shared) + (same**2 - shared.diagonal**2).sum(1)
    return np.maximum(1, same.sum(1) ** 2 / squares)


def sandwich_df(clusters: Clusters, weights: Floats) -> Floats:
    """Degrees of freedom of the Wishart that matches the sandwich under the working model.

    Bell and McCaffrey (2002) for one contrast; Pustejovsky and Tipton (2018) for several.
    """
    counts = clusters.counts
    replicates, groups, _, tests = weights.shape
    loadings = clusters.rescaled(weights.mT @ clusters.design).mT
    own = weights.mT @ clusters.covariance @ weights
    mean = ((own - loadings.mT @ loadings) * counts).sum(1)
    values, vectors = symmetric_eigen(mean)
    standardise = (vectors / np.sqrt(np.where(values > 0, values, np.nan))[:, None])[:, None]
    loadings, own = loadings @ standardise, standardise.mT @ own @ standardise

    def spread(blocks: Floats) -> Floats:
        return (blocks * blocks.mT).sum((-2, -1)) + diagonal(blocks).sum(-1) ** 2

    flat = loadings.mT.reshape(replicates, groups * tests, -1)
    sizes = counts.ravel()
    shared = loadings.mT @ loadings
    variance = (spread(own - shared) - spread(shared)) @ sizes
    if isinstance(clusters, BlockedClusters):
        return tests * (tests + 1) / (variance + wishart_spread(clusters.blocks, loadings))
    stride = max(1, _PAIRS_AT_ONCE // (replicates * groups * tests**2))
    for first in range(0, groups, stride):
        some = slice(first, first + stride)
        if clusters.wide:
            between = times_shared(loadings[:, some].mT, flat.mT).mT
        else:
            between = flat[:, None] @ loadings[:, some]
        between = between.reshape(replicates, -1, groups, tests, tests)
        variance += spread(between) @ sizes @ sizes[some]
    return tests * (tests + 1) / variance
