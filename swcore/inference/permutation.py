"""The permutation test of sequences across clusters (Ouyang et al. 2024, section 3.6.5.2).

The statistic is the working model's estimate, with the variances refitted for each allocation.
Only its side of the observed estimate counts, so a fit may settle the clear cases by `screen`.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from math import factorial, prod
from typing import Any

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.fitting.estimator import Estimator
from swcore.fitting.record import Estimates

_SCREENED = 4  # Batches of refits that are screened at a time.


def _sequences(schedule: Schedule) -> Ints:
    """Each cluster's sequence. Those that differ in no cell are one."""
    rows = np.hstack([schedule.treatment, schedule.exposure])
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def count_allocations(schedule: Schedule) -> int:
    """Distinct ways to give the clusters their sequences."""
    counts = np.bincount(_sequences(schedule))
    return factorial(schedule.clusters) // prod(map(factorial, counts))


def check_permutable(schedule: Schedule) -> None:
    unmeasured = np.isnan(schedule.pattern)
    if schedule.nesting is not None and np.ptp(schedule.treatment, axis=1).any():
        raise UndefinedError(
            "This permutation test reallocates whole clusters, which were not randomised."
        )
    if (unmeasured != unmeasured[0]).any():
        raise UndefinedError(
            "A permutation test needs every sequence measured in the same periods; "
            "otherwise a cluster has no data for the sequence it is moved to."
        )
    if not schedule.measured[:, schedule.measured.any(0)].all():
        raise UndefinedError("A permutation test needs people in every measured cell.")


def _every_allocation(schedule: Schedule) -> Ints:
    """(allocations, clusters): whose data stand in each place. The observed allocation is first."""
    sequence = _sequences(schedule)
    places = np.argsort(sequence, kind="stable")

    def fill(free: tuple[int, ...], counts: list[int]) -> Iterator[tuple[int, ...]]:
        if len(counts) == 1:
            yield free
            return
        for chosen in combinations(free, counts[0]):
            rest = tuple(cluster for cluster in free if cluster not in chosen)
            yield from (chosen + later for later in fill(rest, counts[1:]))

    orders = np.array(list(fill(tuple(places), list(np.bincount(sequence)))))
    return orders[:, np.argsort(places)]


def permutation_p_values(
    fitter: Estimator,
    data: Any,
    fit: Estimates,
    permutations: int,
    *,
    streams: Callable[[int], np.random.Generator],
    varying: bool,
    pulse: Callable[[], None] = lambda: None,
) -> tuple[Floats, Ints]:
    """Two-sided p-values (twice the smaller tail), and how many refits failed in each trial.

    `streams` gives each trial's random generator. With `varying`, clusters differ in size.
    """
    schedule, observed = fit.schedule, fit.estimate
    check_permutable(schedule)
    batch = fitter.batch(data, schedule, fit.mean, varying=varying)
    exact = count_allocations(schedule) <= permutations
    others = _every_allocation(schedule)[1:] if exact else None
    tie = 1e-6 * np.sqrt(fit.rough_variance)
    p_values, failed = np.full(len(observed), np.nan), np.zeros(len(observed), dtype=int)
    count = permutations if others is None else len(others)
    identity = np.broadcast_to(
        np.arange(schedule.clusters, dtype=np.int16), (count, schedule.clusters)
    )
    together = max(1, _SCREENED * batch // count)
    for first in range(0, len(observed), together):
        group = np.arange(first, min(first + together, len(observed)))
        orders = np.concatenate(
            [
                streams(t).permuted(identity, axis=1) if others is None else others
                for t in group.tolist()
            ]
        )
        trials = np.repeat(group, count)
        estimates = np.empty(len(trials))
        for start in range(0, len(trials), _SCREENED * batch):
            some = slice(start, start + _SCREENED * batch)
            estimates[some] = fit.screen(trials[some], orders[some])
            pulse()
        doubtful = np.flatnonzero(np.isnan(estimates) & fit.converged[trials])
        for start in range(0, len(doubtful), batch):
            part = doubtful[start : start + batch]
            moved = data.reallocated(trials[part], orders[part])
            estimates[part] = fitter.fit(moved, schedule, fit.mean).estimate
            pulse()
        lead = estimates.reshape(-1, count) - observed[group, None]
        slack = tie[group, None]
        tail = np.minimum((lead >= -slack).sum(1), (lead <= slack).sum(1))
        done = np.isfinite(lead).sum(1)
        p_values[group] = np.where(done > 0, np.minimum(1, 2 * (1 + tail) / (1 + done)), np.nan)
        failed[group] = np.where(fit.converged[group], count - done, 0)
    return p_values, failed
