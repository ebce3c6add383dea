"""What a working model settles on in a large trial.

The data in its REML criterion are replaced by their expectation under the truth, and that is
maximised by the fitter's own search.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from swcore.arrays import Floats, Ints, diagonal, select
from swcore.correlation.components import cluster_covariance, person_covariance
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.mean_model import MeanModel
from swcore.errors import UndefinedError
from swcore.fitting.compress import NO_REPEATS, Compressed, Leftover
from swcore.fitting.likelihood import Point, RestrictedLikelihood, inner
from swcore.fitting.mixed import check_identified
from swcore.fitting.newton import Evaluation
from swcore.fitting.persons import ByPattern, ByVisits
from swcore.fitting.record import Clusters, sum_over_rows
from swcore.fitting.rows import Rows, arrange, group_clusters
from swcore.fitting.search import SearchSpace
from swcore.planning.grid import Grid


@dataclass(frozen=True, eq=False)
class ExpectedLikelihood:
    """`rows` hold the true means as their outcome; `truth` is the rows' true covariance."""

    rows: Rows
    structure: Structure
    truth: Floats

    def take(self, index: Ints) -> "ExpectedLikelihood":
        return replace(self, rows=self.rows.take(index), truth=select(self.truth, index))

    def scale(self) -> Floats:
        noise = (diagonal(self.truth).sum(2) @ self.rows.counts.ravel()) / self.rows.observations
        return noise + np.nan_to_num(RestrictedLikelihood(self.rows, self.structure).scale())

    def evaluate(self, values: Floats) -> Evaluation:
        point = Point(self.rows, self.structure, values)
        squares, spread, average = point.data_terms()
        counts, unit, own = self.rows.counts, point.unit_design, point.projection
        each = unit.mT @ self.truth @ unit
        from_others = (each * counts).sum(1, keepdims=True) - each
        noise = own @ self.truth @ own + unit @ from_others @ unit.mT
        # This part of the curvature is exact when the model is right, and close enough to steer.
        excess = (counts * (noise - own))[:, None] @ point.slopes
        curvature = inner(excess, (own[:, None] @ point.slopes).mT) + 2 * point.expected_information
        leftover = point.leftover_precision[:, None] @ point.leftover_slopes
        curvature -= inner(leftover * point.leftover_df[:, None], leftover.mT)
        return point.assemble(
            squares + (counts * own * self.truth).sum((1, 2, 3)),
            spread + counts * noise,
            average + (curvature + curvature.mT) / 2,
        )


def typical_sizes(grid: Grid) -> Floats:
    """(points, clusters, periods). Unequal sizes become quantiles, dealt out across sequences."""
    schedule, design = grid.schedule, grid.scenario.design
    sizes = grid.sizes(slice(None))
    if not design.size_cv:
        return sizes
    by_period = design.size_distribution == "negative_binomial"
    count = schedule.sizes.size if by_period else schedule.clusters
    ranks = np.argsort(np.argsort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1))
    shape = 1 / design.size_cv**2 / (schedule.periods if by_period else 1)
    relative = special.gammaincinv(shape, (ranks + 0.5) / count).reshape(schedule.clusters, -1)
    return np.maximum(sizes * relative / relative.mean(), schedule.measured)


def _cell_rows(sizes: Floats, means: Floats) -> Compressed:
    periods = sizes.shape[-1]
    df = (sizes - 1).sum((1, 2))[:, None]
    return Compressed(
        np.sqrt(sizes)[..., None] * np.eye(periods),
        (np.sqrt(sizes) * means)[..., None],
        ByVisits(np.ones(periods), np.ones(1)),
        Leftover(df, np.zeros((len(means), 1, 1, 1))),
        sizes.sum((1, 2)),
    )


