"""People over cells, for a fixed total (Watson et al. 2023)."""

from dataclasses import dataclass, replace

import numpy as np

from swcore import limits
from swcore.arrays import Floats
from swcore.designs.information import Sequences, best_shares, covariance_of, total
from swcore.designs.layout import Layout, times_matter
from swcore.scenario.model import Scenario

_STEPS = 3_000  # The most in the search for the best shares.
_WORK = 30_000_000  # Bounds the time: a large design takes fewer steps.


@dataclass(frozen=True, eq=False)
class Sizes:
    """The best `shares` (sequences, periods) of all the people, with their `variance` and its `gap`
    from the least; then whole people in the planned clusters."""

    shares: Floats
    variance: float
    gap: float
    layout: Layout


def _shares(rows: Sequences, layout: Layout, counts: Floats) -> tuple[Floats, float, float]:
    """With h a cell's weight in the estimate, its people add h²σ²/n to the variance."""
    measured, people = layout.sizes > 0, layout.counts @ layout.sizes.sum(1)
    noise = np.einsum("sjj->sj", rows.person)

    def spread(shares: Floats) -> Floats:
        cells = np.zeros(measured.shape)
        cells[measured] = shares
        return cells

    def evaluate(shares: Floats) -> tuple[float, Floats]:
        sizes = people * spread(shares) / counts[:, None]
        weighted = rows.precision(sizes) @ rows.columns
        weights = covariance_of(total(counts, rows.columns.mT @ weighted)) @ rows.contrast
        each = (weighted @ weights)[measured] / sizes[measured]
        return float(weights @ rows.contrast), people * noise[measured] * each**2

    steps = int(np.clip(_WORK // rows.columns.size, 100, _STEPS))
    shares, variance, gap = best_shares(evaluate, np.ones(measured.sum()), steps)
    return spread(shares), variance, gap


def _rounded(shares: Floats, layout: Layout, least: Floats) -> Floats:
    """Round down, then up by the largest remainder while people are left."""
    counts, people = layout.counts, layout.counts @ layout.sizes.sum(1)
    wanted = least + (people - counts @ least.sum(1)) * shares / counts[:, None]
    sizes = np.floor(wanted + 1e-6)
    left, remainders = people - counts @ sizes.sum(1), wanted - sizes
    for row, period in sorted(np.argwhere(remainders > 0.01), key=lambda at: -remainders[*at]):
        if counts[row] <= left:
            sizes[row, period] += 1
            left -= counts[row]
    return np.minimum(sizes, limits.CELL_SIZE)


def best_sizes(scenario: Scenario, rows: Sequences, layout: Layout) -> Sizes | str:
    """The best sizes for the planned total, or the reason that none are sought."""
    design, counts = scenario.design, layout.counts.astype(float)
    if design.sampling != "cross_sectional":
        return (
            "People are not moved between periods, because a cohort keeps its size. Measuring "
            "fewer cells is the nearest thing."
        )
    if design.size_cv:
        return (
            "People are not moved between cells, because the sizes are drawn at random. Set "
            "size_cv to 0 to see where people would tell most."
        )
    if rows.drifts:
        return (
            "People are not moved between cells under continuous-time decay, where their times "
            "matter too. Discrete-time decay (DTD) is the nearest structure that allows it."
        )
    found = own = _shares(rows, layout, counts)
    if design.clusters_per_sequence is None and np.ptp(counts):
        found = _shares(rows, layout, np.full(len(counts), counts.mean()))
    # Every cluster stays in the trial, and so does every cell that the estimand may need.
    busiest = np.arange(layout.sizes.shape[1]) == own[0].argmax(1)[:, None]
    kept = layout.sizes > 0 if times_matter(scenario) else busiest
    sizes = _rounded(own[0], layout, kept.astype(float))
    before, after = (
        rows.variances(total(counts, rows.information(each))) for each in (layout.sizes, sizes)
    )
    return Sizes(*found, replace(layout, sizes=sizes) if after < before * (1 - 1e-9) else layout)
