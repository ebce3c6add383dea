"""Units joined to a mean model: the data of the GEE and Laplace fitters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints, diagonal, root_rows, select
from swcore.design.blocks import Blocks
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.fitting.blocked import predicted
from swcore.fitting.capacity import check_numbers, check_size
from swcore.fitting.linear.rows import group_clusters

_NUMBERS_BESIDE_DESIGN = 6  # What a fit holds for each unit, besides its row of the design.


@dataclass(frozen=True, eq=False)
class Units:
    """`means` and `squares` are (replicates, groups, members, periods, units). `sizes` has one
    member, and `design` is (replicates or 1, groups, periods, units, parameters).

    Groups have several members only where each cell is one unit.
    """

    sizes: Floats
    design: Floats
    means: Floats
    squares: Floats
    places: Ints
    offset: Floats | None = None
    blocks: Blocks | None = None

    @property
    def members(self) -> Flags:
        return self.places >= 0

    def take(self, index: Ints) -> "Units":
        return replace(
            self,
            sizes=select(self.sizes, index),
            design=select(self.design, index),
            means=self.means[index],
            squares=self.squares[index],
            offset=None if self.offset is None else select(self.offset, index),
        )

    def last_as_offset(self) -> "Units":
        """With the last column's coefficient fixed at 1. `offset` is shaped as `sizes`."""
        return replace(self, design=self.design[..., :-1], offset=self.design[:, :, None, ..., -1])

    @cached_property
    def people(self) -> Floats:
        """`sizes` for every member, zero for padding."""
        return self.sizes * self.members[..., None, None]

    @cached_property
    def observations(self) -> Floats:
        return self.people.sum((1, 2, 3, 4))

    def predictor(self, coefficients: Floats) -> Floats:
        """(replicates, groups, 1, periods, units)."""
        if self.blocks:
            rows = self.design.reshape(*self.design.shape[:2], -1, self.design.shape[-1])
            return predicted(rows, coefficients, self.blocks).reshape(-1, *self.sizes.shape[1:])
        flat = self.design.reshape(len(self.design), -1, self.design.shape[-1])
        # A stack of products, so that a replicate's rounding does not depend on its batch.
        return (flat @ coefficients[..., None]).reshape(-1, *self.sizes.shape[1:])


def arrange_units(trials: UnitTrials, schedule: Schedule, mean: MeanModel, *, group: bool) -> Units:
    columns, places = mean.columns, np.arange(schedule.clusters)[:, None]
    if group and len(trials.sizes) == 1 and not (trials.covariates or mean.blocks):
        places = group_clusters([columns, trials.sizes[0]])
    first, members = places[:, 0], places >= 0
    check_size(len(first), schedule.periods)
    sizes = trials.sizes[:, first, None]
    design = columns[None, first, :, None]
    if trials.covariates:
        width = columns.shape[-1] + len(trials.covariates) + _NUMBERS_BESIDE_DESIGN
        check_numbers(trials.means[0].size * width, limits.UNIT_NUMBERS)
        spread = np.broadcast_to(design, (*trials.means.shape, columns.shape[-1]))
        design = np.concatenate([spread, np.stack(trials.covariates, axis=-1)], axis=-1)
    means, squares = (np.take(a, places, axis=1) for a in (trials.means, trials.squares))
    squares[:, ~members] = 0
    return Units(sizes, design, means, squares, places, blocks=mean.blocks)


def cell_sums(values: Floats) -> Floats:
    return values[..., 0] if values.shape[-1] == 1 else values.sum(-1)


def unit_rows(weights: Floats, design: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Compress weighted units to a row a cell, plus rows for contrasts within cells.

    `weights` and `residuals` are shaped as `Units.sizes` and `Units.means`. Returns the design
    (replicates, groups, rows, parameters) and residuals (replicates, groups, members, rows).
    """
    if weights.shape[-1] == 1:
        root = np.sqrt(weights[..., 0])
        return root.mT * design[..., 0, :], root * residuals[..., 0]
    weights = weights[:, :, 0, ..., None]
    both = np.concatenate([design, residuals[:, :, 0, ..., None]], axis=-1)
    totals = weights.sum(3, keepdims=True)
    means = weights.mT @ both / np.where(totals > 0, totals, np.inf)
    inside = (np.sqrt(weights) * (both - means)).reshape(*both.shape[:2], -1, both.shape[-1])
    rows = (np.sqrt(totals) * means)[:, :, :, 0]
    products = inside.mT @ inside
    within = root_rows(products, diagonal(products) + (rows**2).sum(2))[:, :, :-1]
    rows = np.concatenate([rows, within], axis=2)
    return rows[..., :-1], rows[:, :, None, :, -1]


def cell_covariance(weights: Floats, between: Floats, own: Floats | float, rows: int) -> Floats:
    """Covariance of `unit_rows`: `between` (replicates, 1, periods, periods) is shared by the
    people of two cells, and `own` is the variance that each person adds."""
    root = np.sqrt(cell_sums(weights))
    if (root == root[:, :1]).all():
        root = root[:, :1]
    # One array, written in place: this is most of the cost of a record.
    root = np.broadcast_to(root[:, :, 0], (max(len(root), len(between)), *root.shape[1::2]))
    cells = np.einsum("rgj,rgk->rgjk", root, root, order="C")
    cells *= between
    if extra := rows - cells.shape[-1]:
        cells = np.pad(cells, [(0, 0), (0, 0), (0, extra), (0, extra)])
    cells.reshape(*cells.shape[:2], 1, -1)[..., :: rows + 1] += own
    return cells
