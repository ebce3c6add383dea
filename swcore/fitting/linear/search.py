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

SHAPE_STRIDE = 0.6  # The most that one step changes a decay or an angle.
_RESIDUAL_FLOOR = 1e-10  # As a share of the scale. At zero the covariance would be singular.
_ALMOST_ONE = 1 - 1e-6
_START_SHARE = 0.05  # Of the scale, for each variance but the residual.
_LEAST_RISE = 1e-5  # The standardised score that makes a restart from zero worth while.
_SAME_DISTANCE = 1  # Two peaks are the same within this squared distance, in standard errors,
_SAME_SHAPE = 0.1  # if their shapes also differ by less than this.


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

    @property
    def lasting(self) -> int:
        """The index of the cluster-level variance that the shapes belong to."""
        return self.names.index(self.structure.lasting)

    def bounds(self, scale: Floats) -> Bounds:
        lower = np.zeros((len(scale), len(self.names)))
        upper, stride = np.full_like(lower, np.inf), np.full(len(self.names), np.inf)
        lower[:, 0] = _RESIDUAL_FLOOR * scale
        for index, shape in self.shapes.items():
            lower[:, index], upper[:, index], stride[index] = shape.lower, shape.upper, SHAPE_STRIDE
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
        is_variance = [index in self.variances for index in range(len(self.names))]
        margin = np.outer(1e-8 * values[:, 0], is_variance)
        return (values <= bounds.lower + margin) | (values >= bounds.upper)

    def search(self, objective: Objective, scale: Floats) -> Maximum:
        bounds, (first, *others) = self.bounds(scale), self.starts(scale)
        best = self._climb(objective, first, bounds)
        for start in others:
            other = self._climb(objective, start, bounds, give_up=partial(self._same_peak, best))
            keep_better(best, other, np.arange(len(scale)))

        def restart(index: Ints, start: Floats) -> None:
            if index.size:
                again = self._climb(objective.take(index), start, bounds.take(index))
                keep_better(best, again, index)

        probed = any(shape.probes for shape in self.shapes.values())
        if probed and (stuck := np.flatnonzero(best.values[:, self.lasting] == 0)).size:
            rising, start = self.other_shapes(objective.take(stuck), best.values[stuck])
            restart(stuck[rising], start[rising])
        if self.structure.covariance:
            alone, start = self.fully_correlated(best.values)
            restart(np.flatnonzero(alone), start[alone])
        return best

    def _same_peak(self, best: Maximum, index: Ints, onward: Floats, found: Evaluation) -> Flags:
        """Whether a later start is about to land on the peak that is known already."""
        gap = onward - best.values[index]
        near = np.vecdot(gap, np.vecdot(found.expected, gap[:, None])) < _SAME_DISTANCE
        near &= (np.abs(gap[:, list(self.shapes)]) < _SAME_SHAPE).all(1)
        return near & best.converged[index] & (found.loglik < best.loglik[index])

    def other_shapes(
        self, objective: Objective, values: Floats, offset: int = 0
    ) -> tuple[Flags, Floats]:
        """Which replicates to restart, and from where. Their lasting variance is zero, where its
        shape is not identified, and under another shape it might grow.

        `offset` is added to the index of each parameter in `values`.
        """
        lasting = offset + self.lasting
        probed = {offset + i: shape.probes for i, shape in self.shapes.items() if shape.probes}
        start, steepest = values.copy(), np.full(len(values), _LEAST_RISE)
        for shapes in product(*probed.values()):
            tried = values.copy()
            tried[:, list(probed)] = shapes
            found = objective.evaluate(tried)
            rise = found.score[:, lasting] / np.sqrt(diagonal(found.expected)[:, lasting])
            better = rise > steepest
            start[better], steepest[better] = tried[better], rise[better]
        return steepest > _LEAST_RISE, start

    def fully_correlated(self, values: Floats, offset: int = 0) -> tuple[Flags, Floats]:
        """As `other_shapes`, where only the second of two correlated effects varies. A little of
        the first, perfectly correlated with it, nearly always fits better, but no small step leads
        there."""
        assert self.structure.covariance
        place = {name: offset + index for index, name in enumerate(self.names)}
        lasting, partner = offset + self.lasting, place[self.structure.covariance.partner]
        start = values.copy()
        start[:, lasting], start[:, partner] = values[:, partner], 0
        start[:, place["angle"]] = np.pi / 2 - 0.01
        if "decay" in place and not self.structure.shared_decay:
            start[:, place["decay"]] = 1
        return (values[:, lasting] == 0) & (values[:, partner] > 0), start
