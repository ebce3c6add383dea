"""The planned analysis's variance for any clusters and sizes on a grid, fast enough to search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from swcore.arrays import Floats, inverse
from swcore.correlation.resolved import schedule_of
from swcore.scenario.model import Scenario
from swcore.sizing.drifting import drifting_covariance
from swcore.sizing.grid import Grid
from swcore.sizing.size_nodes import size_nodes
from swcore.sizing.variance import PlannedFit, planned_analysis

_NULL = 1e-12  # Information this small, beside the rest, counts as none.
_LEAST_SHARE = 1e-9  # Steps multiply the shares, so one of zero could never grow again.
_GAP = 1e-7  # The search ends once the variance is within this fraction of the least.
_MOMENTUM = 0.9  # The share of the last step that is added to the next.


@dataclass(frozen=True, eq=False)
class Sequences:
    """In sequence s, cell means of n people have the covariance `cluster`[s] + `person`[s] / n and
    the design `columns`[s] (periods, parameters). The estimate is `contrast` times the parameters.

    Unequal clusters are the relative sizes `nodes`, with `weights`.
    """

    fit: PlannedFit
    cluster: Floats
    person: Floats
    columns: Floats
    contrast: Floats
    nodes: Floats
    weights: Floats

    @classmethod
    def of(cls, scenario: Scenario) -> "Sequences":
        """The clusters of one sequence must share their sizes."""
        grid = Grid(scenario, schedule_of(scenario.design), {})
        fit = PlannedFit(grid, planned_analysis(scenario))
        with np.errstate(invalid="ignore", divide="ignore"):
            cluster, person, columns = fit.cell_moments()
        contrast = np.pad(fit.mean.contrast, (0, columns.shape[-1] - fit.mean.effect_terms))
        nodes, weights = size_nodes(grid)
        return cls(fit, cluster, person, columns, contrast, nodes[0], weights[0])

    @property
    def drifts(self) -> bool:
        """Whether the covariance depends on when, within a period, its people come."""
        return self.fit.grid.parts.drifting is not None

    def precision(self, sizes: Floats, rows: Any = slice(None)) -> Floats:
        """V⁻¹ (..., sequences, periods, periods) at `sizes` (..., sequences, periods), with zeros
        for a cell of nobody."""
        root = np.sqrt(sizes)
        scale = root[..., :, None] * root[..., None, :]
        covariance = scale * self.cluster[rows] + self.person[rows]
        if self.drifts:
            covariance = drifting_covariance(self.fit.grid, sizes).reshape(scale.shape)
        return scale * inverse(np.where(scale > 0, covariance, np.eye(sizes.shape[-1])))

    def information(self, sizes: Floats, rows: Any = slice(None)) -> Floats:
        """X'V⁻¹X (..., sequences, parameters, parameters) of one cluster."""
        precision = sum(
            weight * self.precision(sizes * node, rows)
            for node, weight in zip(self.nodes, self.weights, strict=True)
        )
        return self.columns[rows].mT @ precision @ self.columns[rows]

    def variances(self, information: Floats) -> Floats:
        """Of many whole trials (..., parameters, parameters), to rank them. A slight ridge stands
        in for dropping an empty period's effect, and makes a confounded design's variance huge."""
        ridge = _NULL * np.einsum("...ii->...", information)[..., None, None]
        ridged = information + ridge * np.eye(len(self.contrast))
        return np.linalg.solve(ridged, self.contrast[:, None])[..., 0] @ self.contrast


def covariance_of(information: Floats) -> Floats:
    """A generalised inverse, since a period with nobody in it leaves its effect unknown."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1)
    scale = scale[:, None] * scale
    return np.linalg.pinv(information / scale, _NULL, hermitian=True) / scale


def total(counts: Floats, information: Floats) -> Floats:
    """A trial's information, from `counts` (..., sequences) of clusters."""
    return np.tensordot(counts, information, 1)


def best_shares(
    evaluate: Callable[[Floats], tuple[float, Floats]], start: Floats, steps: int
) -> tuple[Floats, float, float]:
    """The shares w that minimise a convex variance, that variance, and the most by which it can
    exceed the least, as a fraction.

    `evaluate` gives the variance and d, its fall with each share. The step is w ← w √d, with
    momentum while that helps. By convexity the variance is within max d − Σ w d of its minimum.
    """
    shares, moved = start / start.sum(), np.zeros_like(start)
    variance, falls = evaluate(shares)
    for _ in range(steps):
        if falls.max() - shares @ falls < _GAP * variance:
            break
        step = np.log(np.maximum(falls / (shares @ falls), _LEAST_SHARE)) / 2
        for momentum in (_MOMENTUM, 0):
            tried = shares * np.exp(step + momentum * moved)
            tried = np.maximum(tried / tried.sum(), _LEAST_SHARE)
            found = evaluate(tried := tried / tried.sum())
            if found[0] <= variance:
                break
        moved, shares, (variance, falls) = np.log(tried / shares), tried, found
    return shares, variance, float(falls.max() - shares @ falls) / variance
