"""The steps of `marginal` and `exchangeable`, compiled, for cells without covariates.

The clusters of a sequence share their means, and so D (periods, parameters). A cluster enters
through its cell sizes n and mean Pearson residuals r, whose covariance is M = C + diag((1 − ρ₀)/n),
where C holds the correlations of different people and ρ₀ is its diagonal. Then Ωᵢ = D'M⁻¹D and
uᵢ = D'M⁻¹r, so only the sums of M⁻¹ and M⁻¹r over a sequence meet the design.
"""

from typing import Any

from swcore.kernels.algebra import apply, clear, dot, factor, invert, solve
from swcore.kernels.constants import EXCESS, SEPARATED
from swcore.kernels.functions import exp
from swcore.kernels.routines import load, routine, set_lane, store
from swcore.kernels.simd import WIDTH, absolute, block, constant, sqrt, where

_NAN = float("nan")
# An empty cell's mean has a variance so large that it gets no weight.
_NOBODY = 1e-30


@routine
def _positive(value: Any) -> Any:
    return where(value, value, _NAN)


@routine
def _polynomial(mean: Any, degree: int) -> Any:
    return constant(1.0) if degree == 0 else mean if degree == 1 else mean * (1.0 - mean)


@routine
def _predictor(row: Any, coefficients: Any) -> Any:
    total = constant(0.0)
    for a in range(len(row)):
        if row[a] != 0:
            total += row[a] * coefficients[a]
    return total


@routine
def _add_congruent(out: Any, sparse: Any, matrix: Any, half: Any) -> None:
    """out += X'AX, for plain numbers X that are mostly zero and a symmetric A."""
    rows, columns = sparse.shape
    clear(half, columns, rows)
    for j in range(rows):
        for a in range(columns):
            if sparse[j, a] != 0:
                for k in range(rows):
                    half[a, k] += sparse[j, a] * matrix[j, k]
    for k in range(rows):
        for b in range(columns):
            if sparse[k, b] != 0:
                for a in range(b + 1):
                    out[b, a] += sparse[k, b] * half[a, k]


@routine
def _gather(target: Any, source: Any, live: Any, first: int) -> None:
    """As `load`, for the replicates that `live` lists from its place `first`."""
    last = len(live) - 1
    for w in range(WIDTH):
        now, later = live[min(first + w, last)], live[min(first + w + WIDTH, last)]
        set_lane(target, w, source[now], source[later])


@routine
def _fitted(
    fitted: Any, design: Any, coefficients: Any, people: Any, link: int, family: int
) -> None:
    """One sequence's μ, 1/√v and (∂μ/∂η)/√v, in the rows of `fitted`."""
    for j in range(len(design)):
        mean = _predictor(design[j], coefficients)
        if link:
            mean = exp(mean)
            mean = mean if link == 1 else mean / (1.0 + mean)
        mean = where(people[j], mean, 0.5)
        unit = 1.0 / sqrt(_positive(_polynomial(mean, family) - SEPARATED) + SEPARATED)
        fitted[0, j], fitted[1, j], fitted[2, j] = mean, unit, _polynomial(mean, link) * unit


@routine
def _add_moments(totals: Any, means: Any, sizes: Any, fitted: Any, periods: int) -> None:
    """Turn a cluster's `means` into r. Add its Σnr², people, (Σnr)² and people²."""
    people, summed = constant(0.0), constant(0.0)
    for j in range(periods):
        means[j] = residual = (means[j] - fitted[0, j]) * fitted[1, j]
        people, summed = people + sizes[j], summed + sizes[j] * residual
        totals[0] += sizes[j] * residual * residual
    totals[1] += people
    totals[2] += summed * summed
    totals[3] += people * people


@routine
def _cell_covariance(out: Any, between: Any, own: Any, sizes: Any, periods: int) -> None:
    """The lower triangle of `between` + diag(own/n)."""
    for j in range(periods):
        for k in range(j + 1):
            out[j, k] = between[j, k]
        out[j, j] += own / (sizes[j] + _NOBODY)


