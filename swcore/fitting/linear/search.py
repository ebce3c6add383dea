"""Where the variance parameters may lie, and where the search for them starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from swcore.arrays import Flags, Floats, Ints, diagonal
from swcore.correlation.structures import Structure
from swcore.fitting.newton import Bounds, Evaluation, Maximum, Objective, keep_better, maximise
from swcore.scenario.variances import COMPONENTS, SHAPES

_RESIDUAL_FLOOR = 1e-10
_ALMOST_ONE = 1 - 1e-6
_START_SHARE = 0.05

_SAME_DISTANCE = 1  # Squared, in standard errors.
_SAME_SHAPE = 0.1


@dataclass(frozen=True)
class _Range:
    """A shape's bounds and starts in one trial. `probes` are tried when its variance is zero."""

    lower: float
    upper: float
    starts: tuple[float, ...]
    probes: tuple[float, ...] = ()


def _angle_probes(structure: Structure, times: Floats) -> tuple[float, ...]:
    angles = np.linspace(-1.4, 1.4, 9)
    if not structure.has("slope"):
        return tuple(angles)
    # Evenly spread for a line through the trial's middle, though its level is taken at time 0.
    slopes = np.tan(np.linspace(-1.5, 1.5, 17)) / (times.std() or 1)
    return tuple(np.arctan2(slopes, 1 - slopes * times.mean()))


def _shape_range(name: str, structure: Structure, times: Floats) -> _Range:
    if name == "angle":
        return _Range(-np.inf, np.inf, (0.3, -0.8), _angle_probes(structure, times))
    (lower, upper), starts = SHAPES[name].bounds, SHAPES[name].starts
    if name not in ("decay", "person_decay"):
        return _Range(lower, upper, starts)
    # At ±1 a person's residuals would be singular. A negative decay needs whole lags.
    serial = name == "person_decay" or structure.shared_decay
    if serial or structure.has("treatment_covariance"):
        lower = -_ALMOST_ONE
    if (times % 1).any():
        lower = 1e-6
    if serial:
        return _Range(lower, _ALMOST_ONE, (0.5,) if name == "decay" else starts)
    inside = tuple(start for start in starts if start > lower)
    return _Range(lower, upper, inside, tuple(np.linspace(lower, upper, 11)))


class SearchSpace:
    def __init__(self, structure: Structure, times: Floats, **options: Any) -> None:
        """`options` go to `maximise`."""
        self.structure = structure
        self._climb: Callable[..., Maximum] = partial(maximise, **options)
        self.names = structure.parameters
        self.times = times
        self.shapes = {
            index: _shape_range(name, structure, times)
            for index, name in enumerate(self.names)
            if name not in COMPONENTS
        }
        self.variances = [index for index in range(len(self.names)) if index not in self.shapes]
        self.cluster_level = [
            index
            for index, name in enumerate(self.names)
            if name in COMPONENTS and COMPONENTS[name].pattern
        ]

    def bounds(self, scale: Floats) -> Bounds:
        lower = np.zeros((len(scale), len(self.names)))
        upper, stride = np.full_like(lower, np.inf), np.full(len(self.names), np.inf)
        lower[:, 0] = _RESIDUAL_FLOOR * scale
        for index, shape in self.shapes.items():
            lower[:, index], upper[:, index], stride[index] = shape.lower, shape.upper, 0.6
        return Bounds(lower, upper, stride)

    def starts(self, scale: Floats) -> list[Floats]:
        shares = {c.name: _START_SHARE * c.unit(self.times) for c in self.structure.declared}
        base = np.outer(scale, [shares.get(name, 1.0) for name in self.names])
        starts = []
        for values in product(*(shape.starts for shape in self.shapes.values())):
            starts.append(base.copy())
            starts[-1][:, list(self.shapes)] = values
        return starts

    def on_boundary(self, values: Floats, scale: Floats) -> Flags:
        """(replicates, parameters). As in lme4, an SD below 1e-4 of the residual's counts as
        zero."""
        bounds = self.bounds(scale)
        margin = np.outer(
            1e-8 * values[:, 0], [i not in self.shapes for i in range(len(self.names))]
        )
        return (values <= bounds.lower + margin) | (values >= bounds.upper)

    def search(self, objective: Objective, scale: Floats) -> Maximum:
        bounds, (first, *others) = self.bounds(scale), self.starts(scale)
        best = self._climb(objective, first, bounds)
        for start in others:
            other = self._climb(objective, start, bounds, give_up=partial(self._same_peak, best))
            keep_better(best, other, np.arange(len(scale)))
        if any(shape.probes for shape in self.shapes.values()):
            self._leave_zero(objective, bounds, best)
        if tied := self.structure.covariance:
            self._correlate(objective, bounds, best, self.names.index(tied.partner))
        return best

    def _same_peak(self, best: Maximum, index: Ints, onward: Floats, found: Evaluation) -> Flags:
        """Whether a later start is about to land on the peak that is known already."""
        gap = onward - best.values[index]
        distance = np.vecdot(gap, np.vecdot(found.expected, gap[:, None]))
        near = (distance < _SAME_DISTANCE) & (np.abs(gap[:, list(self.shapes)]) < _SAME_SHAPE).all(
            1
        )
        return near & best.converged[index] & (found.loglik < best.loglik[index])

    def _correlate(self, objective: Objective, bounds: Bounds, best: Maximum, partner: int) -> None:
        """Where only the second of two correlated effects is left, a trace of the first, perfectly
        correlated with it, nearly always fits better. No small step leads there, so restart."""
        owner = self.names.index(self.structure.lasting)
        stuck = np.flatnonzero((best.values[:, owner] == 0) & (best.values[:, partner] > 0))
        if not stuck.size:
            return
        start = best.values[stuck]
        start[:, owner], start[:, partner] = start[:, partner], 0
        start[:, self.names.index("angle")] = np.pi / 2 - 0.01
        if self.structure.has("decay") and not self.structure.shared_decay:
            start[:, self.names.index("decay")] = 1
        keep_better(best, self._climb(objective.take(stuck), start, bounds.take(stuck)), stuck)

    def _leave_zero(self, objective: Objective, bounds: Bounds, best: Maximum) -> None:
        """A variance at zero hides its shape. Restart where another shape would let it grow."""
        owner = self.names.index(self.structure.lasting)
        stuck = np.flatnonzero(best.values[:, owner] == 0)
        if not stuck.size:
            return
        objective = objective.take(stuck)
        probed = {index: shape.probes for index, shape in self.shapes.items() if shape.probes}
        start, steepest = best.values[stuck], np.full(len(stuck), 1e-5)
        for shapes in product(*probed.values()):
            values = best.values[stuck]
            values[:, list(probed)] = shapes
            found = objective.evaluate(values)
            rise = found.score[:, owner] / np.sqrt(diagonal(found.expected)[:, owner])
            better = rise > steepest
            start[better], steepest[better] = values[better], rise[better]
        if (rising := np.flatnonzero(steepest > 1e-5)).size:
            again = self._climb(objective.take(rising), start[rising], bounds.take(stuck[rising]))
            keep_better(best, again, stuck[rising])
