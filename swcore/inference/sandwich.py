"""One cluster-robust sandwich for every fitter.

Each correction is a set of weights (replicates, groups, rows, tests). A cluster's residuals
times its weights are its influence on the contrasts, and the variance is the sum of squares.
"""

from collections.abc import Callable

import numpy as np

from swcore.arrays import Flags, Floats, diagonal, symmetric_eigen
from swcore.fitting.record import Clusters, sum_over_rows

Weights = Callable[[Clusters, Floats], Floats]

_PAIRS_AT_ONCE = 100_000

# This Chebyshev interpolant of (1 − h)^(−1/2) is good to 1e-12 from 0 to the reach.
_SERIES_REACH = 0.4
_ROOT_POLYNOMIAL = (
    np.polynomial.Chebyshev.interpolate(lambda h: (1 - h) ** -0.5, 13, [0, _SERIES_REACH])
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def plain(clusters: Clusters, contrasts: Floats) -> Floats:
    """Liang and Zeger (1986)."""
    return clusters.weighted_design @ (clusters.bread @ contrasts)[:, None]


def _without_each(clusters: Clusters, contrasts: Floats) -> Floats:
    """(Ω − Ωᵢ)⁻¹c. NaN where the contrast cannot be estimated without some cluster."""
    solved = clusters.bread_without_each @ contrasts
    model_variance = diagonal(contrasts.T @ clusters.bread @ contrasts)[:, None]
    estimable = ((solved * contrasts).sum(2) < 1e8 * model_variance).all((1, 2))
    return np.where(estimable[:, None, None, None], solved, np.nan)


def leave_one_out(clusters: Clusters, contrasts: Floats) -> Floats:
    """Mancl and DeRouen (2001)."""
    return clusters.weighted_design @ _without_each(clusters, contrasts)


def bias_reduced(clusters: Clusters, contrasts: Floats) -> Floats:
    """Bell and McCaffrey (2002), with the symmetric A for which A(V − XΩ⁻¹X')A = V."""
    root = clusters.covariance @ clusters.whitener.mT
    unit_design = clusters.design @ clusters.bread_root.mT[:, None]
    residual = (1 - clusters.absorbed) * clusters.covariance - unit_design @ unit_design.mT.copy()
    values, vectors = symmetric_eigen(root.mT @ residual @ root)
    delicate = values[..., 0] < 1e-8 * values[..., -1]
    powers = 1 / np.sqrt(np.where(delicate[..., None], 1.0, values))
    if delicate.any():
        roots, whiteners = (np.broadcast_to(a, residual.shape) for a in (root, clusters.whitener))
        powers[delicate], vectors[delicate] = _stable_root(
            residual[delicate], roots[delicate], whiteners[delicate]
        )
    basis = root @ vectors
    return basis @ (powers[..., None] * (basis.mT @ plain(clusters, contrasts)))


def _stable_root(residual: Floats, root: Floats, whitener: Floats) -> tuple[Floats, Floats]:
    """The same inverse root without squaring the condition number; a leverage of one is skipped."""
    kept, directions = np.linalg.eigh(whitener @ residual @ whitener.mT)
    kept = np.where(kept > 1e-9, kept, 0.0)
    vectors, sizes, _ = np.linalg.svd(root.mT @ root @ (directions * np.sqrt(kept)[:, None]))
    return 1 / np.where(kept[:, ::-1] > 0, sizes, np.inf), vectors


def root_leverage(clusters: Clusters, contrasts: Floats) -> Floats:
    """Kauermann and Carroll (2001), with the principal root. A leverage of one is skipped."""
    root = clusters.bread_root[:, None]
    unit_weighted = clusters.weighted_design @ root.mT
    leverage = (clusters.design @ root.mT).mT @ unit_weighted / (1 - clusters.absorbed)
    pulled = np.broadcast_to(root @ contrasts, (*leverage.shape[:-1], contrasts.shape[1]))
    # The Frobenius norm bounds every eigenvalue.
    flat = leverage.reshape(*leverage.shape[:2], -1)
    large = np.vecdot(flat, flat) > _SERIES_REACH**2
    adjusted = _root_series(leverage, pulled) if not large.all() else np.empty(pulled.shape)
    if large.any():
        values, vectors = symmetric_eigen(leverage[large])
        powers = 1 / np.sqrt(np.where(1 - values < 1e-9, np.inf, 1 - values))
        adjusted[large] = vectors @ (powers[..., None] * (vectors.mT @ pulled[large]))
    return unit_weighted @ (adjusted / np.sqrt(1 - clusters.absorbed))


def _root_series(leverage: Floats, pulled: Floats) -> Floats:
    """(I − H)^(−1/2) times `pulled` for a small H, several times faster than its eigenvalues."""
    matrices, vectors = (
        np.ascontiguousarray(np.moveaxis(a, (-2, -1), (0, 1))) for a in (leverage, pulled)
    )
    total = _ROOT_POLYNOMIAL[-1] * vectors
    for coefficient in _ROOT_POLYNOMIAL[-2::-1]:
        total = np.einsum("ab...,bt...->at...", matrices, total) + coefficient * vectors
    return np.moveaxis(total, (0, 1), (-2, -1)).copy()


def _fay_graubard_factors(clusters: Clusters) -> Floats:
    leverages = np.vecdot(clusters.information, clusters.bread[:, None])
    return 1 / np.sqrt(1 - np.minimum(0.75, leverages))


def fay_graubard(clusters: Clusters, contrasts: Floats) -> Floats:
    """Fay and Graubard (2001). It depends on how the fixed effects are coded."""
    pulled = (clusters.bread @ contrasts)[:, None]
    return clusters.weighted_design @ (_fay_graubard_factors(clusters)[..., None] * pulled)


def pan_wall_df(influence: Floats, members: Flags) -> Floats:
    """Pan and Wall (2002), from the influences (replicates, groups, members, 1)."""
    squares = influence[:, members, 0] ** 2
    return 2 * squares.sum(1) ** 2 / (squares.shape[1] * squares.var(1, ddof=1))


def fay_graubard_df(clusters: Clusters, contrasts: Floats) -> Floats:
    """Fay and Graubard (2001), their d5, for one contrast."""
    counts, bread = clusters.counts.ravel(), clusters.bread
    factors = _fay_graubard_factors(clusters)
    pulled = (bread @ contrasts).mT
    shares = (_without_each(clusters, contrasts)[..., 0] - pulled) @ contrasts[:, 0]
    adjusted = clusters.scores * factors[:, :, None]
    meat = sum_over_rows(adjusted, adjusted.copy())
    own = factors * pulled
    passed = (clusters.information @ own[..., None])[..., 0] @ bread
    own_meat = shares[..., None] * (own @ meat)
    cross = own_meat @ passed.mT
    shared = (shares @ counts)[:, None, None] * (passed @ meat @ passed.mT) - cross - cross.mT
    same = diagonal(shared) + np.vecdot(own_meat, own)
    squares = shared**2 @ counts @ counts + (same**2 - diagonal(shared) ** 2) @ counts
    return np.maximum(1, (same @ counts) ** 2 / squares)


def sandwich_df(clusters: Clusters, weights: Floats) -> Floats:
    """Degrees of freedom of the Wishart that matches the sandwich under the working model.

    Bell and McCaffrey (2002) for one contrast; Pustejovsky and Tipton (2018) for several.
    """
    counts = clusters.counts
    replicates, groups, _, tests = weights.shape
    reach = clusters.bread_root[:, None] @ (clusters.design.mT @ weights)
    own = weights.mT @ clusters.covariance @ weights
    mean = ((own - reach.mT @ reach) * counts).sum(1)
    values, vectors = symmetric_eigen(mean)
    standardise = (vectors / np.sqrt(np.where(values > 0, values, np.nan))[:, None])[:, None]
    reach, own = reach @ standardise, standardise.mT @ own @ standardise

    def spread(blocks: Floats) -> Floats:
        return (blocks * blocks.mT).sum((-2, -1)) + diagonal(blocks).sum(-1) ** 2

    flat = reach.mT.reshape(replicates, groups * tests, -1)
    sizes = counts.ravel()
    shared = reach.mT @ reach
    variance = (spread(own - shared) - spread(shared)) @ sizes
    stride = max(1, _PAIRS_AT_ONCE // (replicates * groups * tests**2))
    for first in range(0, groups, stride):
        some = slice(first, first + stride)
        between = (flat[:, None] @ reach[:, some]).reshape(replicates, -1, groups, tests, tests)
        variance += spread(between) @ sizes @ sizes[some]
    return tests * (tests + 1) / variance