@routine
def _add_precision(total: Any, inverse: Any, residuals: Any, periods: int) -> None:
    """Add M⁻¹ to the lower triangle of `total`, and M⁻¹r to the row below."""
    for j in range(periods):
        for k in range(j + 1):
            total[j, k] += inverse[j, k]
        total[periods, j] += dot(inverse[j], residuals, periods)


@routine
def _add_rank_one(
    total: Any, between: Any, sizes: Any, residuals: Any, weights: Any, periods: int
) -> Any:
    """The same where C is ρ₁ off its diagonal. With w = n/(1 − ρ₀ + n(ρ₀ − ρ₁)) and d = 1 + ρ₁Σw,
    M⁻¹ = diag(w) − ρ₁ww'/d (Sherman and Morrison's formula). Returns d."""
    within, across, divisor = between[0, 0], between[periods - 1, 0], constant(1.0)
    for j in range(periods):
        weights[j] = sizes[j] / (1.0 - within + (within - across) * sizes[j])
        divisor += across * weights[j]
    shared = across / divisor
    centre = shared * dot(weights, residuals, periods)
    for j in range(periods):
        weight = shared * weights[j]
        for k in range(j + 1):
            total[j, k] -= weight * weights[k]
        total[j, j] += weights[j]
        total[periods, j] += weights[j] * (residuals[j] - centre)
    return divisor


@routine
def _add_sequence(normal: Any, total: Any, design: Any, slope: Any, work: Any) -> None:
    """Add a sequence's ΣΩᵢ to the lower triangle of `normal`, and its Σuᵢ to the row below."""
    periods, width = design.shape
    for j in range(periods):
        for k in range(j + 1):
            total[j, k] = total[k, j] = total[j, k] * slope[j] * slope[k]
        for a in range(width):
            normal[width, a] += design[j, a] * slope[j] * total[periods, j]
    _add_congruent(normal, design, total, work)


@routine
def _add_pairs(
    products: Any, pairs: Any, sizes: Any, residuals: Any, adjustment: Any, periods: int
) -> Any:
    """Add a cluster's Σẽe, and its ordered pairs, to the lower triangles. Returns Σ(ẽ − e)e."""
    gain = constant(0.0)
    for j in range(periods):
        size, residual, shift = sizes[j], residuals[j], adjustment[j]
        gain += size * residual * shift
        products[j, j] += size * (size - 1.0) * residual * (residual + shift)
        pairs[j, j] += size * (size - 1.0)
        for k in range(j):
            count = size * sizes[k]
            both = (residual + shift) * residuals[k] + residual * (residuals[k] + adjustment[k])
            products[j, k] += count * both
            pairs[j, k] += 2.0 * count
    return gain


@routine
def _add_classes(
    totals: Any, products: Any, pairs: Any, between: Any, fitted: Any, classes: Any, binary: bool
) -> None:
    """Add a sequence's weighted products and pairs to those of their classes, side by side."""
    for j in range(len(classes)):
        for k in range(j + 1):
            weight, place = constant(1.0), 2 * classes[j, k]
            if binary:
                skews = (1.0 - 2.0 * fitted[0, j]) * (1.0 - 2.0 * fitted[0, k])
                weight += between[j, k] * (skews * fitted[1, j] * fitted[1, k] - between[j, k])
                weight = where(pairs[j, k], 1.0 / _positive(weight), 0.0)
            totals[place] += weight * products[j, k]
            totals[place + 1] += weight * pairs[j, k]


