"""The search for the peak of the Laplace likelihood.

With two or three people a cluster the approximation can have a second, spurious peak at a huge
variance. The search does not look for it, and so reports the peak that `glmer` does.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from swcore.arrays import Flags, Floats, Ints
from swcore.fitting.glmm.hessian import exact_information
from swcore.fitting.glmm.likelihood import evaluate
from swcore.fitting.glmm.response import Response
from swcore.fitting.linear.search import SHAPE_STRIDE, SearchSpace
from swcore.fitting.newton import Bounds, Evaluation, Maximum, keep_better, maximise

_START_VARIANCE = 0.05
_LARGE_VARIANCE = 2  # Where a search for another peak starts.
_QUICK_STEPS = 15  # With the working model's information, before the exact Hessian is used.
_TOLERANCE = 1e-9  # The last step is then under 3e-5 standard errors.
_FEW_CLUSTERS = 12  # With at most so many clusters,
_SIZE_RATIO = 5  # whose sizes differ by this factor, another peak is looked for.
_ZERO = 1e-8  # As in lme4, an SD below 1e-4 counts as zero.


@dataclass(frozen=True, eq=False)
class _Objective:
    """Each search for the modes begins at `start`, the predictor at the highest point so far,
    whose log-likelihood is `highest`. A step that overshoots then spoils no later one."""

    response: Response
    exact: bool
    start: Floats
    highest: Floats

    @classmethod
    def of(cls, response: Response, *, exact: bool = False) -> "_Objective":
        return cls(response, exact, response.saturated(), np.full(len(response.means), -np.inf))

    def take(self, index: Ints) -> "_Objective":
        response = self.response.take(index)
        return _Objective(response, self.exact, self.start[index], self.highest[index])

    def evaluate(self, values: Floats) -> Evaluation:
        point = evaluate(self.response, values, self.start, with_information=True)
        higher = point.loglik > self.highest
        self.highest[higher], self.start[higher] = point.loglik[higher], point.predictor[higher]
        observed = exact_information(self.response, values, point) if self.exact else point.observed
        return Evaluation(point.loglik, point.score, observed, point.expected)


class PeakSearch:
    """Every replicate climbs from small variances. It climbs again from elsewhere only if that
    fails, or if there is a sign of another peak."""

    def __init__(self, response: Response) -> None:
        self.response, self.effects, terms = response, response.effects, response.terms
        self.space = SearchSpace(self.effects.structure, self.effects.schedule.times)
        # The coefficients come first, in the place of the linear model's residual variance.
        self.offset = terms - 1
        self.shapes = {self.offset + index: shape for index, shape in self.space.shapes.items()}
        self.variances = [self.offset + index for index in self.space.variances[1:]]
        size = terms + len(self.effects.names)
        self.lower, self.upper, self.stride = np.tile([[-np.inf], [np.inf], [np.inf]], size)
        self.lower[self.variances] = 0
        for index, shape in self.shapes.items():
            self.lower[index], self.upper[index] = shape.lower, shape.upper
            self.stride[index] = SHAPE_STRIDE

    def on_boundary(self, values: Floats) -> Flags:
        """(replicates, parameters)."""
        return (values < self.lower + _ZERO) | (values >= self.upper)

    def _climb(self, response: Response, start: Floats) -> Maximum:
        """The working model's information is cheap, and is enough where the weights change little
        with the parameters. What it does not soon finish goes on with the exact Hessian."""
        lower, upper = (np.broadcast_to(side, start.shape) for side in (self.lower, self.upper))
        bounds = Bounds(lower, upper, self.stride)
        best = maximise(_Objective.of(response), start, bounds, _QUICK_STEPS, tolerance=_TOLERANCE)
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
            typical = np.append(coefficients[0], self.effects.typical)
            values = np.tile(typical, (len(coefficients), 1))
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
        self._restart(best, doubtful | higher, start(np.zeros_like(small), shapes))
        # Among few clusters, the large and the small ones can each support a peak of their own.
        sizes = response.sizes.sum((2, 3))
        unequal = (sizes.shape[1] <= _FEW_CLUSTERS) & (sizes.max(1) > _SIZE_RATIO * sizes.min(1))
        for large in _LARGE_VARIANCE * np.eye(len(small)):
            self._restart(best, doubtful | (possible & unequal), start(large, shapes))
        if self.shapes:
            self._leave_zero(best)
        return best

    def _leave_zero(self, best: Maximum) -> None:
        """Restart the replicates whose lasting variance is zero, if that may be a local maximum."""
        space, offset = self.space, self.offset
        stuck = np.flatnonzero(best.converged & (best.values[:, offset + space.lasting] == 0))
        if not stuck.size:
            return
        objective = _Objective.of(self.response.take(stuck))
        rising, start = np.zeros_like(best.converged), best.values.copy()
        rising[stuck], start[stuck] = space.other_shapes(objective, best.values[stuck], offset)
        self._restart(best, rising, start)
        if self.effects.structure.covariance:
            self._restart(best, *space.fully_correlated(best.values, offset))
