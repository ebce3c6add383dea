"""Compile a function over `Lanes`, and move replicates in and out of it."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
from numba import njit, typeof
from numba.core import event

from swcore.compiled.lanes import WIDTH, numbers

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_FIRST_SCRATCH = 1 << 16
# Numba's cache sees changes in a kernel's own file only, so this folder's go into its name.
_VERSION = crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))

# A routine is called from kernels only. It lives in this folder, or in its kernel's file.
routine: Callable[[Callable[..., Any]], Any] = njit(no_cpython_wrapper=True, **_OPTIONS)


class _Announcer(event.Listener):
    """Says once why nothing seems to happen. Loading from the disk is no such event."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            _LOG.warning("swcore is compiling its kernels. This happens once, in under a minute.")

    def on_end(self, _: Any) -> None:
        pass


_LOG, _ANNOUNCER = logging.getLogger("swcore"), _Announcer()


def _plain(value: Any) -> Any:
    """One layout for every array means one compiled version."""
    if isinstance(value, np.ndarray):
        return value if value.flags.carray else np.array(value, order="C")
    return value._make(map(_plain, value)) if hasattr(value, "_make") else value


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """`function(scratch, ...)`, compiled on first use and kept on disk. Callers leave out the
    scratch. Results go into arrays among the arguments, which must be new and contiguous."""
    function.__qualname__ += f"_{_VERSION:x}"
    compiled = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder can be written, so each process compiles anew.
        compiled.enable_caching()

    @wraps(function)
    def call(*arguments: Any) -> None:
        plain = [_plain(argument) for argument in arguments]
        size = _FIRST_SCRATCH
        if not compiled.overloads:
            with event.install_listener("numba:compile", _ANNOUNCER):
                compiled.compile(tuple(map(typeof, (np.zeros(1), *plain))))
        while True:
            scratch = np.zeros(size)
            try:
                return compiled(scratch, *plain)
            except MemoryError:
                size = 2 * WIDTH * (int(scratch[:1].view(np.int64)[0]) + 2)

    return call


@routine
def load(target: Any, source: Any, first: int, group: int) -> None:
    """Fill a block from `source` (replicates, groups, numbers): that group of the `WIDTH`
    replicates from `first`. The last replicate stands in for those past the end, so a first axis
    of length one is shared by all."""
    flat = numbers(target)
    for w in range(WIDTH):
        row = source[min(first + w, len(source) - 1), group]
        for k in range(len(row)):
            flat[k * WIDTH + w] = row[k]


@routine
def store(target: Any, source: Any, first: int, group: int) -> None:
    """The reverse of `load`."""
    flat = numbers(source)
    for w in range(min(WIDTH, len(target) - first)):
        row = target[first + w, group]
        for k in range(len(row)):
            row[k] = flat[k * WIDTH + w]


def by_group(array: Any) -> Any:
    """(replicates, groups, ...) as `load` and `store` take it."""
    return array.reshape(*array.shape[:2], -1)
