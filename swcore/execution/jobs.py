"""The one queue for all of a server's visitors. Pages reach it through `ui.running`.

A job is a thread that sends each heavy step to a worker process, which times it. Those times
estimate what is left, and what similar work will cost, so no figure of speed is built in.
Identical jobs are shared, finished ones are cached up to a size, and one that nobody watches stops.
"""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from math import inf
from typing import Any, Generic, TypeVar

from cloudpickle import dumps

from swcore.errors import InputError, UndefinedError
from swcore.execution.settings import Settings, settings
from swcore.execution.worker_pools import ServerError, WorkerPool
from swcore.execution.workers import Stopped
from swcore.simulation.runner import Runner, Task

T = TypeVar("T")
_Step = TypeVar("_Step")

_QUICK_SECONDS = 1.0  # The longest step of the quick pool.
_LEEWAY = 1.5  # Estimates are rough, so a step is stopped only at this multiple of its limit.
_INSTANT_SECONDS = 0.2  # Work this short needs no partial result.
_REDRAW_SECONDS = 0.4  # The least time between two partial results.
_COSTS_KEPT = 5_000  # Measured times that are remembered, to bound memory.


class CancelledError(Exception):
    """Nobody wants this job any more."""


class TooLongError(Exception):
    """The job needs its visitor's consent, or is more than this server runs."""

    def __init__(self, seconds: float, *, at_least: bool = False) -> None:
        self.seconds, self.at_least = seconds, at_least


@dataclass(frozen=True)
class Work(Generic[T]):
    """`direct(steps)` returns the result, and hands everything heavy to `steps.call`.

    An equal `key` means an equal result. An equal `like` means about the same cost for each unit
    of `size`. `seconds` is a guess at the whole cost, used until there is a measurement.
    A `private` result is never shared or cached.
    """

    key: Hashable
    direct: Callable[["Steps"], T]
    like: Hashable = None
    size: float = 1.0
    seconds: float = 0.0
    private: bool = False


class Job:
    def __init__(self, approved: bool = False) -> None:
        self.approved = approved
        self.result: Any = None
        self.early: Any = None
        self.early_share = 0.0
        self.error: Exception | None = None
        self.bytes = 0
        self.spent, self.estimate = 0.0, 0.0
        self.done, self.total = 0, 0
        self.at_work_since: float | None = None
        self.finished = threading.Event()
        self.watchers: dict[Hashable, Callable[[], bool]] = {}

    def leave(self, watcher: Hashable) -> None:
        self.watchers.pop(watcher, None)

    def wanted(self) -> bool:
        return any(watching() for watching in tuple(self.watchers.values()))

    def standing(self) -> tuple[float, float]:
        """The share that is done and the seconds that are left, as far as they are known."""
        since = self.at_work_since
        left = max(self.estimate - self.spent - (time.monotonic() - since if since else 0), 0)
        if self.total:
            return min(self.done / self.total, 1.0), left
        return (min(1 - left / self.estimate, 0.95) if self.estimate else 0.0), left


