"""`_best_step` of fitting/newton.py, compiled."""

from typing import Any

from swcore.kernels.algebra import dot, factor, solve
from swcore.kernels.routines import load, routine, store
from swcore.kernels.simd import WIDTH, block, constant, lane, sqrt, where


@routine
def best_step(
    scratch: Any, scores: Any, observeds: Any, expecteds: Any, helds: Any, rules: Any, steps: Any
) -> None:
    size, (near, ridge, shares) = scores.shape[2], rules
    vectors, matrices = block(scratch, (5, size)), block(scratch, (3, size, size))
    score, held, unit, step, newton = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    observed, expected, blend = matrices[0], matrices[1], matrices[2]
    for first in range(0, len(scores), WIDTH):
        load(score, scores, first, 0)
        load(held, helds, first, 0)
        load(observed, observeds, first, 0)
        load(expected, expecteds, first, 0)
        for i in range(size):
            unit[i] = where(held[i], 0.0, 1.0 / sqrt(expected[i, i]))
            score[i] *= unit[i]
        waiting = constant(1.0)
        for attempt, share in enumerate(shares):
            for i in range(size):
                newton[i] = score[i]
                for j in range(i + 1):
                    mixed = share * expected[i, j] + (1 - share) * observed[i, j]
                    blend[i, j] = unit[i] * unit[j] * (mixed if attempt else expected[i, j])
                blend[i, i] += held[i] + ridge
            factor(blend, size)
            solve(blend, newton, size)
            gain = dot(score, newton, size)
            # The first attempt is Fisher scoring, which stands unless a later one is concave.
            taken = where(1.0 + 0.0 * gain, waiting, 0.0) if attempt else waiting
            waiting = waiting - taken if attempt else where(near - gain, 1.0, 0.0)
            for i in range(size):
                step[i] = where(taken, newton[i] * unit[i], step[i])
            left = 0.0
            for w in range(WIDTH):
                left += lane(waiting, w)
            if not left:
                break
        store(steps, step, first, 0)
