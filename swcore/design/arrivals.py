"""People with the time at which each was measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from swcore import limits
from swcore.arrays import Floats, Ints
from swcore.design.trials import PersonTrials
from swcore.errors import UndefinedError

# The column that `draw` writes, and that `analyse` finds.
ARRIVAL = "arrival"


def runs(starts: Ints, lengths: Ints) -> Ints:
    """Each of `starts` followed by its successors, `lengths` numbers in all."""
    return np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())


def even_times(sizes: Floats, times: Floats) -> Floats:
    """The k-th of a cell's n people comes at period − 1 + (k − ½)/n; `sizes` is (..., periods)."""
    counts = sizes.astype(int).ravel()
    opening = np.repeat(np.broadcast_to(times - 1, sizes.shape), counts)
    return opening + (runs(np.zeros_like(counts), counts) + 0.5) / np.repeat(counts, counts)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """Everybody in a batch, in order of replicate, cluster, period and time.

    `sizes` (replicates, clusters, periods) are whole; `times` (people,) count in periods;
    `variables` (variables, people) are the covariates, then the outcome.
    """

    sizes: Ints
    times: Floats
    variables: Floats

    @classmethod
    def evenly(cls, sizes: Floats, times: Floats, variables: Sequence[Floats]) -> "Arrivals":
        return cls(sizes.astype(int), even_times(sizes, times), np.stack(variables))

    @cached_property
    def starts(self) -> Ints:
        """(replicates, clusters, periods): the place of each cell's first person."""
        return self.sizes.cumsum().reshape(self.sizes.shape) - self.sizes

    @cached_property
    def gaps(self) -> Floats:
        """(people,): the time since the person before. It means nothing for a cluster's first."""
        return np.maximum(np.diff(self.times, prepend=0), 0)

    def cell_sums(self, values: Floats) -> Floats:
        """(..., people) to (..., replicates, clusters, periods)."""
        sums, filled = np.zeros((*values.shape[:-1], *self.sizes.shape)), self.sizes > 0
        sums[..., filled] = np.add.reduceat(values, self.starts[filled], axis=-1)
        return sums

    def spread(self, cells: Floats) -> Floats:
        """(replicates or 1, clusters, periods) to (people,)."""
        return np.repeat(np.broadcast_to(cells, self.sizes.shape), self.sizes.ravel())

    def reallocated(self, trials: Ints, orders: Ints) -> "Arrivals":
        sizes = self.sizes[trials[:, None], orders]
        people = runs(self.starts[trials[:, None], orders, 0].ravel(), sizes.sum(2).ravel())
        return Arrivals(sizes, self.times[people], np.take(self.variables, people, axis=1))

    def shifted(self, trials: Ints, amounts: Floats) -> "Arrivals":
        """These `trials`, with `amounts` (trials, clusters, periods) added to their outcomes."""
        copies = self.take(trials)
        copies.variables[-1] += copies.spread(amounts)
        return copies

    def take(self, index: Ints | slice) -> "Arrivals":
        replicates, clusters, _ = self.sizes.shape
        return self.reallocated(np.arange(replicates)[index], np.arange(clusters)[None])


def arrivals_of(trials: Any) -> Arrivals:
    """Of a real trial or a drawn batch. People who have no times are evenly spaced, as listed."""
    if not isinstance(trials, PersonTrials):
        return trials.arrivals()
    present = np.broadcast_to(trials.present, trials.variables[0].shape).mT
    times = np.arange(1.0, present.shape[2] + 1)
    return Arrivals.evenly(present.sum(-1), times, [v.mT[present] for v in trials.variables])


def check_people(count: float) -> None:
    if count > limits.DRAWN_ROWS:
        raise UndefinedError(
            f"This model needs each of {count:,.0f} people; the limit is {limits.DRAWN_ROWS:,}."
        )


def join_arrivals(batches: Sequence[Arrivals]) -> Arrivals:
    return Arrivals(
        np.concatenate([batch.sizes for batch in batches]),
        np.concatenate([batch.times for batch in batches]),
        np.concatenate([batch.variables for batch in batches], axis=1),
    )
