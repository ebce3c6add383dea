"""Informative cluster size: the standardised log size on which an effect or baseline depends."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from swcore.arrays import Floats
from swcore.design.estimand import Estimand
from swcore.design.schedule import Schedule
from swcore.scenario.model import TruthSpec

_NODES = 10  # Quadrature nodes that stand for the distribution of sizes.
_BINS = 600  # Sizes, evenly spaced in the log, from which those nodes are found.


def is_informative(truth: TruthSpec) -> bool:
    return truth.size_effect is not None or truth.size_baseline is not None


def _log_sizes(sizes: Floats) -> Floats:
    """(..., clusters, 1): the log of each cluster's mean size over its measured periods."""
    return np.log(sizes.sum(-1, keepdims=True) / (sizes > 0).sum(-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class SizeLaw:
    """A few `logs` of sizes, whose `shares` stand for the distribution of a cluster's size.
    Unless sizes are `drawn` for each trial, these are the design's own."""

    schedule: Schedule
    logs: Floats
    shares: Floats
    drawn: bool

    def _standardised(self, logs: Floats) -> Floats:
        centre = self.shares @ self.logs
        spread = np.sqrt(self.shares @ (self.logs - centre) ** 2)
        return (logs - centre) / spread if spread > 1e-9 else np.zeros_like(logs)

    def scores(self, sizes: Floats) -> Floats:
        """(..., clusters, 1): the standardised log size, from `sizes` (..., clusters, periods)."""
        return self._standardised(_log_sizes(sizes))

    @property
    def nodes(self) -> Floats:
        return self._standardised(self.logs)

    def mixture(self, estimand: Estimand) -> Floats:
        """(nodes, periods): the share of each size among those whom `estimand` counts."""
        if self.drawn:
            counted = (self.shares * np.exp(self.logs * estimand.people))[:, None]
            return np.tile(counted / counted.sum(), self.schedule.periods)
        own = self.logs[:, None] == _log_sizes(self.schedule.sizes).T
        counted = own @ estimand.population(self.schedule)
        return counted / np.maximum(counted.sum(0), 1e-300)

    def mean_score(self, estimand: Estimand) -> float:
        return float(self.nodes @ self.mixture(estimand) @ estimand.weights(self.schedule).sum(0))


@lru_cache(maxsize=8)
def size_law(schedule: Schedule, cv: float) -> SizeLaw:
    if cv < 1e-6:
        logs, counts = np.unique(_log_sizes(schedule.sizes), return_counts=True)
        return SizeLaw(schedule, logs, counts / counts.sum(), drawn=False)
    # Gamma sizes as they are drawn: rounded to whole people, and at least one.
    shape, scale = 1 / cv**2, schedule.sizes.max() * cv**2
    low, high = scale * special.gammaincinv(shape, np.array([1e-12, 1 - 1e-12]))
    sizes = np.unique(np.rint(np.geomspace(max(low, 1), max(high, 1), _BINS)))
    below = special.gammainc(shape, (sizes[1:] + sizes[:-1]) / 2 / scale)
    shares = np.diff(below, prepend=0, append=1)
    return SizeLaw(schedule, *_quadrature(np.log(sizes), shares), drawn=True)


def _quadrature(values: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The Gauss rule of a discrete distribution: a few nodes with the same first moments."""
    if len(values) <= _NODES:
        return values, shares
    scaled = np.interp(values, values[[0, -1]], [-1, 1])
    powers = np.polynomial.legendre.legvander(scaled, _NODES - 1)
    basis = np.linalg.qr(np.sqrt(shares)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (values[:, None] * basis))
    return nodes, vectors[0] ** 2
