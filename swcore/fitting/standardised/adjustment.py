"""The working model behind an adjusted standardisation: exchangeable, by REML.

The jackknife refits it without each cluster. Those fits differ only in which clusters' sums they
add up, so they are solved together.
"""

import numpy as np

from swcore.arrays import Floats, Ints, diagonal, inverse

_RIDGE = 1e-11  # A predictor that a subset lacks, or that repeats others, then drops out.
_NEARLY_ONE = 1 - 1e-9  # At a share of 1, λ is infinite.


def coefficients(products: Floats, totals: Floats, people: Floats, kept: Floats) -> Floats:
    """(replicates, subsets, predictors), for each subset of clusters in `kept` (subsets, clusters).

    `products` (replicates, clusters, variables, variables) and `totals` (replicates, clusters,
    variables) are each cluster's cross-products and sums of the predictors, then the outcome.
    `people` is (replicates, clusters).

    With λ the ratio of the cluster variance to the residual, a cluster of n people and totals t
    adds its products less λ t t' / (1 + nλ) to the normal equations A β = b. With Q their residual
    sum of squares, REML minimises Σ log(1 + nλ) + log |A| + (N − p) log Q.
    """
    replicates, clusters, width = totals.shape
    shape = (replicates, len(kept), width, width)
    whole = (kept @ products.reshape(replicates, clusters, -1)).reshape(shape)
    outer = (totals[..., None] * totals[..., None, :]).reshape(replicates, clusters, -1)
    scale = np.maximum(diagonal(products.sum(1))[:, None, :-1], 1e-100)
    ridge = _RIDGE * scale[..., None] * np.eye(width - 1)
    plain = whole[..., :-1, :-1]
    free = people @ kept.T - np.rint((inverse(plain + ridge) * plain).sum((-2, -1)))
    sizes, typical = people[:, None], people.mean(1)[:, None]

    def solve(share: Floats) -> tuple[Floats, Floats]:
        """β and the criterion's slope, where the cluster effect is `share` of a typical cluster
        mean's variance."""
        ratio = (share / (1 - share) / typical)[..., None]
        shrink = kept / (1 + sizes * ratio)
        normal = whole - (ratio * shrink @ outer).reshape(shape)
        bread = inverse(normal[..., :-1, :-1] + ridge)
        beta = (bread @ normal[..., :-1, -1:])[..., 0]
        residual = np.concatenate([-beta, np.ones((*shape[:2], 1))], axis=-1)
        falling = (shrink**2 @ outer).reshape(shape)
        squares, lost = (
            np.vecdot(residual, (m @ residual[..., None])[..., 0]) for m in (normal, falling)
        )
        slope = (shrink * sizes).sum(-1) - (bread * falling[..., :-1, :-1]).sum((-2, -1))
        return beta, (slope - free * lost / squares) / (1 - share)

    shares = np.zeros(shape[:2])

    def slope_at(share: Floats, index: Ints) -> Floats:
        shares.flat[index] = share
        return solve(shares)[1].ravel()[index]

    with np.errstate(invalid="ignore", divide="ignore"):
        at_zero = solve(shares)[1]
        inside = np.flatnonzero(at_zero < 0)
        if inside.size:
            limits = {"xatol": 1e-9, "xrtol": 0}
            # Imported here, since it costs every other run 25 MB.
            from scipy.optimize import elementwise

            found = elementwise.find_root(
                slope_at, (0, _NEARLY_ONE), args=(inside,), tolerances=limits
            )
            shares.flat[inside] = np.where(found.success, found.x, np.nan)
        return solve(shares)[0]
