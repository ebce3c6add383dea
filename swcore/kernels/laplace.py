"""`Modes` of fitting/glmm/likelihood.py, compiled. The names and the steps are the same.

It is one function because, split into routines, it compiles and runs markedly slower.
"""

from math import expm1
from typing import Any

import numpy as np

from swcore.kernels.algebra import apply, clear, dot, inner, mirror, product
from swcore.kernels.constants import MODE_CHANGE, MODE_ERROR, MODE_STEPS
from swcore.kernels.functions import exp, log
from swcore.kernels.routines import load, routine, store
from swcore.kernels.simd import WIDTH, absolute, block, constant, lane, where

_KNEE = expm1(1)  # Where log(1 + change) passes 1.


@routine
def _invert(matrix: Any, size: int) -> Any:
    """Gauss-Jordan in place. Returns the determinant's logarithm."""
    total = constant(0.0)
    for k in range(size):
        total += log(absolute(matrix[k, k]))
        pivot, matrix[k, k] = 1.0 / matrix[k, k], 1.0
        for j in range(size):
            matrix[k, j] *= pivot
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return total


@routine
def _any(value: Any) -> bool:
    found = False
    for w in range(WIDTH):
        found |= lane(value, w) > 0
    return found


@routine
def _solve(
    shared: Any, own: Any, moved: Any, matrices: Any, groups: Any, delta: Any, n: Any
) -> None:
    """`Modes._solve` in place, from the sums for each effect. Γ `shared` is left in `moved`."""
    rank, count = n
    covariance, deflation, shrinkage = matrices[0], matrices[2], groups[0]
    for a in range(rank):
        moved[a] = shared[a] - delta * dot(groups[2 + a], own, count)
    apply(shared, deflation, moved, rank, rank)
    apply(moved, covariance, shared, rank, rank)
    for g in range(count):
        own[g] *= shrinkage[g]
    for a in range(rank):
        for g in range(count):
            own[g] -= groups[2 + a, g] * moved[a]


@routine
def _combine(cells: Any, effects: Any, loadings: Any, rank: int, periods: int) -> None:
    for j in range(periods):
        total = constant(0.0)
        for a in range(rank):
            total += loadings[a, j] * effects[a]
        cells[j] = total


@routine
def _spread(
    units: Any, own: Any, moved: Any, loadings: Any, cells: Any, delta: Any, layout: Any
) -> None:
    """`Modes._spread`, after `_solve`."""
    (_, rank, periods), count, members, persons = layout[2].shape, layout[5], layout[6], layout[7]
    _combine(cells, moved, loadings, rank, periods)
    for g in range(count):
        for m in range(members):
            units[g * members + m] = cells[m if persons else g] + delta * own[g]


