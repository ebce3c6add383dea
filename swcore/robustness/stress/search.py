"""Find the most powerful method that keeps its coverage, with trials spent where they decide.

The most powerful method still standing is tested until it falls or passes, and the others of its
fit ride along. docs/stress-test.md gives the steps.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from swcore.departures.registry import OWN, Departure, Truth, departures
from swcore.published.probes import own_seed
from swcore.robustness.intervals import Method
from swcore.robustness.stress.ledger import FEWEST, Ledger, Run, Tally
from swcore.scenario.model import Scenario

_CLOSE_CALL = 4  # The most trials under one truth, as a multiple of the usual number.
# With at least this multiple, a method falls at this many Monte Carlo errors below the floor.
_FALLS = ((_CLOSE_CALL, 0.0), (1, 1.0), (0, 2.5))
_PASSES, _TIES = 1.5, 2.0  # In Monte Carlo errors.
_MOVES, _LOWEST, _CONTENDERS, _RIDERS, _NEAREST, _RECENT = 3, 4, 5, 2, 3, 3
_SATURATED = 0.97


@dataclass(eq=False)
class Search:
    """`fresh` holds trials that play no part in choosing a method's worst truth. `searched` are
    the finalists, in order."""

    planned: Scenario
    options: dict[str, Departure]
    ledger: Ledger
    fresh: Ledger
    floor: float
    searched: list[int] = field(default_factory=list)
    unconfirmed: set[int] = field(default_factory=set)

    @classmethod
    def begin(
        cls,
        planned: Scenario,
        methods: Sequence[Method],
        ruled_out: Sequence[str],
        left_out: tuple[str, ...],
        floor: float,
    ) -> "Search":
        options = {
            k: each for k, each in departures(planned).items() if each.doubt not in ruled_out
        }
        seeds = (own_seed(planned.seed, name) for name in ("search", "fresh"))
        ledger, fresh = (Ledger(planned, left_out, seed, methods) for seed in seeds)
        return cls(planned, options, ledger, fresh, floor)

    def copy(self) -> "Search":
        ledgers = self.ledger.copy(), self.fresh.copy()
        marks = [*self.searched], {*self.unconfirmed}
        return Search(self.planned, self.options, *ledgers, self.floor, *marks)

    @property
    def everyone(self) -> list[int]:
        """The methods that have entered. Permutation intervals do so after the first look."""
        return sorted(self.ledger.tallies)

    @property
    def first_truths(self) -> list[Truth]:
        return [OWN, *((words,) for words, each in self.options.items() if each.first)]

    def trials(self, times: float, method: int | None = None) -> int:
        count = max(round(times * self.planned.replicates), FEWEST)
        return count if method is None else self.ledger.quota(method, count)

    def margin(self, tally: Tally) -> float:
        """How far coverage is above the floor, in Monte Carlo errors."""
        return (tally.coverage - self.floor) / tally.error(max(self.floor, 0.5))

    def falls(self, method: int, tally: Tally) -> bool:
        margin = self.margin(tally)
        return any(margin < -by and tally.trials >= self.trials(t, method) for t, by in _FALLS)

    def broken(self, method: int) -> bool:
        tallies = self.ledger.tallies[method].values()
        return method in self.unconfirmed or any(self.falls(method, each) for each in tallies)

    def lowest(self, method: int) -> list[Truth]:
        """Its truths, from the worst. A low result from few trials counts for less."""
        own = self.ledger.tallies[method]

        def badness(truth: Truth) -> tuple[bool, float]:
            return not self.falls(method, own[truth]), own[truth].coverage + own[truth].error(0.95)

        return sorted(own, key=badness)

    def merit(self, method: int) -> tuple[float, float]:
        """Power; and where that is near 100%, the narrower interval."""
        own = self.ledger.of(method, OWN)
        return min(own.power, _SATURATED), own.sharpness / own.trials

    def standing(self) -> list[int]:
        alive = (method for method in self.everyone if not self.broken(method))
        return sorted(alive, key=self.merit, reverse=True)

    def _alike(self, method: int) -> list[int]:
        """It, and then those of its fit that are still standing, the most powerful first."""
        methods = self.ledger.methods
        same = (m for m in self.everyone if m != method and methods[m].fit == methods[method].fit)
        return [method, *sorted((m for m in same if not self.broken(m)), key=self.merit)[::-1]]

    def _try(self, run: Run, methods: list[int], truths: Iterable[Truth], times: float) -> None:
        self.ledger.top_up(run, dict.fromkeys(truths, (methods, self.trials(times, methods[0]))))

    def _deadly(self) -> list[Truth]:
        """The truths that felled finalists, the latest first."""
        fallen = (m for m in reversed(self.searched) if self.broken(m) or self._looks_short(m))
        return list(dict.fromkeys(self.lowest(method)[0] for method in fallen))

    def _meet(self, run: Run, method: int, truths: Sequence[Truth], times: float) -> None:
        """The truths that felled others come first, as they often fell its whole fit too."""
        for batch, most in ((self._deadly()[:_RECENT], None), (truths, _RIDERS)):
            if not self.broken(method):
                self._try(run, self._alike(method)[:most], batch, 0.2)
                self._settle(run, method, times, 1)

    def _settle(self, run: Run, method: int, times: float, most: int | None = None) -> None:
        """Double the trials wherever the call is close, among its `most` lowest truths."""
        limit = self.trials(times, method)
        while not self.broken(method):
            own, riders = self.ledger.tallies[method], self._alike(method)[:_RIDERS]
            close = [
                truth
                for truth in self.lowest(method)[:most]
                if self.margin(own[truth]) < _PASSES
                and own[truth].trials < limit
                and truth not in self.ledger.impossible
            ]
            if not close:
                return
            more = {truth: (riders, min(2 * own[truth].trials, limit)) for truth in close[:2]}
            self.ledger.top_up(run, more)

    def _joined(self, parts: Iterable[str]) -> Truth:
        """A later departure replaces an earlier one on its axis."""
        kept = {self.options[words].axis: words for words in parts}.values()
        return tuple(words for words in self.options if words in kept)

    def _neighbours(self, truth: Truth) -> list[Truth]:
        changed = [self._joined([*truth, words]) for words in self.options]
        return changed + [tuple(w for w in truth if w != gone) for gone in truth]

    def _corner(self, method: int) -> Truth:
        """The worst departure on every axis at once, where it is worse than none."""
        lowest = self.lowest(method)
        singles = [truth[0] for truth in lowest[: lowest.index(OWN)] if len(truth) == 1]
        return self._joined(reversed(singles))

    def _explore(self, run: Run, method: int) -> None:
        """Walk downhill from its worst truth, changing one thing at a time."""
        self._meet(run, method, [*self._neighbours(OWN), *self._deadly()], _CLOSE_CALL)
        visited = {OWN}
        for move in range(_MOVES + 1):
            if self.broken(method):
                return
            self._try(run, [method], [self._corner(method), *self.lowest(method)[:_LOWEST]], 1)
            self._settle(run, method, _CLOSE_CALL, 1)
            if (
                move == _MOVES
                or self.broken(method)
                or (worst := self.lowest(method)[0]) in visited
            ):
                break
            visited.add(worst)
            self._meet(run, method, self._neighbours(worst), _CLOSE_CALL)
        self._settle(run, method, _CLOSE_CALL)

    def _leads_on_power(self, run: Run, method: int) -> bool:
        """Whether it still does, once those too close to call have had more trials."""
        for times in (1, _CLOSE_CALL):
            own, standing = self.ledger.of(method, OWN), self.standing()[:_CONTENDERS]
            reach = own.power - _TIES * own.error(own.power)
            close = [m for m in standing if self.ledger.of(m, OWN).power > reach]
            if len(close) > 1 and own.power < _SATURATED:
                self.ledger.top_up(run, {OWN: (close, self.trials(times))}, thrifty=True)
        return self.standing()[:1] == [method]

    def first_look(self, run: Run) -> int | None:
        """The most powerful method that one doubt at a time does not clearly break."""
        methods = self.ledger.methods
        quick = [index for index, method in enumerate(methods) if not method.fit.permutations]
        self.ledger.top_up(run, {OWN: (quick, self.trials(0.2))})
        while True:
            # One that looks short is passed over for now, though more trials may clear it.
            likely = (m for m in self.standing() if not self._looks_short(m))
            if (leader := next(likely, None)) is None or leader in self.searched:
                return leader
            self.searched.append(leader)
            self._meet(run, leader, self.first_truths, 0.5)
            self._settle(run, leader, 1, 2)

    def _looks_short(self, method: int) -> bool:
        own = self.ledger.tallies[method].values()
        return any(self.margin(t) < (0 if t.trials >= self.trials(1) else -_PASSES) for t in own)

    def screen(self, run: Run) -> None:
        """Every method under each doubt alone."""
        methods = range(len(self.ledger.methods))
        wanted = dict.fromkeys(self.first_truths, (methods, self.trials(0.1)))
        self.ledger.top_up(run, wanted | {OWN: (methods, self.trials(0.5))}, thrifty=True)

    def winner(self, run: Run) -> int | None:
        explored = set[int]()
        while standing := self.standing():
            if (leader := standing[0]) not in explored:
                self.searched.append(leader)
                explored.add(leader)
                self._explore(run, leader)
                continue
            self._settle(run, leader, _CLOSE_CALL)
            if self._leads_on_power(run, leader):
                worst = self.lowest(leader)[0]
                self.fresh.top_up(run, {worst: ([leader], self.trials(_CLOSE_CALL, leader))})
                if self.fresh.of(leader, worst).coverage >= self.floor:
                    return leader
                self.unconfirmed.add(leader)
        return None

    def worst(self, method: int) -> tuple[Truth, Tally]:
        """From fresh trials, unless the search spent more on it there."""
        truth = self.lowest(method)[0]
        fresh, searched = self.fresh.of(method, truth), self.ledger.of(method, truth)
        confirmed = fresh.trials >= self.trials(_CLOSE_CALL, method)
        return truth, fresh if confirmed or fresh.trials >= searched.trials else searched

    def nearest(self, run: Run) -> int:
        """Where none holds: the one that falls least short, once it has met every deadly truth."""
        deadly = self._deadly()

        def shortfall(method: int) -> float:
            return -self.ledger.of(method, self.lowest(method)[0]).coverage

        tried = set[int]()
        while (best := min(self.everyone, key=shortfall)) not in tried:
            few = [m for m in sorted(self.everyone, key=shortfall) if m not in tried][:_NEAREST]
            tried.update(few)
            self.ledger.top_up(run, dict.fromkeys(deadly, (few, self.trials(0.5))), thrifty=True)
        return best

    def remeasure(self, run: Run, methods: Iterable[int], times: float) -> None:
        """Each method afresh under its worst truth, since the lowest of many results is too low."""
        by_truth: dict[Truth, list[int]] = {}
        for method in methods:
            truth, tally = self.worst(method)
            if tally.trials < self.trials(times, method):
                by_truth.setdefault(truth, []).append(method)
        wanted = {truth: (own, self.trials(times)) for truth, own in by_truth.items()}
        self.fresh.top_up(run, wanted, thrifty=True)
