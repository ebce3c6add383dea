"""The server's workers, in pools by the length of the work, so that long work never holds up short.

Each pool has workers of its own. Those of the slower pools run at a lower priority, start when
they are needed and end when they are idle.
"""

import threading
import time
from collections.abc import Callable
from itertools import count
from typing import Any

from swcore.execution.workers import CallResult, Stopped, Worker, WorkerDiedError, run_timed

_IDLE_SECONDS = 20.0


class ServerError(Exception):
    """The server could not do the work, through no fault of the work's own."""


class WorkerPool:
    """With a `size` of 0, calls run one at a time in the server's own process."""

    def __init__(self, size: int, niceness: int = 0) -> None:
        self._size, self._niceness = size, niceness
        self._free = max(size, 1)
        self._idle: list[tuple[Worker, float]] = []
        self._waiting: list[tuple[float, int]] = []
        self._tickets = count()
        self._turn = threading.Condition()

    def start(self) -> None:
        with self._turn:
            while self._size and len(self._idle) < self._free:
                self._idle.insert(0, (Worker(self._niceness), time.monotonic()))
                self._idle[0][0].start()

    def retire(self, idle_seconds: float = _IDLE_SECONDS) -> None:
        with self._turn:
            old = [pair for pair in self._idle if time.monotonic() - pair[1] >= idle_seconds]
            self._idle = [pair for pair in self._idle if pair not in old]
        for worker, _ in old:
            worker.close()

    def renew(self) -> None:
        """Replace the idle workers that have worked. What they loaded and cached goes with them."""
        with self._turn:
            used = [worker for worker, _ in self._idle if worker.used]
            self._idle = [pair for pair in self._idle if pair[0] not in used]
        for worker in used:
            worker.close()
        if used:
            self.start()

    def run(
        self,
        call: Callable[[], Any],
        seconds_left: float,
        allowance: float,
        wanted: Callable[[], bool],
        begun: Callable[[], None] = lambda: None,
    ) -> CallResult:
        """Calls go in order of expected finish, so short ones go first and none waits for ever."""
        ticket = (time.monotonic() + seconds_left, next(self._tickets))
        with self._turn:
            self._waiting.append(ticket)
            while (still := wanted()) and not (self._free and min(self._waiting) == ticket):
                self._turn.wait(0.25)
            self._waiting.remove(ticket)
            self._turn.notify_all()
            if not still:
                return CallResult(None, Stopped(), 0.0)
            self._free -= 1
            worker = self._idle.pop()[0] if self._idle else Worker(self._niceness)
        try:
            begun()
            return (worker.run if self._size else run_timed)(call, allowance, wanted)
        except WorkerDiedError as death:
            raise ServerError(str(death)) from None
        finally:
            with self._turn:
                self._idle.append((worker, time.monotonic()))
                self._free += 1
                self._turn.notify_all()
