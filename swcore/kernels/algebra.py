"""Small dense linear algebra on blocks of `Lanes`. Sizes are passed, since blocks keep none."""

from typing import Any

from swcore.kernels.routines import routine
from swcore.kernels.simd import constant, log, where

_NAN = float("nan")


@routine
def dot(left: Any, right: Any, size: int) -> Any:
    total = constant(0.0)
    for k in range(size):
        total += left[k] * right[k]
    return total


@routine
def inner(left: Any, right: Any, rows: int, columns: int) -> Any:
    """Σ left[i, j] right[i, j]."""
    total = constant(0.0)
    for i in range(rows):
        total += dot(left[i], right[i], columns)
    return total


@routine
def clear(matrix: Any, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            matrix[i, j] = 0.0


@routine
def mirror(matrix: Any, size: int) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(size):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@routine
def apply(out: Any, matrix: Any, vector: Any, rows: int, columns: int) -> None:
    """out = matrix · vector."""
    for i in range(0, rows - 1, 2):
        first, second = constant(0.0), constant(0.0)
        for k in range(columns):
            first += matrix[i, k] * vector[k]
            second += matrix[i + 1, k] * vector[k]
        out[i], out[i + 1] = first, second
    if rows % 2:
        out[rows - 1] = dot(matrix[rows - 1], vector, columns)


@routine
def product(out: Any, left: Any, right: Any, rows: int, columns: int, depth: int) -> None:
    """out = left · right', for (rows, depth) and (columns, depth)."""
    for i in range(rows):
        apply(out[i], right, left[i], columns, depth)


@routine
def symmetric_product(out: Any, left: Any, right: Any, size: int, depth: int) -> None:
    """As `product`, where the result is known to be symmetric."""
    for i in range(size):
        apply(out[i], right, left[i], i + 1, depth)
    mirror(out, size)


@routine
def factor(matrix: Any, size: int) -> None:
    """A = LDL' in place, from the lower triangle of A. L is left below the diagonal and 1/D on it.
    A matrix that is not positive definite gets NaN."""
    for j in range(size):
        # Row j of LD is kept in the column above the diagonal while it is needed.
        for k in range(j):
            total = matrix[j, k]
            for m in range(k):
                total -= matrix[m, j] * matrix[k, m]
            matrix[k, j], matrix[j, k] = total, total * matrix[k, k]
        pivot = matrix[j, j]
        for m in range(j):
            pivot -= matrix[m, j] * matrix[j, m]
        matrix[j, j] = 1.0 / where(pivot, pivot, _NAN)


@routine
def solve(factored: Any, vector: Any, size: int) -> None:
    """vector = A⁻¹ vector, after `factor`."""
    for i in range(size):
        vector[i] -= dot(factored[i], vector, i)
    for i in range(size - 1, -1, -1):
        total = vector[i] * factored[i, i]
        for k in range(i + 1, size):
            total -= factored[k, i] * vector[k]
        vector[i] = total


@routine
def invert(matrix: Any, size: int) -> Any:
    """A⁻¹ in place, from the lower triangle of A. Returns log|A|."""
    factor(matrix, size)
    total, part = constant(0.0), constant(1.0)
    for i in range(size):
        part *= matrix[i, i]
        if i % 8 == 7 or i == size - 1:  # A longer product could leave the range of a double.
            total, part = total - log(part), constant(1.0)
    invert_factored(matrix, size)
    return total


@routine
def invert_factored(matrix: Any, size: int) -> None:
    """A⁻¹ = L'⁻¹D⁻¹L⁻¹ in place, after `factor`."""
    # The columns of L⁻¹ become the rows of the upper triangle.
    for j in range(size):
        for i in range(j + 1, size):
            entry = 0.0 - matrix[i, j]
            for k in range(j + 1, i):
                entry -= matrix[i, k] * matrix[j, k]
            matrix[j, i] = entry
    for i in range(size):
        for k in range(i + 1, size):
            matrix[k, i] = matrix[i, k] * matrix[k, k]
        for j in range(i):
            entry = matrix[j, i] * matrix[i, i]
            for k in range(i + 1, size):
                entry += matrix[k, i] * matrix[j, k]
            matrix[i, j] = entry
        for k in range(i + 1, size):
            matrix[i, i] += matrix[k, i] * matrix[i, k]
    mirror(matrix, size)
