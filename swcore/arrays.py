"""Array types, and linear algebra on stacks of small matrices.

LAPACK's cost per call dominates for small matrices, and one bad matrix raises for the whole
stack. These routines work across the stack and mark a bad matrix with NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The names are for readers: NumPy's stubs lose track of dtypes in ordinary arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]

_ELIMINATION_SIZE = 10  # Larger matrices are split in halves, for matrix products to do the work.


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def select(array: NDArray[Any], index: Ints | slice) -> NDArray[Any]:
    """Pick replicates. A leading axis of length one is shared by all of them and stays."""
    return array if len(array) == 1 else array[index]


def whitener(matrices: Floats) -> Floats:
    """Inverse lower Cholesky factors of (..., n, n); NaN where one is not positive definite."""
    size = matrices.shape[-1]
    if size <= _ELIMINATION_SIZE:
        return _eliminate(matrices)
    half = size // 2
    result = np.zeros(matrices.shape)
    upper = whitener(matrices[..., :half, :half])
    link = matrices[..., half:, :half] @ upper.mT
    lower = whitener(matrices[..., half:, half:] - link @ link.mT.copy())
    result[..., :half, :half] = upper
    result[..., half:, half:] = lower
    result[..., half:, :half] = -(lower @ (link @ upper))
    return result


def _eliminate(matrices: Floats) -> Floats:
    """Row-reduce [A | I] with the stack on the last axis, where NumPy's loops are long."""
    size = matrices.shape[-1]
    stack = matrices.reshape(-1, size, size)
    work = np.zeros((size, 2 * size, len(stack)))
    work[:, :size] = stack.transpose(1, 2, 0)
    for k in range(size):
        work[k, size + k] = 1.0
        row = work[k, k + 1 : size + k + 1]
        row /= np.sqrt(np.where(work[k, k] > 0, work[k, k], np.nan))
        work[k + 1 :, k + 1 : size + k + 1] -= row[: size - k - 1, None] * row
    return np.ascontiguousarray(work[:, size:].transpose(2, 0, 1)).reshape(matrices.shape)


def solve_positive(matrices: Floats, right: Floats) -> Floats:
    """Solve (stack, n, n) for (stack, n); NaN where a matrix is not positive definite."""
    size = right.shape[-1]
    if size > _ELIMINATION_SIZE:
        root = whitener(matrices)
        return (root.mT @ (root @ right[..., None]))[..., 0]
    work = np.empty((size, size + 1, len(right)))
    work[:, :size], work[:, size] = matrices.transpose(1, 2, 0), right.T
    for k in range(size):
        row = work[k, k + 1 :]
        row /= np.where(work[k, k] > 0, work[k, k], np.nan)
        work[k + 1 :, k + 1 :] -= work[k + 1 :, k, None] * row
    solution = work[:, size]
    for k in range(size - 1, 0, -1):
        solution[:k] -= work[:k, k] * solution[k]
    return solution.T.copy()


def inverse_from(whiteners: Floats) -> Floats:
    # The copy steers NumPy away from its symmetric-product routine, slow on small matrices.
    return whiteners.mT.copy() @ whiteners


def log_determinant_from(whiteners: Floats) -> Floats:
    return -2 * np.log(diagonal(whiteners)).sum(-1)


def inverse(matrices: Floats) -> Floats:
    """Inverses of positive definite (..., n, n); NaN for any other matrix."""
    return inverse_from(whitener(matrices))


def root_rows(matrices: Floats, scale: Floats | None = None) -> Floats:
    """Upper triangular U with U'U = A, for positive semidefinite A of shape (..., n, n).

    A column that depends on earlier ones gives a row of zeros. Dependence is judged against
    `scale` (..., n), by default the diagonal.
    """
    size, floor = matrices.shape[-1], 1e-11 * (diagonal(matrices) if scale is None else scale)
    # A large stack goes on the last axis, where NumPy's loops are long.
    work = np.array(np.moveaxis(matrices, (-2, -1), (0, 1)), dtype=float, order="C")
    for k in range(size):
        pivot = work[k, k]
        work[k, k:] /= np.sqrt(np.where(pivot > floor[..., k], pivot, np.inf))
        work[k + 1 :, k] = 0
        work[k + 1 :, k + 1 :] -= work[k, k + 1 :, None] * work[k, k + 1 :]
    return np.ascontiguousarray(np.moveaxis(work, (0, 1), (-2, -1)))


def symmetric_eigen(matrices: Floats) -> tuple[Floats, Floats]:
    """`numpy.linalg.eigh` that passes NaN through, with a closed form for 2 by 2."""
    if matrices.shape[-1] == 2:
        first, second, cross = matrices[..., 0, 0], matrices[..., 1, 1], matrices[..., 0, 1]
        middle, radius = (first + second) / 2, np.hypot((first - second) / 2, cross)
        angle = np.arctan2(2 * cross, first - second) / 2
        cos, sin = np.cos(angle), np.sin(angle)
        vectors = np.stack([-sin, cos, cos, sin], axis=-1).reshape(matrices.shape)
        return np.stack([middle - radius, middle + radius], axis=-1), vectors
    finite: Any = np.isfinite(matrices).all((-2, -1))
    values, vectors = np.linalg.eigh(np.where(finite[..., None, None], matrices, 0.0))
    return np.where(finite[..., None], values, np.nan), vectors


def generalised_inverse(matrices: Floats) -> Floats:
    """Invert symmetric (..., n, n) in the directions with a clearly positive eigenvalue."""
    spread = np.sqrt(np.abs(diagonal(matrices)))
    unit = 1 / np.where(spread > 0, spread, np.inf)
    scaling = unit[..., :, None] * unit[..., None, :]
    values, vectors = symmetric_eigen(matrices * scaling)
    weights = 1 / np.where(values <= 1e-9, np.inf, values)
    return (vectors * weights[..., None, :]) @ vectors.mT * scaling


def normal_quadrature(count: int) -> tuple[Floats, Floats]:
    """Gauss-Hermite nodes, and weights that sum to 1, for the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def bisect(rising: Callable[[Floats], Floats], wanted: Any, low: float, high: float) -> Floats:
    """Where an increasing, elementwise function reaches `wanted`."""
    lows, highs = np.full(np.shape(wanted), float(low)), np.full(np.shape(wanted), float(high))
    for _ in range(46):
        middle = (lows + highs) / 2
        short = rising(middle) < wanted
        lows, highs = np.where(short, middle, lows), np.where(short, highs, middle)
    return (lows + highs) / 2
