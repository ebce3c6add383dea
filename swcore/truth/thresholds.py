"""Binary and count outcomes with given correlations, cut from correlated normals.

This is Emrich and Piedmonte (1991); a count is cut at several thresholds instead of one.
"""

from functools import partial

import numpy as np
from scipy import special

from swcore.arrays import Flags, Floats, bisect
from swcore.families import Family

_SECANT_STEPS = 6  # Tried before the slower bisection.
_SERIES_TERMS = (100, 3000)  # A short tetrachoric series first, then a long one where needed.
_SHORT_SERIES_REACH = 0.85  # The largest latent correlation left to the short series.
_SERIES_NUMBERS = 3_000_000  # Bounds the memory of one batch of pairs.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


def exceedances(family: Family, means: Floats) -> Floats:
    assert family.exceedances is not None
    return family.exceedances(means)


def correlation_range(family: Family, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest correlation that outcomes with these means can have.

    cov(Y, Z) = Σ_a Σ_b P(Y > a, Z > b) − E Y E Z, and each joint tail lies between the Fréchet
    bounds max(p + q − 1, 0) and min(p, q) of its margins p and q. All arrays are (pairs).
    """
    if family.one_event:
        spread = np.sqrt(first * (1 - first) * second * (1 - second))
        both = (np.maximum(first + second - 1, 0), np.minimum(first, second))
        return (both[0] - first * second) / spread, (both[1] - first * second) / spread
    means, position = np.unique(np.stack([first, second]), return_inverse=True)
    tails = exceedances(family, means)
    lowest, highest = np.empty((2, len(means), len(means)))
    for index, row in enumerate(tails):
        # With both tails falling, each threshold of one outcome splits those of the other in two.
        sums = np.concatenate([[0], np.cumsum(row)])
        above, apart = (np.searchsorted(-row, -level) for level in (tails, 1 - tails))
        highest[index] = (above * tails + sums[-1] - sums[above]).sum(1)
        lowest[index] = (sums[apart] + apart * (tails - 1)).sum(1)
    spread = np.sqrt(family.variance(first) * family.variance(second))
    low, high = ((b[position[0], position[1]] - first * second) / spread for b in (lowest, highest))
    return low, high


def supported(family: Family, first: Floats, second: Floats, wanted: Floats) -> Flags:
    """Whether outcomes with these means can have the `wanted` correlation."""
    first, second, wanted = np.broadcast_arrays(first, second, wanted)
    answer = np.isfinite(first + second + wanted)
    unchecked = answer.copy()
    if family.repeated_events:
        # A shared Poisson part always reaches this far, which spares most of the exact sums.
        ratio = np.minimum(first, second) / np.maximum(first, second)
        unchecked &= (wanted < 0) | (wanted**2 > ratio)
    if unchecked.any():
        low, high = correlation_range(family, first[unchecked], second[unchecked])
        answer[unchecked] = (wanted[unchecked] >= low - 1e-8) & (wanted[unchecked] <= high + 1e-8)
    return answer


def _hermite_weights(family: Family, means: Floats, terms: int) -> Floats:
    """w (terms, means): at latent correlation ρ, outcomes have correlation Σ_k w_k w'_k ρ^k.

    This is the tetrachoric series, summed over thresholds c: for k >= 1,
    w_k = Σ_c φ(c) He_(k−1)(c) / √(k! var Y), with normal density φ and Hermite polynomials He.
    """
    cuts = np.clip(-special.ndtri(exceedances(family, means)), -9, 9)
    previous, current = np.zeros_like(cuts), np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
    weights = np.empty((terms, len(means)))
    for k in range(terms):
        weights[k] = current.sum(-1) / np.sqrt(k + 1)
        previous, current = current, (cuts * current - np.sqrt(k) * previous) / np.sqrt(k + 1)
    return weights / np.sqrt(family.variance(means))


def _power_series(series: Floats, latent: Floats) -> Floats:
    return (series * np.cumprod(np.broadcast_to(latent, series.shape), axis=0)).sum(0)


def _binary_correlation(first: Floats, second: Floats, angle: Floats) -> Floats:
    """The correlation (pairs) of two binary outcomes at a latent correlation of sin(angle).

    With normal quantiles h and k of the two risks, their covariance is Sheppard's integral
    ∫ exp(−(h² − 2 h k sin θ + k²) / (2 cos² θ)) dθ / 2π from 0 to the angle, taken here by
    Gauss-Legendre quadrature. It stays exact near a correlation of 1.
    """
    h, k = special.ndtri(first), special.ndtri(second)
    angles = angle * (1 + _NODES[:, None]) / 2
    heights = np.exp(-((h - k * np.sin(angles)) ** 2 / np.cos(angles) ** 2 + k**2) / 2)
    covariance = angle * (_WEIGHTS @ heights) / (4 * np.pi)
    return covariance / np.sqrt(first * (1 - first)) / np.sqrt(second * (1 - second))


def _binary_latent(first: Floats, second: Floats, wanted: Floats) -> Floats:
    """A few secant steps settle nearly every pair; bisection takes any that they do not."""
    reached = partial(_binary_correlation, first, second)
    before, angle, miss_before = np.zeros_like(wanted), wanted.copy(), -wanted
    for _ in range(_SECANT_STEPS):
        miss = reached(angle) - wanted
        rise, gain = miss * (angle - before), miss - miss_before
        step = np.divide(rise, gain, out=np.zeros_like(miss), where=miss != miss_before)
        before, miss_before, angle = angle, miss, np.clip(angle - step, -1.5, 1.5)
    if (unsettled := np.abs(reached(angle) - wanted) > 1e-14).any():
        reached = partial(_binary_correlation, first[unsettled], second[unsettled])
        angle[unsettled] = bisect(reached, wanted[unsettled], -np.pi / 2, np.pi / 2)
    return np.sin(angle)


def latent_correlations(family: Family, first: Floats, second: Floats, wanted: Floats) -> Floats:
    """The normal correlations that give `wanted` between outcomes with these means.

    Each solves corr(Y, Z; ρ) = wanted, which rises with ρ (Emrich and Piedmonte 1991). The three
    arrays and the result share one shape.
    """
    means, position = np.unique(np.stack([first, second]), return_inverse=True)
    triples = np.column_stack([*position.reshape(2, -1), wanted.ravel()])
    distinct, back = np.unique(triples, axis=0, return_inverse=True)
    latent, todo = np.zeros(len(distinct)), distinct[:, 2] != 0
    left, right = distinct[:, :2].astype(int).T
    target = distinct[:, 2]
    for terms in (len(_NODES),) if family.one_event else _SERIES_TERMS:
        if not todo.any():
            break
        weights = None if family.one_event else _hermite_weights(family, means, terms)
        for part in np.array_split(np.flatnonzero(todo), 1 + todo.sum() * terms // _SERIES_NUMBERS):
            if weights is None:
                latent[part] = _binary_latent(means[left[part]], means[right[part]], target[part])
            else:
                series = weights[:, left[part]] * weights[:, right[part]]
                latent[part] = bisect(partial(_power_series, series), target[part], -1, 1)
        todo = np.abs(latent) > _SHORT_SERIES_REACH
    return latent[back.ravel()].reshape(wanted.shape)
