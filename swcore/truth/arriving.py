"""People one by one: under a drifting cluster effect, or behind a trial drawn as cell totals."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy  # Its parts load on first use.

from swcore.arrays import Floats
from swcore.correlation.components import Components
from swcore.design.arrivals import Arrivals
from swcore.design.trials import CellTrials


@dataclass(frozen=True, eq=False)
class DrawnCells(CellTrials):
    """Cells that can give their people, which costs nothing until a model asks."""

    arrivals: Callable[[], Arrivals] = field(kw_only=True)


def drift_of(
    people: Arrivals, parts: Components, unit: Callable[[tuple[int, ...]], Floats]
) -> Floats:
    """(people,): u = p u′ + τ √(1 − p²) e, where u′ belongs to the person before, p = r^gap, and
    `unit` draws e (Grantham et al. 2019)."""
    kept = parts.decay**people.gaps
    kept[people.starts[..., 0]] = 0
    fresh = np.sqrt(parts.drifting * (1 - kept**2)) * unit(kept.shape)
    band = np.stack([np.ones_like(kept), -np.roll(kept, -1)], axis=1).T
    return np.asarray(scipy.linalg.lapack.dtbtrs(band, fresh, uplo="L", diag="U")[0])


def cells_of(people: Arrivals) -> CellTrials:
    """Of people without covariates."""
    outcome, sizes = people.variables[-1], people.sizes.astype(float)
    means = people.cell_sums(outcome) / np.maximum(sizes, 1)
    squares = people.cell_sums((outcome - people.spread(means)) ** 2)
    shared = sizes[:1] if (sizes == sizes[:1]).all() else sizes
    return CellTrials(shared, means[..., None], squares.sum(2)[..., None, None], squares)


def outcomes_behind(cells: CellTrials, one_event: bool, rng: np.random.Generator) -> Floats:
    """One trial's people in order of cell, from their distribution given the cell statistics.

    Events fall on people at random. Normal residuals, given the cell means and their pooled sum
    of squares, are uniform on a sphere: centred normal draws, scaled to that sum.
    """
    sizes, means = cells.sizes[0].ravel().astype(int), cells.means[0, ..., -1].ravel()
    cell = np.repeat(np.arange(len(sizes)), sizes)
    if one_event:
        rank = np.argsort(cell + rng.random(len(cell))) - (np.cumsum(sizes) - sizes)[cell]
        return 1.0 * (rank < np.rint(means * sizes)[cell])
    noise = rng.standard_normal(len(cell))
    noise -= (np.bincount(cell, noise, len(sizes)) / np.maximum(sizes, 1))[cell]
    scale = np.sqrt(cells.within[0, :, -1, -1].sum() / (noise @ noise or 1))
    return means[cell] + noise * scale
