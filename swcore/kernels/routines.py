"""Declare a function over `Lanes`, and move replicates in and out of it."""

from collections.abc import Callable
from typing import Any

from numba import njit

from swcore.kernels import WIDTH
from swcore.kernels.simd import numbers, prefetch

# Only changes in this folder renew a kernel's stored code, so it imports from no other.
routine: Callable[[Callable[..., Any]], Any] = njit(
    _nrt=False, error_model="numpy", no_cfunc_wrapper=True, no_cpython_wrapper=True
)


@routine
def set_lane(target: Any, w: int, row: Any, ahead: Any) -> None:
    """Copy `row` to lane w of a block. Rows lie too far apart for the processor to guess the next,
    so the lane's next one, `ahead`, is asked for now."""
    flat = numbers(target)
    for k in range(len(row)):
        flat[k * WIDTH + w] = row[k]
        prefetch(ahead, k)


@routine
def load(target: Any, source: Any, first: int, group: int) -> None:
    """Fill a block from `source` (replicates, groups, numbers): that group of the `WIDTH`
    replicates from `first`. The last replicate stands in for those past the end, so a first axis
    of length one is shared by all."""
    last = len(source) - 1
    for w in range(WIDTH):
        now, later = min(first + w, last), min(first + w + WIDTH, last)
        set_lane(target, w, source[now, group], source[later, group])


@routine
def store(target: Any, source: Any, first: int, group: int) -> None:
    """The reverse of `load`."""
    flat = numbers(source)
    for w in range(min(WIDTH, len(target) - first)):
        row = target[first + w, group]
        ahead = target[min(first + w + WIDTH, len(target) - 1), group]
        for k in range(len(row)):
            row[k] = flat[k * WIDTH + w]
            prefetch(ahead, k)
