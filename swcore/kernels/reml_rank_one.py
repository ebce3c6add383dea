"""The terms of reml_profile.py for exchangeable and nested cells, with no matrix to factor.

Here C = τ11' + γI + N for a diagonal N. With w = 1/(γ + N), sₖ = Σ wᵏ, q = 1/(1 + τs₁) and c = τq,

    W = diag(w) − cww'        W1 = qw        log|C| = −Σ log w − log q

(Sherman and Morrison's formula), and every other term follows from the powers of w. Each cluster is
a class of its own. Those with the same columns are summed before they meet the design.
"""

from typing import Any

from swcore.kernels.algebra import apply, clear, dot, mirror
from swcore.kernels.constants import ONES
from swcore.kernels.functions import log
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
from swcore.kernels.routines import routine
from swcore.kernels.simd import WIDTH, block, constant


@routine
def _weigh(out: Any, w: Any, c: Any, vector: Any, periods: int) -> None:
    """out = W vector."""
    centre = c * dot(w, vector, periods)
    for j in range(periods):
        out[j] = w[j] * (vector[j] - centre)


@routine
def _ends_run(layout: Any, kind: int) -> bool:
    return bool(kind == len(layout.arms) - 1 or not same_columns(layout, kind, kind + 1))


@routine
def _normal_equations(work: Any, layout: Any, data: Any, first: int, tau: Any, gamma: Any) -> None:
    """This keeps each cluster's w, and q after it, in place of its precision."""
    periods, fixed = layout.periods, layout.fixed
    total, weighted, pooled = work.matrices[0], work.vectors[0], work.vectors[1]
    for kind, place in enumerate(layout.members):
        if not kind or _ends_run(layout, kind - 1):
            clear(total, periods, periods)
            clear(work.vectors, 2, periods)
        w, means = work.precisions[kind, 0], work.values[place, 0, 0]
        pick(w, data.noise, data, first, place)
        pick(means, data.means, data, first, place)
        s1, part = constant(0.0), constant(1.0)
        for j in range(periods):
            w[j] = 1.0 / (w[j] + gamma)
            s1, part = s1 + w[j], part * w[j]
            if j % 8 == 7:  # A longer product could leave the range of a double.
                work.firsts[0, 0] -= log(part)
                part = constant(1.0)
        w[periods] = q = 1.0 / (1.0 + tau * s1)
        work.firsts[0, 0] -= log(part * q)
        _weigh(weighted, w, tau * q, means, periods)
        work.gram[0, fixed, fixed] += dot(weighted, means, periods)
        for j in range(periods):
            scaled = tau * q * w[j]
            for k in range(j + 1):
                total[j, k] -= scaled * w[k]
            total[j, j] += w[j]
            pooled[j] += weighted[j]
        if _ends_run(layout, kind):
            mirror(total, periods)
            add_quadratic(work.gram[0], total, layout, kind)
            add_transposed(work.gram[0, fixed], pooled, layout, place)


