"""The steps that the two kernels of the restricted likelihood share.

The symbols are those of reml_profile.py.
"""

from typing import Any, NamedTuple

from swcore.kernels.algebra import apply, clear, dot, inner, invert, mirror, product
from swcore.kernels.routines import load, routine, set_lane, store
from swcore.kernels.simd import WIDTH, block


class _Work(NamedTuple):
    """The blocks of one evaluation. An axis of 3 is a value and two person-level derivatives."""

    entries: Any  # (parameters, distinct): G, then its slopes.
    precisions: Any  # (classes, periods, periods): W.
    swept: Any  # (classes, 3, size, size), from `_eliminate_people`.
    values: Any  # (clusters, 3, variables, periods): period means.
    within: Any  # (3, variables, variables): cross-products within periods.
    gram: Any  # (parameters, columns, columns): Σ X'WX, then each Aₐ, with the variables in X.
    breads: Any  # (2, columns, columns): B, and B without covariates.
    slopes: Any  # (parameters, periods, periods): one class's Cₐ.
    explained: Any  # (parameters, columns): eₐ.
    firsts: Any  # These four are the `Terms`.
    seconds: Any
    bends: Any
    shifts: Any
    moved: Any  # (parameters, columns, columns): each BAₐ.
    matrices: Any  # (4 + parameters, periods, periods), to work in.
    vectors: Any  # (4 + parameters, periods), likewise.


@routine
def new_work(scratch: Any, layout: Any, data: Any, rows: int) -> Any:
    """`rows` are kept of each class's precision."""
    periods, variables, count, own = layout.periods, data.variables, layout.parameters, data.own
    classes, columns, size = len(layout.arms), layout.fixed + variables, periods + variables
    return _Work(
        block(scratch, (count, layout.distinct)),
        block(scratch, (classes, rows, periods)),
        block(scratch, (classes if own else 0, 3, size, size)),
        block(scratch, (len(layout.members), 3 if own else 1, variables, periods)),
        block(scratch, (3, variables, variables)),
        block(scratch, (count, columns, columns)),
        block(scratch, (2, columns, columns)),
        block(scratch, (count, periods, periods)),
        block(scratch, (count, columns)),
        block(scratch, (2, count)),
        block(scratch, (2, count, count)),
        block(scratch, (2, layout.distinct + 1)),
        block(scratch, (count, columns)),
        block(scratch, (count, columns, columns)),
        block(scratch, (4 + count, periods, periods)),
        block(scratch, (4 + count, periods)),
    )


@routine
def begin_trials(work: Any, layout: Any, data: Any, table: Any, first: int) -> None:
    variables, count, columns = data.variables, layout.parameters, layout.fixed + data.variables
    load(work.entries, table, first, 0)
    clear(work.gram[0], count * columns, columns)
    clear(work.within[0], 3 * variables, variables)
    clear(work.seconds[0], 2 * count, count)
    clear(work.firsts, 2, count)
    clear(work.bends, 2, layout.distinct + 1)
    clear(work.explained, count, columns)
    pick(work.within, data.within, data, first, 0)


@routine
def pick(target: Any, source: Any, data: Any, first: int, place: int) -> None:
    """As `load`, for the cluster that stands at `place` in each of the chosen trials."""
    last = len(data.trials) - 1
    for w in range(WIDTH):
        index, later = min(first + w, last), data.trials[min(first + w + WIDTH, last)]
        cluster = min(data.orders[min(index, len(data.orders) - 1), place], source.shape[1] - 1)
        row = source[min(data.trials[index], len(source) - 1), cluster]
        set_lane(target, w, row, source[min(later, len(source) - 1), cluster])


@routine
def add_quadratic(out: Any, matrix: Any, layout: Any, kind: int) -> None:
    """out += Σ X' matrix X over a class's clusters, in the lower triangle."""
    flat_out, flat = out[0], matrix[0]
    for e in range(layout.pair_spans[kind, 0], layout.pair_spans[kind, 1]):
        flat_out[layout.pairs[e, 1]] += layout.pair_values[e] * flat[layout.pairs[e, 0]]


@routine
def add_transposed(out: Any, vector: Any, layout: Any, place: int) -> None:
    """out += X' vector, for the fixed columns of one cluster."""
    for e in range(layout.entry_spans[place], layout.entry_spans[place + 1]):
        out[layout.entries[e, 1]] += layout.entry_values[e] * vector[layout.entries[e, 0]]


@routine
def same_columns(layout: Any, kind: int, other: int) -> bool:
    spans = layout.pair_spans
    return bool(spans[kind, 0] == spans[other, 0] and spans[kind, 1] == spans[other, 1])


@routine
def set_hat(hat: Any, mixed: Any, bread: Any, layout: Any, kind: int) -> None:
    """H = Σ XBX' over a class's clusters. `mixed` is room to work."""
    periods = layout.periods
    clear(mixed, periods, periods)
    for e in range(layout.pair_spans[kind, 0], layout.pair_spans[kind, 1]):
        mixed[0, layout.pairs[e, 0]] += layout.pair_shares[e] * bread[0, layout.pairs[e, 1]]
    for j in range(periods):
        for k in range(j + 1):
            hat[j, k] = hat[k, j] = mixed[j, k] + mixed[k, j]


@routine
def solve_normal(work: Any, layout: Any, data: Any) -> None:
    """B, and the weights that make residuals of columns and variables, or else XBc."""
    fixed, own, gram, within = layout.fixed, data.own, work.gram, work.within
    last, bread, solution = fixed + data.variables - 1, work.breads[0], work.shifts[0]
    for i in range(last + 1):
        for j in range(i + 1):
            if j >= fixed:
                gram[0, i, j] += within[0, i - fixed, j - fixed]
            bread[i, j] = work.breads[1, i, j] = gram[0, i, j]
    work.firsts[0, 0] += invert(bread, last)
    if last > fixed:
        invert(work.breads[1], fixed)
    solution[last] = len(data.contrast) == 0
    for i in range(last):
        solution[i] = 0.0 - solution[last] * dot(bread[i], gram[0, last], last)
        for j in range(len(data.contrast)):
            solution[i] += bread[i, j] * data.contrast[j]
    for k in range(data.variables):
        for m in range(data.variables):
            both = solution[fixed + k] * solution[fixed + m]
            work.firsts[1, 0] += both * within[0, k, m]
            work.firsts[1, own] -= both * within[1, k, m]
            work.bends[1, layout.distinct] -= both * within[2, k, m]
            gram[own, fixed + k, fixed + m] -= within[1, k, m]


@routine
def finish(work: Any, layout: Any, out: Any, first: int, last: int) -> None:
    """The terms that join different clusters through B. Then all are stored."""
    bread, gram, seconds, moved = work.breads[0], work.gram, work.seconds, work.moved
    for a in range(1, layout.parameters):
        mirror(gram[a], last)
        work.firsts[0, a] -= inner(bread, gram[a], last, last)
        product(moved[a], bread, gram[a], last, last, last)
        apply(work.shifts[a], bread, work.explained[a], last, last)
        for b in range(1, a + 1):
            for i in range(last):
                for j in range(last):
                    seconds[0, a, b] += moved[a, i, j] * moved[b, j, i]
            seconds[1, a, b] -= dot(work.shifts[a], work.explained[b], last)
            seconds[0, b, a], seconds[1, b, a] = seconds[0, a, b], seconds[1, a, b]
    store(out.firsts, work.firsts, first, 0)
    store(out.seconds, work.seconds, first, 0)
    store(out.bends, work.bends, first, 0)
    store(out.shifts, work.shifts, first, 0)
