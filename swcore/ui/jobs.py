"""Background work for a room of visitors.

Jobs take turns batch by batch, so a long run delays others by one batch and never blocks them.
Identical jobs are shared, finished ones are cached up to a size, and one that nobody watches
stops.
"""

import pickle
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import cache
from typing import Any

from swcore.errors import InputError
from swcore.simulation.executors import process_pool
from swcore.simulation.runner import Progress
from swcore.ui.settings import Settings, settings

Work = Callable[[Progress, Executor], Any]


class CancelledError(Exception):
    """Nobody wants this job any more."""


class Job:
    def __init__(self) -> None:
        self.done, self.total = 0, 0
        self.result: Any = None
        self.error: Exception | None = None
        self.finished = threading.Event()
        self.watchers: dict[str, float] = {}

    def watch(self, visitor: str) -> None:
        self.watchers[visitor] = time.monotonic()

    def leave(self, visitor: str) -> None:
        self.watchers.pop(visitor, None)

    def wanted(self, patience: float) -> bool:
        return any(time.monotonic() - seen <= patience for seen in tuple(self.watchers.values()))


class _Workers(Executor):
    """Runs each batch in a worker process once those have started, and in this thread until
    then."""

    def __init__(self, count: int) -> None:
        self._count, self._started = count, False
        self._pool: Executor | None = None

    def warm_up(self) -> None:
        if self._count and not self._started:
            self._started = True
            threading.Thread(target=self._start, daemon=True).start()

    def _start(self) -> None:
        pool = process_pool(self._count)
        list(pool.map(time.sleep, [0.2] * self._count))
        self._pool = pool

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        pool, self._pool, self._count = self._pool, None, 0
        if pool is not None:
            pool.shutdown(wait)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        pool, future = self._pool, Future[Any]()
        try:
            future.set_result(
                pool.submit(function, *args, **kwargs).result()
                if pool
                else function(*args, **kwargs)
            )
        except BrokenExecutor:
            self._pool, self._started = None, False
            raise InputError(
                "A worker process stopped, perhaps for lack of memory. Try a smaller run."
            ) from None
        return future


class Jobs:
    def __init__(self, limits: Settings) -> None:
        self.limits = limits
        self._workers = _Workers(limits.workers)
        self._turn = threading.Condition()
        self._waiting: deque[Job] = deque()
        self._free = max(limits.workers, 1)
        self._live = 0
        self._running: dict[Hashable, Job] = {}
        self._cache: OrderedDict[Hashable, tuple[Job, int]] = OrderedDict()

    def start(self, key: Hashable | None, work: Work, visitor: str) -> Job:
        """The job for `key`, begun if need be. With no key it is private: never shared or
        cached."""
        with self._turn:
            if key in self._cache:
                self._cache.move_to_end(key)
                return self._cache[key][0]
            job = self._running.get(key)
            if job is None:
                if self._live >= self.limits.max_runs:
                    raise InputError("The server is full. Try again in a moment.")
                job = Job()
                self._live += 1
                if key is not None:
                    self._running[key] = job
                threading.Thread(target=self._run, args=(key, job, work), daemon=True).start()
            job.watch(visitor)
            return job

    def close(self) -> None:
        self._workers.shutdown()

    def ahead_of(self, job: Job) -> int | None:
        """How many jobs will be served first; None while it is at work."""
        with self._turn:
            return self._waiting.index(job) if job in self._waiting else None

    def _take_turn(self, job: Job) -> None:
        with self._turn:
            self._waiting.append(job)
            self._turn.wait_for(lambda: self._free > 0 and self._waiting[0] is job)
            self._waiting.popleft()
            self._free -= 1
            self._turn.notify_all()

    def _give_way(self) -> None:
        with self._turn:
            self._free += 1
            self._turn.notify_all()

    def _run(self, key: Hashable | None, job: Job, work: Work) -> None:
        def progress(done: int, total: int) -> None:
            job.done, job.total = done, total
            if time.monotonic() - started > 1:
                self._workers.warm_up()
            if self._waiting and done < total:
                self._give_way()
                self._take_turn(job)
            if not job.wanted(self.limits.abandon_seconds):
                raise CancelledError

        size = None
        self._take_turn(job)
        started = time.monotonic()
        try:
            if not job.wanted(self.limits.abandon_seconds):
                raise CancelledError
            job.result = work(progress, self._workers)
            size = None if key is None else len(pickle.dumps(job.result))
        except Exception as error:  # Raised again on the page of whoever is watching.
            job.error = error.with_traceback(None) if isinstance(error, CancelledError) else error
        with self._turn:
            self._running.pop(key, None)
            self._live -= 1
            if size is not None:
                self._cache[key] = (job, size)
                while sum(size for _, size in self._cache.values()) > self.limits.cache_mb * 1e6:
                    self._cache.popitem(last=False)
            # One visitor's first page should not wait for processes to start; later ones gain.
            if self._live or len(self._cache) > 1:
                self._workers.warm_up()
        self._give_way()
        job.finished.set()


@cache
def jobs() -> Jobs:
    return Jobs(settings())
