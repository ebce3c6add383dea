"""The cheapest clusters and size that reach the target, on each of several grids."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.designs.information import Sequences
from swcore.designs.layout import Layout, apportion
from swcore.designs.proposal import Proposal, costs_of, propose
from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.sizing.power import planned_counts, planned_df, power_at, power_grid
from swcore.sizing.solve import size_needed

_WORK = 400_000  # Bounds the time: a large design tries fewer sizes and finalists.
_FEWEST_SIZES = 12
_MOST_SIZES = 160
_FINALISTS = 3  # The cheapest designs that are kept for each grid, and confirmed in the end.
_TRIED = 12  # The most designs on which confirmation is attempted.


@dataclass(frozen=True, eq=False)
class CandidateGrid:
    """The cells that `layout` measures, with clusters in these `shares` and `least` in each row."""

    rows: Sequences
    layout: Layout
    shares: Floats
    least: Ints

    def counts(self, clusters: Ints) -> Ints:
        return np.maximum(apportion(self.shares, clusters[:, None]), self.least)


def _options(
    scenario: Scenario, shape: CandidateGrid, shift: float
) -> Iterator[tuple[float, Layout]]:
    """The cheapest few pairs of a size and the fewest clusters for it, each with its cost."""
    rows, measured, plan = shape.rows, shape.layout.sizes > 0, scenario.power
    size_count = np.clip(_WORK // (rows.columns.size * len(rows.nodes)), _FEWEST_SIZES, _MOST_SIZES)
    largest = min(max(20 * shape.layout.sizes.max(), 1000), limits.CELL_SIZE)
    sizes = np.unique(np.rint(np.geomspace(1, largest, size_count)))
    each = rows.information(sizes[:, None, None] * measured)
    planned = planned_counts(rows.fit)

    def enough(counts: Ints) -> Flags:
        variance = rows.variances(np.einsum("ns,nspq->npq", counts, each))
        cells = counts @ measured.sum(1)
        own = planned._replace(clusters=counts.sum(1), cells=cells, observations=cells * sizes)
        df = planned_df(scenario, own)
        return power_at(rows.fit.grid, shift / np.sqrt(variance), df) >= plan.target

    too_few, sufficient = np.full(len(sizes), 1), np.full(len(sizes), limits.CLUSTERS)
    with np.errstate(invalid="ignore"):
        while (sufficient - too_few > 1).any():
            middle = (too_few + sufficient + 1) // 2
            reached = enough(shape.counts(middle))
            too_few = np.where(reached, too_few, middle)
            sufficient = np.where(reached, middle, sufficient)
        counts = shape.counts(sufficient)
        reached = enough(counts)
    cells = counts @ measured.sum(1)
    costs = np.dot(costs_of(scenario), [counts.sum(1), cells, cells * sizes])
    for at in np.flatnonzero(reached)[np.argsort(costs[reached], kind="stable")][:_FINALISTS]:
        yield costs[at], replace(shape.layout, counts=counts[at], sizes=sizes[at] * measured)


def _confirmed(scenario: Scenario, layout: Layout) -> Proposal | None:
    """These clusters, at the least size for which `power` itself reaches the target."""
    measured = layout.sizes > 0
    with suppress(InputError):
        usual = scenario.design.size or layout.sizes.max()
        size = size_needed(replace(layout, sizes=usual * measured).scenario(scenario))
        if not np.isnan(size):
            return propose(replace(layout, sizes=size * measured).scenario(scenario))
    return None


def cheapest(scenario: Scenario, shapes: Sequence[CandidateGrid]) -> Proposal | None:
    """With one size in every measured cell. None if no shape reaches the target."""
    found = power_grid(scenario)
    shift = float(found.get("expected_estimate", found["effect"]))
    options = [option for shape in shapes for option in _options(scenario, shape, shift)]
    options.sort(key=lambda option: option[0])
    confirmed = filter(None, (_confirmed(scenario, layout) for _, layout in options[:_TRIED]))
    wanted = min(_WORK // shapes[0].rows.columns.size + 1, _FINALISTS) if shapes else 0
    return min(islice(confirmed, wanted), key=lambda p: (p.cost, -p.power), default=None)
