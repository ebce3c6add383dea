"""The compiled terms of the restricted likelihood, with the residual variance taken as 1.

A cluster enters through its J period means ȳ, whose covariance is C = G + N: G from the cluster's
effects, and N from its people. With W = C⁻¹, B = (Σ X'WX)⁻¹, r = ȳ − Xβ and Cₐ = ∂C/∂θₐ, these are
(Harville 1977)

    log determinant   Σ log|C| − log|B|        its slope   Σ tr(WCₐ) − tr(BAₐ),  Aₐ = Σ X'WCₐWX
    squares           Σ r'Wr                   their fall  Σ r'WCₐWr
    traces            tr(PCₐPC_b) = Σ tr(WCₐWC_b) − 2 Σ tr(XBX' WCₐWC_bW) + tr(BAₐBA_b)
    average           r'WCₐPC_bWr = Σ gₐ'Wg_b − eₐ'Be_b,  gₐ = CₐWr,  eₐ = Σ X'Wgₐ

In a cohort, N, ȳ and the squares within periods depend on one person-level parameter. Values and
first derivatives are exact. Second derivatives are exact without covariates.
"""

from typing import Any

from swcore.compiled.algebra import (
    apply,
    clear,
    dot,
    inner,
    invert,
    product,
    symmetric_product,
)
from swcore.compiled.kernel import kernel, load, routine, store
from swcore.compiled.lanes import WIDTH, block, constant, numbers

NOBODY = 1e-30  # The size of an empty cell, which then has no weight.


@routine
def _pick(target: Any, source: Any, data: Any, first: int, place: int) -> None:
    """As `load`, for the cluster that stands at `place` in each of the chosen trials."""
    flat = numbers(target)
    for w in range(WIDTH):
        index = min(first + w, len(data.trials) - 1)
        cluster = min(data.orders[min(index, len(data.orders) - 1), place], source.shape[1] - 1)
        row = source[min(data.trials[index], len(source) - 1), cluster]
        for k in range(len(row)):
            flat[k * WIDTH + w] = row[k]


@routine
def _quadratic(out: Any, matrix: Any, layout: Any, kind: int) -> None:
    """out += Σ X' matrix X over a class's clusters, in the lower triangle."""
    flat_out, flat = out[0], matrix[0]
    for e in range(layout.pair_spans[kind, 0], layout.pair_spans[kind, 1]):
        flat_out[layout.pairs[e, 1]] += layout.pair_values[e] * flat[layout.pairs[e, 0]]


@routine
def _transposed(out: Any, vector: Any, layout: Any, place: int) -> None:
    """out += X' vector, for the fixed columns of one cluster."""
    for e in range(layout.entry_spans[place], layout.entry_spans[place + 1]):
        out[layout.entries[e, 1]] += layout.entry_values[e] * vector[layout.entries[e, 0]]


@routine
def _spread(out: Any, table: Any, kinds: Any) -> None:
    """A (periods, periods) matrix from its distinct entries."""
    flat = out[0]
    for k in range(len(kinds)):
        flat[k] = table[kinds[k]]


@routine
def _eliminate_people(swept: Any, sums: Any, work: Any, periods: int, size: int) -> Any:
    """Sweep S = F'R⁻¹F, for F = [period indicators, variables], on its periods.

    `sums` holds S and its two derivatives. With M its block of periods, `swept` gets
    [[−N, ȳ], [ȳ', within]] and two derivatives: E'S′E and E'(S″ − 2S′NS′)E, where N = M⁻¹ and
    E = [[N, −ȳ], [0, I]]. Returns log|M| and its derivatives.
    """
    noise, basis, half, inverse = work[0], work[1], work[2], sums[0]
    for j in range(periods):
        for k in range(j + 1):
            noise[j, k] = inverse[j, k]
        noise[j, j] += NOBODY
    log_determinant = invert(noise, periods)
    clear(basis, size, size)
    for i in range(size):
        if i >= periods:
            basis[i, i] = 1.0
        for j in range(periods):
            entry = noise[i, j] if i < periods else dot(noise[j], sums[0, i], periods)
            basis[i, j] = entry if i < periods else 0.0 - entry
            swept[0, i, j] = 0.0 - basis[i, j]
        for k in range(periods, i + 1):
            swept[0, i, k] = dot(basis[i], sums[0, k], size)
    slope, curvature = inner(noise, sums[1], periods, periods), constant(0.0)
    curvature += inner(noise, sums[2], periods, periods)
    product(half, sums[1], noise, size, periods, periods)
    for i in range(size):
        for j in range(size):
            sums[2, i, j] -= 2.0 * dot(half[i], sums[1, j], periods)
    for order in range(1, 3):
        product(half, basis, sums[order], size, size, size)
        symmetric_product(swept[order], half, basis, size, size)
    return log_determinant, slope, curvature - inner(swept[1], sums[1], periods, periods)