def _pattern_rows(grid: Grid, sizes: Floats, means: Floats) -> Compressed:
    """A block of rows for each span of periods that people stay, holding its expected people."""
    periods, measured = grid.schedule.periods, grid.schedule.measured
    stay = np.pad(grid.overlap[:, 0], [(0, 0), (1, 1), (1, 1)])
    shares = np.triu(
        stay[:, 1:-1, 1:-1] - stay[:, :-2, 1:-1] - stay[:, 1:-1, 2:] + stay[:, :-2, 2:]
    )
    first, last = np.nonzero((shares > 1e-12).any(0))
    spans = (np.arange(periods) >= first[:, None]) & (np.arange(periods) <= last[:, None])
    attended = spans & measured[:, None]
    if attended.sum(-1).max() < 2:
        raise UndefinedError(NO_REPEATS)
    people = sizes.max(-1, keepdims=True) * np.maximum(shares[:, None, first, last], 0)
    span, period = np.nonzero(spans)
    seen = measured[:, period]
    loading = (np.sqrt(people[..., span]) * seen)[..., None] * np.eye(periods)[period]

    # Unmeasured rows are lone padding, paid for by the leftovers of a one-period pattern.
    listed = np.vstack([np.eye(1, periods, dtype=bool), attended.reshape(-1, periods)])
    patterns, kind = np.unique(listed, axis=0, return_inverse=True)
    df = (people - 1).reshape(len(people), -1) @ np.eye(len(patterns))[kind.ravel()[1:]]
    df[:, kind.ravel()[0]] -= (~seen).sum()
    person = np.where(seen, span, -1 - np.arange(len(span)))
    return Compressed(
        loading,
        loading @ means[..., None],
        ByPattern(np.where(seen, period, 0)[None], person[None], patterns),
        Leftover(df, np.zeros((len(means), len(patterns), periods, periods))),
        sizes.sum((1, 2)),
    )


def expected_likelihood(grid: Grid, structure: Structure, mean: MeanModel) -> ExpectedLikelihood:
    schedule = grid.schedule
    data, sizes = _expected_data(grid, structure)
    places = group_clusters([schedule.sequence, sizes[0]])
    rows = arrange(data, schedule, mean.columns, places)
    covariance, leftover = (jet.value for jet in rows.covariance(grid.parts))
    if not structure.follows_people:
        seen = schedule.measured[places[:, 0]]
        person = person_covariance(grid.parts, schedule.times)
        shared = np.where(
            seen[:, :, None] & seen[:, None, :], grid.overlap, np.eye(schedule.periods)
        )
        cluster = cluster_covariance(grid.parts, schedule.times, rows.treatment)
        covariance = rows.loading @ cluster @ rows.loading.mT + person * shared
        leftover = np.reshape(person[..., 0, 0], (-1, 1, 1, 1))
    scatter = (leftover - rows.persons.leftover_padding()) * rows.leftover.df[..., None, None]
    scatter = np.broadcast_to(scatter, rows.leftover.scatter.shape)
    rows = replace(rows, leftover=Leftover(rows.leftover.df, scatter))
    return ExpectedLikelihood(rows, structure, covariance)


def _expected_data(grid: Grid, structure: Structure) -> tuple[Compressed, Floats]:
    sizes = typical_sizes(grid)
    means = np.broadcast_to(grid.predictor(slice(None)), (grid.points, *grid.schedule.sizes.shape))
    return (
        _pattern_rows(grid, sizes, means) if structure.follows_people else _cell_rows(sizes, means)
    ), sizes


def best_variance(grid: Grid, mean: MeanModel) -> Floats:
    """The variance when the true covariance is known, with the same mean model."""
    expected = expected_likelihood(grid, STRUCTURES[grid.scenario.truth.structure], mean)
    clusters = Clusters(
        expected.rows.design, expected.truth, expected.rows.outcome, expected.rows.members
    )
    return (
        clusters.bread[:, : mean.effect_terms, : mean.effect_terms] @ mean.contrast @ mean.contrast
    )


class SettledFit:
    """A linear working model at the maximum of its expected criterion, for each point of a grid."""

    def __init__(self, grid: Grid, structure: Structure, mean: MeanModel) -> None:
        check_identified(
            _expected_data(Grid(grid.scenario, grid.schedule, {}), structure)[0],
            grid.schedule,
            mean,
            structure,
        )
        self.mean, self.objective = mean, expected_likelihood(grid, structure, mean)
        values, _, converged = SearchSpace(structure, grid.schedule.times).search(
            self.objective, self.objective.scale()
        )
        self.values = np.where(converged[:, None], values, np.nan)

    @cached_property
    def summary(self) -> tuple[Floats, Floats, Floats]:
        """The expected estimate, the variance that the model claims, and the true variance."""
        objective = self.objective
        clusters = Point(objective.rows, objective.structure, self.values).clusters
        contrast = clusters.padded(self.mean.contrast[:, None])
        weights = clusters.weighted_design @ (clusters.bread @ contrast)[:, None]
        actual = sum_over_rows(weights * clusters.counts, objective.truth @ weights)
        claimed = contrast.T @ clusters.bread @ contrast
        return clusters.coefficients @ contrast[:, 0], claimed[:, 0, 0], actual[:, 0, 0]
