"""Where batches run: in this process, in a pool of processes, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from importlib import import_module

from swcore.errors import InputError
from swcore.simulation.workers import THREAD_VARIABLES

WORKER_DIED = (
    "A worker process was ended from outside, and so was the one that replaced it. "
    "The usual cause is that the machine ran out of memory."
)
_MOST_WORKERS = 61  # Windows allows no more.


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_WORKERS)


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive a parent that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=follow_parent, daemon=True).start()
    import_module("swcore.simulation.replicates")


def process_pool(workers: int) -> Executor:
    """Unlike the standard library's, loky's pool does not run the caller's script again."""
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(THREAD_VARIABLES, "1")
    return ProcessPoolExecutor(
        workers, initializer=_start_worker, initargs=(os.getpid(),), env=one_thread
    )


@contextmanager
def executor_for(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    if not isinstance(workers, int) or not 1 <= workers <= _MOST_WORKERS:
        raise InputError(
            f"workers: must be a whole number from 1 to {_MOST_WORKERS}, not {workers!r}."
        )
    if scheduler is not None:
        with _dask(scheduler) as executor:
            yield executor
    elif workers == 1:
        yield None
    else:
        with process_pool(workers) as pool:
            yield pool


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'scheduler: this needs Dask. Install swcore with its extra: pip install ".[dask]".'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"scheduler: no Dask scheduler answers at {address}.") from None
    with client:
        yield client.get_executor(pure=False)
