"""Find the most powerful method that keeps its coverage, with trials spent where they decide.

The most powerful method still standing is tested until it is dropped or confirmed. Other intervals
from the same fit cost almost nothing, and are tested with it. docs/stress-test.md gives the steps.
Numbers of trials are multiples of the scenario's replicates.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import sqrt

from swcore.departures.departure import Assumed
from swcore.departures.registry import Variant
from swcore.robustness.stress.ledger import FEWEST_TRIALS, OWN, Ledger, Tally, Truth
from swcore.simulation.runner import Runner
from swcore.simulation.verdicts import CLOSE_CALL_BUDGET, Verdict, looks, verdict_on

_MOVES = 3  # Steps from a finalist's worst truth towards a worse one.
_LOWEST_TRUTHS = 4  # Those of a finalist that get a full run before each step.
_FIT_MATES = 2  # The intervals of one fit that are tested together, with the finalist's own.
_RECENT_TRUTHS = 3  # Of those that broke earlier finalists, the next one meets these first.
_CLOSE_TRUTHS = 2  # Close calls that get more trials in one round.
_CONTENDERS = 5  # The most powerful methods, among which a tie in power is settled.
_NEAREST_AT_ONCE = 3  # Where none holds, so many are compared in each round.
_TIE_ERRORS = 2.0  # Powers this many Monte Carlo errors apart are tied.
_SATURATED_POWER = 0.97  # Above it, the narrower interval wins.
_DOUBT_ERRORS = 1.5  # A first look passes over a method this many errors under the floor.


@dataclass(eq=False)
class Search:
    """`variants` are the departures in doubt. `fresh` holds trials that play no part in choosing a
    method's worst truth. `finalists` are in the order in which they were tested."""

    variants: Sequence[Variant]
    ledger: Ledger
    fresh: Ledger
    floor: float
    finalists: list[int] = field(default_factory=list)
    unconfirmed: set[int] = field(default_factory=set)

    def copy(self) -> "Search":
        return replace(
            self,
            ledger=self.ledger.copy(),
            fresh=self.fresh.copy(),
            finalists=[*self.finalists],
            unconfirmed={*self.unconfirmed},
        )

    @property
    def entered(self) -> list[int]:
        """Permutation intervals enter after the first look."""
        return sorted(self.ledger.tallies)

    @property
    def screen_truths(self) -> list[Truth]:
        plan = Assumed(self.ledger.planned)
        severe = (v for v in self.variants if v.strength in v.departure.strengths_for(plan).screen)
        return [OWN, *((variant,) for variant in severe)]

    def trials(self, times: float, method: int | None = None) -> int:
        count = max(round(times * self.ledger.planned.replicates), FEWEST_TRIALS)
        return count if method is None else self.ledger.quota(method, count)

    def give(
        self,
        runner: Runner,
        methods: Iterable[int],
        truths: Iterable[Truth],
        times: float,
        *,
        fresh: bool = False,
    ) -> None:
        wanted = {method: self.trials(times, method) for method in methods}
        (self.fresh if fresh else self.ledger).top_up(runner, dict.fromkeys(truths, wanted))

    def verdict(self, tally: Tally) -> Verdict:
        return verdict_on(tally.coverage, self.floor)

    def _shortfall(self, tally: Tally) -> float:
        """How far coverage is under the floor, in Monte Carlo errors."""
        rate = max(self.floor, 0.5)
        return (self.floor - tally.coverage.value) / sqrt(rate * (1 - rate) / tally.trials)

    def drops(self, method: int, tally: Tally) -> bool:
        """Whether it fails, or more trials are futile: a full run left it an error short, or the
        whole budget left it short at all."""
        if tally.coverage.value >= self.floor:
            return False
        if self.verdict(tally) is Verdict.FAILS:
            return True
        full, spent = (tally.trials >= self.trials(t, method) for t in (1, CLOSE_CALL_BUDGET))
        return spent or (full and self._shortfall(tally) > 1)

    def dropped(self, method: int) -> bool:
        tallies = self.ledger.tallies[method].values()
        return method in self.unconfirmed or any(self.drops(method, each) for each in tallies)

    def _looks_short(self, method: int) -> bool:
        return any(
            self._shortfall(tally) > (0 if tally.trials >= self.trials(1) else _DOUBT_ERRORS)
            for tally in self.ledger.tallies[method].values()
        )

    def lowest(self, method: int) -> list[Truth]:
        """Its truths, from the worst. A low result from few trials counts for less."""
        own, variance = self.ledger.tallies[method], 0.95 * 0.05

        def rank(truth: Truth) -> tuple[bool, float]:
            tally = own[truth]
            return not self.drops(method, tally), tally.coverage.value + sqrt(
                variance / tally.trials
            )

        return sorted(own, key=rank)

    def merit(self, method: int) -> tuple[float, float]:
        own = self.ledger.of(method, OWN)
        return min(own.power.value, _SATURATED_POWER), own.sharpness / own.trials

    def standing(self) -> list[int]:
        """The most powerful first."""
        kept = (method for method in self.entered if not self.dropped(method))
        return sorted(kept, key=self.merit, reverse=True)

    def _with_fit_mates(self, method: int) -> list[int]:
        """It, and then those of its fit that are still standing, the most powerful first."""
        methods = self.ledger.methods
        same = (m for m in self.entered if m != method and methods[m].fit == methods[method].fit)
        return [method, *sorted((m for m in same if not self.dropped(m)), key=self.merit)[::-1]]

    def _breaking_truths(self) -> list[Truth]:
        """The worst truth of each finalist that fell short, the latest first."""
        short = (m for m in reversed(self.finalists) if self.dropped(m) or self._looks_short(m))
        return list(dict.fromkeys(self.lowest(method)[0] for method in short))

    def _test(self, runner: Runner, method: int, truths: Sequence[Truth], times: float) -> None:
        """Truths that broke others come first, since they often break its whole fit too."""
        for tried, mates in (
            (self._breaking_truths()[:_RECENT_TRUTHS], None),
            (truths, _FIT_MATES),
        ):
            if not self.dropped(method):
                self.give(runner, self._with_fit_mates(method)[:mates], tried, 0.2)
                self._settle(runner, method, times, 1)

    def _settle(self, runner: Runner, method: int, times: float, lowest: int | None = None) -> None:
        """Double the trials wherever the call is close, among so many of its `lowest` truths."""
        limit = self.trials(times, method)
        while not self.dropped(method):
            own, mates = self.ledger.tallies[method], self._with_fit_mates(method)[:_FIT_MATES]
            close = [
                truth
                for truth in self.lowest(method)[:lowest]
                if self.verdict(own[truth]) is Verdict.CLOSE
                and own[truth].trials < limit
                and truth not in self.ledger.impossible
            ]
            if not close:
                return
            more = {t: min(2 * own[t].trials, limit) for t in close[:_CLOSE_TRUTHS]}
            self.ledger.top_up(runner, {t: dict.fromkeys(mates, n) for t, n in more.items()})

    def _combined(self, variants: Iterable[Variant]) -> Truth:
        """A later one replaces an earlier one that changes the same part of the truth."""
        kept = {variant.departure.part: variant for variant in variants}.values()
        return tuple(variant for variant in self.variants if variant in kept)

    def _neighbours(self, truth: Truth) -> list[Truth]:
        changed = [self._combined([*truth, variant]) for variant in self.variants]
        return changed + [tuple(v for v in truth if v != gone) for gone in truth]

    def _worst_together(self, method: int) -> Truth:
        """The worst departure in every part at once, where it is worse than none."""
        lowest = self.lowest(method)
        singles = [truth[0] for truth in lowest[: lowest.index(OWN)] if len(truth) == 1]
        return self._combined(reversed(singles))

    def _seek_worst_truth(self, runner: Runner, method: int) -> None:
        """From its worst truth so far, change one thing at a time while coverage falls."""
        truths = [*self._neighbours(OWN), *self._breaking_truths()]
        self._test(runner, method, truths, CLOSE_CALL_BUDGET)
        visited = {OWN}
        for move in range(_MOVES + 1):
            if self.dropped(method):
                return
            truths = [self._worst_together(method), *self.lowest(method)[:_LOWEST_TRUTHS]]
            self.give(runner, [method], truths, 1)
            self._settle(runner, method, CLOSE_CALL_BUDGET, 1)
            worst = self.lowest(method)[0]
            if move == _MOVES or self.dropped(method) or worst in visited:
                break
            visited.add(worst)
            self._test(runner, method, self._neighbours(worst), CLOSE_CALL_BUDGET)
        self._settle(runner, method, CLOSE_CALL_BUDGET)

    def _leads_on_power(self, runner: Runner, method: int) -> bool:
        """Whether it still does, once those that are tied with it have had more trials."""
        for times in (1, CLOSE_CALL_BUDGET):
            power, standing = self.ledger.of(method, OWN).power, self.standing()[:_CONTENDERS]
            reach = power.value - _TIE_ERRORS * power.mcse
            tied = [m for m in standing if self.ledger.of(m, OWN).power.value > reach]
            if len(tied) > 1 and power.value < _SATURATED_POWER:
                self.give(runner, tied, [OWN], times)
        return self.standing()[:1] == [method]

    def _confirmed(self, runner: Runner, method: int) -> bool:
        """Whether it holds in fresh trials of its worst truth."""
        worst = self.lowest(method)[0]
        for trials in looks(self.trials(CLOSE_CALL_BUDGET, method)):
            self.fresh.top_up(runner, {worst: {method: trials}})
            tally = self.fresh.of(method, worst)
            if not tally.trials or self.verdict(tally) is not Verdict.CLOSE:
                break
        return bool(tally.trials) and self.verdict(tally) is Verdict.HOLDS

    def first_look(self, runner: Runner) -> int | None:
        """The most powerful method that one doubt at a time does not clearly break."""
        methods = self.ledger.methods
        quick = [index for index, method in enumerate(methods) if not method.fit.permutations]
        self.give(runner, quick, [OWN], 0.2)
        while True:
            # One that looks short is passed over for now, though more trials may clear it.
            likely = (m for m in self.standing() if not self._looks_short(m))
            if (leader := next(likely, None)) is None or leader in self.finalists:
                return leader
            self.finalists.append(leader)
            self._test(runner, leader, self.screen_truths, 0.5)
            self._settle(runner, leader, 1, 2)

    def screen(self, runner: Runner) -> None:
        """Every method under each doubt alone."""
        methods = range(len(self.ledger.methods))
        self.give(runner, methods, [OWN], 0.5)
        self.give(runner, methods, self.screen_truths, 0.1)

    def winner(self, runner: Runner) -> int | None:
        explored = set[int]()
        while standing := self.standing():
            if (leader := standing[0]) not in explored:
                self.finalists.append(leader)
                explored.add(leader)
                self._seek_worst_truth(runner, leader)
                continue
            self._settle(runner, leader, CLOSE_CALL_BUDGET)
            if self._leads_on_power(runner, leader):
                if self._confirmed(runner, leader):
                    return leader
                self.unconfirmed.add(leader)
        return None

    def worst(self, method: int) -> tuple[Truth, Tally]:
        """From fresh trials, unless the search spent more on it there."""
        truth = self.lowest(method)[0]
        fresh, searched = self.fresh.of(method, truth), self.ledger.of(method, truth)
        confirming = fresh.trials >= self.trials(CLOSE_CALL_BUDGET, method)
        return truth, fresh if confirming or fresh.trials >= searched.trials else searched

    def nearest(self, runner: Runner) -> int:
        """Where none holds: the one that is least short, once it has met every breaking truth."""
        breaking = self._breaking_truths()

        def shortfall(method: int) -> float:
            return -self.ledger.of(method, self.lowest(method)[0]).coverage.value

        tried = set[int]()
        while (best := min(self.entered, key=shortfall)) not in tried:
            untried = [m for m in sorted(self.entered, key=shortfall) if m not in tried]
            tried.update(untried[:_NEAREST_AT_ONCE])
            self.give(runner, untried[:_NEAREST_AT_ONCE], breaking, 0.5)
        return best

    def remeasure(self, runner: Runner, methods: Iterable[int], times: float) -> None:
        """Each method afresh under its worst truth, since the lowest of many results is too low."""
        wanted: dict[Truth, dict[int, int]] = {}
        for method in methods:
            truth, tally = self.worst(method)
            if tally.trials < (trials := self.trials(times, method)):
                wanted.setdefault(truth, {})[method] = trials
        self.fresh.top_up(runner, wanted)
