"""The search for the highest peak of the Laplace likelihood."""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Flags, Floats, Ints
from swcore.fitting.glmm.likelihood import Expansion, Modes, Response
from swcore.fitting.newton import Bounds, Evaluation, Maximum, keep_better, maximise

_START_VARIANCE = 0.05
_NEAR_VARIANCE = 2
_FAR_VARIANCES = (30, 1000)
_QUICK_STEPS = 15
_MIXED_SHARE = 0.3
_FEW_CLUSTERS = 12
_SIZE_RATIO = 5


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


def _all_or_none(response: Response, variances: int) -> Flags:
    """Whether events are not rare, and yet nearly everybody who shares the finest random effect
    has the same binary outcome. The approximation then often has a second peak, far out."""
    units, axes = response.units, (3, 4) if variances == 1 else (4,)
    sizes, events = (a.sum(axes) for a in (units.sizes, units.sizes * units.means))
    sizes, events = (a.reshape(len(a), -1) for a in (sizes, events))
    mixed = (events > 0.5) & (events < sizes - 0.5)
    common = (events > sizes / 4).any(1) & (events < 3 * sizes / 4).any(1)
    return common & (mixed.sum(1) <= _MIXED_SHARE * (sizes > 0).sum(1))


def _lopsided(response: Response) -> Flags:
    """Whether there are few clusters of very different sizes. The large and the small ones can
    then each support a peak of their own."""
    sizes = response.units.sizes.sum((2, 3, 4))
    return (sizes.shape[1] <= _FEW_CLUSTERS) & (sizes.max(1) > _SIZE_RATIO * sizes.min(1))


def search(response: Response, coefficients: Floats, variances: int) -> Maximum:
    """`coefficients` (replicates, columns) are those of the regression without random effects.

    Every replicate climbs from small variances. It climbs again from elsewhere only if that
    fails, or if there is a sign of another peak.
    """

    def start(at: Floats) -> Floats:
        # Random effects flatten a logistic curve by about this factor.
        attenuation = np.sqrt(1 + 0.346 * at.sum()) if response.binary else 1
        return np.hstack([coefficients * attenuation, np.tile(at, (len(coefficients), 1))])

    def restart(doubtful: Flags, at: Floats) -> None:
        if (index := np.flatnonzero(doubtful)).size:
            other = _climb(response.take(index), start(at)[index])
            other.loglik[~other.converged] = -np.inf
            keep_better(best, other, index)

    best = _climb(response, start(np.full(variances, _START_VARIANCE)))
    doubtful = ~best.converged & np.isfinite(coefficients).all(1)
    # With no variance the likelihood is the regression's, so that peak is cheap to look for.
    plain = response.loglik(response.units.predictor(coefficients))
    restart(doubtful | (plain > best.loglik + 1e-7), np.zeros(variances))
    if response.binary:
        doubtful |= _all_or_none(response, variances)
    for direction in np.eye(variances):
        restart(doubtful | _lopsided(response), _NEAR_VARIANCE * direction)
        for size in _FAR_VARIANCES:
            restart(doubtful, size * direction)
    return best
