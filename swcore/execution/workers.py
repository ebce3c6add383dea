"""A process that runs one call at a time. The call is timed, and can be stopped midway."""

import ctypes
import gc
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from cloudpickle import dumps

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_POLL_SECONDS = 0.02  # Between checks of whether a call should stop.
_GRACE_SECONDS = 3.0  # For a call to stop when told to, before its process is killed.
_IDLE_SECONDS = 1.0  # After this long without a call, a worker releases its memory.
_LOADERS = ("importlib", "numba", "llvmlite")


class Stopped(BaseException):
    """The call was no longer wanted, or used up its allowance."""


class WorkerDiedError(Exception):
    def __str__(self) -> str:
        return (
            "A worker process was ended from outside, and so was the one that replaced it. "
            "The usual cause is that the machine ran out of memory."
        )


class CallResult(NamedTuple):
    value: Any
    error: BaseException | None
    seconds: float
    """Processor time, without imports and compiling, so neither load nor a cold start counts."""


def release_memory() -> None:
    """Free what is unreachable, and return it to the system, which glibc seldom does by itself."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _loading(thread: int) -> bool:
    frame = sys._current_frames().get(thread)
    while frame and not frame.f_globals.get("__name__", "").startswith(_LOADERS):
        frame = frame.f_back
    return frame is not None


def _raise_in(thread: int, error: type[BaseException] | None) -> None:
    pending = error and ctypes.py_object(error)
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), pending)


def run_timed(
    call: Callable[[], Any],
    allowance: float,
    wanted: Callable[[], bool],
    clock: Callable[[], float] = time.process_time,
) -> CallResult:
    """Call in this thread, and raise `Stopped` inside the call when it should end."""
    thread, lock, over = threading.get_ident(), threading.Lock(), threading.Event()
    started = clock()

    def watch() -> None:
        nonlocal started
        last = started
        while not over.wait(_POLL_SECONDS):
            with lock:
                now = clock()
                if over.is_set():
                    return
                if _loading(thread):  # A half-done import would spoil every later call.
                    started += now - last
                elif now - started > allowance or not wanted():
                    _raise_in(thread, Stopped)
                    return
                last = now

    value, error = None, None
    try:
        try:
            threading.Thread(target=watch, daemon=True).start()
            value = call()
        finally:
            with lock:
                over.set()
                _raise_in(thread, None)
    except (Exception, Stopped) as raised:
        error = raised
    return CallResult(value, error, clock() - started)


def _answer(message: bytes, stop: threading.Event) -> bytes:
    allowance, task = pickle.loads(message)
    outcome = run_timed(lambda: pickle.loads(task)(), allowance, lambda: not stop.is_set())
    if outcome.error is not None:
        outcome.error.add_note("".join(traceback.format_tb(outcome.error.__traceback__)))
        outcome.error.__traceback__ = None
    try:
        return dumps(outcome)
    except Exception as error:
        return pickle.dumps(CallResult(None, TypeError(str(error)), outcome.seconds))


def _serve(parent: Connection, niceness: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    if niceness and hasattr(os, "nice"):
        os.nice(niceness)
    elif niceness and sys.platform == "win32":
        windows = ctypes.windll.kernel32
        windows.SetPriorityClass(ctypes.c_void_p(-1), 0x4000 if niceness < 19 else 0x40)
    tasks, stop = SimpleQueue[bytes](), threading.Event()

    def listen() -> None:
        # However the parent ends, on any system, its end of the pipe closes.
        with suppress(EOFError, OSError):
            while True:
                if message := parent.recv_bytes():
                    stop.clear()
                    tasks.put(message)
                else:
                    stop.set()
                del message
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    # Not at the top: it is slow, so Ctrl-C must be ignored and the priority lowered first.
    import swcore.simulation.engine  # noqa: F401

    gc.freeze()

    def next_task() -> bytes:
        try:
            return tasks.get(timeout=_IDLE_SECONDS)
        except Empty:
            release_memory()
            return tasks.get()

    with suppress(OSError):
        parent.send_bytes(b"")
        while True:
            parent.send_bytes(_answer(next_task(), stop))


class Worker:
    """Its process starts when it is first needed. One that dies in a call is replaced, once."""

    def __init__(self, niceness: int = 0) -> None:
        self._niceness = niceness
        self._process: Any = None
        self.used = False

    def start(self) -> None:
        # Unlike the standard library's, loky's processes do not run the caller's script again.
        from loky.backend import get_context

        if self._process is not None and self._process.is_alive():
            return
        self.close()
        context = get_context("loky")
        self._pipe, theirs = context.Pipe()
        process = context.Process(
            target=_serve,
            args=(theirs, self._niceness),
            env=dict.fromkeys(THREAD_VARIABLES, "1"),
            daemon=True,
        )
        process.start()
        theirs.close()
        self._process, self._ready = process, False

    def run(
        self,
        call: Callable[[], Any],
        allowance: float = float("inf"),
        wanted: Callable[[], bool] = lambda: True,
    ) -> CallResult:
        self.used = True
        message = pickle.dumps((allowance, dumps(call)))
        for _ in range(2):
            self.start()
            try:
                answer = self._exchange(message, wanted)
            except (EOFError, OSError):
                self.close()
            else:
                return pickle.loads(answer) if answer else CallResult(None, Stopped(), 0.0)
        raise WorkerDiedError

    def _exchange(self, message: bytes, wanted: Callable[[], bool]) -> bytes | None:
        while not self._ready:
            if self._pipe.poll(_POLL_SECONDS):
                self._ready = self._pipe.recv_bytes() == b""
            elif not wanted():
                return None
        self._pipe.send_bytes(message)
        deadline = None
        while not self._pipe.poll(_POLL_SECONDS):
            if deadline is None and not wanted():
                deadline = time.monotonic() + _GRACE_SECONDS
                self._pipe.send_bytes(b"")
            elif deadline and time.monotonic() > deadline:
                self.close()
                return None
        return self._pipe.recv_bytes()

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            self._pipe.close()
            process.terminate()
            process.join(_GRACE_SECONDS)
