"""How each method has done under each truth so far, and the simulation of more trials."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from math import sqrt
from typing import NamedTuple

import numpy as np

from swcore.departures.registry import Truth, correlation_name, scenario_of
from swcore.errors import InputError, UndefinedError
from swcore.robustness.intervals import Intervals, Method, intervals
from swcore.scenario.model import Scenario

_FITS_A_TASK = 2000
_FEWEST_A_TASK = 100
_PERMUTED = 10  # About what a permutation interval costs, in fits.
_THRIFT = 4
FEWEST = 10


class Tally(NamedTuple):
    """A trial without an interval has `failed`: it neither covers nor detects. `sharpness` adds
    up the target's size over each interval's width."""

    trials: int = 0
    covered: int = 0
    detected: int = 0
    failed: int = 0
    sharpness: float = 0.0

    def plus(self, other: "Tally") -> "Tally":
        return Tally._make(a + b for a, b in zip(self, other, strict=True))

    @property
    def coverage(self) -> float:
        return self.covered / self.trials

    @property
    def power(self) -> float:
        return self.detected / self.trials

    def error(self, rate: float) -> float:
        return sqrt(rate * (1 - rate) / self.trials)


def _tally(found: Intervals) -> Tally:
    (lower, upper), target = found
    with np.errstate(invalid="ignore", divide="ignore"):
        sharpness = np.nansum(np.minimum(abs(target) / (upper - lower), 1e6))
    # An interval on the wrong side of zero has not detected this effect.
    detected = lower > 0 if target > 0 else upper < 0
    counted = ((lower <= target) & (target <= upper), detected, np.isnan(found.ends).any(0))
    covered, hits, failed = (int(flags.sum()) for flags in counted)
    return Tally(len(lower), covered, hits, failed, float(sharpness))


class Task(NamedTuple):
    planned: Scenario
    left_out: tuple[str, ...]
    seed: int
    truth: Truth
    methods: tuple[Method, ...]
    start: int
    stop: int

    @property
    def fits(self) -> int:
        """Its cost, in fits of one model to one trial."""
        fits = {method.fit for method in self.methods}
        return sum(_PERMUTED if fit.permutations else 1 for fit in fits) * (self.stop - self.start)


@lru_cache(maxsize=256)
def _seeded(planned: Scenario, truth: Truth, seed: int) -> Scenario:
    return scenario_of(planned, truth).model_copy(update={"seed": seed})


def run_task(task: Task) -> list[Tally] | None:
    """None if this trial cannot have that truth, or the user has left it out."""
    try:
        scenario = _seeded(task.planned, task.truth, task.seed)
        if task.truth and correlation_name(scenario) in task.left_out:
            return None
        found = intervals(task.planned, scenario, task.methods, task.start, task.stop)
    except (InputError, UndefinedError) as error:
        if task.truth:
            return None
        raise InputError(getattr(error, "problems", str(error))) from None
    return [_tally(found[method]) for method in task.methods]


Run = Callable[[Sequence[Task]], Iterable[list[Tally] | None]]


@dataclass(eq=False)
class Ledger:
    """Methods are known by their place in `methods`. Truths share their random numbers, which
    makes them easier to compare, and no method meets a trial twice."""

    planned: Scenario
    left_out: tuple[str, ...]
    seed: int
    methods: Sequence[Method]
    tallies: dict[int, dict[Truth, Tally]] = field(default_factory=dict)
    drawn: dict[Truth, int] = field(default_factory=dict)
    impossible: set[Truth] = field(default_factory=set)

    def copy(self) -> "Ledger":
        tallies = {method: dict(own) for method, own in self.tallies.items()}
        return replace(self, tallies=tallies, drawn=dict(self.drawn), impossible={*self.impossible})

    def of(self, method: int, truth: Truth) -> Tally:
        return self.tallies.get(method, {}).get(truth, Tally())

    def quota(self, method: int, trials: int) -> int:
        """A permutation interval gets fewer trials than the rest."""
        return max(trials // _THRIFT, FEWEST) if self.methods[method].fit.permutations else trials

    def top_up(
        self, run: Run, wanted: Mapping[Truth, tuple[Sequence[int], int]], *, thrifty: bool = False
    ) -> None:
        """Under each truth, give its methods at least that many trials. With `thrifty`, their
        quota of that."""
        tasks, owners = [], []
        for (truth, (methods, most)), permuted in product(wanted.items(), (False, True)):
            alike = [m for m in methods if bool(self.methods[m].fit.permutations) == permuted]
            trials = self.quota(alike[0], most) if thrifty and alike else most
            short = [method for method in alike if self.of(method, truth).trials < trials]
            if not short or truth in self.impossible:
                continue
            start = self.drawn.get(truth, 0)
            stop = start + trials - min(self.of(method, truth).trials for method in short)
            self.drawn[truth], chosen = stop, tuple(self.methods[method] for method in short)
            whole = Task(self.planned, self.left_out, self.seed, truth, chosen, 0, 1)
            step = max(_FITS_A_TASK // whole.fits // _FEWEST_A_TASK, 1) * _FEWEST_A_TASK
            for first in range(start, stop, step):
                tasks.append(whole._replace(start=first, stop=min(first + step, stop)))
                owners.append(short)
        for task, short, found in zip(tasks, owners, run(tasks), strict=True):
            if found is None:
                self.impossible.add(task.truth)
            for method, tally in zip(short, found or (), strict=False):
                own = self.tallies.setdefault(method, {})
                own[task.truth] = self.of(method, task.truth).plus(tally)
