"""What simulated intervals did: how often they covered, rejected or failed. Each is defined here
and nowhere else."""

from collections.abc import Iterable
from math import nan, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from swcore.arrays import Flags, Floats

_Z = float(special.ndtri(0.975))
# Past this share of failed trials, a rate is shown both with them and without.
NOTED_FAILURES = 0.01


class Rate(NamedTuple):
    """`hits` of all `trials`. The `failed` ones gave no result, and are never hits."""

    hits: int = 0
    trials: int = 0
    failed: int = 0

    @classmethod
    def of(cls, hits: Flags, answered: Flags) -> "Rate":
        return cls(int((hits & answered).sum()), len(hits), int((~answered).sum()))

    @classmethod
    def from_measure(cls, share: float, answered: float, trials: float) -> "Rate":
        """From a table's `share` of the trials that gave a result."""
        hits = 0 if np.isnan(share) else round(share * answered)
        return cls(hits, round(trials), round(trials - answered))

    def plus(self, other: "Rate") -> "Rate":
        return Rate(self.hits + other.hits, self.trials + other.trials, self.failed + other.failed)

    @property
    def value(self) -> float:
        return self.hits / self.trials if self.trials else nan

    @property
    def mcse(self) -> float:
        return sqrt(self.value * (1 - self.value) / self.trials) if self.trials else nan

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's score interval, at 95%."""
        n, p = self.trials, self.value
        centre, half = p * n + _Z**2 / 2, _Z * np.sqrt(n * p * (1 - p) + _Z**2 / 4)
        return (centre - half) / (n + _Z**2), (centre + half) / (n + _Z**2)

    @property
    def answered(self) -> "Rate":
        """Among the trials that gave a result, as a simulation's table has it."""
        return Rate(self.hits, self.trials - self.failed)

    @property
    def opposite(self) -> "Rate":
        """The trials that gave a result, and were not hits."""
        return self._replace(hits=self.trials - self.failed - self.hits)

    @property
    def failed_share(self) -> float:
        return self.failed / self.trials if self.trials else nan

    @property
    def often_fails(self) -> bool:
        return self.failed_share > NOTED_FAILURES


class Intervals(NamedTuple):
    """One method's interval in each trial, NaN where it gave none, and what it aims at."""

    lower: Floats
    upper: Floats
    target: float

    @classmethod
    def around(cls, centres: Floats, margins: Floats, target: float) -> "Intervals":
        return cls(centres - margins, centres + margins, target)

    @property
    def answered(self) -> Flags:
        return ~(np.isnan(self.lower) | np.isnan(self.upper))

    @property
    def coverage(self) -> Rate:
        return Rate.of((self.lower <= self.target) & (self.target <= self.upper), self.answered)

    @property
    def rejection(self) -> Rate:
        return Rate.of((self.lower > 0) | (self.upper < 0), self.answered)

    @property
    def detection(self) -> Rate:
        """An interval on the wrong side of zero has not detected the effect."""
        return Rate.of(self.lower > 0 if self.target > 0 else self.upper < 0, self.answered)


def rejection(p_values: Floats, alpha: float) -> Rate:
    return Rate.of(p_values <= alpha, np.isfinite(p_values))


def kept_rate(measure: str, share: float, answered: float, trials: float) -> Rate:
    """The rate that a verdict is on, from a table's coverage or type I error."""
    found = Rate.from_measure(share, answered, trials)
    return found if measure == "coverage" else found.opposite


def trials_words(rates: Iterable[Rate]) -> str:
    """The number of trials behind some rates, or its range where close calls had more."""
    counts = [rate.trials for rate in rates]
    return " to ".join(dict.fromkeys(f"{end(counts):,}" for end in (min, max))) + " trials"
