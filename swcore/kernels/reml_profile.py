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

from swcore.kernels.algebra import apply, clear, dot, inner, invert, product, symmetric_product
from swcore.kernels.constants import DENSE, NOBODY, ONES
from swcore.kernels.reml_terms import (
    add_quadratic,
    add_transposed,
    begin_trials,
    finish,
    new_work,
    pick,
    same_columns,
    set_hat,
    solve_normal,
)
from swcore.kernels.routines import load, routine
from swcore.kernels.simd import WIDTH, block, constant


@routine
def _spread(out: Any, table: Any, kinds: Any) -> None:
    """A (periods, periods) matrix from its distinct entries."""
    flat = out[0]
    for k in range(len(kinds)):
        flat[k] = table[kinds[k]]


@routine
def _slope_times(out: Any, slope: Any, vector: Any, form: int, periods: int) -> None:
    if form == DENSE:
        apply(out, slope, vector, periods, periods)
        return
    total = dot(slope[0], vector, periods if form == ONES else 0)
    for j in range(periods):
        out[j] = total if form == ONES else vector[j]


@routine
def _slope_products(
    rate: Any, matrices: Any, precision: Any, slope: Any, form: int, periods: int
) -> None:
    """`rate` gets WCₐ. `matrices` holds H = XBX', and then gets WCₐW and HWCₐW."""
    hat, sandwiched, mixed = matrices[0], matrices[1], matrices[2]
    for j in range(periods):
        _slope_times(rate[j], slope, precision[j], form, periods)
    if form != ONES:
        symmetric_product(sandwiched, rate, precision, periods, periods)
        product(mixed, hat, sandwiched, periods, periods, periods)
        return
    for j in range(periods):  # Both have rank one.
        total = constant(0.0)
        for k in range(periods):
            total += hat[j, k] * rate[k, 0]
        for k in range(periods):
            sandwiched[j, k], mixed[j, k] = rate[j, 0] * rate[k, 0], total * rate[k, 0]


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


@routine
def _person_sums(sums: Any, weights: Any, products: Any, blocks: int, size: int) -> None:
    for order in range(3):
        clear(sums[order], size, size)
        for k in range(blocks):
            for e in range(size * size):
                sums[order, 0, e] += weights[order, k] * products[k, 0, e]


@routine
def _add_cluster(work: Any, means: Any, layout: Any, data: Any, kind: int, place: int) -> None:
    """Keep a cluster's period means, and add their cross-products."""
    periods, fixed, values, weighted = (
        layout.periods,
        layout.fixed,
        work.values[place],
        work.vectors[0],
    )
    for k in range(data.variables):
        for j in range(periods):
            values[0, k, j] = means[j, k]
        for order in range(3 if data.own else 0):
            row, within = work.swept[kind, order, periods + k], work.within[order]
            for j in range(periods):
                values[order, k, j] = row[j] if order else row[j] + means[j, k]
            for m in range(k + 1):
                within[k, m] += row[periods + m]
                within[m, k] = within[k, m]
        apply(weighted, work.precisions[kind], values[0, k], periods, periods)
        add_transposed(work.gram[0, fixed + k], weighted, layout, place)
        for m in range(k + 1):
            work.gram[0, fixed + k, fixed + m] += dot(weighted, values[0, m], periods)


@routine
def _covariate_slopes(work: Any, layout: Any, data: Any, kind: int, a: int, place: int) -> None:
    """A cluster's part of the covariates' rows of Aₐ. Their means move with the people's
    parameter."""
    periods, precision, values = layout.periods, work.precisions[kind], work.values[place]
    pushed, moved = work.vectors[0], work.vectors[1]
    for k in range(data.variables - 1):
        row = work.gram[a, layout.fixed + k]
        apply(pushed, work.matrices[1], values[0, k], periods, periods)
        for m in range(k + 1 if a == data.own else 0):
            apply(moved, precision, values[1, m], periods, periods)
            row[layout.fixed + m] -= dot(moved, values[0, k], periods)
        for j in range(periods if a == data.own else 0):
            pushed[j] -= moved[j]
        add_transposed(row, pushed, layout, place)
        for m in range(k + 1):
            row[layout.fixed + m] += dot(pushed, values[0, m], periods)


@routine
def _add_traces(work: Any, layout: Any, data: Any, kind: int) -> None:
    """The terms of a class that its outcomes do not enter. This leaves H = ΣXBX' in place."""
    periods, precision, slopes, matrices = (
        layout.periods,
        work.precisions[kind],
        work.slopes,
        work.matrices,
    )
    begin, end, bread = (
        layout.starts[kind],
        layout.starts[kind + 1],
        work.breads[int(data.variables > 1)],
    )
    hat, sandwiched, mixed = matrices[0], matrices[1], matrices[2]
    if data.own or not kind or layout.arms[kind] != layout.arms[kind - 1]:
        for a in range(1, layout.parameters):
            _spread(slopes[a], work.entries[a], layout.kinds[layout.arms[kind]])
    for j in range(periods if data.own else 0):
        for k in range(periods):
            slopes[data.own, j, k] -= work.swept[kind, 1, j, k]
    if not kind or not same_columns(layout, kind - 1, kind):
        set_hat(hat, mixed, bread, layout, kind)
    for a in range(1, layout.parameters):
        _slope_products(matrices[3 + a], matrices, precision, slopes[a], layout.forms[a], periods)
        add_quadratic(work.gram[a], sandwiched, layout, kind)
        for j in range(periods):
            work.firsts[0, a] += (end - begin) * matrices[3 + a, j, j]
        for b in range(1, a + 1):
            work.seconds[0, a, b] += (end - begin) * inner(sandwiched, slopes[b], periods, periods)
            work.seconds[0, a, b] -= 2.0 * inner(mixed, matrices[3 + b], periods, periods)
        for member in range(begin, end if data.variables > 1 else begin):
            _covariate_slopes(work, layout, data, kind, a, layout.members[member])


