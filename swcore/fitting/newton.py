"""Maximise many small likelihoods at once, inside bounds.

Fisher scoring brings each replicate close and Newton's method finishes. A parameter is held at
a bound while the score points outwards, so a variance of zero is reached exactly. Replicates
leave the batch as they converge, and none is affected by another.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from swcore import kernels
from swcore.arrays import Flags, Floats, Ints, diagonal, solve_positive
from swcore.kernels.calling import Kernel

_NEAR = 2.0  # Predicted gain below which the observed information is trusted.
_CONVERGED = 1e-11  # Predicted gain at which the search ends.
_SMALLEST_STEP = 1e-10  # A replicate has failed once its step is cut to this share.
_RIDGE = 1e-9  # Keeps a nearly singular information invertible.
_SHARES = (0.0, 0.02, 0.1, 0.4)  # Of expected information, blended in turn into the observed.
_COMPILED_FROM = 8  # With fewer parameters a step is quick in NumPy.
_COMPILED_STEP = Kernel("swcore.kernels.newton", "best_step")


class Evaluation(NamedTuple):
    """Log-likelihood (replicates,), score (replicates, parameters), and both informations."""

    loglik: Floats
    score: Floats
    observed: Floats
    expected: Floats


class Objective(Protocol):
    def take(self, index: Ints) -> Self: ...

    def evaluate(self, values: Floats) -> Evaluation: ...


@dataclass(frozen=True, eq=False)
class Bounds:
    """`lower` and `upper` are (replicates, parameters); `stride` (parameters,) caps one step."""

    lower: Floats
    upper: Floats
    stride: Floats

    def take(self, index: Ints) -> "Bounds":
        return replace(self, lower=self.lower[index], upper=self.upper[index])

    def holds(self, values: Floats, direction: Floats) -> Flags:
        """Which parameters lie on a bound that `direction` would cross."""
        at_lower, at_upper = values <= self.lower, values >= self.upper
        return (at_lower & (direction < 0)) | (at_upper & (direction > 0))


class Maximum(NamedTuple):
    values: Floats
    loglik: Floats
    converged: Flags


def maximise(
    objective: Objective,
    start: Floats,
    bounds: Bounds,
    steps: int = 200,
    *,
    tolerance: float = _CONVERGED,
    give_up: Callable[[Ints, Floats, Evaluation], Flags] | None = None,
) -> Maximum:
    """The search ends with a last step once its predicted gain is below `tolerance`.

    `give_up(replicates, next values, evaluation)` marks those that need not be followed further.
    """
    total = len(start)
    result = Maximum(start.copy(), np.full(total, -np.inf), np.zeros(total, dtype=bool))
    live: Ints = np.arange(total)
    values, best = start, np.full(total, -np.inf)
    step = np.zeros_like(start)
    length: Floats = np.ones(total)
    for _ in range(steps):
        trial = _move(values, step * length[:, None], bounds)
        found = objective.evaluate(trial)
        accepted = found.loglik >= best - 1e-13 * np.abs(best) - 1e-10
        direction, gain = _direction(trial, found, bounds)
        accepted &= np.isfinite(gain)
        values = np.where(accepted[:, None], trial, values)
        best = np.where(accepted, found.loglik, best)
        step = np.where(accepted[:, None], _shorten(trial, direction, bounds), step)
        # After an overshoot the length recovers gradually, so that steps do not oscillate.
        length = np.where(accepted, np.minimum(1.0, 4 * length), length / 3)

        converged = accepted & (gain < tolerance)
        result.values[live], result.loglik[live] = values, best
        result.converged[live] = converged
        onward = _move(values, step, bounds)
        result.values[live[converged]] = onward[converged]
        done = converged | (accepted & give_up(live, onward, found)) if give_up else converged
        going = np.flatnonzero(~done & (length > _SMALLEST_STEP) & np.isfinite(best))
        if not going.size:
            break
        if len(going) < len(live):
            objective, bounds = objective.take(going), bounds.take(going)
            live, values, best, step, length = (
                a[going] for a in (live, values, best, step, length)
            )
    return result


def one_step(values: Floats, found: Evaluation, bounds: Bounds) -> tuple[Floats, Floats]:
    """Where the search would go next, and twice the gain that it expects there."""
    direction, gain = _direction(values, found, bounds)
    return _move(values, _shorten(values, direction, bounds), bounds), gain


def keep_better(best: Maximum, other: Maximum, index: Ints) -> None:
    """A search that stalled clearly higher than one that converged leaves the fit failed."""
    lead = other.loglik - best.loglik[index]
    margin = np.where(other.converged == best.converged[index], 1e-8, 1e-3)
    better = lead > np.where(other.converged & ~best.converged[index], -margin, margin)
    for kept, found in zip(best, other, strict=True):
        kept[index[better]] = found[better]


def _move(values: Floats, step: Floats, bounds: Bounds) -> Floats:
    """Take a step, landing exactly on a bound that it reaches up to rounding."""
    moved, slack = values + step, 1e-9 * np.abs(step)
    moved = np.where(moved <= bounds.lower + slack, bounds.lower, moved)
    return np.where(moved >= bounds.upper - slack, bounds.upper, moved)


def _shorten(values: Floats, direction: Floats, bounds: Bounds) -> Floats:
    """Stop at the first bound in the way."""
    to_bound = np.where(direction < 0, values - bounds.lower, bounds.upper - values)
    room, size = np.minimum(to_bound, bounds.stride), np.abs(direction)
    share = np.divide(room, size, out=np.ones_like(size), where=size > room)
    return direction * share.min(1, keepdims=True)


def _direction(values: Floats, found: Evaluation, bounds: Bounds) -> tuple[Floats, Floats]:
    """An ascent direction over the free parameters, and twice the gain that it predicts."""
    score, observed, expected = found[1:]
    # A decay has no information while its variance is zero.
    held = bounds.holds(values, score) | (diagonal(expected) <= 0)
    # This damping keeps a weakly informed decay from jumping, and vanishes at the maximum.
    if np.isfinite(bounds.stride).any():
        damping = (np.abs(score) / bounds.stride)[..., None] * np.eye(score.shape[1])
        observed, expected = observed + damping, expected + damping
    direction = _best_step(score, observed, expected, held)
    for _ in range(score.shape[1]):
        blocked = bounds.holds(values, direction)
        again = np.flatnonzero(blocked.any(1))
        if not again.size:
            break
        held |= blocked
        direction[again] = _best_step(score[again], observed[again], expected[again], held[again])
    return direction, np.vecdot(score, direction)


def _best_step(score: Floats, observed: Floats, expected: Floats, held: Flags) -> Floats:
    if kernels.wanted() and score.shape[1] >= _COMPILED_FROM:
        step = np.empty(score.shape)
        arrays = (a.reshape(len(a), 1, -1) for a in (score, observed, expected, 1.0 * held))
        _COMPILED_STEP(*arrays, (_NEAR, _RIDGE, (1.0, *_SHARES)), step[:, None])
        return step
    unit = ~held / np.sqrt(np.where(held, 1.0, diagonal(expected)))
    scaling = unit[:, :, None] * unit[:, None, :]
    ridge = (held + _RIDGE)[..., None] * np.eye(score.shape[1])
    score, expected = score * unit, expected * scaling + ridge
    step = solve_positive(expected, score)
    near = np.flatnonzero(np.vecdot(score, step) < _NEAR)
    # Where the surface is not concave, blend in as little expected information as is needed.
    for share in _SHARES:
        if not near.size:
            break
        curvature = observed[near] * scaling[near] + ridge[near]
        newton = solve_positive((1 - share) * curvature + share * expected[near], score[near])
        concave = np.isfinite(newton).all(1)
        step[near[concave]] = newton[concave]
        near = near[~concave]
    return step * unit
