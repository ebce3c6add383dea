"""How the person-level covariance (periods, periods) appears among a cluster's compressed rows.

The matrices given to `on_rows` and `on_leftover` are (replicates or 1, 1, periods, periods).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcore.arrays import Flags, Floats, Ints

# Selects or reorders the replicates or clusters of an array.
Picker = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass(frozen=True, eq=False)
class ByVisits:
    """For a lasting person effect, or none. Rows are uncorrelated, and one that averages
    `visits` measurements of a person has variance σ² + visits × φ (0 visits: a contrast)."""

    row_visits: Floats
    leftover_visits: Floats

    def per_cluster(self) -> tuple[NDArray[Any], ...]:
        return ()

    def picked(self, pick: Picker) -> "ByVisits":
        return self

    def on_rows(self, person: Floats) -> Floats:
        return self._variance(person, self.row_visits) * np.eye(len(self.row_visits))

    def on_leftover(self, person: Floats) -> Floats:
        return self._variance(person, self.leftover_visits[:, None, None])

    def leftover_padding(self) -> Floats:
        return np.zeros((1, 1, 1))

    @staticmethod
    def _variance(person: Floats, visits: Floats) -> Floats:
        return person[..., :1, :1] + (visits - 1) * person[..., :1, -1:]


@dataclass(frozen=True, eq=False)
class ByPattern:
    """For any person-level covariance. Each row is one period of one pseudo-person.

    `period` and `person` are (replicates, clusters, rows); `patterns` (patterns, periods) marks
    the periods attended in each block of leftovers.
    """

    period: Ints
    person: Ints
    patterns: Flags

    def per_cluster(self) -> tuple[NDArray[Any], ...]:
        return self.period, self.person

    def picked(self, pick: Picker) -> "ByPattern":
        return replace(self, period=pick(self.period), person=pick(self.person))

    def on_rows(self, person: Floats) -> Floats:
        periods = person.shape[-1]
        same = self.person[..., :, None] == self.person[..., None, :]
        entry = self.period[..., :, None] * periods + self.period[..., None, :]
        offset = np.arange(len(person)).reshape(-1, 1, 1, 1) * periods**2
        return person.ravel()[entry + offset] * same

    def on_leftover(self, person: Floats) -> Floats:
        return person * (self.patterns[:, :, None] & self.patterns[:, None, :])

    def leftover_padding(self) -> Floats:
        """Unit variances for the periods not attended, which then add nothing to the likelihood."""
        return ~self.patterns[:, :, None] * np.eye(self.patterns.shape[1])


Persons = ByVisits | ByPattern
