"""The maximum of the likelihood over γ = τ²/σ² and λ = −log r.

The search runs on log(1 + γ/γ₀) and log(1 + λ/λ₀), where the surface is nearly quadratic and zero
is a bound. Derivatives are central differences.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from swcore.arrays import Flags, Floats, Ints, symmetric_eigen
from swcore.fitting.continuous.likelihood import Likelihood
from swcore.fitting.newton import Bounds, Evaluation, Maximum, keep_better, maximise

_LARGEST = np.array([1e6, -np.log(1e-6)])  # Upper bounds of γ and λ.
_SMALL_RATE = 0.05  # λ₀.
_STEP = 1e-3  # Of the central differences.
_STRIDE = 1.5  # The longest step of the search.
_TOLERANCE = 1e-6  # Looser than usual, since the derivatives are differences.
_STENCIL = _STEP * np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1), (1, 1), (-1, -1)])
_STARTS = np.array([*product((0.004, 0.02, 0.08, 0.35), (0.0, 0.2, 1.5, _LARGEST[1]))])
_STARTS[3, 0] = 3  # So fast a decay shows only with a large variance.
# Past this γ × cluster size, the likelihood turns within a step of λ = 0.
_SHARP = 200
_CLOSE = 2.5  # Another start is tried if its log-likelihood is this close to the maximum,
_FAR = 1.0  # and its transformed λ is this far from it.


@dataclass(frozen=True, eq=False)
class _Surface:
    """`units` (replicates, 2) are γ₀ and λ₀."""

    likelihood: Likelihood
    units: Floats

    def take(self, index: Ints) -> "_Surface":
        return replace(self, likelihood=self.likelihood.take(index), units=self.units[index])

    def transformed(self, values: Floats) -> Floats:
        """(points, 2) of γ and λ, to (replicates, points, 2)."""
        return np.log1p(values / self.units[:, None])

    def loglik_at(self, points: Floats) -> Floats:
        values = np.expm1(points) * self.units[:, None]
        return self.likelihood.at(values[..., 0], values[..., 1])[0]

    def evaluate(self, values: Floats) -> Evaluation:
        centre = np.maximum(values, _STEP)
        points = centre[:, None] + _STENCIL
        if (centre != values).any():
            points = np.concatenate([points, values[:, None]], axis=1)
        logliks = self.loglik_at(points)
        rises = logliks - logliks[:, :1]
        curvatures = rises[:, 1:3] + rises[:, 3:5]
        mixed = (rises[:, 5] + rises[:, 6] - curvatures.sum(1)) / 2
        observed = np.column_stack([curvatures[:, 0], mixed, mixed, curvatures[:, 1]]) / -(_STEP**2)
        observed = observed.reshape(-1, 2, 2)
        score = (rises[:, 1:3] - rises[:, 3:5]) / (2 * _STEP)
        score += np.vecdot(observed, (centre - values)[:, None])
        # Without variance, the decay does not affect the likelihood.
        free = np.column_stack([np.ones(len(values)), values[:, 0] > 0])
        pairs = free[:, :, None] * free[:, None]
        strengths, directions = symmetric_eigen(observed * pairs)
        positive = (directions * np.maximum(np.abs(strengths), 1e-4)[:, None]) @ directions.mT
        loglik = logliks[:, -1 if points.shape[1] > len(_STENCIL) else 0]
        return Evaluation(loglik, score * free, observed * pairs, positive * pairs)

    def climb(self, start: Floats) -> Maximum:
        upper = self.transformed(_LARGEST[None])[:, 0]
        bounds = Bounds(np.zeros_like(upper), upper, np.full(2, _STRIDE))
        return maximise(self, start, bounds, tolerance=_TOLERANCE)

    def climb_again(self, best: Maximum, points: Floats, lead: Floats, among: Ints) -> None:
        """For each of the trials `among`, from the point with the largest `lead` above zero."""
        if (chosen := np.flatnonzero((lead > 0).any(1))).size:
            start = points[chosen, np.nan_to_num(lead[chosen]).argmax(1)]
            keep_better(best, self.take(among[chosen]).climb(start), among[chosen])


def search(likelihood: Likelihood) -> tuple[Floats, Flags, Flags]:
    """γ and λ (replicates, 2), whether the search converged, and which lie on a bound."""
    sizes = likelihood.people.sizes.sum(2).mean(1)
    surface = _Surface(likelihood, np.column_stack([1 / sizes, np.full(len(sizes), _SMALL_RATE)]))
    every, grid = np.arange(len(sizes)), surface.transformed(_STARTS)
    logliks = surface.loglik_at(grid)
    first = grid[every, logliks.argmax(1)]
    best = surface.climb(first)

    # The decay can have a second peak.
    far = np.minimum(*(np.abs(grid[..., 1] - a[:, 1:]) for a in (first, best.values))) > _FAR
    lead = np.where(best.converged[:, None], logliks - best.loglik[:, None] + _CLOSE, 1.0)
    surface.climb_again(best, grid, lead * far, every)

    upper = surface.transformed(_LARGEST[None])[:, 0]
    # At zero variance the decay is not identified. Restart if another would let the variance grow.
    if (stuck := np.flatnonzero(best.values[:, 0] == 0)).size:
        rates = upper[stuck, 1:] * np.linspace(0, 1, 12)
        probes = np.stack([np.full_like(rates, _STEP), rates], axis=-1)
        lead = surface.take(stuck).loglik_at(probes) - best.loglik[stuck, None]
        surface.climb_again(best, probes, lead - 1e-8, stuck)
    values = np.expm1(best.values) * surface.units
    if (sharp := np.flatnonzero(values[:, 0] * sizes > _SHARP)).size:
        finer = surface.take(sharp)
        finer.units[:, 1] = 1 / (values[sharp, 0] * sizes[sharp])
        found = finer.climb(finer.transformed(values[sharp, None])[:, 0])
        values[sharp], best.converged[sharp] = np.expm1(found.values) * finer.units, found.converged
    return values, best.converged, (values <= 0) | (values >= _LARGEST * (1 - 1e-9))
