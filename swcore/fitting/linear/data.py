"""A batch of trials for a linear mixed model, reduced only as far as each step asks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from swcore.arrays import Floats, Ints, select
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials, PersonTrials, Trials, reallocate
from swcore.errors import UndefinedError
from swcore.fitting.identification import NO_REPEATS
from swcore.fitting.linear import compress
from swcore.fitting.linear.compress import Compressed
from swcore.fitting.linear.profile import ProfileLikelihood, profile_likelihood
from swcore.fitting.linear.sums import person_sums


@dataclass(frozen=True, eq=False)
class LinearData:
    """`chosen` are trials with an order of their clusters, as in `reallocated`; by default all,
    unmoved. Such views share their `reductions`."""

    trials: Trials
    serial: bool
    chosen: tuple[Ints, Ints] | None = None
    reductions: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, trials: Trials, structure: Structure) -> "LinearData":
        if structure.follows_people and not _someone_returns(trials):
            raise UndefinedError(NO_REPEATS)
        return cls(trials, structure.serial)

    def _composed(self, trials: Ints, orders: Ints) -> tuple[Ints, Ints]:
        if not self.chosen:
            return trials, orders
        earlier = select(self.chosen[1], trials)
        return self.chosen[0][trials], np.take_along_axis(earlier, orders, axis=1)

    def reallocated(self, trials: Ints, orders: Ints) -> "LinearData":
        return replace(self, chosen=self._composed(trials, orders))

    def shifted(self, trials: Ints, amounts: Floats) -> "LinearData":
        return LinearData(self.trials.take(trials).shifted(amounts), self.serial)

    def take(self, index: Ints) -> "LinearData":
        """Just these trials. What was reduced for all the others is not shared."""
        base = self.trials
        clusters = (base.sizes if isinstance(base, CellTrials) else base.present).shape[1]
        trials, orders = self._composed(index, np.arange(clusters)[None])
        return LinearData(base.take(trials), self.serial, (np.arange(len(trials)), orders))

    @property
    def one_layout(self) -> bool:
        """Whether every trial has the same people in the same cells."""
        if isinstance(self.trials, PersonTrials):
            return len(self.trials.present) == 1
        sizes = self.trials.sizes
        return len(sizes) == 1 and (self.chosen is None or bool((sizes == sizes[:, :1]).all()))

    @property
    def plain_cells(self) -> CellTrials | None:
        """The cells' sizes and means, if there are no people to follow and no covariates."""
        cells = self.trials
        if not isinstance(cells, CellTrials) or cells.means.shape[-1] > 1:
            return None
        if self.chosen is None:
            return cells
        sizes, means = (reallocate(a, *self.chosen) for a in (cells.sizes, cells.means))
        return replace(cells, sizes=sizes, means=means)

    def _sums(self, times: Any = None) -> Any:
        """The `CellTrials` themselves, or the people's `PersonSums`."""
        if isinstance(self.trials, CellTrials):
            return self.trials
        if "sums" not in self.reductions:
            self.reductions["sums"] = person_sums(self.trials, times if self.serial else None)
        return self.reductions["sums"]

    @cached_property
    def compressed(self) -> Compressed:
        if "rows" not in self.reductions:
            if isinstance(self.trials, CellTrials):
                self.reductions["rows"] = compress.by_cell(self.trials)
            elif self.serial:
                self.reductions["rows"] = compress.by_pattern(self.trials)
            else:
                self.reductions["rows"] = compress.by_visits(self._sums())
        rows = self.reductions["rows"]
        return rows.reallocated(*self.chosen) if self.chosen else rows

    def profile(
        self, schedule: Schedule, mean: MeanModel, structure: Structure
    ) -> ProfileLikelihood:
        if (key := (schedule, mean, structure)) not in self.reductions:
            self.reductions[key] = profile_likelihood(self._sums(schedule.times), *key)
        whole = self.reductions[key]
        return whole.reallocated(*self.chosen) if self.chosen else whole

    def whitened(self, value: Floats) -> Compressed:
        """After `profile`: the rows at `value` (replicates,) of the person-level parameter."""
        people = self.reductions["sums"]
        if self.chosen:
            cells = people.cells
            sizes, means, products = (
                reallocate(a, *self.chosen) for a in (cells.sizes, cells.means, people.products)
            )
            cells = replace(cells, sizes=sizes, means=means)
            people = replace(people, cells=cells, products=products)
        return compress.whitened(people, value)


def _someone_returns(trials: Trials) -> bool:
    return isinstance(trials, PersonTrials) and any(p.sum(-1).max() > 1 for p in trials.present)
