"""The large-sample limit of a continuous-time decay fit, under a truth in whole periods."""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.correlation.components import Components, cluster_covariance
from swcore.design.arrivals import Arrivals, even_times
from swcore.errors import UndefinedError
from swcore.fitting.continuous.likelihood import Likelihood, Precision
from swcore.fitting.continuous.search import search
from swcore.large_sample.limiting_parameters import fits_mean
from swcore.sizing.size_nodes import kinds_of_size
from swcore.sizing.variance import PlannedFit

_MOST_PEOPLE = 100_000  # Each evaluation goes through every person.
_STEP = 1e-3  # In log γ, for a central difference.


@dataclass(frozen=True, eq=False)
class _Expected(Likelihood):
    """REML with the RSS replaced by its expectation, tr(PT) + μ′Pμ. Each cluster of `people` stands
    for `counts` of them, with the true `mean` μ and covariance T = Z `between` Z′ + `residual` I.
    The inherited `columns` are Z, which marks the periods; `design` has the fixed effects."""

    design: Floats
    counts: Floats
    mean: Floats
    between: Floats
    residual: float

    def take(self, index: Ints) -> "_Expected":
        return self

    def _sums(self, ratio: float, rate: float) -> tuple[Floats, float]:
        """Z′V⁻¹Z for each cluster, and the total of log|V|."""
        precision = Precision(self.people, np.array([ratio]), np.array([rate]))
        logs = self.people.cell_sums(np.log(precision.pivots))[0].sum(1)
        return self._products(precision)[0], logs @ self.counts

    def _at_point(self, ratio: float, rate: float) -> tuple[float, float]:
        (inner, logs), above, below = (
            self._sums(ratio * np.exp(h), rate) for h in (0, _STEP, -_STEP)
        )
        # V = I + γK gives V⁻² = V⁻¹ + γ ∂V⁻¹/∂γ, and tr V⁻¹ = n − γ ∂log|V|/∂γ.
        squared = inner + (above[0] - below[0]) / (2 * _STEP)
        people = self.people.sizes[0].sum(1) @ self.counts
        trace = people - (above[1] - below[1]) / (2 * _STEP)
        design, weights = self.design, self.counts[:, None, None]
        information = (weights * design.mT @ inner @ design).sum(0)
        moments = (weights * design.mT @ inner @ self.mean).sum(0)
        misfit = self.mean - design @ np.linalg.solve(information, moments)
        noise = self.residual * squared + inner @ self.between @ inner
        explained = np.linalg.solve(information, (weights * design.mT @ noise @ design).sum(0))
        shared = (weights * inner * (self.between + misfit * misfit.mT)).sum()
        df = people - design.shape[-1]
        variance = (self.residual * trace + shared - np.trace(explained)) / df
        return -(df * np.log(variance) + logs + np.linalg.slogdet(information)[1]) / 2, variance

    def at(self, ratios: Floats, rates: Floats) -> tuple[Floats, Floats]:
        found = np.array(list(map(self._at_point, ratios[0], rates[0]))).T
        return found[:1], found[1:]


def limiting_drift(plan: PlannedFit) -> Components:
    """At the plan's first point."""
    grid, (first, counts) = plan.grid, plan.groups
    schedule, parts = grid.schedule, grid.parts
    if parts.drifting is not None and grid.size_law is None and fits_mean(plan).all():
        return parts
    if parts.drifting is not None or grid.scenario.design.sampling != "cross_sectional":
        raise UndefinedError("There is no formula for what it settles on here. Simulate it.")
    relative, shares = kinds_of_size(grid, len(first))
    sizes = np.ceil(grid.sizes(first)[:, :, None] * relative - 0.5).reshape(1, -1, schedule.periods)
    first = np.repeat(first, len(shares))
    sizes = np.maximum(sizes, schedule.measured[first])
    if sizes.sum() > _MOST_PEOPLE or sizes.sum(2).max() < 3:
        raise UndefinedError(
            f"This needs three people in a cluster, and at most {_MOST_PEOPLE:,} in all the "
            "different kinds of cluster together."
        )
    times, eye = even_times(sizes, schedule.times), np.eye(schedule.periods)
    expected = _Expected(
        Arrivals(sizes.astype(int), times, np.empty((0, len(times)))),
        np.broadcast_to(eye, (len(first), *eye.shape)),
        plan.mean.columns[first],
        np.kron(counts[0], shares),
        grid.predictor(first, sizes)[0, ..., None],
        cluster_covariance(parts, schedule.times, schedule.treatment[first]),
        float(parts.residual),
    )
    values, converged, _ = search(expected)
    if not converged[0]:
        raise UndefinedError("It does not settle on one answer under this truth.")
    (ratio, rate), variance = values[0], expected.at(values[:, :1], values[:, 1:])[1].item()
    return Components(residual=variance, drifting=ratio * variance, decay=np.exp(-rate))