@routine
def _add_slopes(work: Any, w: Any, tau: Any, u: Any, spare: Any, places: Any, periods: int) -> None:
    """One cluster's terms by τ and γ, which are the parameters at `places` (0 if absent), from
    u = Wr. Its WCₐW and Wgₐ are added to the run's, in `slopes` and `vectors`."""
    (a, b), hat, q = places, work.matrices[0], w[periods]
    c, squares, by_hat, other = tau * q, spare[0], spare[1], spare[2]
    s1 = s2 = s3 = total = constant(0.0)
    for j in range(periods):
        squares[j] = w[j] * w[j]
        s1, s2, s3, total = s1 + w[j], s2 + squares[j], s3 + squares[j] * w[j], total + u[j]
    apply(by_hat, hat, w, periods, periods)
    h11 = dot(by_hat, w, periods)  # hₖₗ = (wᵏ)'H wˡ.
    if a:
        work.firsts[0, a] += q * s1
        work.firsts[1, a] += total * total
        work.seconds[0, a, a] += q * s1 * q * (s1 - 2.0 * q * h11)
        work.seconds[1, a, a] += total * total * q * s1
        for j in range(periods):
            work.vectors[3 + a, j] += total * q * w[j]
            scaled = q * q * w[j]
            for k in range(j + 1):
                work.slopes[a, j, k] += scaled * w[k]
    if not b:
        return
    apply(other, hat, squares, periods, periods)
    h12, h22 = dot(other, w, periods), dot(other, squares, periods)
    cubed = c * (c * (2.0 * s2 * h12 + (s3 - c * s2 * s2) * h11) - h22)  # It becomes tr(HW³).
    for j in range(periods):
        cubed += squares[j] * w[j] * (hat[j, j] - 2.0 * c * by_hat[j])
    _weigh(other, w, c, u, periods)
    work.firsts[0, b] += s1 - c * s2
    work.firsts[1, b] += dot(u, u, periods)
    work.seconds[0, b, b] += s2 - c * (2.0 * s3 - c * s2 * s2) - 2.0 * cubed
    work.seconds[1, b, b] += dot(other, u, periods)
    for j in range(periods):  # W² = diag(w²) − zw' − wz'.
        work.vectors[3 + b, j] += other[j]
        other[j] = z = c * (squares[j] - 0.5 * c * s2 * w[j])
        for k in range(j + 1):
            work.slopes[b, j, k] -= z * w[k] + w[j] * other[k]
        work.slopes[b, j, j] += squares[j]
    if a:
        work.seconds[0, max(a, b), min(a, b)] += q * q * (s2 - 2.0 * (h12 - c * s2 * h11))
        work.seconds[1, max(a, b), min(a, b)] += total * q * dot(w, u, periods)


@routine
def rank_one_terms(scratch: Any, layout: Any, data: Any, table: Any, out: Any) -> None:
    periods, fixed, count = layout.periods, layout.fixed, layout.parameters
    work, spare = new_work(scratch, layout, data, 2), block(scratch, (3, periods))
    fitted, residuals, u = work.vectors[0], work.vectors[1], work.vectors[2]
    solution, a, b = work.shifts[0], 0, 0
    for k in range(1, count):
        a, b = (k, b) if layout.forms[k] == ONES else (a, k)
    for first in range(0, len(data.trials), WIDTH):
        begin_trials(work, layout, data, table, first)
        tau = work.entries[0, layout.kinds[0, periods - 1]]
        _normal_equations(work, layout, data, first, tau, work.entries[0, layout.kinds[0, 0]] - tau)
        solve_normal(work, layout, data)
        for kind, place in enumerate(layout.members):
            if not kind or _ends_run(layout, kind - 1):
                clear(work.vectors, 4 + count, periods)
                clear(work.slopes[0], count * periods, periods)
                for e in range(layout.entry_spans[place], layout.entry_spans[place + 1]):
                    period, column = layout.entries[e, 0], layout.entries[e, 1]
                    fitted[period] += layout.entry_values[e] * solution[column]
                if count > 1:
                    set_hat(work.matrices[0], work.matrices[1], work.breads[0], layout, kind)
            w = work.precisions[kind, 0]
            for j in range(periods):
                residuals[j] = fitted[j] + solution[fixed] * work.values[place, 0, 0, j]
            _weigh(u, w, tau * w[periods], residuals, periods)
            work.firsts[1, 0] += dot(u, residuals, periods)
            if count > 1:
                _add_slopes(work, w, tau, u, spare, (a, b), periods)
            for k in range(1, count if _ends_run(layout, kind) else 1):
                mirror(work.slopes[k], periods)
                add_quadratic(work.gram[k], work.slopes[k], layout, kind)
                add_transposed(work.explained[k], work.vectors[3 + k], layout, place)
        finish(work, layout, out, first, fixed)
