"""Where batches run: in this process, in a pool of processes, or on a Dask cluster."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from math import ceil, inf
from pathlib import Path
from typing import Any

from swcore.errors import InputError
from swcore.execution.dask_cluster import dask_executor
from swcore.execution.worker_pools import ServerError, WorkerPool

_MOST_WORKERS = 61  # Windows allows no more.


def _quotas(root: Path) -> Iterator[int]:
    """The CPU quota of this process's control group and of each above it, such as a service's."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for each in (group, *group.parents):
                with suppress(OSError, ValueError):  # Without a quota it reads "max".
                    limit = root / "sys/fs/cgroup" / each / "cpu.max"
                    quota, period = map(int, limit.read_text().split())
                    yield ceil(quota / period)


def available_cores(root: Path = Path("/")) -> int:
    from loky import cpu_count  # It reads the affinity, and a container's quota.

    return min(cpu_count(), _MOST_WORKERS, *_quotas(root))


class _Pool(ThreadPoolExecutor):
    """A thread for each worker process, so that one's death disturbs no other."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._open = threading.Event()
        self._open.set()
        self._workers = WorkerPool(count)

    def _call(self, call: Callable[[], Any]) -> Any:
        try:
            value, error, _ = self._workers.run(call, 0, inf, self._open.is_set)
        except ServerError as death:
            advice = "Try fewer workers. Points finished in an output folder are kept."
            raise InputError(f"workers: {death} {advice}") from None
        if error is not None:
            raise error
        return value

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._call, partial(function, *args, **kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        self._open.clear()
        super().shutdown(cancel_futures=True)
        self._workers.retire(0)


@contextmanager
def executor_for(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    if not isinstance(workers, int) or not 1 <= workers <= _MOST_WORKERS:
        raise InputError(
            f"workers: must be a whole number from 1 to {_MOST_WORKERS}, not {workers!r}."
        )
    if scheduler is not None:
        with dask_executor(scheduler) as executor:
            yield executor
    elif workers == 1:
        yield None
    else:
        with _Pool(workers) as pool:
            yield pool
