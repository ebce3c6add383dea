"""Compiled steps on a batch of `Clusters`, which come as their flattened `Factors`."""

from math import log2
from typing import Any

from swcore.kernels.algebra import apply, clear, dot, factor, inner, invert_factored, product, solve
from swcore.kernels.routines import load, routine, store
from swcore.kernels.simd import WIDTH, absolute, block, constant, lane, sqrt, where

_NAN = float("nan")
_LEAST_LEFT = 1e-5  # One minus the leverage. Below it, the careful steps in NumPy take over.


@routine
def _load_cluster(x: Any, v: Any, work: Any, factors: Any, first: int, group: int) -> None:
    """One group's design and covariance. `work` keeps what later groups share."""
    rows, shared = factors.scale.shape[2], factors.between.shape[1] == 1
    if not rows:
        load(x, factors.design, first, group)
        load(v, factors.between, first, 0 if shared else group)
        return
    between, scale, own, design = work[0], work[1, 0], work[2, 0], factors.design[0, group]
    if not group:
        load(own, factors.own, first, 0)
    if not (group and shared):
        load(between, factors.between, first, group)
    load(scale, factors.scale, first, group)
    columns = len(design) // rows
    for j in range(rows):
        for a in range(columns):
            x[j, a] = scale[j] * design[j * columns + a]
        for k in range(j + 1):
            v[j, k] = v[k, j] = scale[j] * scale[k] * between[j, k]
        v[j, j] += own[0]


@routine
def normal_equations(scratch: Any, factors: Any, totals: Any, counts: Any, out: Any) -> None:
    """`out` (replicates, 1, (columns + 1) × columns) gets Σ X'V⁻¹X and then Σ y'V⁻¹X, from each
    group's X, V and total y."""
    rows = totals.shape[2]
    columns = factors.design.shape[2] // rows
    x, v = block(scratch, (rows, columns)), block(scratch, (rows, rows))
    y, whitened = block(scratch, (rows,)), block(scratch, (2, columns + 1, rows))
    added = block(scratch, (columns,))
    sums, kept = block(scratch, (columns + 1, columns)), block(scratch, (3, rows, rows))
    for first in range(0, len(out), WIDTH):
        clear(sums, columns + 1, columns)
        for group in range(len(counts)):
            _load_cluster(x, v, kept, factors, first, group)
            load(y, totals, first, group)
            factor(v, rows)
            for a in range(columns + 1):
                row, scaled = whitened[0, a], whitened[1, a]
                for j in range(rows):
                    row[j] = (x[j, a] if a < columns else y[j]) - dot(v[j], row, j)
                    scaled[j] = row[j] * v[j, j] * (counts[group] if a < columns else 1.0)
                apply(added, whitened[0], scaled, min(a + 1, columns), rows)
                for b in range(min(a + 1, columns)):
                    sums[a, b] += added[b]
        for a in range(columns):
            for b in range(a):
                sums[b, a] = sums[a, b]
        store(out, sums, first, 0)


@routine
def _norm(matrix: Any, size: int) -> Any:
    """The largest absolute row sum, which no eigenvalue exceeds."""
    largest = constant(0.0)
    for i in range(size):
        total = constant(0.0)
        for j in range(size):
            total += absolute(matrix[i, j])
        largest = where(total - largest, total, largest)
    return largest


@routine
def _inverse_root(out: Any, right: Any, terms: int, matrices: Any, rows: int, poles: Any) -> None:
    """out += Σ ω (S + tN)⁻¹ right, for `matrices` S, N and room to work. The lower end of the
    spectrum, which scales the `poles`, is the first number after them."""
    residual, shift, work, column = matrices[0], matrices[1], matrices[2], matrices[3, 0]
    lowest = matrices[4, 0, 0]
    for pole in poles:
        if not pole[1]:
            break
        place, size = pole[0] * lowest, pole[1] * sqrt(lowest)
        for j in range(rows):
            for k in range(j + 1):
                work[j, k] = residual[j, k] + place * shift[j, k]
        factor(work, rows)
        for t in range(terms):
            for j in range(rows):
                column[j] = right[t, j]
            solve(work, column, rows)
            for j in range(rows):
                out[j, t] += size * column[j]


@routine
def adjusted_weights(
    scratch: Any, factors: Any, bread: Any, method: int, poles: Any, simple: Any, rooted: Any
) -> None:
    """Weights (replicates, groups, rows × terms) for the first coefficients.

    Let b be their columns of XB, and S = V − XBX'. `simple` gets V⁻¹b for `method` 0, and otherwise
    S⁻¹b, which leaves one out. `rooted` gets (V⁻¹S)^(−1/2)V⁻¹b for method 2, the root of the
    leverage, and (VS)^(−1/2)b for 3, the bias-reduced weights. An inverse root is the sum of
    ω/(A + t) over the `poles` for its condition number, so each is a few solves of S + tV or
    S + tV⁻¹. Weights are NaN where a leverage is all but 1.
    """
    columns = round(bread.shape[2] ** 0.5)
    rows = factors.design.shape[2] // columns
    terms = simple.shape[2] // rows
    x, pushed = block(scratch, (rows, columns)), block(scratch, (rows, columns))
    b, matrices = block(scratch, (columns, columns)), block(scratch, (5, rows, rows))
    residual, v, work, column = matrices[0], matrices[1], matrices[2], matrices[3, 0]
    right, weights = block(scratch, (terms, rows)), block(scratch, (rows, terms))
    kept = block(scratch, (3, rows, rows))
    for first in range(0, len(simple), WIDTH):
        load(b, bread, first, 0)
        for group in range(simple.shape[1]):
            _load_cluster(x, v, kept, factors, first, group)
            product(pushed, x, b, rows, columns if method else terms, columns)
            for j in range(rows):
                apply(column, x, pushed[j], j + 1, columns if method else 0)
                for k in range(j + 1):
                    residual[j, k] = work[j, k] = v[j, k] - column[k]
                for t in range(terms):
                    right[t, j] = pushed[j, t]
            factor(work, rows)
            invert_factored(work, rows)
            # Each eigenvalue of S⁻¹V is at least 1, so their sum bounds the largest.
            lowest = 1.0 / (inner(work, v, rows, rows) - (rows - 1))
            usable, highest = where(lowest - _LEAST_LEFT, 1.0, _NAN), constant(1.0)
            product(weights, work, right, rows, terms, rows)
            for k in range(rows * terms):
                weights[0, k] *= usable
            store(simple, weights, first, group)
            if method < 2:
                continue
            if method == 3:
                highest = _norm(v, rows) * _norm(v, rows)
                factor(v, rows)
                invert_factored(v, rows)
                lowest = 1.0 / (_norm(v, rows) * _norm(work, rows))
                for t in range(terms):
                    apply(column, v, right[t], rows, rows)
                    for j in range(rows):
                        right[t, j] = column[j]
            condition, worst = highest / lowest, 1.0
            usable *= where(2.0 ** (len(poles) - 1) - condition, 1.0, _NAN)
            for w in range(WIDTH):
                worst = max(worst, lane(where(usable, condition, 1.0), w))
            for k in range(rows * terms):
                weights[0, k] = 0.0 * usable
            matrices[4, 0, 0] = lowest
            _inverse_root(weights, right, terms, matrices, rows, poles[int(log2(worst)) + 1])
            store(rooted, weights, first, group)