@kernel
def profile_terms(scratch: Any, layout: Any, data: Any, table: Any, out: Any) -> None:
    """`table` (trials, 1, parameters × distinct entries) holds G, then each of its slopes. The
    residual's place, 0, has no slope. For the other arguments see `swcore.fitting.linear.profile`.
    """
    periods, variables, fixed, count = layout.periods, data.variables, layout.fixed, layout.count
    places, classes, own = len(layout.members), len(layout.arms), data.own
    columns, size, distinct = fixed + variables, periods + variables, table.shape[2] // count
    last, orders = columns - 1, 3 if own else 1
    entries, weights = block(scratch, (count, distinct)), block(scratch, (3, data.blocks))
    noise, means = block(scratch, (periods,)), block(scratch, (periods, variables))
    products = block(scratch, (data.blocks, size, size))
    sums, work = block(scratch, (3, size, size)), block(scratch, (3, size, size))
    swept = block(scratch, (classes if own else 1, 3, size, size))
    values = block(scratch, (places, orders, variables, periods))
    precisions = block(scratch, (classes, periods, periods))
    within = block(scratch, (3, variables, variables))
    gram = block(scratch, (count, columns, columns))  # X'WX, then each Aₐ.
    breads, moved = block(scratch, (2, columns, columns)), block(scratch, (count, columns, columns))
    slopes, rates = (
        block(scratch, (count, periods, periods)),
        block(scratch, (count, periods, periods)),
    )
    matrices, vectors = block(scratch, (4, periods, periods)), block(scratch, (4, periods))
    pushed, solution = block(scratch, (count, periods)), block(scratch, (columns,))
    explained, shifts = block(scratch, (count, columns)), block(scratch, (count, columns))
    firsts, seconds = block(scratch, (2, count)), block(scratch, (2, count, count))
    bends = block(scratch, (2, distinct + 1))
    hat, sandwiched, mixed, outer = matrices[0], matrices[1], matrices[2], matrices[3]
    bread, residual, weighted, spare = breads[0], vectors[0], vectors[1], vectors[2]

    for first in range(0, len(data.trials), WIDTH):
        load(entries, table, first, 0)
        load(weights, data.weights, first, 0)
        for a in range(count):
            clear(gram[a], columns, columns)
        for k in range(3):
            clear(within[k], variables, variables)
        for k in range(2):
            clear(seconds[k], count, count)
        clear(firsts, 2, count)
        clear(bends, 2, distinct + 1)
        clear(explained, count, columns)
        _pick(within, data.within, data, first, 0)

        # Each class's precision, and the cross-products of columns and variables.
        log_determinant = constant(0.0)
        for kind in range(classes):
            begin, end, precision = layout.starts[kind], layout.starts[kind + 1], precisions[kind]
            _spread(precision, entries[0], layout.kinds[layout.arms[kind]])
            if own:
                _pick(products, data.products, data, first, layout.members[begin])
                for order in range(3):
                    clear(sums[order], size, size)
                    for k in range(data.blocks):
                        for e in range(size * size):
                            sums[order, 0, e] += weights[order, k] * products[k, 0, e]
                part, slope, curvature = _eliminate_people(swept[kind], sums, work, periods, size)
                log_determinant += part
                firsts[0, own] += slope
                bends[0, distinct] += curvature
                for j in range(periods):
                    for k in range(j + 1):
                        precision[j, k] -= swept[kind, 0, j, k]
            else:
                _pick(noise, data.noise, data, first, layout.members[begin])
                for j in range(periods):
                    precision[j, j] += noise[j]
            log_determinant += (end - begin) * invert(precision, periods)
            _quadratic(gram[0], precision, layout, kind)
            for member in range(begin, end):
                place = layout.members[member]
                _pick(means, data.means, data, first, place)
                for k in range(variables):
                    for j in range(periods):
                        values[place, 0, k, j] = means[j, k]
                    for order in range(3 if own else 0):
                        row = swept[kind, order, periods + k]
                        for j in range(periods):
                            values[place, order, k, j] = row[j] if order else row[j] + means[j, k]
                        for m in range(k + 1):
                            within[order, k, m] += row[periods + m]
                            within[order, m, k] = within[order, k, m]
                    apply(weighted, precision, values[place, 0, k], periods, periods)
                    _transposed(gram[0, fixed + k], weighted, layout, place)
                    for m in range(k + 1):
                        gram[0, fixed + k, fixed + m] += dot(weighted, values[place, 0, m], periods)

        # `solution` makes residuals of columns and variables, or else XBc for a contrast c.
        for i in range(columns):
            for j in range(i + 1):
                if j >= fixed:
                    gram[0, i, j] += within[0, i - fixed, j - fixed]
                breads[0, i, j] = breads[1, i, j] = gram[0, i, j]
        log_determinant += invert(bread, last)
        fixed_bread = bread
        if variables > 1:
            fixed_bread = breads[1]
            invert(fixed_bread, fixed)
        solution[last] = len(data.contrast) == 0
        for i in range(last):
            solution[i] = 0.0 - solution[last] * dot(bread[i], gram[0, last], last)
            for j in range(len(data.contrast)):
                solution[i] += bread[i, j] * data.contrast[j]
        squares = constant(0.0)
        for k in range(variables):
            for m in range(variables):
                both = solution[fixed + k] * solution[fixed + m]
                squares += both * within[0, k, m]
                firsts[1, own] -= both * within[1, k, m]
                bends[1, distinct] -= both * within[2, k, m]
                gram[own, fixed + k, fixed + m] -= within[1, k, m]

        for kind in range(classes):
            begin, end, precision = layout.starts[kind], layout.starts[kind + 1], precisions[kind]
            kinds = layout.kinds[layout.arms[kind]]
            if own or not kind or layout.arms[kind] != layout.arms[kind - 1]:
                for a in range(1, count):
                    _spread(slopes[a], entries[a], kinds)
            for j in range(periods if own else 0):
                for k in range(periods):
                    slopes[own, j, k] -= swept[kind, 1, j, k]
            clear(mixed, periods, periods)
            for e in range(layout.pair_spans[kind, 0], layout.pair_spans[kind, 1]):
                entry = fixed_bread[0, layout.pairs[e, 1]]
                mixed[0, layout.pairs[e, 0]] += layout.pair_shares[e] * entry
            for j in range(periods):
                for k in range(j + 1):
                    hat[j, k] = hat[k, j] = mixed[j, k] + mixed[k, j]

            for a in range(1, count):
                product(rates[a], precision, slopes[a], periods, periods, periods)
                symmetric_product(sandwiched, rates[a], precision, periods, periods)
                product(mixed, hat, sandwiched, periods, periods, periods)
                _quadratic(gram[a], sandwiched, layout, kind)
                for j in range(periods):
                    firsts[0, a] += (end - begin) * rates[a, j, j]
                for b in range(1, a + 1):
                    seconds[0, a, b] += (end - begin) * inner(
                        sandwiched, slopes[b], periods, periods
                    ) - 2.0 * inner(mixed, rates[b], periods, periods)
                for member in range(begin, end if variables > 1 else begin):
                    cluster = values[layout.members[member]]
                    for k in range(variables - 1):
                        apply(spare, sandwiched, cluster[0, k], periods, periods)
                        if a == own:
                            apply(weighted, precision, cluster[1, k], periods, periods)
                            for j in range(periods):
                                spare[j] -= weighted[j]
                        _transposed(gram[a, fixed + k], spare, layout, layout.members[member])
                        for m in range(k + 1):
                            gram[a, fixed + k, fixed + m] += dot(spare, cluster[0, m], periods)
                            if a == own:
                                apply(weighted, precision, cluster[1, m], periods, periods)
                                gram[a, fixed + k, fixed + m] -= dot(
                                    weighted, cluster[0, k], periods
                                )

            if layout.curved:
                clear(outer, periods, periods)
            for member in range(begin, end):
                place = layout.members[member]
                for order in range(orders):
                    target = vectors[order + (order > 0)]
                    for j in range(periods):
                        target[j] = 0.0
                        for k in range(variables):
                            target[j] += solution[fixed + k] * values[place, order, k, j]
                for e in range(layout.entry_spans[place], layout.entry_spans[place + 1]):
                    entry = solution[layout.entries[e, 1]]
                    residual[layout.entries[e, 0]] += layout.entry_values[e] * entry
                apply(weighted, precision, residual, periods, periods)
                squares += dot(weighted, residual, periods)
                for a in range(1, count):
                    apply(pushed[a], slopes[a], weighted, periods, periods)
                    firsts[1, a] += dot(weighted, pushed[a], periods)
                if own:  # The residuals move with it too.
                    firsts[1, own] -= 2.0 * dot(weighted, vectors[2], periods)
                    bends[1, distinct] -= 2.0 * dot(weighted, vectors[3], periods)
                    for j in range(periods):
                        pushed[own, j] -= vectors[2, j]
                for a in range(1, count):
                    apply(spare, precision, pushed[a], periods, periods)
                    _transposed(explained[a], spare, layout, place)
                    for k in range(variables - 1):
                        explained[a, fixed + k] += dot(spare, values[place, 0, k], periods)
                    for b in range(1, a + 1):
                        seconds[1, a, b] += dot(spare, pushed[b], periods)
                for j in range(periods if layout.curved else 0):
                    for k in range(j + 1):
                        outer[j, k] += weighted[j] * weighted[k]

            # What the second derivatives of C multiply: P's own blocks, and Wrr'W.
            if layout.curved:
                product(mixed, precision, hat, periods, periods, periods)
                symmetric_product(sandwiched, mixed, precision, periods, periods)
                for j in range(periods):
                    for k in range(j + 1):
                        twice, index = 2.0 - (j == k), kinds[j * periods + k]
                        projection = twice * ((end - begin) * precision[j, k] - sandwiched[j, k])
                        bends[0, index] += projection
                        bends[1, index] += twice * outer[j, k]
                        if own:
                            bends[0, distinct] -= projection * swept[kind, 2, j, k]
                            bends[1, distinct] -= twice * outer[j, k] * swept[kind, 2, j, k]

        for a in range(1, count):
            for i in range(last):
                for j in range(i):
                    gram[a, j, i] = gram[a, i, j]
            firsts[0, a] -= inner(bread, gram[a], last, last)
            product(moved[a], bread, gram[a], last, last, last)
            apply(shifts[a], bread, explained[a], last, last)
            for b in range(1, a + 1):
                for i in range(last):
                    for j in range(last):
                        seconds[0, a, b] += moved[a, i, j] * moved[b, j, i]
                seconds[1, a, b] -= dot(shifts[a], explained[b], last)
                seconds[0, b, a], seconds[1, b, a] = seconds[0, a, b], seconds[1, a, b]
        firsts[0, 0], firsts[1, 0] = log_determinant, squares
        for i in range(columns):
            shifts[0, i] = solution[i]
        store(out.firsts, firsts, first, 0)
        store(out.seconds, seconds, first, 0)
        store(out.bends, bends, first, 0)
        store(out.shifts, shifts, first, 0)
