"""How each method has done under each truth so far, and the simulation of more trials."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from swcore.departures import changes
from swcore.departures.departure import Assumed, NotTried
from swcore.departures.registry import Variant, departed
from swcore.errors import InputError, UndefinedError
from swcore.robustness.departed_trials import DepartedTrials, Method
from swcore.scenario.model import Scenario
from swcore.simulation.engine import analyse_trials
from swcore.simulation.rates import Intervals, Rate
from swcore.simulation.runner import Runner, Task

# A truth is the planner's own with some departures.
Truth = tuple[Variant, ...]
OWN: Truth = ()

FEWEST_TRIALS = 10
_FITS_A_TASK = 2000  # About a fifth of a second, so that progress moves and workers share evenly.
_TRIALS_A_STEP = 100  # Tasks are cut at multiples of the block in which trials are drawn.
_SETUP_FITS = 200  # About what preparing a truth costs.
_PERMUTATION_FITS = 10  # About what a permutation interval costs.
_PERMUTATION_SAVING = 4  # So it gets this many times fewer trials.
_SHARPEST = 1e6  # An interval of no width must not outweigh all the others.


class Tally(NamedTuple):
    """`sharpness` adds up the target's size over each interval's width."""

    coverage: Rate = Rate()
    power: Rate = Rate()
    sharpness: float = 0.0

    @classmethod
    def of(cls, found: Intervals) -> "Tally":
        with np.errstate(invalid="ignore", divide="ignore"):
            each = np.minimum(abs(found.target) / (found.upper - found.lower), _SHARPEST)
        return cls(found.coverage, found.detection, float(np.nansum(each)))

    @property
    def trials(self) -> int:
        return self.coverage.trials

    def plus(self, other: "Tally") -> "Tally":
        sharpness = self.sharpness + other.sharpness
        return Tally(self.coverage.plus(other.coverage), self.power.plus(other.power), sharpness)


def correlation_name(scenario: Scenario) -> str:
    """What a user calls a pair of structure and ICC, to leave it out."""
    name, icc = changes.icc_name(scenario), changes.icc_of(scenario)
    return f"{scenario.truth.structure}, {name} {icc:.3g}"


def words_of(planned: Scenario, truth: Truth) -> str:
    plan = Assumed(planned)
    return "; ".join(variant.words(plan) for variant in truth) or "your own truth"


@lru_cache(maxsize=256)
def _seeded(planned: Scenario, truth: Truth, seed: int) -> Scenario:
    return departed(Assumed(planned), truth).model_copy(update={"seed": seed})


class Order(NamedTuple):
    """Trials `start` to `stop` of one truth, for some methods."""

    planned: Scenario
    left_out: tuple[str, ...]
    seed: int
    truth: Truth
    methods: tuple[Method, ...]
    start: int
    stop: int

    @property
    def fits_a_trial(self) -> int:
        fits = {method.fit for method in self.methods}
        return sum(_PERMUTATION_FITS if fit.permutations else 1 for fit in fits)


def tallies_of(order: Order) -> list[Tally] | NotTried:
    try:
        scenario = _seeded(order.planned, order.truth, order.seed)
        if order.truth and correlation_name(scenario) in order.left_out:
            return NotTried(words_of(order.planned, order.truth), "you left it out")
        trials = DepartedTrials(order.planned, scenario, order.methods)
        results = analyse_trials(trials.study, order.start, order.stop, trials.batch)
    except (InputError, UndefinedError) as error:
        if order.truth:
            return NotTried.refused(words_of(order.planned, order.truth), error)
        raise InputError(getattr(error, "problems", str(error))) from None
    return [Tally.of(trials.intervals(results, method)) for method in order.methods]


@dataclass(eq=False)
class Ledger:
    """Methods are known by their place in `methods`. A tally of n trials is of the first n that
    `simulate` draws with this seed, so methods and truths share their random numbers."""

    planned: Scenario
    left_out: tuple[str, ...]
    seed: int
    methods: Sequence[Method]
    tallies: dict[int, dict[Truth, Tally]] = field(default_factory=dict)
    impossible: dict[Truth, NotTried] = field(default_factory=dict)

    def copy(self) -> "Ledger":
        tallies = {method: dict(own) for method, own in self.tallies.items()}
        return replace(self, tallies=tallies, impossible=dict(self.impossible))

    def of(self, method: int, truth: Truth) -> Tally:
        return self.tallies.get(method, {}).get(truth, Tally())

    def quota(self, method: int, trials: int) -> int:
        """What a method gets where others get `trials`."""
        if self.methods[method].fit.permutations:
            return max(trials // _PERMUTATION_SAVING, FEWEST_TRIALS)
        return trials

    def _orders(self, truth: Truth, wanted: Mapping[int, int]) -> Iterator[tuple[Order, list[int]]]:
        """Each stretch of trials is drawn once, for all the methods that still lack it."""
        lacking = {m: (self.of(m, truth).trials, most) for m, most in wanted.items()}
        lacking = {m: span for m, span in lacking.items() if span[0] < span[1]}
        for start, stop in pairwise(sorted({end for span in lacking.values() for end in span})):
            if owners := [m for m, (have, most) in lacking.items() if have <= start < most]:
                chosen = tuple(self.methods[method] for method in owners)
                order = Order(self.planned, self.left_out, self.seed, truth, chosen, start, stop)
                step = max(_FITS_A_TASK // order.fits_a_trial // _TRIALS_A_STEP, 1) * _TRIALS_A_STEP
                for first in range(start, stop, step):
                    yield order._replace(start=first, stop=min(first + step, stop)), owners

    def top_up(self, runner: Runner, wanted: Mapping[Truth, Mapping[int, int]]) -> None:
        """Under each truth, give each method at least so many trials."""
        possible = {truth: own for truth, own in wanted.items() if truth not in self.impossible}
        orders = [pair for truth, own in possible.items() for pair in self._orders(truth, own)]
        tasks = (
            Task(partial(tallies_of, o), o.fits_a_trial * (o.stop - o.start), _SETUP_FITS)
            for o, _ in orders
        )
        for (order, owners), found in zip(orders, runner.run(tasks), strict=True):
            if isinstance(found, NotTried):
                self.impossible[order.truth] = found
            elif order.truth not in self.impossible:
                for method, tally in zip(owners, found, strict=True):
                    total = self.of(method, order.truth).plus(tally)
                    self.tallies.setdefault(method, {})[order.truth] = total
