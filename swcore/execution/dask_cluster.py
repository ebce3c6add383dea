"""Batches on a Dask cluster. They are sent as bytes, so the scheduler has no need of swcore."""

import logging
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from cloudpickle import dumps

from swcore.errors import InputError

_POLL_SECONDS = 2.0  # Between counts of the workers.


def _release() -> str:
    return sys.modules["swcore"].__version__


class _Cluster(Executor):
    def __init__(self, client: Any) -> None:
        self._executor = client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # An inner function is sent whole, so it runs even where swcore is missing.
        def run_batch(release: str, task: bytes) -> bytes | str:
            import pickle
            from importlib import import_module

            import cloudpickle

            try:
                version = import_module("swcore").__version__
            except ImportError:
                return "no swcore"
            if version != release:
                return f"swcore {version}"
            try:
                return cloudpickle.dumps((pickle.loads(task)(), None))
            except Exception as error:
                return cloudpickle.dumps((None, error))

        task, future = dumps(partial(function, *args, **kwargs)), Future[Any]()

        def finish(remote: Future[Any]) -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(_result_of(remote))
                except Exception as error:
                    future.set_exception(error)

        self._executor.submit(run_batch, _release(), task).add_done_callback(finish)
        return future


def _result_of(remote: Future[bytes | str]) -> Any:
    from distributed import KilledWorker

    kept = "Points finished in an output folder are kept."
    try:
        answer = remote.result()
    except KilledWorker:
        raise InputError(
            "scheduler: every Dask worker that took one batch died, usually for lack of memory. "
            + kept
        ) from None
    except Exception as error:
        raise InputError(f"scheduler: the Dask cluster failed: {error!r}. {kept}") from None
    if isinstance(answer, str):
        raise InputError(
            f"scheduler: a Dask worker has {answer}. Install swcore {_release()} on every worker."
        )
    value, raised = pickle.loads(answer)
    if raised is not None:
        raise raised
    return value


def _warn_if_no_workers(client: Any, address: str, over: threading.Event) -> None:
    """Not an error, since a cluster may start its workers only when there is work."""
    said = False
    with suppress(Exception):  # A lost scheduler is reported by the batches.
        while not over.is_set():
            if (empty := not client.nthreads()) and not said:
                logging.getLogger("swcore").warning(
                    "scheduler: the Dask scheduler at %s has no workers, so the run waits. "
                    "Start one with `dask worker %s`, or stop with Ctrl-C.",
                    *(address,) * 2,
                )
            said = empty
            over.wait(_POLL_SECONDS)


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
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
    over = threading.Event()
    with client:
        threading.Thread(
            target=_warn_if_no_workers, args=(client, address, over), daemon=True
        ).start()
        try:
            yield _Cluster(client)
        finally:
            over.set()
