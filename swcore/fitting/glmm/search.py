"""The search for the peak of the Laplace likelihood.

With two or three people a cluster the approximation can have a second, spurious peak at a huge
variance. The search does not look for it, and so reports the peak that `glmer` does.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from swcore.arrays import Flags, Floats, Ints, diagonal
from swcore.fitting.glmm.hessian import exact_information
from swcore.fitting.glmm.likelihood import evaluate
from swcore.fitting.glmm.response import Response
from swcore.fitting.linear.search import SearchSpace
from swcore.fitting.newton import Bounds, Evaluation, Maximum, keep_better, maximise

_START_VARIANCE = 0.05
_LARGE_VARIANCE = 2
_SHAPE_STRIDE = 0.6
_QUICK_STEPS = 15
_SETTLED = 1e-9  # The last step is then under 3e-5 standard errors.
_FEW_CLUSTERS = 12
_SIZE_RATIO = 5
_ZERO = 1e-8  # As in lme4, an SD below 1e-4 counts as zero.


@dataclass(frozen=True, eq=False)
class _Objective:
    """Each search for the modes begins at `start`, the predictor at the highest point so far,
    whose log-likelihood is `highest`. A wild trial point therefore spoils no later one."""

    response: Response
    exact: bool
    start: Floats
    highest: Floats

    @classmethod
    def of(cls, response: Response, *, exact: bool = False) -> "_Objective":
        return cls(response, exact, response.saturated(), np.full(len(response.means), -np.inf))

    def take(self, index: Ints) -> "_Objective":
        return _Objective(
            self.response.take(index), self.exact, self.start[index], self.highest[index]
        )

    def evaluate(self, values: Floats) -> Evaluation:
        point = evaluate(self.response, values, self.start, informed=True)
        higher = point.loglik > self.highest
        self.highest[higher], self.start[higher] = point.loglik[higher], point.predictor[higher]
        observed = exact_information(self.response, values, point) if self.exact else point.observed
        return Evaluation(point.loglik, point.score, observed, point.expected)


class PeakSearch:
    """Every replicate climbs from small variances. It climbs again from elsewhere only if that
    fails, or if there is a sign of another peak."""

    def __init__(self, response: Response) -> None:
        self.response, self.effects, terms = response, response.effects, response.terms
        self.place = {name: terms + index for index, name in enumerate(self.effects.names)}
        space = SearchSpace(self.effects.structure, self.effects.schedule.times)
        self.shapes = {self.place[space.names[i]]: shape for i, shape in space.shapes.items()}
        self.variances = [index for index in self.place.values() if index not in self.shapes]
        size = terms + len(self.place)
        self.lower, self.upper, self.stride = np.tile([[-np.inf], [np.inf], [np.inf]], size)
        self.lower[self.variances] = 0
        for index, shape in self.shapes.items():
            self.lower[index], self.upper[index] = shape.lower, shape.upper
            self.stride[index] = _SHAPE_STRIDE

    def on_boundary(self, values: Floats) -> Flags:
        """(replicates, parameters)."""
        return (values < self.lower + _ZERO) | (values >= self.upper)

    def _climb(self, response: Response, start: Floats) -> Maximum:
        """The working model's information is cheap, and is enough where the weights change little
        with the parameters. What it does not soon finish goes on with the exact Hessian."""
        lower, upper = (np.broadcast_to(side, start.shape) for side in (self.lower, self.upper))
        bounds = Bounds(lower, upper, self.stride)
        best = maximise(_Objective.of(response), start, bounds, _QUICK_STEPS, tolerance=_SETTLED)
        slow = np.flatnonzero(~best.converged & np.isfinite(best.loglik))
        if slow.size:
            exact = _Objective.of(response.take(slow), exact=True)
            keep_better(best, maximise(exact, best.values[slow], bounds.take(slow)), slow)
        return best

    def _restart(self, best: Maximum, doubtful: Flags, start: Floats) -> None:
        if (index := np.flatnonzero(doubtful)).size:
            other = self._climb(self.response.take(index), start[index])
            other.loglik[~other.converged] = -np.inf
            keep_better(best, other, index)

    def run(self) -> Maximum:
        response, coefficients = self.response, self.response.regression()

        def start(variances: Floats, shapes: tuple[float, ...]) -> Floats:
            values = np.tile(
                np.append(coefficients[0], self.effects.typical), (len(coefficients), 1)
            )
            values[:, self.variances] *= variances
            values[:, list(self.shapes)] = shapes
            # Random effects flatten a logistic curve by about this factor.
            flattening = np.sqrt(1 + 0.346 * variances.sum()) if response.binary else 1
            values[:, : response.terms] = coefficients * flattening
            return values

        shapes, *other_shapes = product(*(shape.starts for shape in self.shapes.values()))
        small = np.full(len(self.variances), _START_VARIANCE)
        best = self._climb(response, start(small, shapes))
        possible = np.isfinite(coefficients.sum(1))
        for other in other_shapes:
            self._restart(best, possible, start(small, other))
        doubtful = possible & ~best.converged
        # With no variance the likelihood is the regression's, so that peak is cheap to look for.
        plain = response.loglik(response.fixed(coefficients))
        higher = possible if response.blocks else plain > best.loglik + 1e-7
        self._restart(best, doubtful | higher, start(0 * small, shapes))
        # Among few clusters, the large and the small ones can each support a peak of their own.
        sizes = response.sizes.sum((2, 3))
        lopsided = (sizes.shape[1] <= _FEW_CLUSTERS) & (sizes.max(1) > _SIZE_RATIO * sizes.min(1))
        for large in _LARGE_VARIANCE * np.eye(len(small)):
            self._restart(best, doubtful | (possible & lopsided), start(large, shapes))
        if self.shapes:
            self._leave_zero(best)
        return best

    def _leave_zero(self, best: Maximum) -> None:
        """A variance at zero hides its shape. Restart where another shape would let it grow, and
        where a second effect is left that might be better with a trace of the first."""
        structure = self.effects.structure
        owner = self.place[structure.lasting]
        stuck = np.flatnonzero(best.converged & (best.values[:, owner] == 0))
        if not stuck.size:
            return
        objective = _Objective.of(self.response.take(stuck))
        probed = {index: shape.probes for index, shape in self.shapes.items() if shape.probes}
        start, steepest = best.values.copy(), np.full(len(best.values), 1e-5)
        for shapes in product(*probed.values()):
            values = best.values[stuck]
            values[:, list(probed)] = shapes
            found = objective.evaluate(values)
            rise = found.score[:, owner] / np.sqrt(diagonal(found.expected)[:, owner])
            better = rise > steepest[stuck]
            start[stuck[better]], steepest[stuck[better]] = values[better], rise[better]
        self._restart(best, steepest > 1e-5, start)
        if tied := structure.covariance:
            start, partner = best.values.copy(), self.place[tied.partner]
            alone = (start[:, owner] == 0) & (start[:, partner] > 0)
            start[:, owner], start[:, partner] = start[:, partner], 0
            start[:, self.place["angle"]] = np.pi / 2 - 0.01
            if "decay" in self.place:
                start[:, self.place["decay"]] = 1
            self._restart(best, alone, start)