@routine
def _add_residuals(work: Any, layout: Any, data: Any, kind: int, place: int) -> None:
    """One cluster's terms in r. Its Wrr'W is added to the class's, if that is needed."""
    periods, fixed, own, vectors = layout.periods, layout.fixed, data.own, work.vectors
    precision, solution, values = work.precisions[kind], work.shifts[0], work.values[place]
    residual, spare, weighted = vectors[0], vectors[1], vectors[3]
    for order in range(3 if own else 1):
        for j in range(periods):
            vectors[order, j] = 0.0
            for k in range(data.variables):
                vectors[order, j] += solution[fixed + k] * values[order, k, j]
    for e in range(layout.entry_spans[place], layout.entry_spans[place + 1]):
        residual[layout.entries[e, 0]] += layout.entry_values[e] * solution[layout.entries[e, 1]]
    apply(weighted, precision, residual, periods, periods)
    work.firsts[1, 0] += dot(weighted, residual, periods)
    for a in range(1, layout.parameters):
        _slope_times(vectors[3 + a], work.slopes[a], weighted, layout.forms[a], periods)
        work.firsts[1, a] += dot(weighted, vectors[3 + a], periods)
    if own:  # The residuals move with the people's parameter too.
        work.firsts[1, own] -= 2.0 * dot(weighted, vectors[1], periods)
        work.bends[1, layout.distinct] -= 2.0 * dot(weighted, vectors[2], periods)
        for j in range(periods):
            vectors[3 + own, j] -= vectors[1, j]
    for a in range(1, layout.parameters):
        apply(spare, precision, vectors[3 + a], periods, periods)
        add_transposed(work.explained[a], spare, layout, place)
        for k in range(data.variables - 1):
            work.explained[a, fixed + k] += dot(spare, values[0, k], periods)
        for b in range(1, a + 1):
            work.seconds[1, a, b] += dot(spare, vectors[3 + b], periods)
    for j in range(periods if layout.curved else 0):
        for k in range(j + 1):
            work.matrices[3, j, k] += weighted[j] * weighted[k]


@routine
def _add_bends(work: Any, layout: Any, data: Any, kind: int) -> None:
    """What the second derivatives of a class's C multiply: its own blocks of P, and Wrr'W."""
    periods, precision, matrices = layout.periods, work.precisions[kind], work.matrices
    clusters, kinds = layout.starts[kind + 1] - layout.starts[kind], layout.kinds[layout.arms[kind]]
    product(matrices[2], precision, matrices[0], periods, periods, periods)
    symmetric_product(matrices[1], matrices[2], precision, periods, periods)
    for j in range(periods):
        for k in range(j + 1):
            matrices[2, j, k] = clusters * precision[j, k] - matrices[1, j, k]
            for part in range(2):
                entry = (2.0 - (j == k)) * matrices[2 + part, j, k]
                work.bends[part, kinds[j * periods + k]] += entry
                if data.own:
                    work.bends[part, layout.distinct] -= entry * work.swept[kind, 2, j, k]


@routine
def profile_terms(scratch: Any, layout: Any, data: Any, table: Any, out: Any) -> None:
    """`table` (trials, 1, parameters × distinct entries) holds G, then each of its slopes. The
    residual's place, 0, has no slope. For the other arguments see `swcore.fitting.linear.profile`.
    """
    periods, variables, count, own = layout.periods, data.variables, layout.parameters, data.own
    classes, columns, size = len(layout.arms), layout.fixed + variables, periods + variables
    work = new_work(scratch, layout, data, periods)
    weights, products = block(scratch, (3, data.blocks)), block(scratch, (data.blocks, size, size))
    sums, spare = block(scratch, (3, size, size)), block(scratch, (3, size, size))
    means = block(scratch, (periods, variables))

    for first in range(0, len(data.trials), WIDTH):
        begin_trials(work, layout, data, table, first)
        load(weights, data.weights, first, 0)
        for kind in range(classes):
            begin, end, precision = (
                layout.starts[kind],
                layout.starts[kind + 1],
                work.precisions[kind],
            )
            _spread(precision, work.entries[0], layout.kinds[layout.arms[kind]])
            if own:
                pick(products, data.products, data, first, layout.members[begin])
                _person_sums(sums, weights, products, data.blocks, size)
                value, slope, bend = _eliminate_people(work.swept[kind], sums, spare, periods, size)
                work.firsts[0, 0] += value
                work.firsts[0, own] += slope
                work.bends[0, layout.distinct] += bend
                for j in range(periods):
                    for k in range(j + 1):
                        precision[j, k] -= work.swept[kind, 0, j, k]
            else:
                pick(work.vectors, data.noise, data, first, layout.members[begin])
                for j in range(periods):
                    precision[j, j] += work.vectors[0, j]
            work.firsts[0, 0] += (end - begin) * invert(precision, periods)
            add_quadratic(work.gram[0], precision, layout, kind)
            for place in layout.members[begin:end]:
                pick(means, data.means, data, first, place)
                _add_cluster(work, means, layout, data, kind, place)
        solve_normal(work, layout, data)
        for kind in range(classes):
            if count > 1:
                _add_traces(work, layout, data, kind)
            clear(work.matrices[3], periods if layout.curved else 0, periods)
            for place in layout.members[layout.starts[kind] : layout.starts[kind + 1]]:
                _add_residuals(work, layout, data, kind, place)
            if layout.curved:
                _add_bends(work, layout, data, kind)
        finish(work, layout, out, first, columns - 1)
