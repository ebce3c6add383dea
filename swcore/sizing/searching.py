"""The search for a smallest number, where each try is costly."""

from collections.abc import Callable


def first_enough(enough: Callable[[int], bool], near: int, low: int, high: int) -> int | None:
    """The least of `low` to `high` that is `enough`, sought outwards from `near`."""
    short, ample = low - 1, high + 1
    probe, stride = min(max(near, low), high), 1
    while ample - short > 1:
        if enough(probe):
            ample, probe = probe, probe - stride
        else:
            short, probe = probe, probe + stride
        stride *= 2
        if not short < probe < ample:
            probe = (short + ample) // 2
    return ample if ample <= high else None
