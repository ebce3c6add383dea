"""Removing the least informative cells, one step at a time (Rezaei-Darzi et al. 2023)."""

from dataclasses import dataclass, replace

import numpy as np

from swcore.arrays import Flags, Floats, Ints
from swcore.designs.information import Sequences, covariance_of, total
from swcore.designs.layout import Layout, is_batched, times_matter
from swcore.scenario.model import Scenario

MOST_CELLS = 1_000  # Every step ranks every cell, so the time grows with their square.
_TIE = 1e-9  # Variance ratios that differ by less are equal.
_ZERO = 1e-9  # A smaller eigenvalue or squared weight is rounding error.


@dataclass(frozen=True, eq=False)
class Removals:
    """`removed_at` (sequences, periods) is each cell's step, from 1, or infinite if it stays.
    `variances` start with the planned design's. `unit` is what a step removes."""

    planned: Layout
    removed_at: Floats
    variances: Floats
    unit: str

    @property
    def steps(self) -> int:
        return len(self.variances) - 1

    def after(self, steps: int) -> Layout:
        return replace(self.planned, sizes=self.planned.sizes * (self.removed_at > steps))


def _candidates(layout: Layout) -> Ints:
    """(candidates, 1 or 2): flat cells, with their mirror images if reversing time and the arms
    gives the same grid."""
    cells = np.flatnonzero(layout.sizes)
    grid = np.where(layout.sizes > 0, layout.pattern, np.nan)
    if len(cells) % 2 or not np.allclose(grid, 1 - grid[::-1, ::-1], equal_nan=True):
        return cells[:, None]
    return np.column_stack([cells, cells[::-1]])[: len(cells) // 2]


def _variance_ratios(rows: Sequences, precision: Floats, counts: Ints, candidates: Ints) -> Floats:
    """The factor by which the variance rises without each candidate; infinite if the effect is
    lost. With h the cells' weights in the estimate and P their block of V⁻¹ − V⁻¹XΩ⁻¹X'V⁻¹, the
    variance gains h'P⁻¹h."""
    weighted = precision @ rows.columns
    covariance = covariance_of(total(counts, rows.columns.mT @ weighted))
    row, period = np.divmod(candidates, precision.shape[-1])
    root = np.sqrt(precision[row, period, period])
    lost = weighted[row, period] * (np.sqrt(counts[row]) / root)[..., None]
    shared = precision[row[:, :, None], period[:, :, None], period[:, None]]
    shared *= (row[:, :, None] == row[:, None]) / (root[:, :, None] * root[:, None])
    eigenvalues, directions = np.linalg.eigh(shared - lost @ covariance @ lost.mT)
    weights = covariance @ rows.contrast
    squares = (directions.mT @ (lost @ weights)[..., None])[..., 0] ** 2 / (weights @ rows.contrast)
    # P is singular for a period's last cell, which has no weight, or for one that the effect needs.
    needed = np.where(squares > _ZERO, np.inf, 0)
    gains = np.where(eigenvalues > _ZERO, squares / np.maximum(eigenvalues, _ZERO), needed)
    return 1 + gains.sum(1)


def _allowed(scenario: Scenario, rows: Sequences, left: Flags) -> bool:
    """Whether the cells that are `left` keep every batch, time on treatment and the estimand."""
    schedule = rows.fit.grid.schedule
    exposure = schedule.exposure[rows.fit.groups[0]]
    if is_batched(scenario) and not left.any(1).all():
        return False
    # In a grid with blanks, time on treatment counts from the first treated cell that is left.
    started = (left & (exposure == 1)).sum(1) == (exposure == 1).sum(1)
    if scenario.design.size_cv and ((left & (exposure > 1)).any(1) & ~started).any():
        return False
    return not times_matter(scenario) or set(schedule.exposure_times) <= set(exposure[left])


def remove_cells(scenario: Scenario, rows: Sequences, layout: Layout) -> Removals | str:
    """The whole greedy path, or why there is none. Cells are ranked at the mean sizes, and ties go
    by sequence, then period."""
    if (cells := np.count_nonzero(layout.sizes)) > MOST_CELLS:
        return (
            f"Cells are removed from grids of up to {MOST_CELLS:,}, and this has {cells:,}. "
            'Try kind = "staircase", which is near where such a path ends.'
        )
    if is_batched(scenario) and scenario.design.size_cv:
        return "Cells are not removed from batches of unequal clusters. Set size_cv to 0 to try it."
    candidates, sizes, counts = _candidates(layout), layout.sizes.copy(), layout.counts
    unit = "cell" if candidates.shape[1] == 1 else "pair"
    removed_at = np.full(sizes.shape, np.inf)
    precision, each, variances = rows.precision(sizes), rows.information(sizes), []
    while True:
        variances.append(covariance_of(total(counts, each)) @ rows.contrast @ rows.contrast)
        ratios = np.empty(0)
        if len(candidates):
            ratios = _variance_ratios(rows, precision, counts, candidates)
        while np.isfinite(ratios).any():
            best = np.argmax(ratios <= ratios.min() + _TIE)
            left = sizes > 0
            left.flat[candidates[best]] = False
            if _allowed(scenario, rows, left):
                break
            ratios[best] = np.inf
        else:
            return Removals(layout, removed_at, np.array(variances), unit)
        sizes.flat[candidates[best]], removed_at.flat[candidates[best]] = 0, len(variances)
        changed = np.unique(candidates[best] // sizes.shape[1])
        precision[changed] = rows.precision(sizes[changed], changed)
        each[changed] = rows.information(sizes[changed], changed)
        candidates = np.delete(candidates, best, 0)
