"""A cluster effect that drifts in continuous time: cov(u(s), u(t)) = τ² r^|s − t|.

After Grantham et al. (2019). The k-th of a cell's m people arrives (k − ½)/m of the way through
its period. `sizes` (..., periods) need not be whole, and `decay` r broadcasts against
(..., periods, periods).
"""

from typing import Any

import numpy as np

from swcore.arrays import Floats, inverse
from swcore.scenario.variances import drift_pattern

# Clipping at these bounds does not change the answer.
_LEAST = 1e-14  # A smaller variance ratio or decay rate would divide by zero.
_WIDEST_STEP = 60  # A larger step x would overflow in sinh.


def mean_covariance(drift: Any, residual: Any, decay: Any, times: Floats, sizes: Floats) -> Floats:
    """Of the cell means, each times the root of its size; the identity for unmeasured cells."""
    root = np.sqrt(sizes)[..., None]
    shared = drift * drift_pattern(times, decay, sizes) * root * root.mT
    return shared + np.where(root > 0, residual, 1) * np.eye(len(times))


def within_squares(drift: Any, decay: Any, times: Floats, sizes: Floats) -> Floats:
    """(..., periods): what the drift adds to a cell's sum of squares, τ² m (1 − A)."""
    return sizes * np.diagonal(drift * (1 - drift_pattern(times, decay, sizes)), 0, -2, -1)


def people_covariance(drift: Any, residual: Any, decay: Any, sizes: Floats) -> Floats:
    """As `mean_covariance`, for the means of consecutive periods weighted as generalised least
    squares on people weights them: (Z′V⁻¹Z)⁻¹, where Z marks each person's period.

    τ² z′Z′V⁻¹Zz is the least value, over paths u, of g Σ (z − u)² plus the path's own quadratic
    form, with g = τ²/σ². Inside a cell the best path solves a difference equation with constant
    coefficients, so the cost does not grow with m. With x = −log(r)/m, cosh θ = cosh x + g sinh x,
    e = g/(sinh ½x + g cosh ½x) and Y = sinh θ/(2 sinh x + 4g sinh² ½x), a cell whose path runs
    from a to b adds m e z² sinh ½x + ½Y [(a + b − 2ez)² tanh ½mθ + (b − a)² coth ½mθ]. Each end of
    the trial adds ½u².
    """
    periods, measured = sizes.shape[-1], sizes[..., None] > 0
    # A cell of less than one person is one person with more noise.
    people = np.maximum(sizes, 1)[..., None]
    ratio = np.maximum(drift / residual, _LEAST)
    load = ratio * np.minimum(sizes, 1)[..., None]
    with np.errstate(divide="ignore"):
        step = np.clip(-np.log(decay) / people, _LEAST / people, _WIDEST_STEP)
    half, whole = np.sinh(step / 2), np.sinh(step)
    angle = 2 * np.arcsinh(np.sqrt(half**2 + load * whole / 2))
    level = load / (half + load * np.cosh(step / 2))
    link, bend = np.sinh(angle) / (4 * whole + 8 * load * half**2), np.tanh(people * angle / 2)

    # The path is its first value and its steps, which stays well scaled as r nears 1.
    path, eye = np.tri(periods + 1), np.eye(periods)
    sums, steps, ends = path[:-1] + path[1:], np.diff(path, axis=0), path[[0, -1]]
    own = sums.T @ (link * bend * sums) + steps.T @ (link / bend * steps) + ends.T @ ends / 2
    cross = 2 * level * link * bend * sums
    direct = people * level * half + 4 * level**2 * link * bend
    information = (direct * eye - cross @ inverse(own) @ cross.mT) / (ratio * residual)
    root = np.sqrt(np.where(measured, sizes[..., None], 1))
    return inverse(information / (root * root.mT) + ~measured * eye)