@routine
def evaluate(scratch: Any, layout: Any, data: Any, out: Any, binary: bool) -> None:
    entries, slots, plain_loadings, kinds, order, count, members, persons, own_place = layout
    all_sizes, all_means, all_covariates, all_starts, all_values, all_covariances, all_slopes = data
    out_score, out_average, out_traces, out_by_shared, out_predictor, out_weights, out_units = out
    _, rank, periods = plain_loadings.shape
    size, sparse, width, units = (
        all_values.shape[2],
        entries.shape[2],
        slots.shape[2],
        count * members,
    )
    extra = all_covariates.shape[2] // units
    varied = width - sparse - extra
    terms, informed, n = size - varied, len(out_average) > 0, (rank, count)

    values, score = block(scratch, (size,)), block(scratch, (size + 1,))
    by_unit, covariates = block(scratch, (8, units)), block(scratch, (units, extra))
    sizes, means, predictor, fixed = by_unit[0], by_unit[1], by_unit[2], by_unit[3]
    mean, weights, residuals, explicit = by_unit[4], by_unit[5], by_unit[6], by_unit[7]
    groups, by_group = block(scratch, (2 + rank, count)), block(scratch, (3, count))
    shrinkage, group_weights = groups[0], groups[1]
    own, own_step, passed = by_group[0], by_group[1], by_group[2]
    by_cell, loadings = block(scratch, (2 + varied, periods)), block(scratch, (rank, periods))
    cells, cell_weights = by_cell[0], by_cell[1]
    vectors, matrices = block(scratch, (3, rank)), block(scratch, (8, rank, rank))
    shared, step, moved = vectors[0], vectors[1], vectors[2]
    covariance, precision, deflation, posterior = matrices[0], matrices[1], matrices[2], matrices[3]
    projection, by_shared, work, more = matrices[4], matrices[5], matrices[6], matrices[7]
    slopes, rates = block(scratch, (varied, rank, rank)), block(scratch, (varied, rank, rank))
    reach, features = block(scratch, (periods, rank)), block(scratch, (2, size + width))
    average, traces = block(scratch, (size, size)), block(scratch, (varied, varied))
    pulled = block(scratch, (size, rank))

    for first in range(0, len(all_values), WIDTH):
        load(values, all_values, first, 0)
        delta = values[terms + own_place] if own_place >= 0 else constant(0.0)
        for k in range(size + 1):
            score[k] = 0.0
        clear(average, size, size)
        clear(traces, varied, varied)
        for place, cluster in enumerate(order):
            kind = kinds[cluster]
            if place == 0 or kind != kinds[order[place - 1]]:
                load(covariance, all_covariances, first, kind)
                load(slopes, all_slopes, first, kind)
                clear(by_shared, rank, rank)
                for a in range(rank):
                    for j in range(periods):
                        loadings[a, j] = plain_loadings[kind, a, j]
            load(sizes, all_sizes, first, cluster)
            load(means, all_means, first, cluster)
            load(predictor, all_starts, first, cluster)
            if extra:
                load(covariates, all_covariates, first, cluster)
            for j in range(periods):
                total = constant(0.0)
                for e in range(sparse):
                    total += entries[cluster, j, e] * values[slots[cluster, j, e]]
                cells[j] = total
            for g in range(count):
                own[g] = 0.0
                for m in range(members):
                    total = cells[m if persons else g]
                    for e in range(extra):
                        total += covariates[g * members + m, e] * values[terms - extra + e]
                    fixed[g * members + m] = total
            for a in range(rank):
                shared[a] = 0.0

            # The modes. `explicit` holds each step's change in η.
            previous = change = log_inflation = constant(np.inf)
            for iteration in range(MODE_STEPS):
                for i in range(units):
                    if binary:
                        odds = exp(0.0 - predictor[i])
                        fitted = 1.0 / (1.0 + odds)
                        weight = sizes[i] * fitted * (odds * fitted)
                    else:
                        fitted = exp(predictor[i])
                        weight = sizes[i] * fitted
                    mean[i], weights[i] = fitted, weight
                    residuals[i] = sizes[i] * (means[i] - fitted)
                    if iteration == 0:
                        residuals[i] += weight * (predictor[i] - fixed[i])
                clear(by_cell, 2, periods)
                for g in range(count):
                    total = weight = constant(0.0)
                    for m in range(members):
                        i, j = g * members + m, m if persons else g
                        total, weight = total + residuals[i], weight + weights[i]
                        cells[j] += residuals[i]
                        cell_weights[j] += weights[i]
                    own_step[g], group_weights[g] = total - own[g], weight
                    shrinkage[g] = 1.0 / (1.0 + delta * weight)
                for a in range(rank):
                    links = groups[2 + a]
                    step[a] = dot(loadings[a], cells, periods) - shared[a]
                    for g in range(count):
                        total = constant(0.0)
                        for m in range(members if persons else 0):
                            if plain_loadings[kind, a, m]:
                                total += loadings[a, m] * weights[g * members + m]
                        total = total if persons else loadings[a, g] * group_weights[g]
                        links[g], passed[g] = shrinkage[g] * total, total
                    for b in range(a + 1):
                        if persons:
                            total = 0.0 - delta * dot(groups[2 + b], passed, count)
                            for j in range(periods):
                                total += loadings[a, j] * loadings[b, j] * cell_weights[j]
                        else:
                            total = dot(links, loadings[b], periods)
                        precision[a, b] = precision[b, a] = total
                product(deflation, precision, covariance, rank, rank, rank)
                for a in range(rank):
                    deflation[a, a] += 1.0
                log_inflation = _invert(deflation, rank)
                _solve(step, own_step, moved, matrices, groups, delta, n)
                _spread(explicit, own_step, moved, loadings, cells, delta, layout)
                change = constant(0.0)
                for i in range(units if iteration else 0):
                    change = where(change - absolute(explicit[i]), change, absolute(explicit[i]))
                going = where(previous - MODE_CHANGE, change - MODE_ERROR, 0.0)
                if iteration and not _any(going):
                    break
                share = constant(1.0)
                if _any(change - 1.0):
                    share = where(change - _KNEE, log(1.0 + change), 1.0)
                    share = where(change - 1.0, share / change, 1.0)
                if iteration:  # A settled trial stays put, so its neighbours do not affect it.
                    share, previous = where(going, share, 0.0), where(going, change, 0.0)
                for a in range(rank):
                    shared[a] += share * step[a]
                for g in range(count):
                    own[g] += share * own_step[g]
                for i in range(units):
                    predictor[i] = (predictor[i] if iteration else fixed[i]) + share * explicit[i]

            # The log-likelihood.
            if informed:
                apply(moved, covariance, shared, rank, rank)
                total = -0.5 * (dot(shared, moved, rank) + log_inflation)
                for g in range(count if own_place >= 0 else 0):
                    total += 0.5 * (log(shrinkage[g]) - delta * own[g] * own[g])
                for i in range(units):
                    seen = where(means[i], means[i], 1.0)
                    ratio = mean[i] if binary else mean[i] / seen
                    term = log(ratio)
                    if binary:
                        term += (means[i] - 1.0) * predictor[i]
                    else:
                        term = where(means[i], seen * (term - (ratio - 1.0)), 0.0 - ratio)
                    total += sizes[i] * term
                lost = where(previous - MODE_CHANGE, change - MODE_CHANGE, 0.0)
                score[size] += where(lost, np.nan, total)
                store(out_predictor, predictor, first, cluster)

            # The gradients. `residuals` becomes ∂ℓ/∂(x′β).
            for a in range(rank):
                for b in range(a + 1):
                    conditional = total = constant(0.0)
                    for c in range(rank):
                        conditional += covariance[a, c] * deflation[c, b]
                        total += deflation[a, c] * precision[c, b]
                    posterior[a, b] = posterior[b, a] = conditional
                    projection[a, b] = projection[b, a] = total
            for j in range(periods):
                cells[j] = cell_weights[j] = 0.0
                for a in range(rank):
                    total = constant(0.0)
                    for b in range(rank):
                        total += posterior[a, b] * loadings[b, j]
                    reach[j, a] = total
                    cell_weights[j] += loadings[a, j] * total  # Now z′Cz.
            for g in range(count):
                total = constant(0.0)
                for a in range(rank):
                    for b in range(rank if persons else 0):
                        total += groups[2 + a, g] * posterior[a, b] * groups[2 + b, g]
                weight = shrinkage[g] * group_weights[g]
                passed[g] = total if persons else weight * weight * cell_weights[g]
                own_step[g] = 0.0
                for m in range(members):
                    i, j = g * members + m, m if persons else g
                    variance = shrinkage[g] * (delta + shrinkage[g] * cell_weights[j])
                    if persons:
                        variance = delta * (shrinkage[g] + delta * passed[g]) + cell_weights[j]
                        for a in range(rank):
                            variance -= 2.0 * delta * groups[2 + a, g] * reach[j, a]
                    term = variance * weights[i] * (mean[i] - 0.5 if binary else constant(-0.5))
                    residuals[i] += term - weights[i] * explicit[i]
                    own_step[g] += term
                    cells[j] += term
            apply(step, loadings, cells, rank, periods)
            _solve(step, own_step, moved, matrices, groups, delta, n)
            _spread(explicit, own_step, moved, loadings, cells, delta, layout)
            for a in range(rank):
                for b in range(rank):
                    by_shared[a, b] += (0.5 * shared[a] + step[a]) * shared[b] - 0.5 * projection[
                        a, b
                    ]
            for j in range(periods):
                cells[j] = 0.0
            for g in range(count):
                if own_place >= 0:
                    total = shrinkage[g] * group_weights[g] - passed[g]
                    score[terms + own_place] += (0.5 * own[g] + own_step[g]) * own[g] - 0.5 * total
                for m in range(members):
                    i = g * members + m
                    residuals[i] -= weights[i] * explicit[i]
                    cells[m if persons else g] += residuals[i]
                    for e in range(extra):
                        score[terms - extra + e] += covariates[i, e] * residuals[i]
            for j in range(periods):
                for e in range(sparse):
                    score[slots[cluster, j, e]] += entries[cluster, j, e] * cells[j]
            store(out_weights, weights, first, cluster)
            store(out_units, residuals, first, cluster)
            if place == len(order) - 1 or kind != kinds[order[place + 1]]:
                for k in range(varied):
                    score[terms + k] += inner(slopes[k], by_shared, rank, rank)
                store(out_by_shared, by_shared, first, kind)
            if not informed:
                continue

            # The average information, from each unit's few features that are not zero.
            for k in range(varied):
                apply(moved, slopes[k], shared, rank, rank)
                _combine(by_cell[2 + k], moved, loadings, rank, periods)
            clear(pulled, size, rank)
            feature, moment, alone = features[0], features[1], members == 1
            for g in range(count):
                for k in range(0 if alone else size):
                    moment[k] = 0.0
                for m in range(members):
                    i, j = g * members + m, m if persons else g
                    slot = slots[cluster, j]
                    for e in range(sparse):
                        feature[e] = entries[cluster, j, e]
                    for e in range(extra):
                        feature[sparse + e] = covariates[i, e]
                    for k in range(varied):
                        feature[sparse + extra + k] = (
                            own[g] if k == own_place else by_cell[2 + k, j]
                        )
                    weight = weights[i] * shrinkage[g] if alone else weights[i]
                    for e in range(width):
                        term, row = weight * feature[e], average[slot[e]]
                        moment[slot[e]] += term
                        for k in range(e + 1):
                            row[slot[k]] += term * feature[k]
                        for a in range(rank):
                            pulled[slot[e], a] += loadings[a, j] * term
                for e in range(0 if alone or own_place < 0 else size):
                    term = delta * moment[e]
                    for k in range(e + 1):
                        average[e, k] -= term * shrinkage[g] * moment[k]
                    for a in range(rank):
                        pulled[e, a] -= term * groups[2 + a, g]
            for e in range(size):
                apply(moved, posterior, pulled[e], rank, rank)
                for a in range(rank):
                    for k in range(e + 1):
                        average[e, k] -= moved[a] * pulled[k, a]

            # The traces.
            for k in range(varied):
                if k == own_place:
                    continue
                product(rates[k], projection, slopes[k], rank, rank, rank)
                for e in range(k + 1):
                    for a in range(rank):
                        for b in range(rank):
                            traces[k, e] += 0.5 * rates[k, a, b] * rates[e, b, a]
            if own_place >= 0:
                total = constant(0.0)
                for g in range(count):
                    weight = shrinkage[g] * group_weights[g]
                    total += weight * (weight - 2.0 * passed[g])
                for a in range(rank):
                    for b in range(a + 1):
                        work[a, b] = work[b, a] = dot(groups[2 + a], groups[2 + b], count)
                product(more, posterior, work, rank, rank, rank)
                for a in range(rank):
                    for b in range(rank):
                        total += more[a, b] * more[b, a]
                traces[own_place, own_place] += 0.5 * total
                product(more, deflation, work, rank, rank, rank)
                product(work, more, deflation, rank, rank, rank)
                for k in range(varied):
                    total = 0.5 * inner(slopes[k], work, rank, rank)
                    traces[max(k, own_place), min(k, own_place)] += total
        mirror(average, size)
        mirror(traces, varied)
        store(out_score, score, first, 0)
        store(out_average, average, first, 0)
        store(out_traces, traces, first, 0)
