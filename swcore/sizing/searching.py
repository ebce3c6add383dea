"""The search for a smallest number, where each try is costly."""

from collections.abc import Callable


def first_enough(enough: Callable[[int], bool], near: int, low: int, high: int) -> int | None:
    """The least of `low` to `high` that is `enough`, sought outwards from `near`."""
    too_few, sufficient = low - 1, high + 1
    probe, stride = min(max(near, low), high), 1
    while sufficient - too_few > 1:
        if enough(probe):
            sufficient, probe = probe, probe - stride
        else:
            too_few, probe = probe, probe + stride
        stride *= 2
        if not too_few < probe < sufficient:
            probe = (too_few + sufficient) // 2
    return sufficient if sufficient <= high else None
