"""The one runner. It hands work to this process, an executor or the dashboard's queue, reports
progress, and simulates until a question is settled."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from swcore.simulation.engine import Replicates, TrialSource, analyse_trials, concatenate
from swcore.simulation.rates import Rate
from swcore.simulation.verdicts import Verdict, looks, verdict_on

T = TypeVar("T")
Progress = Callable[[int, int], None]

# An executor holds no more at a time, so that a large grid is never queued whole.
_TASKS_IN_FLIGHT = 64


class Task(NamedTuple):
    """`units` is its part of the progress. `setup` is what starting it costs, in the same units."""

    call: Callable[[], Any]
    units: int
    setup: int = 0


class Runner:
    """`progress(done, total)` may raise to cancel the run. Results do not depend on where the
    work is done."""

    def __init__(self, executor: Executor | None = None, progress: Progress | None = None) -> None:
        self._executor, self._progress = executor, progress
        self._done, self._total, self._guessed = 0, 0, False

    @property
    def is_local(self) -> bool:
        return self._executor is None

    def begin(self, total: int, *, guessed: bool = False) -> None:
        """Start counting. A total that is `guessed` is never reached before `finish`."""
        self._done, self._total, self._guessed = 0, total, guessed
        self.report()

    def report(self) -> None:
        done, total = self._done, self._total
        if self._progress and total:
            self._progress(done, max(total, done + done // 10 + 1) if self._guessed else total)

    def finish(self) -> None:
        if self._guessed:
            self._total, self._guessed = self._done, False
            self.report()

    def call(self, function: Callable[..., T], /, *args: Any, size: float = 1.0) -> T:
        """A step that only the dashboard sends elsewhere. `size` is its cost beside its like."""
        return function(*args)

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """Each task's result, in order, as soon as it is known."""
        for task, result in self._results(iter(tasks)):
            self._done += task.units
            self.report()
            yield result

    def run_one(self, function: Callable[..., T], /, *args: Any, units: int, setup: int = 0) -> T:
        (result,) = self.run([Task(partial(function, *args), units, setup)])
        return result

    def _results(self, tasks: Iterator[Task]) -> Iterator[tuple[Task, Any]]:
        if self._executor is None:
            yield from ((task, task.call()) for task in tasks)
            return
        pending: deque[tuple[Task, Future[Any]]] = deque()
        try:
            while True:
                for task in islice(tasks, _TASKS_IN_FLIGHT - len(pending)):
                    pending.append((task, self._executor.submit(task.call)))
                if not pending:
                    return
                task, future = pending.popleft()
                yield task, future.result()
        finally:
            for _, future in pending:
                future.cancel()

    @property
    def is_watched(self) -> bool:
        """Whether somebody waits long enough to want partial results."""
        return False

    @property
    def partial_is_due(self) -> bool:
        return False

    def show(self, partial_result: Any) -> None:
        """Offer a partial result to whoever is watching."""

    def batches(self, source: TrialSource, start: int, stop: int, batch: int) -> Iterator[Task]:
        """Tasks for trials `start` to `stop`. In this process one can be cancelled midway."""
        pulse = self.report if self.is_local else None
        for first in range(start, stop, batch):
            last = min(first + batch, stop)
            yield Task(partial(analyse_trials, source, first, last, batch, pulse), last - first)

    def trials(self, source: TrialSource, start: int, stop: int, batch: int) -> list[Replicates]:
        """Each working model's results in trials `start` to `stop`."""
        return concatenate(list(self.run(self.batches(source, start, stop, batch))))

    def settle(
        self,
        source: TrialSource,
        trials: int,
        batch: int,
        kept: Callable[[list[Replicates]], Rate],
        floor: float,
        most: int | None = None,
    ) -> list[Replicates]:
        """The first `trials`, and then more, up to the `most`, while the rate that `kept` reads
        from them is too close to the `floor` to call."""
        results: list[Replicates] = []
        have = 0
        for wanted in looks(trials, most):
            more = self.trials(source, have, wanted, batch)
            results, have = concatenate([results, more]) if results else more, wanted
            if verdict_on(kept(results), floor) is not Verdict.CLOSE:
                break
        return results
