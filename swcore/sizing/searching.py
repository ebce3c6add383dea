"""The search for a smallest number where each try is costly, and the clusters that it may try."""

from collections.abc import Callable
from math import nan

import numpy as np

from swcore import limits
from swcore.correlation.resolved import schedule_of
from swcore.scenario.model import Scenario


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


def cluster_step(scenario: Scenario) -> int:
    """Clusters are added in steps that keep the allocation to sequences."""
    design = scenario.design
    if design.kind == "four_level":
        return 2 if design.control_share == 0.5 else 1
    counts = schedule_of(design).clusters_per_sequence
    if design.clusters_per_sequence is None:
        return len(counts)
    whole = int(counts.sum() // np.gcd.reduce(counts))
    # An irregular allocation, such as a real trial's, can only be kept in proportion.
    return whole if whole <= 2 * len(counts) else 1


def cluster_steps(scenario: Scenario) -> tuple[int, int, int]:
    """The clusters in one step, and the fewest and the most steps that a trial can have."""
    design, step = scenario.design, cluster_step(scenario)
    fewest = 4 if design.kind == "four_level" else max(len(schedule_of(design).pattern), 2)
    return step, -(-fewest // step), max(limits.CLUSTERS // step, 1)


def fewest_clusters(scenario: Scenario, enough: Callable[[int], bool], near: float) -> float:
    """NaN if no number is `enough`."""
    step, fewest, most = cluster_steps(scenario)
    steps = first_enough(lambda steps: enough(steps * step), int(near) // step, fewest, most)
    return nan if steps is None else steps * step