class Steps(Runner):
    """The runner of one job: each step goes to a worker, and partial results to its pages."""

    def __init__(self, queue: "Jobs", job: Job, work: Work[Any]) -> None:
        super().__init__(progress=self.progress)
        self._queue, self._job, self._work = queue, job, work
        self._shown_at = -inf
        self._like = hash(work.key if work.like is None else work.like)
        self._marks: list[tuple[int, float]] = []  # Units done and seconds spent, at two reports.
        known = queue.costs.get(self._like)
        self.measured = known is not None
        job.estimate = work.seconds if known is None else known * work.size

    @property
    def seconds(self) -> float:
        """The whole job's estimated cost."""
        return self._job.estimate

    @property
    def is_local(self) -> bool:
        return False

    @property
    def is_watched(self) -> bool:
        return not self.measured or self.seconds > _INSTANT_SECONDS

    @property
    def partial_is_due(self) -> bool:
        return time.monotonic() - self._shown_at >= _REDRAW_SECONDS

    def show(self, partial_result: Any) -> None:
        """Pages show it until a better one comes."""
        self._job.early_share = self._job.standing()[0]
        self._job.early, self._shown_at = partial_result, time.monotonic()

    def _results(self, tasks: Iterator[Task]) -> Iterator[tuple[Task, Any]]:
        return ((task, self.call(task.call, size=task.units + task.setup)) for task in tasks)

    def progress(self, done: int, total: int) -> None:
        """Report units of about equal cost. Call it with 0 done before the first of them."""
        job, marks = self._job, self._marks
        job.done, job.total = done, total
        if not job.wanted():
            raise CancelledError
        if not marks or done <= marks[0][0]:
            marks[:] = [(done, job.spent)]
            return
        if len(marks) == 1:
            marks.append((done, job.spent))
        # The first step also sets things up, so it is left out once there are others.
        before, spent = marks[1] if done > marks[1][0] else marks[0]
        if not self.measured or job.spent > _QUICK_SECONDS / 2:
            job.estimate = job.spent + (job.spent - spent) * (total - done) / (done - before)

    def call(
        self, function: Callable[..., _Step], /, *args: Any, size: float = 1.0, seconds: float = 0.0
    ) -> _Step:
        """`function(*args)` in a worker. `size` and `seconds` are as in `Work`, for this step."""
        queue, job, limits = self._queue, self._job, self._queue.limits
        kind = hash((self._like, getattr(function, "func", function).__qualname__))
        while True:
            step = queue.costs[kind] * size if kind in queue.costs else seconds
            job.estimate = max(job.estimate, job.spent + step)
            left = job.estimate - job.spent
            most = limits.max_seconds if job.approved else limits.unasked_seconds
            # Even a long job gets a second, to measure it and to give a first answer.
            if left > most and (job.spent > _QUICK_SECONDS or step > most / 2):
                raise TooLongError(job.estimate)
            allowance = limit = _LEEWAY * most - job.spent
            pool = queue.approved if job.approved else queue.slow
            if not job.approved and step <= _QUICK_SECONDS and limits.workers:
                pool, allowance = queue.quick, min(limit, _LEEWAY * _QUICK_SECONDS)
            # While it is being measured, a long job is as urgent as its next step.
            urgency = left if job.spent > _QUICK_SECONDS or left <= most else step
            try:
                value, error, took = pool.run(
                    partial(function, *args), urgency, allowance, job.wanted, self._begun
                )
            finally:
                job.at_work_since = None
            stopped = isinstance(error, Stopped)
            if error is None or (stopped and took > step):
                queue.remember(kind, took / size)
            if not stopped:
                job.spent += took
                if error is not None:
                    raise error
                return value
            if not job.wanted() or took < allowance:
                raise CancelledError
            if allowance == limit:
                share = min(size / (job.total - job.done), 1) if job.total > job.done else 1
                raise TooLongError(job.spent + took / share, at_least=True)

    def _begun(self) -> None:
        self._job.at_work_since = time.monotonic()

    def remember_cost(self) -> None:
        self._queue.remember(self._like, self._job.spent / self._work.size)


class Jobs:
    def __init__(self, limits: Settings) -> None:
        self.limits = limits
        self.quick = WorkerPool(limits.workers)
        self.slow = WorkerPool(limits.workers, niceness=10)
        self.approved = WorkerPool(limits.workers, niceness=19)
        self.costs: dict[int, float] = {}
        self._lock = threading.Lock()
        self._live: set[Job] = set()
        self._running: dict[Hashable, Job] = {}
        self._cache: OrderedDict[Hashable, Job] = OrderedDict()

    def remember(self, kind: int, seconds: float) -> None:
        with self._lock:
            self.costs[kind] = seconds
            if len(self.costs) > _COSTS_KEPT:
                del self.costs[next(iter(self.costs))]

    def start(
        self,
        work: Work[Any],
        watcher: Hashable,
        watching: Callable[[], bool] = lambda: True,
        *,
        approved: bool = False,
    ) -> Job:
        """The job for `work`, begun if need be. It goes on while any watcher is `watching()`."""
        with self._lock:
            if not work.private and work.key in self._cache:
                self._cache.move_to_end(work.key)
                return self._cache[work.key]
            job = None if work.private else self._running.get((work.key, approved))
            if job is None or not job.wanted():
                job = Job(approved)
                if sum(other.wanted() for other in self._live) >= self.limits.max_runs:
                    job.error = ServerError("The server is full. Try again in a moment.")
                    job.finished.set()
                    return job
                job.watchers[watcher] = watching
                self._live.add(job)
                if not work.private:
                    self._running[work.key, approved] = job
                threading.Thread(target=self._run, args=(job, work), daemon=True).start()
            job.watchers[watcher] = watching
            return job

    def tidy(self, *, deserted: bool = False) -> None:
        if deserted:
            self.quick.renew()
        self.slow.retire()
        self.approved.retire()

    def close(self) -> None:
        for pool in (self.quick, self.slow, self.approved):
            pool.retire(0)

    def _run(self, job: Job, work: Work[Any]) -> None:
        try:
            steps = Steps(self, job, work)
            job.result = work.direct(steps)
            steps.remember_cost()
            job.early = None
            job.bytes = len(dumps(job.result))
        except (CancelledError, TooLongError, ServerError, InputError, UndefinedError) as error:
            job.error = error.with_traceback(None)
        except Exception as error:  # Raised again on the page of whoever is watching.
            job.error = error
        with self._lock:
            self._live.remove(job)
            if self._running.get((work.key, job.approved)) is job:
                del self._running[work.key, job.approved]
            if job.error is None and not work.private:
                self._cache[work.key] = job
                while sum(kept.bytes for kept in self._cache.values()) > self.limits.cache_mb * 1e6:
                    self._cache.popitem(last=False)
            job.watchers.clear()
        job.finished.set()


@cache
def jobs() -> Jobs:
    return Jobs(settings())
