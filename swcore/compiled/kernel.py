"""Compile a function over `Lanes`, and move replicates in and out of it."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
from numba import njit

from swcore.compiled.lanes import WIDTH, numbers

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_FIRST_SCRATCH = 1 << 16
# Numba's cache sees changes in a kernel's own file only, so this folder's go into its name.
_VERSION = crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))

# A routine is called from kernels only. It lives in this folder, or in its kernel's file.
routine: Callable[[Callable[..., Any]], Any] = njit(no_cpython_wrapper=True, **_OPTIONS)


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """`function(scratch, ...)`, compiled on first use and kept on disk. Callers leave out the
    scratch. Results go into arrays among the arguments, which must be new and contiguous."""
    function.__qualname__ += f"_{_VERSION:x}"
    compiled = njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder can be written, so each process compiles anew.
        compiled.enable_caching()

    @wraps(function)
    def call(*arguments: Any) -> None:
        # One layout for every array means one compiled version.
        plain = [np.require(a, None, "CW") if isinstance(a, np.ndarray) else a for a in arguments]
        size = _FIRST_SCRATCH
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
