"""One cluster-robust sandwich for every fitter.

Each correction is a set of weights (replicates, groups, rows, tests). A cluster's residuals
times its weights are its influence on the contrasts, and the variance is the sum of squares.
Cluster i has design X, working covariance V and information Ωᵢ = X'V⁻¹X. Ω = ΣΩᵢ, the bread is
B = Ω⁻¹, and c (parameters, tests) holds the contrasts.
"""

from collections.abc import Callable
from functools import cache, wraps
from math import ceil

import numpy as np
from scipy import special

from swcore import kernels
from swcore.arrays import Floats, diagonal, symmetric_eigen
from swcore.fitting.record import Clusters
from swcore.kernels.calling import Kernel, by_group

_ADJUSTED_WEIGHTS = Kernel("swcore.kernels.least_squares", "adjusted_weights")
Weights = Callable[[Clusters, Floats], Floats]

_ROOT_ERROR = 1e-8  # Of the kernel's approximation to an inverse square root.
_LARGEST_CONDITION = 40  # As a power of two.


@cache
def _poles() -> Floats:
    """(conditions, poles, 2): t and ω with x^(−1/2) ≈ Σ ω/(x + t) from x = 1 to each 2^k.

    This is the midpoint rule for (2/π) ∫ ds/(s² + x), with s = sc(u) of parameter 1 − 2^−k
    (Hale, Higham and Trefethen 2008). Unused poles have ω = 0.
    """
    table = np.zeros((_LARGEST_CONDITION + 1, 48, 2))
    for level, rows in enumerate(table):
        ratio = 0.5 ** max(level, 1)
        span = special.ellipkm1(ratio)
        count = ceil(np.log(4 / _ROOT_ERROR) * span / special.ellipk(ratio) / (2 * np.pi))
        nodes = (np.arange(count) + 0.5) * span / count
        # The upper half mirrors the lower, where the functions keep their digits.
        sn, cn, dn, _ = special.ellipj(np.minimum(nodes, span - nodes), 1 - ratio)
        upper = nodes > span / 2
        rows[:count, 0] = np.where(upper, (cn / sn) ** 2 / ratio, (sn / cn) ** 2)
        slopes = np.where(upper, dn / sn**2 / np.sqrt(ratio), dn / cn**2)
        rows[:count, 1] = 2 * span / (np.pi * count) * slopes
    return table


def _compiled_as(method: int) -> Callable[[Weights], Weights]:
    """Send a large batch through the kernel, which knows these weights by the number `method`.
    Trials that it leaves as NaN are computed by the decorated function."""

    def decorate(definition: Weights) -> Weights:
        @wraps(definition)
        def weights(clusters: Clusters, contrasts: Floats) -> Floats:
            if not clusters.compiled:
                return definition(clusters, contrasts)
            terms = np.flatnonzero(contrasts.any(1))[-1] + 1
            if (method, terms) not in clusters.memory:
                shape = (len(clusters.outcome), *clusters.factors.design.shape[1:3], terms)
                simple, rooted = np.empty(shape), np.empty(shape)
                inputs = (clusters.flat_factors, by_group(clusters.bread[:, None]), method)
                _ADJUSTED_WEIGHTS(*inputs, _poles(), by_group(simple), by_group(rooted))
                clusters.memory[method, terms] = rooted
                clusters.memory[min(method, 1), terms] = simple
            found = clusters.memory[method, terms]
            found = found.reshape(-1, terms).dot(contrasts[:terms]).reshape(*found.shape[:3], -1)
            redo = np.isnan(found[:, :, 0, 0]).any(1) & ~np.isnan(clusters.bread[:, 0, 0])
            if redo.any():
                with kernels.enabled(False):
                    found[redo] = definition(clusters.take(np.flatnonzero(redo)), contrasts)
            return found

        return weights

    return decorate


@_compiled_as(0)
def plain(clusters: Clusters, contrasts: Floats) -> Floats:
    """V⁻¹XBc (Liang and Zeger 1986)."""
    return clusters.weighted_design @ (clusters.local_bread @ contrasts)


def without_each(clusters: Clusters, contrasts: Floats) -> Floats:
    """(Ω − Ωᵢ)⁻¹c. NaN where the contrast cannot be estimated without some cluster."""
    if clusters.wide:
        solved = clusters.solve_without_each(contrasts, 1 + 1e-11 - clusters.absorbed)
    else:
        solved = clusters.bread_without_each @ contrasts
    model_variance = diagonal(contrasts.T @ clusters.bread @ contrasts)[:, None]
    estimable = ((solved * contrasts).sum(2) < 1e8 * model_variance).all((1, 2))
    return np.where(estimable[:, None, None, None], solved, np.nan)


@_compiled_as(1)
def leave_one_out(clusters: Clusters, contrasts: Floats) -> Floats:
    """V⁻¹X(Ω − Ωᵢ)⁻¹c (Mancl and DeRouen 2001)."""
    return clusters.weighted_design @ without_each(clusters, contrasts)


