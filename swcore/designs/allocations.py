"""Clusters of known, unequal sizes: how power depends on which lands in which sequence."""

from dataclasses import dataclass, replace

import numpy as np

from swcore.arrays import Floats
from swcore.correlation.resolved import schedule_of
from swcore.design.patterns import format_grid
from swcore.designs.information import Sequences
from swcore.errors import InputError
from swcore.inference.allocations import assignments, count_assignments
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.sizing.grid import like_clusters
from swcore.sizing.power import as_tested, follows_weights, null_se_ratio, power_at, power_grid

_DRAWS = 5_000  # The most allocations that are tried.
_WORK = 100_000_000  # Bounds the time: a large trial gets fewer draws.
_NUMBERS = 10_000_000  # Bounds the memory for every cluster's information in every sequence.


@dataclass(frozen=True, eq=False)
class Draws:
    """The power of each allocation tried, which is `every` one or a sample, and the best."""

    powers: Floats
    every: bool
    best: Scenario


def has_own_sizes(scenario: Scenario) -> bool:
    """Whether the typed sizes belong to clusters, rather than to the cells of a sequence."""
    schedule = schedule_of(scenario.design)
    largest = schedule.sizes.max(1, keepdims=True)
    steady = ((schedule.sizes == largest) | np.isnan(schedule.pattern)[schedule.sequence]).all()
    mixed = len(like_clusters(schedule)[0]) > len(schedule.pattern)
    return mixed or bool(steady and np.ptp(largest))


def luck_of_the_draw(scenario: Scenario) -> Draws:
    """The power of each way in which randomisation could allocate the clusters."""
    design, schedule = scenario.design, schedule_of(scenario.design)
    steady = design.model_copy(update={"sizes": None, "size": 1})
    rows = Sequences.of(scenario.model_copy(update={"design": steady}))
    open_cells, counts = ~np.isnan(schedule.pattern), schedule.clusters_per_sequence
    # In another sequence a cluster may be measured in other periods, at its usual size.
    usual = np.rint(schedule.sizes.sum(1) / schedule.measured.sum(1))[:, None]
    sizes = np.where(open_cells[schedule.sequence], schedule.sizes, usual)
    if biased := follows_weights(scenario):  # Each allocation then has a bias of its own.
        rows = replace(rows, columns=rows.fit.cell_moments(signal=True)[2])
    numbers = schedule.clusters * max(rows.columns.shape[1:]) ** 2
    if numbers * len(counts) > _NUMBERS:
        raise InputError(
            "design.sizes: there are too many clusters of their own sizes to try their "
            "allocations. Give size and size_cv in place of sizes."
        )
    each = np.array([rows.information(own * open_cells) for own in sizes])
    most = min(_DRAWS, _WORK // numbers)
    everyone = np.arange(schedule.clusters)
    if every := count_assignments(counts) <= most:
        orders = np.array(list(assignments(tuple(everyone), counts)))
    else:
        drawn = np.random.default_rng(0).permuted(np.tile(everyone, (most - 1, 1)), axis=1)
        orders = np.vstack([everyone, drawn])
    information = np.asarray(
        sum(each[orders[:, place], row] for place, row in enumerate(schedule.sequence))
    )
    width, found = len(rows.contrast), power_grid(scenario)
    variances = rows.variances(information[:, :width, :width])
    tends_to = found.get("expected_estimate", found["effect"])
    if biased:
        tends_to = as_tested(rows.fit.grid, rows.fit.expectation_from(information))
    shift = tends_to / np.sqrt(variances)
    # The test's own SE is taken to move with the true one.
    powers = power_at(rows.fit.grid, shift, found["df"], null_se_ratio(found))
    data = scenario.to_dict()
    best = np.abs(shift).argmax() if biased else variances.argmin()
    data["design"]["sizes"] = format_grid(sizes[orders[best]])
    return Draws(powers, every, checked(data))
