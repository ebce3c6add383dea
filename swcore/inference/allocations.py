"""The other ways in which a trial could have given its clusters their sequences.

An allocation is an order (clusters,): whose data stand in each cluster's place. Clusters change
places only within a stratum and a batch, and among sequences that are measured in the same periods.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from math import factorial, prod

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError


def _numbered(*traits: Floats) -> Ints:
    return np.unique(np.column_stack(traits), axis=0, return_inverse=True)[1].ravel()


def _filled(schedule: Schedule, cells: Floats) -> Floats:
    """`cells` (clusters, periods, ...), with a cluster's own gaps filled from its sequence."""
    group, filled = _numbered(schedule.sequence, schedule.batch), cells.copy()
    for cluster in np.flatnonzero(~schedule.measured.all(1)):
        same_sequence, gaps = np.flatnonzero(group == group[cluster]), ~schedule.measured[cluster]
        donors = same_sequence[schedule.measured[same_sequence].argmax(0)]
        filled[cluster, gaps] = cells[donors[gaps], np.flatnonzero(gaps)]
    return filled


def completed(schedule: Schedule, mean: MeanModel) -> tuple[Schedule, MeanModel]:
    """With every cell that a sequence measures, since a cluster's missing cells move with it."""
    sizes = _filled(schedule, schedule.sizes)
    if (sizes == schedule.sizes).all():
        return schedule, mean
    whole = replace(schedule, sizes=sizes, clock=_filled(schedule, schedule.exposure))
    columns = _filled(schedule, mean.columns)
    if mean.groups:  # These belong to the place, and not to its sequence.
        own = mean.columns[..., -mean.groups :].max(1, keepdims=True)
        columns[..., -mean.groups :] = own * whole.measured[..., None]
    return whole, replace(mean, columns=columns)


def _groups(schedule: Schedule) -> Iterator[tuple[Ints, Ints]]:
    """Each set of clusters that can change places, and their sequences."""
    measured = _filled(schedule, schedule.measured)
    sequence = _numbered(schedule.treatment, _filled(schedule, schedule.exposure))
    strata = schedule.batch if schedule.strata is None else schedule.strata
    group = _numbered(strata, schedule.batch, measured)
    for number in range(group.max() + 1):
        places = np.flatnonzero(group == number)
        yield places, _numbered(sequence[places])


def count_assignments(counts: Ints) -> int:
    """The ways to give distinct clusters to sequences that have these `counts`."""
    return factorial(counts.sum()) // prod(map(factorial, counts))


def count_allocations(schedule: Schedule) -> int:
    return prod(count_assignments(np.bincount(sequence)) for _, sequence in _groups(schedule))


def check_permutable(schedule: Schedule) -> None:
    if schedule.nesting is not None and np.ptp(schedule.treatment, axis=1).any():
        raise UndefinedError(
            "This permutation test reallocates whole clusters, which were not randomised."
        )
    if count_allocations(schedule) > 1:
        return
    if count_allocations(replace(schedule, strata=None)) > 1:
        raise UndefinedError("No stratum holds two sequences, so no cluster can be reallocated.")
    raise UndefinedError(
        "A permutation test needs sequences that are measured in the same periods; "
        "otherwise a cluster has no data for the sequence it is moved to."
    )


def assignments(clusters: tuple[int, ...], counts: Ints) -> Iterator[tuple[int, ...]]:
    """Each of `count_assignments`: the first sequence's clusters, then the second's, and so on."""
    if len(counts) == 1:
        yield clusters
        return
    for chosen in combinations(clusters, counts[0]):
        rest = tuple(cluster for cluster in clusters if cluster not in chosen)
        yield from (chosen + later for later in assignments(rest, counts[1:]))


def other_allocations(schedule: Schedule) -> Ints:
    """(allocations, clusters): every one but the observed."""
    orders = np.arange(schedule.clusters, dtype=np.int16)[None]
    for places, sequence in _groups(schedule):
        ranked = places[np.argsort(sequence, kind="stable")]
        ways = np.array(list(assignments(tuple(ranked), np.bincount(sequence))))
        orders = np.repeat(orders, len(ways), axis=0)
        orders[:, ranked] = np.tile(ways, (len(orders) // len(ways), 1))
    return orders[1:]


def random_allocations(schedule: Schedule, count: int, streams: list[np.random.Generator]) -> Ints:
    """(streams, count, clusters)."""
    orders = np.empty((len(streams), count, schedule.clusters), dtype=np.int16)
    for places, _ in _groups(schedule):
        unmoved = np.broadcast_to(places.astype(np.int16), (count, len(places)))
        orders[:, :, places] = [stream.permuted(unmoved, axis=1) for stream in streams]
    return orders
