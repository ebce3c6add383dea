"""A statistic of the cell means as an estimator. Its inference comes from computing it again."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, Ints, select
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import reallocate, reallocate_layout
from swcore.errors import UndefinedError
from swcore.families import GAUSSIAN, Family, Link
from swcore.fitting.estimator import Estimator, ReducibleTrials
from swcore.fitting.record import Estimates


@dataclass(frozen=True, eq=False)
class CellMeans:
    """`means` is (replicates, clusters, periods), and `sizes` (replicates or 1, clusters, periods),
    0 where nobody is measured."""

    means: Floats
    sizes: Floats
    covariates: int = 0

    def reallocated(self, trials: Ints, orders: Ints) -> "CellMeans":
        sizes = reallocate_layout(self.sizes, trials, orders)
        return replace(self, means=reallocate(self.means, trials, orders), sizes=sizes)

    def shifted(self, trials: Ints, amounts: Floats) -> "CellMeans":
        return replace(self, means=self.means[trials] + amounts, sizes=select(self.sizes, trials))

    def average(self, cells: Flags) -> Floats:
        """(replicates, periods): each period's plain mean over `cells` (clusters, periods) that
        are measured, and NaN in a period without any."""
        counted = cells & (self.sizes > 0)
        return (self.means * counted).sum(1) / counted.sum(1)

    @staticmethod
    def over_periods(values: Floats, weights: Floats | float = 1.0) -> Floats:
        """The weighted mean of `values` (replicates, periods), over the periods that have one."""
        weights = np.where(np.isnan(values), 0.0, weights)
        return (np.where(np.isnan(values), 0.0, values) * weights).sum(1) / weights.sum(1)


Statistic = Callable[[CellMeans, Schedule], Floats]


@dataclass(frozen=True, eq=False)
class Recomputed(Estimates):
    """A result that can be computed again without each cluster, and so has the jackknife."""

    @property
    @abstractmethod
    def without_each(self) -> Floats:
        """(replicates, clusters): the estimate with each cluster in turn unmeasured."""


@dataclass(frozen=True, eq=False)
class DirectFit(Recomputed):
    values: Floats
    data: CellMeans
    statistic: Statistic

    @property
    def effects(self) -> Floats:
        return self.values[:, None]

    @cached_property
    def rough_variance(self) -> Floats:
        jackknife = self.schedule.clusters * self.without_each.var(1)
        crude = self.data.means.var((1, 2)) / self.mean.cells
        return np.where(jackknife > 1e-12 * crude, jackknife, crude)

    @cached_property
    def without_each(self) -> Floats:
        others = ~np.eye(self.schedule.clusters, dtype=bool)[..., None]
        each = (replace(self.data, sizes=self.data.sizes * kept) for kept in others)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.column_stack([self.statistic(data, self.schedule) for data in each])


def require_difference(estimator: Estimator, link: Link) -> None:
    if link.name != "identity":
        raise UndefinedError(
            f"{estimator.name} estimates a difference in means or risks, so it needs the identity "
            "link."
        )


@dataclass(frozen=True, kw_only=True)
class Direct(Estimator):
    """`statistic` gives each replicate's estimate of a constant difference in means. With
    `one_way`, it needs clusters that never return to control."""

    statistic: Statistic
    one_way: bool = False
    own_family: str = GAUSSIAN.name
    four_level: bool = False
    result = DirectFit
    models_mean = False
    adjusts_covariates = False

    @property
    def can_shift(self) -> bool:
        return self.link.name == "identity"

    def on_scale(self, family: Family, link: Link) -> Estimator:
        require_difference(self, link)
        return super().on_scale(family, link)

    @property
    def needs(self) -> Hashable:
        return "cell means"

    def reduce(self, trials: ReducibleTrials) -> CellMeans:
        cells = trials.cells()
        return CellMeans(cells.means[..., -1], cells.sizes, cells.means.shape[-1] - 1)

    def check(self, data: CellMeans, schedule: Schedule, mean: MeanModel) -> None:
        if data.covariates:
            raise UndefinedError(f"{self.name} does not adjust for covariates.")
        if mean.effect_terms > 1 or mean.by_period or (mean.curve != 1).any():
            raise UndefinedError(f"{self.name} estimates one constant effect.")
        if (schedule.treatment % 1).any() or schedule.batch.any():
            raise UndefinedError(f"{self.name} does not allow for batches or partly treated cells.")
        treated = schedule.treatment > 0
        returned = np.maximum.accumulate(treated, 1) & ~treated & schedule.measured
        if self.one_way and returned.any():
            raise UndefinedError(f"{self.name} needs clusters that never return to control.")
        noise = np.random.default_rng(0).uniform(0.2, 0.8, (1, *schedule.sizes.shape))
        if not self.fit(CellMeans(noise, schedule.sizes[None]), schedule, mean).converged[0]:
            raise UndefinedError(f"This design has none of the comparisons that {self.name} makes.")

    def fit(self, data: CellMeans, schedule: Schedule, mean: MeanModel) -> DirectFit:
        with np.errstate(invalid="ignore", divide="ignore"):
            values = self.statistic(data, schedule)
        found, people = np.isfinite(values), data.sizes.sum((1, 2))
        common = (schedule, mean, found, people, mean.columns.shape[-1])
        return DirectFit(*common, np.where(found, values, np.nan), data, self.statistic)

    def numbers(
        self, data: CellMeans, schedule: Schedule, mean: MeanModel, *, varying: bool
    ) -> int:
        # Synthetic controls set each cell against every other cluster.
        donors = schedule.clusters if self.nonlinear_in_outcomes and self.one_way else 1
        return 4 * schedule.sizes.size * donors
