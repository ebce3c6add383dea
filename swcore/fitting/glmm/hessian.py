"""The exact information −∂²ℓ, by forward differences of the score."""

import numpy as np

from swcore.arrays import Flags, Floats, Ints, diagonal, inverse
from swcore.fitting.glmm.likelihood import LaplaceValue, evaluate
from swcore.fitting.glmm.response import Response

_STEP = 1e-5  # In standard errors.
_MOST_PRODUCTS = 4  # Steps of conjugate gradients, before the whole matrix is formed instead.
_TOLERANCE = 1e-6  # The relative error in the variance at which they stop.


def _information_times(
    response: Response, values: Floats, point: LaplaceValue, vectors: Floats
) -> Floats:
    """`vectors` is (replicates, parameters)."""
    scale = diagonal(point.expected)
    size = np.sqrt(np.vecdot(vectors**2, np.where(scale > 0, scale, 1)))[:, None]
    step = _STEP / np.where(size > 0, size, 1)
    moved = evaluate(response, values + step * vectors, point.predictor, with_information=False)
    return (point.score - moved.score) / step


def exact_information(response: Response, values: Floats, point: LaplaceValue) -> Floats:
    """(replicates, parameters, parameters)."""
    each = (np.broadcast_to(unit, values.shape) for unit in np.eye(values.shape[1]))
    rows = np.stack([_information_times(response, values, point, unit) for unit in each], 1)
    return (rows + rows.mT) / 2


def _inverse_of_free(information: Floats, held: Flags) -> Floats:
    return inverse(np.where(held[:, :, None] | held[:, None], np.eye(held.shape[1]), information))


def _first_variance(response: Response, values: Floats, point: LaplaceValue, held: Flags) -> Floats:
    """The inverse's first entry by conjugate gradients, or NaN if that is slow to converge. The
    working model's information is so close that about two products replace the whole matrix."""
    preconditioner = _inverse_of_free(point.observed, held)
    residual, direction = np.eye(values.shape[1])[:1], preconditioner[:, 0]
    total, rest = np.zeros(len(values)), preconditioner[:, 0, 0]
    found = np.full(len(values), np.nan)
    for _ in range(_MOST_PRODUCTS):
        product = _information_times(response, values, point, direction) * ~held
        curvature = np.vecdot(direction, product)
        length = rest / np.where(curvature > 0, curvature, np.nan)
        total, residual = total + length * rest, residual - length[:, None] * product
        preconditioned = np.einsum("rab,rb->ra", preconditioner, residual)
        before, rest = rest, np.vecdot(residual, preconditioned)
        found = np.where(np.isnan(found) & (rest < _TOLERANCE * total), total + rest, found)
        if not (np.isnan(found) & np.isfinite(rest)).any():
            break
        direction = preconditioned + (rest / before)[:, None] * direction
    return found


def leading_covariance(
    response: Response, values: Floats, point: LaplaceValue, held: Flags, terms: int
) -> Floats:
    """Of the first `terms` coefficients, with the parameters that are `held` taken as known. NaN
    where the information is not positive definite."""
    covariance = np.full((len(values), terms, terms), np.nan)
    if terms == 1:
        covariance[:, 0, 0] = _first_variance(response, values, point, held)
    left: Ints = np.flatnonzero(np.isnan(covariance[:, 0, 0]) & np.isfinite(point.loglik))
    if left.size:
        some = LaplaceValue(*(part[left] for part in point))
        information = exact_information(response.take(left), values[left], some)
        covariance[left] = _inverse_of_free(information, held[left])[:, :terms, :terms]
    return covariance