@routine
def scoring_step(
    scratch: Any,
    out: Any,
    by_class: Any,
    state: Any,
    live: Any,
    all_cells: Any,
    design: Any,
    transposed: Any,
    starts: Any,
    classes: Any,
    settings: tuple[int, int, int, int],
) -> None:
    """`state` is β, then each class's ρ. `out` is the step, its change, Σẽe and N; `by_class` is
    each class's products and pairs. Sequence s has the clusters from `starts[s]`. `all_cells` is
    their n, their means, then each sequence's people and its squares about the cell means."""
    link, family, adjusted, rank_one = settings
    sequences, periods, width = design.shape
    clusters, side = starts[sequences], max(periods, width) + 1
    cells = block(scratch, (2 * (clusters + sequences), periods))
    fits, matrices = block(scratch, (sequences, 3, periods)), block(scratch, (8, side, side))
    between, bread, total, work = matrices[0], matrices[1], matrices[2], matrices[3]
    explained, remainder, products, pairs = matrices[4], matrices[5], matrices[6], matrices[7]
    vectors = block(scratch, (6, side + by_class.shape[2] + 4))
    values, vector, moved = vectors[0], vectors[1], vectors[2]
    step, moments, totals = vectors[3], vectors[4], vectors[5]
    for first in range(0, len(live), WIDTH):
        clear(vectors, 6, side + by_class.shape[2] + 4)
        _gather(cells, all_cells, live, first)
        load(values, state, first, 0)
        for s in range(sequences):
            people, squares = cells[2 * clusters + s], cells[2 * clusters + sequences + s]
            _fitted(fits[s], design[s], values, people, link, family)
            for j in range(periods):
                squares[j] *= fits[s, 1, j] * fits[s, 1, j]
                moments[0] += squares[j]
            for i in range(starts[s], starts[s + 1]):
                _add_moments(moments, cells[clusters + i], cells[i], fits[s], periods)
        if by_class.shape[2] and not adjusted:
            totals[0], totals[1] = moments[2] - moments[0], moments[3] - moments[1]
            values[width] = totals[0] * moments[1] / (totals[1] * moments[0])
        for j in range(periods):
            for k in range(j + 1):
                between[j, k] = values[width + classes[j, k]]
        own = 1.0 - between[0, 0]

        clear(bread, width + 1, width)
        for s in range(sequences):
            clear(total, periods + 1, periods)
            for i in range(starts[s], starts[s + 1]):
                sizes, residuals = cells[i], cells[clusters + i]
                if rank_one:
                    divisor = _add_rank_one(total, between, sizes, residuals, vector, periods)
                    if not adjusted:  # Otherwise factoring M − G shows an impossible M.
                        total[periods, 0] += 0.0 * _positive(where(own, divisor, own))
                else:
                    _cell_covariance(work, between, own, sizes, periods)
                    invert(work, periods)
                    _add_precision(total, work, residuals, periods)
            _add_sequence(bread, total, design[s], fits[s, 2], work)
        invert(bread, width)
        apply(step, bread, bread[width], width, width)

        for s in range(sequences):
            people, squares = cells[2 * clusters + s], cells[2 * clusters + sequences + s]
            slope = fits[s, 2]
            for j in range(periods):
                shift = where(people[j], _predictor(design[s, j], step), 0.0)
                moved[j], change = shift * slope[j], absolute(shift)
                step[width] = where(step[width] - change, step[width], change)
            if not adjusted:
                continue
            # With G = DΩ⁻¹D' and r taken after the step, ẽ − e = G(M − G)⁻¹r.
            clear(explained, periods, periods)
            _add_congruent(explained, transposed[s], bread, work)
            for j in range(periods):
                for k in range(j + 1):
                    part = explained[j, k] * slope[j] * slope[k] * (1 / EXCESS)
                    explained[j, k] = explained[k, j] = part
                    remainder[j, k] = between[j, k] - part
                    products[j, k] = pairs[j, k] = constant(0.0)
                products[j, j] -= squares[j]
            for i in range(starts[s], starts[s + 1]):
                sizes, residuals = cells[i], cells[clusters + i]
                _cell_covariance(work, remainder, own, sizes, periods)
                factor(work, periods)
                for j in range(periods):
                    vector[j] = residuals[j] - moved[j]
                solve(work, vector, periods)
                apply(total[0], explained, vector, periods, periods)
                moments[0] += _add_pairs(products, pairs, sizes, residuals, total[0], periods)
            _add_classes(totals, products, pairs, between, fits[s], classes, family == 2)
        step[width + 1], step[width + 2] = moments[0], moments[1]
        store(out, step, first, 0)
        store(by_class, totals, first, 0)
