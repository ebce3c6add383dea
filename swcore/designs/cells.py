"""Giving up the cells that tell least, one step at a time (Rezaei-Darzi et al. 2023)."""

from dataclasses import dataclass, replace

import numpy as np

from swcore.arrays import Flags, Floats, Ints
from swcore.designs.information import Sequences, covariance_of, total
from swcore.designs.layout import Layout, is_batched, times_matter
from swcore.scenario.model import Scenario

MOST_CELLS = 1_000
_TIE, _SPENT = 1e-9, 1e-9


@dataclass(frozen=True, eq=False)
class Removals:
    """`gone` (sequences, periods) is the step, from 1, at which a cell is given up, or infinite.
    `variances` start with the planned design's. `unit` is what a step removes."""

    planned: Layout
    gone: Floats
    variances: Floats
    unit: str

    @property
    def steps(self) -> int:
        return len(self.variances) - 1

    def after(self, steps: int) -> Layout:
        return replace(self.planned, sizes=self.planned.sizes * (self.gone > steps))


def _candidates(layout: Layout) -> Ints:
    """(candidates, 1 or 2): flat cells, with their mirror images if reversing time and the arms
    gives the same grid."""
    cells = np.flatnonzero(layout.sizes)
    grid = np.where(layout.sizes > 0, layout.pattern, np.nan)
    if len(cells) % 2 or not np.allclose(grid, 1 - grid[::-1, ::-1], equal_nan=True):
        return cells[:, None]
    return np.column_stack([cells, cells[::-1]])[: len(cells) // 2]


def _rises(rows: Sequences, precision: Floats, counts: Ints, candidates: Ints) -> Floats:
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
    spare, directions = np.linalg.eigh(shared - lost @ covariance @ lost.mT)
    weights = covariance @ rows.contrast
    squares = (directions.mT @ (lost @ weights)[..., None])[..., 0] ** 2 / (weights @ rows.contrast)
    # Nothing is spare in a period's last cell, which has no weight, or in one the effect needs.
    needed = np.where(squares > _SPENT, np.inf, 0)
    return 1 + np.where(spare > _SPENT, squares / np.maximum(spare, _SPENT), needed).sum(1)


def _allowed(scenario: Scenario, rows: Sequences, left: Flags) -> bool:
    """Whether a scenario with only these cells would still say the same about the rest."""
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
    unit, gone = ("cell", "pair")[candidates.shape[1] - 1], np.full(sizes.shape, np.inf)
    precision, each, variances = rows.precision(sizes), rows.information(sizes), []
    while True:
        variances.append(covariance_of(total(counts, each)) @ rows.contrast @ rows.contrast)
        rises = _rises(rows, precision, counts, candidates) if len(candidates) else np.empty(0)
        while np.isfinite(rises).any():
            best = np.argmax(rises <= rises.min() + _TIE)
            left = sizes > 0
            left.flat[candidates[best]] = False
            if _allowed(scenario, rows, left):
                break
            rises[best] = np.inf
        else:
            return Removals(layout, gone, np.array(variances), unit)
        sizes.flat[candidates[best]], gone.flat[candidates[best]] = 0, len(variances)
        changed = np.unique(candidates[best] // sizes.shape[1])
        precision[changed] = rows.precision(sizes[changed], changed)
        each[changed] = rows.information(sizes[changed], changed)
        candidates = np.delete(candidates, best, 0)
