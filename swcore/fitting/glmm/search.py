"""The search for the highest peak of the Laplace likelihood."""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.fitting.glmm.likelihood import Expansion, Modes, Response
from swcore.fitting.newton import Bounds, Evaluation, Maximum, keep_better, maximise

_START_VARIANCE = 0.05
_QUICK_STEPS = 15


@dataclass(frozen=True, eq=False)
class _Objective:
    """Each search for the modes begins at `start`, the expansion at the highest point so far,
    whose log-likelihood is `highest`. A wild trial point therefore spoils no later one."""

    response: Response
    exact: bool
    start: Expansion
    highest: Floats

    def take(self, index: Ints) -> "_Objective":
        start = Expansion(*(part[index] for part in self.start))
        return _Objective(self.response.take(index), self.exact, start, self.highest[index])

    def evaluate(self, values: Floats) -> Evaluation:
        modes = Modes(self.response, values, self.start)
        loglik, (observed, expected) = modes.loglik(), modes.informations
        higher = loglik > self.highest
        for kept, new in zip((self.highest, *self.start), (loglik, *modes.expansion), strict=True):
            kept[higher] = new[higher]
        if self.exact:
            observed = modes.exact_information()
        return Evaluation(loglik, modes.score(), observed, expected)


def _climb(response: Response, start: Floats) -> Maximum:
    """The working model's information is cheap, and is enough where the weights change little
    with the parameters. What it does not soon finish goes on with the exact Hessian."""
    lower = np.zeros_like(start)
    lower[:, : response.units.design.shape[-1]] = -np.inf
    bounds = Bounds(lower, np.full_like(start, np.inf), np.full(start.shape[1], np.inf))

    def objective(some: Response, *, exact: bool) -> _Objective:
        saturated = Expansion(*map(np.copy, some.saturated()))
        return _Objective(some, exact, saturated, np.full(len(some.units.means), -np.inf))

    best = maximise(objective(response, exact=False), start, bounds, _QUICK_STEPS)
    slow = np.flatnonzero(~best.converged & np.isfinite(best.loglik))
    if slow.size:
        exact = objective(response.take(slow), exact=True)
        keep_better(best, maximise(exact, best.values[slow], bounds.take(slow)), slow)
    return best


def search(response: Response, coefficients: Floats, variances: int) -> Maximum:
    start = np.hstack([coefficients, np.full((len(coefficients), variances), _START_VARIANCE)])
    return _climb(response, start)
