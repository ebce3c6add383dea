"""The Kalman filter behind `likelihood`, compiled. Its lanes are values of γ and λ for one trial.

A column that is constant in a cell has, for each of the cell's people, the innovation
f × (its value) − g × (its filtered level as the cell began). So people update only f and g, and the
columns are touched once a cell.
"""

from typing import Any

from swcore.kernels.algebra import clear, factor
from swcore.kernels.functions import exp, log
from swcore.kernels.routines import routine
from swcore.kernels.simd import WIDTH, block, constant, lane, numbers

_SAME_GAP = 1e-13
_LOGS_AT_ONCE = 16  # A longer product could leave the range of a double.


@routine
def _add_cell(own: Any, row: Any, level: Any, sums: Any, count: int, ff: Any, fg: Any, gg: Any):  # type: ignore[no-untyped-def]
    fixed = len(row)
    for a in range(fixed):
        by_value, by_level = ff * row[a] - fg * level[a], fg * row[a] - gg * level[a]
        for b in range(a + 1):
            own[a, b] += by_value * row[b] - by_level * level[b]
        for v in range(count):
            own[fixed + v, a] += sums[v, 0] * row[a] - sums[v, 1] * level[a]


@routine
def filter_people(
    scratch: Any,
    sizes: Any,
    gaps: Any,
    variables: Any,
    columns: Any,
    ratios: Any,
    rates: Any,
    found: Any,
    products: Any,
) -> None:
    """`found` (replicates, points, 2) gets log|V| + log|X′V⁻¹X| and the RSS, for at most `WIDTH`
    points. `products`, unless empty, gets each cluster's Z′V⁻¹Z at the first."""
    count, fixed, points = len(variables), columns.shape[2], ratios.shape[1]
    width, person = fixed + count, 0
    total, own = block(scratch, (width, width)), block(scratch, (width, width))
    level, fresh = block(scratch, (width,)), block(scratch, (count,))
    sums, values = block(scratch, (count, 2)), block(scratch, (2,))
    for r in range(len(sizes)):
        flat = numbers(values)
        for w in range(WIDTH):
            flat[w], flat[WIDTH + w] = ratios[r, min(w, points - 1)], rates[r, min(w, points - 1)]
        ratio, rate = values[0], values[1]
        logs, part, kept, gap, waiting = constant(0.0), constant(1.0), constant(1.0), 0.0, 0
        clear(total, width, width)
        for c in range(sizes.shape[1]):
            clear(own, width, width)
            for a in range(width):
                level[a] = 0.0
            doubt = ratio
            for j in range(sizes.shape[2]):
                clear(sums, count, 2)
                learnt, g = constant(0.0), constant(1.0)
                ff, fg, gg = constant(0.0), constant(0.0), constant(0.0)
                for _ in range(sizes[r, c, j]):
                    if abs(gaps[person] - gap) > _SAME_GAP * gap:
                        gap = gaps[person]
                        kept = exp(rate * -gap)
                    doubt = ratio + kept * kept * (doubt - ratio)
                    weight = 1.0 / (1.0 + doubt)
                    doubt, learnt, g = doubt * weight, learnt * kept, g * kept
                    f = 1.0 - learnt
                    wf, wg = weight * f, weight * g
                    ff, fg, gg = ff + wf * f, fg + wf * g, gg + wg * g
                    for v in range(count):
                        expected = kept * level[fixed + v]
                        new = variables[v, person] - expected
                        fresh[v], level[fixed + v] = new, expected + doubt * new
                        sums[v, 0] += wf * new
                        sums[v, 1] += wg * new
                        for u in range(v + 1):
                            own[fixed + v, fixed + u] += weight * new * fresh[u]
                    learnt, g, part = learnt + doubt * f, wg, part * weight
                    person, waiting = person + 1, waiting + 1
                    if waiting == _LOGS_AT_ONCE:
                        logs, part, waiting = logs - log(part), constant(1.0), 0
                _add_cell(own, columns[c, j], level, sums, count, ff, fg, gg)
                for a in range(fixed):
                    level[a] = g * level[a] + learnt * columns[c, j, a]
            for a in range(width):
                for b in range(a + 1):
                    total[a, b] += own[a, b]
                    if len(products):
                        products[r, c, a, b] = products[r, c, b, a] = lane(own[a, b], 0)
        factor(total, width)
        logs -= log(part)
        for a in range(width - 1):
            logs -= log(total[a, a])
        for w in range(points):
            found[r, w, 0], found[r, w, 1] = lane(logs, w), 1 / lane(total[width - 1, width - 1], w)
