"""A real trial in long form, and the batches of one that the fitters take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.design.arrivals import Arrivals, even_times
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials, PersonTrials, UnitTrials
from swcore.errors import UndefinedError

_NO_PERSON_COLUMN = "There is no person column, so nobody is known to be measured twice."


def rank_within(groups: Ints, items: Ints) -> Ints:
    """Number the distinct `items` from 0 inside each group."""
    width = int(items.max()) + 1
    distinct, position = np.unique(groups * width + items, return_inverse=True)
    owner = distinct // width
    return (np.arange(len(distinct)) - np.searchsorted(owner, owner))[position]


@dataclass(frozen=True, eq=False)
class Observed:
    """Each row is `size` people (None: one) of one `cell`, numbered cluster × periods + period,
    with their `mean` outcome and `squares` about it. Nothing is ever expanded to people.

    `identify` gives each row's person, numbered within its cluster, or the reason that it cannot.
    Most models never ask, and a million ids take longer than the fit.
    `arrival` is each row's time in periods, and `no_arrival` the fault in a column of them.
    `time` is the time at risk of each of a row's people. Its log is then the last covariate of
    `people` and `units`. With `weights_only`, the spread about each mean is unknown.
    """

    schedule: Schedule
    cell: Ints
    mean: Floats
    size: Floats | None = None
    squares: Floats | None = None
    covariates: tuple[Floats, ...] = ()
    identify: Callable[[], tuple[Ints | None, str]] | None = None
    arrival: Floats | None = None
    no_arrival: str = ""
    time: Floats | None = None
    weights_only: bool = False

    @property
    def person(self) -> Ints | None:
        return self.identify()[0] if self.identify else None

    @property
    def no_people(self) -> str:
        return self.identify()[1] if self.identify else _NO_PERSON_COLUMN

    def only(self, rows: Flags, schedule: Schedule) -> "Observed":
        """Just these `rows`. Their `schedule` lacks any cluster that has none of them."""
        cluster, period = np.divmod(self.cell[rows], schedule.periods)
        cell = np.unique(cluster, return_inverse=True)[1] * schedule.periods + period
        size, squares, arrival, time = (
            None if a is None else a[rows]
            for a in (self.size, self.squares, self.arrival, self.time)
        )
        covariates = tuple(values[rows] for values in self.covariates)

        def identify() -> tuple[Ints | None, str]:
            return None if self.person is None else self.person[rows], self.no_people

        kept = (self.mean[rows], size, squares, covariates, identify, arrival, self.no_arrival)
        return Observed(schedule, cell, *kept, time, self.weights_only)

    def by_cell(self, values: Floats) -> Floats:
        sizes = self.schedule.sizes
        return np.bincount(self.cell, values, sizes.size).reshape(sizes.shape)

    def weighted(self, values: Floats) -> Floats:
        return values if self.size is None else self.size * values

    @cached_property
    def overall_mean(self) -> float:
        return float(self.weighted(self.mean).sum() / self.schedule.sizes.sum())

    @cached_property
    def centred(self) -> "Observed":
        """The same for a linear model with an intercept, and safe from cancellation."""
        return replace(self, mean=self.mean - self.overall_mean)

    @cached_property
    def _cells(self) -> CellTrials:
        sizes, variables = self.schedule.sizes, (*self.covariates, self.mean)
        means = [self.by_cell(self.weighted(v)) / np.maximum(sizes, 1) for v in variables]
        deviations = [v - mean.ravel()[self.cell] for v, mean in zip(variables, means, strict=True)]
        products = np.array(
            [[self.by_cell(self.weighted(a * b)) for a in deviations] for b in deviations]
        )
        if self.squares is not None:
            products[-1, -1] += self.by_cell(self.squares)
        within = products.sum(-1).transpose(2, 0, 1)
        rows = len(self.cell) if self.weights_only else None
        cell_means = np.stack(means, axis=-1)[None]
        return CellTrials(sizes[None], cell_means, within[None], products[None, -1, -1], rows)

    def cells(self) -> CellTrials:
        return self._cells

    @property
    def _with_offset(self) -> tuple[Floats, ...]:
        return self.covariates if self.time is None else (*self.covariates, np.log(self.time))

    def people(self) -> PersonTrials:
        if self.person is None:
            raise UndefinedError(self.no_people)
        clusters, periods = self.schedule.sizes.shape
        shape = (1, clusters, int(self.person.max()) + 1, periods)
        _check_size(shape, "Following each person")
        place = (0, self.cell // periods, self.person, self.cell % periods)
        present, *variables = (
            _scatter(shape, place, v) for v in (1.0, *self._with_offset, self.mean)
        )
        return PersonTrials(present > 0, tuple(variables))

    def arrivals(self) -> Arrivals:
        """Without times, the people of a cell are evenly spaced in the order of their rows."""
        if self.no_arrival or self.size is not None:
            raise UndefinedError(
                self.no_arrival or "The rows are totals or means, so people have no times."
            )
        sizes, variables = self.schedule.sizes[None], np.stack([*self.covariates, self.mean])
        if self.arrival is None:
            order, times = np.lexsort((self.cell,)), even_times(sizes, self.schedule.times)
        else:
            order = np.lexsort((self.arrival, self.cell))
            times = self.arrival[order]
        return Arrivals(sizes.astype(int), times, np.take(variables, order, axis=1))

    def units(self) -> UnitTrials:
        if self.weights_only:
            raise UndefinedError(
                "It needs the spread among people. Give the SDs (--sd), or events and totals."
            )
        if not (columns := self._with_offset):
            return self.cells().units()
        kind = np.zeros_like(self.cell)
        for covariate in columns:
            level = np.unique(covariate, return_inverse=True)[1]
            kind = np.unique(kind * (level.max() + 1) + level, return_inverse=True)[1]
        unit = rank_within(self.cell, kind)
        shape = (1, *self.schedule.sizes.shape, int(unit.max()) + 1)
        width = (self.schedule.periods + len(self.covariates)) // 2
        _check_size((*shape, width), "Adjusting this model for covariates")
        slot = self.cell * shape[-1] + unit

        def total(values: Floats) -> Floats:
            return np.bincount(slot, values, int(np.prod(shape))).reshape(shape)

        sizes = total(self.weighted(np.ones(len(slot))))
        means, *covariates = (
            total(self.weighted(v)) / np.maximum(sizes, 1) for v in (self.mean, *columns)
        )
        squares = self.weighted((self.mean - means.ravel()[slot]) ** 2)
        if self.squares is not None:
            squares = squares + self.squares
        return UnitTrials(sizes, means, total(squares), tuple(covariates))


def _scatter(shape: tuple[int, ...], place: tuple[Ints | int, ...], values: Any) -> Floats:
    array = np.zeros(shape)
    array[place] = values
    return array


def _check_size(shape: tuple[int, ...], task: str) -> None:
    if (numbers := int(np.prod(shape))) > 2 * limits.PERSON_PERIODS:
        raise UndefinedError(
            f"{task} takes {numbers:,} numbers here; the limit is {2 * limits.PERSON_PERIODS:,}."
        )