@_compiled_as(3)
def bias_reduced(clusters: Clusters, contrasts: Floats) -> Floats:
    """AV⁻¹XBc, with the symmetric A for which A(V − XBX')A = V (Bell and McCaffrey 2002)."""
    root = clusters.covariance @ clusters.whitener.mT
    unit_design = clusters.rescaled(clusters.design)
    residual = (1 - clusters.absorbed) * clusters.covariance - unit_design @ unit_design.mT.copy()
    values, vectors = symmetric_eigen(root.mT @ residual @ root)
    ill_conditioned = values[..., 0] < 1e-8 * values[..., -1]
    powers = 1 / np.sqrt(np.where(ill_conditioned[..., None], 1.0, values))
    if ill_conditioned.any():
        roots, whiteners = (np.broadcast_to(a, residual.shape) for a in (root, clusters.whitener))
        powers[ill_conditioned], vectors[ill_conditioned] = _stable_root(
            residual[ill_conditioned], roots[ill_conditioned], whiteners[ill_conditioned]
        )
    basis = root @ vectors
    return basis @ (powers[..., None] * (basis.mT @ plain(clusters, contrasts)))


def _stable_root(residual: Floats, root: Floats, whitener: Floats) -> tuple[Floats, Floats]:
    """The same inverse root without squaring the condition number; a leverage of one is skipped."""
    kept, directions = np.linalg.eigh(whitener @ residual @ whitener.mT)
    kept = np.where(kept > 1e-9, kept, 0.0)
    vectors, sizes, _ = np.linalg.svd(root.mT @ root @ (directions * np.sqrt(kept)[:, None]))
    return 1 / np.where(kept[:, ::-1] > 0, sizes, np.inf), vectors


@_compiled_as(2)
def root_leverage(clusters: Clusters, contrasts: Floats) -> Floats:
    """V⁻¹X(I − BΩᵢ)^(−1/2)Bc, with the principal root (Kauermann and Carroll 2001). A leverage of
    one is skipped."""
    if clusters.wide:  # The same root over a cluster's whitened rows.
        white, kept = clusters.whitener, 1 - clusters.absorbed
        hat = white @ (clusters.design_bread @ clusters.design.mT) @ white.mT
        values, vectors = symmetric_eigen(hat / kept)
        powers = 1 / np.sqrt(np.where(1 - values < 1e-9, np.inf, kept * (1 - values)))
        direction = vectors.mT @ white @ (clusters.design_bread @ contrasts)
        return white.mT @ vectors @ (powers[..., None] * direction)
    root = clusters.local_root
    unit_weighted = clusters.weighted_design @ root.mT
    leverage = (clusters.design @ root.mT).mT @ unit_weighted / (1 - clusters.absorbed)
    direction = np.broadcast_to(root @ contrasts, (*leverage.shape[:-1], contrasts.shape[1]))
    # The Frobenius norm bounds every eigenvalue.
    flat = leverage.reshape(*leverage.shape[:2], -1)
    large = np.vecdot(flat, flat) > _SERIES_LIMIT**2
    adjusted = _root_series(leverage, direction) if not large.all() else np.empty(direction.shape)
    if large.any():
        values, vectors = symmetric_eigen(leverage[large])
        powers = 1 / np.sqrt(np.where(1 - values < 1e-9, np.inf, 1 - values))
        adjusted[large] = vectors @ (powers[..., None] * (vectors.mT @ direction[large]))
    return unit_weighted @ (adjusted / np.sqrt(1 - clusters.absorbed))


# This Chebyshev interpolant of (1 − h)^(−1/2) is good to 1e-12 from 0 to the limit.
_SERIES_LIMIT = 0.4
_ROOT_POLYNOMIAL = (
    np.polynomial.Chebyshev.interpolate(lambda h: (1 - h) ** -0.5, 13, [0, _SERIES_LIMIT])
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def _root_series(leverage: Floats, direction: Floats) -> Floats:
    """(I − H)^(−1/2) times `direction` for a small H, several times faster than its eigenvalues."""
    matrices, vectors = (
        np.ascontiguousarray(np.moveaxis(a, (-2, -1), (0, 1))) for a in (leverage, direction)
    )
    total = _ROOT_POLYNOMIAL[-1] * vectors
    for coefficient in _ROOT_POLYNOMIAL[-2::-1]:
        total = np.einsum("ab...,bt...->at...", matrices, total) + coefficient * vectors
    return np.moveaxis(total, (0, 1), (-2, -1)).copy()


def fay_graubard_factors(clusters: Clusters) -> Floats:
    if clusters.wide:
        leverages = (clusters.weighted_design * clusters.design_bread).sum(2)
    else:
        leverages = np.vecdot(clusters.information, clusters.local_bread)
    return 1 / np.sqrt(1 - np.minimum(0.75, leverages))


def fay_graubard(clusters: Clusters, contrasts: Floats) -> Floats:
    """V⁻¹XFBc, where F is diagonal with (1 − min(0.75, [ΩᵢB]ₖₖ))^(−1/2) (Fay and Graubard 2001).
    It depends on how the fixed effects are coded."""
    direction = clusters.local_bread @ contrasts
    return clusters.weighted_design @ (fay_graubard_factors(clusters)[..., None] * direction)
