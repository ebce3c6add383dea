"""Which side of the observed estimate a reallocated trial's lies on, without a whole refit.

Each starts from its trial's fitted variances. A Newton step δ there moves the estimate by about
g'δ, for its slopes g. Once the step is short and the estimate lies several such moves from the
observed one, the side is settled. The rest step on until they converge, or are left to be refitted.
"""

import numpy as np

from swcore.arrays import Floats
from swcore.fitting.linear.profile import ProfileLikelihood
from swcore.fitting.linear.search import SearchSpace
from swcore.fitting.newton import one_step

_STEPS = 10  # A trial that is still in doubt after these is refitted.
_MOVES = 3  # How many such moves the estimate must lie from the observed one.
_SHORT_GAIN = 0.15  # For each cluster. Such a step changes a variance by about half at most.
_CURVATURE = 0.05  # Allowance for the error of g'δ, in standard errors for each unit of √gain.
_TIE = 1e-4  # Estimates this close, in standard errors, may be tied.


def at_fixed_variances(profile: ProfileLikelihood, contrast: Floats, values: Floats) -> Floats:
    return -profile.without_slopes().terms(values)[0].shifts[:, 0, : len(contrast)] @ contrast


def screen(
    profile: ProfileLikelihood, contrast: Floats, values: Floats, observed: Floats, errors: Floats
) -> Floats:
    """Rough estimates, NaN where the side is in doubt. All arrays lead with the reallocations."""
    space = SearchSpace(profile.structure, profile.schedule.times)
    estimates, live = np.full(len(values), np.nan), np.arange(len(values))
    for _ in range(_STEPS):
        terms, curvature = profile.terms(values)
        found = profile.profiled(terms, curvature)
        onward, gain = one_step(values, found, space.bounds(np.ones(len(live))))
        shifts = terms.shifts[..., : len(contrast)] @ contrast
        moves = -shifts[:, 1:] * (onward - values)[:, 1:]
        rough = moves.sum(1) - shifts[:, 0]
        doubt = errors[live] * (_TIE + _CURVATURE * np.sqrt(gain))
        clear = np.abs(rough - observed[live]) > _MOVES * np.abs(moves).sum(1) + doubt
        clear &= gain < _SHORT_GAIN * profile.schedule.clusters
        clear |= gain < _TIE**2
        estimates[live[clear]] = rough[clear]
        if not (going := np.flatnonzero(~clear & np.isfinite(gain))).size:
            break
        profile, values, live = profile.take(going), onward[going], live[going]
    return estimates
