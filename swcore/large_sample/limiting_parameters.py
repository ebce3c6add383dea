"""The large-sample limit of a working model's fit: the maximum of its expected criterion."""

from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, diagonal, inverse, symmetric_eigen
from swcore.correlation.structures import Structure
from swcore.design.weights import Weights
from swcore.errors import UndefinedError
from swcore.fitting.identification import NO_REPEATS
from swcore.fitting.linear.likelihood import components_at
from swcore.fitting.linear.search import SearchSpace
from swcore.scenario.model import DesignSpec
from swcore.sizing.drifting import drifting_covariance
from swcore.sizing.expected_criterion import ExpectedGls, expected_likelihood, true_structure
from swcore.sizing.grid import Grid
from swcore.sizing.variance import PlannedFit


class _OneDecay(SearchSpace):
    """A correct model needs one start for its decay. A wrong one can have several peaks."""

    def starts(self, scale: Floats) -> list[Floats]:
        starts = super().starts(scale)
        if "decay" not in self.names:
            return starts
        column = self.names.index("decay")
        return [start for start in starts if start[0, column] == starts[0][0, column]]


def best_variance(plan: PlannedFit) -> Floats:
    """The variance when the true covariance is known, with the same mean model."""
    grid = plan.grid
    data = expected_likelihood(plan, true_structure(grid))
    if grid.parts.drifting is not None:
        sizes = np.broadcast_to(data.sizes, (grid.points, *data.sizes.shape[1:]))
        precision = inverse(drifting_covariance(grid, sizes, individuals=True))[:, :, None]
        bread = inverse((data.design.mT @ precision @ data.design).sum((1, 2)))
        terms, contrast = plan.mean.effect_terms, plan.mean.contrast
        return bread[:, :terms, :terms] @ contrast @ contrast
    weights = ExpectedGls(data, grid.parts, grid.points).contrast(plan.mean.contrast)
    return np.vecdot(weights, weights)


def _identified(plan: PlannedFit, structure: Structure) -> Flags:
    """Whether the design can tell the parameters apart, judged as the fitter judges it."""
    grid = plan.grid
    changes = {key: v for key, v in grid.changes.items() if key in DesignSpec.model_fields}
    layout = Grid(grid.scenario, grid.schedule, changes)
    data = expected_likelihood(PlannedFit(layout, plan.spec), structure)
    space = SearchSpace(structure, grid.schedule.times)
    start = space.starts(np.ones(layout.points))[0]
    start[:, space.cluster_level] *= 10 / data.sizes.max((1, 2))[:, None]
    information = data.evaluate(start).expected
    spread = np.sqrt(np.maximum(diagonal(information), 0))
    weakest = symmetric_eigen(information / (spread[:, :, None] * spread[:, None]))[0][:, 0]
    return (spread * np.abs(start) > 1e-6).all(1) & (weakest > 1e-10)


def fits_mean(plan: PlannedFit) -> Flags:
    """Whether the mean model is right. A wrong one's residuals can mimic negative correlation."""
    first = plan.groups[0]
    measured = plan.grid.schedule.measured[first]
    basis = np.linalg.qr(plan.mean.columns[first][measured])[0]
    means = plan.grid.predictor(first)[:, measured]
    misfit = np.abs(means - means @ basis @ basis.T).max(1)
    return misfit <= 1e-9 * np.abs(means).max(1)


class LimitingFit:
    """`values` (points, parameters) are NaN where the model has no single maximum."""

    def __init__(self, plan: PlannedFit, structure: Structure) -> None:
        grid = plan.grid
        if structure.follows_people and grid.scenario.design.sampling == "cross_sectional":
            raise UndefinedError(NO_REPEATS)
        if structure.has("division") and grid.schedule.nesting is None:
            raise UndefinedError(f"{structure.name} needs a four-level design.")
        usable = _identified(plan, structure)
        if structure.follows_people and grid.scenario.design.sampling == "open_cohort":
            # Expected shares of a single person describe no trial that could be run.
            usable = usable & (grid.get("size", grid.mean_size) >= 2)
        if not usable.any():
            raise UndefinedError(
                f"This design cannot tell the variances of {structure.name} apart. "
                "Choose a simpler working model."
            )
        self.plan, self.structure = plan, structure
        self.objective = expected_likelihood(plan, structure)
        self.values = np.full((grid.points, len(structure.parameters)), np.nan)
        scale = np.broadcast_to(self.objective.residual, grid.points)
        unsolved = usable & grid.possible
        truth = grid.scenario.truth
        correct = truth.structure == structure.name and truth.across_arms is None
        correct &= grid.size_law is None
        for space, chosen in ((_OneDecay, correct and fits_mean(plan)), (SearchSpace, True)):
            if (index := np.flatnonzero(unsolved & chosen)).size:
                search = space(structure, grid.schedule.times).search
                values, _, converged = search(self.objective.take(index), scale[index])
                self.values[index[converged]] = values[converged]
                unsolved[index[converged]] = False

    @cached_property
    def summary(self) -> tuple[Floats, Floats, Floats]:
        """The expected estimate, the variance that the model claims, and the true variance."""
        contrast, law = self.plan.mean.contrast, self.plan.grid.size_law
        estimate, claimed, actual = self._gls.summary(contrast)
        if law and law.drawn:
            actual = actual + self._gls.variance_from_sizes(contrast, len(self.plan.groups[0]))
        return estimate, claimed, actual

    @cached_property
    def _gls(self) -> ExpectedGls:
        parts = components_at(self.structure, self.values, self.plan.grid.schedule)
        return ExpectedGls(self.objective, parts, len(self.values))

    @property
    def weights(self) -> Weights:
        """At the first point. Where sizes are drawn, a cluster has its average weight."""
        schedule, (first, counts) = self.plan.grid.schedule, self.plan.groups
        found = self._gls.cell_weights(self.plan.mean.contrast)[0]
        each = found.reshape(len(first), -1, schedule.periods).sum(1) / counts[0, :, None]
        traits = np.column_stack([schedule.sequence, schedule.sizes])
        return Weights(schedule, each[np.unique(traits, axis=0, return_inverse=True)[1]])
