"""Linear mixed models by REML."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, diagonal, symmetric_eigen
from swcore.correlation.components import Components
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.fitting.linear.balanced import Balance, find_balance
from swcore.fitting.linear.compress import Compressed, check_numbers
from swcore.fitting.linear.likelihood import Point, RestrictedLikelihood, components_at
from swcore.fitting.linear.rows import Rows, arrange
from swcore.fitting.linear.search import SearchSpace
from swcore.fitting.linear.woodbury import WoodburyLikelihood, suits_woodbury
from swcore.fitting.record import Clusters, Fit

_TERM_NAMES = {
    "residual": "the residual variance",
    "cluster": "the cluster variance",
    "cluster_period": "the cluster-period variance",
    "decaying": "the decaying cluster variance",
    "decay": "the decay",
    "treatment": "the variance of the effect",
    "angle": "the correlation of the random effects",
    "slope": "the variance of the slopes",
    "division": "the division variance",
    "provider": "the provider variance",
    "person": "the person variance",
    "person_decay": "the person-level decay",
}


@dataclass(frozen=True, eq=False)
class MixedFit(Fit):
    """`values` and `on_boundary` are (replicates, variance parameters)."""

    structure: Structure
    rows: Rows
    values: Floats
    on_boundary: Flags
    loglik: Floats
    balance: Balance | None

    @property
    def singular(self) -> Flags:
        return self.on_boundary.any(1) & self.converged

    @cached_property
    def clusters(self) -> Clusters:
        rows = self.rows
        covariance, _ = rows.covariance(components_at(self.structure, self.values, rows.schedule))
        return Clusters(rows.design, covariance.value, rows.outcome, rows.members)

    @cached_property
    def effect_clusters(self) -> Clusters:
        return (self.balance and self.balance.swept(self.values)) or self.clusters

    @cached_property
    def point(self) -> Point:
        return Point(self.rows, self.structure, self.values)

    def components(self, replicate: int) -> Components:
        named = zip(self.structure.parameters, self.values[replicate], strict=True)
        return self.structure.components(dict(named), self.schedule)


def fit_mixed(
    data: Compressed, schedule: Schedule, mean: MeanModel, structure: Structure
) -> MixedFit:
    rows = arrange(data, schedule, mean.columns)
    balance = find_balance(rows, structure)
    general = WoodburyLikelihood if suits_woodbury(rows, structure) else RestrictedLikelihood
    objective = balance.strata() if balance else general(rows, structure)
    space = SearchSpace(structure, schedule.times)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        scale = objective.scale()
        values, loglik, converged = space.search(objective, scale)
    on_boundary = space.on_boundary(values, scale)
    if structure.follows_people or rows.leftover.df.sum(1).max() > 0:
        # With replicated outcomes and no residual variance, the likelihood has no maximum.
        converged &= ~on_boundary[:, 0]
    values[~converged], loglik[~converged] = np.nan, np.nan
    common = (schedule, mean, converged, rows.observations, rows.design.shape[-1], rows.places)
    return MixedFit(*common, structure, rows, values, on_boundary, loglik, balance)


def check_identified(
    data: Compressed, schedule: Schedule, mean: MeanModel, structure: Structure
) -> None:
    """Refuse a model whose parameters the first trial of `data` could never tell apart."""
    rows = arrange(
        data.reallocated(np.arange(1), np.arange(schedule.clusters)[None]), schedule, mean.columns
    )
    if rows.observations[0] <= rows.design.shape[-1]:
        raise UndefinedError("There are no more observations than fixed effects.")
    # Each parameter has a derivative as large as the covariance; the limit allows for three.
    groups, count, _ = rows.design.shape[1:]
    check_numbers(groups * count**2 * len(structure.parameters), 3 * limits.COVARIANCE_ENTRIES)
    start = SearchSpace(structure, schedule.times).starts(np.ones(1))[0]
    # Cluster-level variances comparable to those of the cell means keep the check well scaled.
    for index, name in enumerate(structure.parameters):
        if name in (
            "cluster",
            "cluster_period",
            "decaying",
            "treatment",
            "slope",
            "division",
            "provider",
        ):
            start[0, index] *= 10 / schedule.sizes.max()
    point = Point(rows, structure, start)
    information = point.expected_information[0]
    total = diagonal(point.clusters.total_information[0])
    if not (total * diagonal(point.clusters.bread[0]) < 1e11).all():
        raise UndefinedError("A covariate is constant, or repeats what treatment and time say.")
    spread = np.sqrt(np.maximum(diagonal(information), 0))
    blind = spread * np.abs(start[0]) < 1e-6
    if not blind.any():
        strengths, directions = symmetric_eigen(information / np.outer(spread, spread))
        blind = (strengths[0] < 1e-10) & (np.abs(directions[:, 0]) > 1e-3)
    names = [_TERM_NAMES[structure.parameters[index]] for index in np.flatnonzero(blind)]
    if len(names) == 1:
        raise UndefinedError(f"This design holds no information on {names[0]}.")
    if names:
        why = " Each cluster-period has one person." if schedule.sizes.max() == 1 else ""
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        raise UndefinedError(f"This design cannot tell {listed} apart.{why}")
