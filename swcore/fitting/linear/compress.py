"""Shrink each cluster to a few rows without losing anything.

A cluster's observations are rotated into rows that the fixed and cluster-level effects reach,
and leftovers that they do not. The rotation is orthonormal and respects the person-level
covariance, so REML and every sandwich (CR2 included) are exactly those of the full data.
Leftovers matter only through their cross-products.

Clusters are padded to equal length with rows of zeros. Such a row adds only its log variance
to the likelihood, and one degree of freedom taken from the leftovers removes that again.
"""

from dataclasses import dataclass

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints, diagonal, root_rows, select
from swcore.correlation.structures import Structure
from swcore.design.trials import CellTrials, PersonTrials, Trials, reallocate, reallocate_layout
from swcore.errors import UndefinedError
from swcore.fitting.linear.persons import ByPattern, ByVisits, Persons

NO_REPEATS = "Nobody is measured twice, so a person effect cannot be told from the residual."


@dataclass(frozen=True, eq=False)
class Leftover:
    """`df` (replicates, blocks) and `scatter` (replicates, blocks, size, size)."""

    df: Floats
    scatter: Floats

    def take(self, index: Ints) -> "Leftover":
        return Leftover(select(self.df, index), self.scatter[index])


@dataclass(frozen=True, eq=False)
class Compressed:
    """`loading` (replicates, clusters, rows, periods) carries period effects to the rows;
    `variables` (replicates, clusters, rows, variables) holds covariates, then the outcome."""

    loading: Floats
    variables: Floats
    persons: Persons
    leftover: Leftover
    observations: Floats

    def reallocated(self, trials: Ints, orders: Ints) -> "Compressed":
        return Compressed(
            reallocate_layout(self.loading, trials, orders),
            reallocate(self.variables, trials, orders),
            self.persons.picked(lambda array: reallocate_layout(array, trials, orders)),
            self.leftover.take(trials),
            select(self.observations, trials),
        )


def compress(trials: Trials, structure: Structure) -> Compressed:
    if not structure.follows_people:
        return _by_cell(trials.cells())
    if isinstance(trials, CellTrials) or trials.present.sum(-1).max() < 2:
        raise UndefinedError(NO_REPEATS)
    return _by_pattern(trials) if structure.serial else _by_visits(trials)


def _by_cell(trials: CellTrials) -> Compressed:
    root_sizes = np.sqrt(trials.sizes)[..., None]
    clusters, periods, variables = trials.means.shape[1:]
    rows = root_sizes * trials.means
    squares = trials.within[..., -1, -1]
    if variables > 1:
        inside = root_rows(trials.within, diagonal(trials.within) + (rows**2).sum(2))[:, :, :-1]
        squares = squares - (inside[..., -1] ** 2).sum(-1)
        rows = np.concatenate([rows, inside], axis=2)
    count = rows.shape[2]
    check_numbers(clusters * periods**2)
    observations = trials.sizes.sum((1, 2))
    return Compressed(
        np.eye(count, periods) * root_sizes.mT,
        rows,
        ByVisits(np.ones(count), np.ones(1)),
        Leftover(observations[:, None] - clusters * count, squares.sum(1).reshape(-1, 1, 1, 1)),
        observations,
    )


def _by_visits(trials: PersonTrials) -> Compressed:
    """Split into people's means, by number of visits, and contrasts within people."""
    replicates, clusters, _, periods = trials.variables[0].shape
    present = np.broadcast_to(trials.present, trials.variables[0].shape).astype(float)
    ones = np.ones(periods)
    visits = present @ ones
    sums = np.concatenate([present, *((v @ ones)[..., None] for v in trials.variables)], axis=-1)
    counts = np.flatnonzero(np.bincount(visits.astype(int).ravel())[1:]) + 1
    check_numbers(clusters * (len(counts) + 1) * sums.shape[-1] ** 2)
    products = [(sums * ((visits == t) / t)[..., None]).mT @ sums for t in counts]
    people = [(visits == t).sum((1, 2)) for t in counts]
    observations = visits.sum((1, 2))

    total = _cross_products(trials.cells())
    stacked = np.stack([total - sum(products), *products], axis=2)
    dimensions = np.stack([observations - sum(people), *people], axis=1)
    rows = root_rows(stacked, diagonal(total)[:, :, None])[..., :-1, :]
    squares = (stacked[..., -1, -1] - (rows[..., -1] ** 2).sum(-1)).sum(1)
    used = rows.any((0, 1, 4))
    rows = rows[:, :, used]
    strata = np.array([0.0, *counts])
    shared = slice(len(trials.present))
    return Compressed(
        rows[shared, ..., :periods],
        rows[..., periods:],
        ByVisits(np.repeat(strata, used.sum(1)), strata),
        Leftover(
            (dimensions - clusters * used.sum(1))[shared], squares.reshape(replicates, -1, 1, 1)
        ),
        observations[shared],
    )


def _cross_products(cells: CellTrials) -> Floats:
    """F'F for each cluster, where F holds the period indicators and then the variables."""
    periods = cells.means.shape[2]
    indicators = np.broadcast_to(np.eye(periods), (*cells.means.shape[:3], periods))
    rows = np.concatenate([indicators, cells.means], axis=-1)
    products = (rows * cells.sizes[..., None]).mT @ rows
    products[..., periods:, periods:] += cells.within
    return products


def _by_pattern(trials: PersonTrials) -> Compressed:
    """Among people who attend the same periods, keep their mean and the covariates' directions."""
    replicates, clusters, _, periods = trials.variables[0].shape
    codes = trials.present @ (1 << np.arange(periods))
    distinct = np.union1d(codes[codes > 0], [1])  # Pattern 1, the first period alone, is padding.
    patterns = (distinct[:, None] >> np.arange(periods) & 1).astype(bool)
    check_size(len(patterns), periods)
    held = 0
    df = np.zeros((replicates, len(patterns)))
    scatter = np.zeros((replicates, len(patterns), periods, periods))
    rows, period, active = [], [], []
    person: list[Ints] = []
    for index, (code, pattern) in enumerate(zip(distinct, patterns, strict=True)):
        attended = np.flatnonzero(pattern)
        member = np.broadcast_to(codes == code, trials.variables[0].shape[:3])
        kept, rest = _pseudo_people(trials, member, attended)
        scatter[:, index, attended[:, None], attended] = rest
        used = np.asarray(kept.any((-2, -1)))
        df[:, index] = member.sum((1, 2)) - used.sum((1, 2))
        held += used.any((0, 1)).sum() * kept[0, :, 0].size
        check_numbers(held)
        for pseudo in np.flatnonzero(used.any((0, 1))):
            rows.append(kept[:, :, pseudo].copy())
            period.append(attended)
            person.append(np.full(len(attended), len(person)))
            active.append(np.repeat(used[:, :, pseudo, None], len(attended), axis=-1))

    # Move each cluster's own rows to the front, so that rare patterns do not widen every cluster.
    live = np.concatenate(active, axis=-1)
    count = live.sum(-1).max()
    check_size(clusters, count)
    order = np.argsort(~live, axis=-1, kind="stable")[..., :count]
    live = np.take_along_axis(live, order, axis=-1)
    packed = np.take_along_axis(np.concatenate(rows, axis=2), order[..., None], axis=2)
    df[:, 0] -= (~live).sum((1, 2))
    shared = slice(len(trials.present) if len(trials.variables) == 1 else replicates)
    row_period = np.where(live, np.concatenate(period)[order], 0)[shared]
    row_person = np.where(live, np.concatenate(person)[order], -1 - np.arange(count))[shared]
    return Compressed(
        packed[shared, ..., :1] * np.eye(periods)[row_period],
        packed[..., 1:],
        ByPattern(row_period, row_person, patterns),
        Leftover(df[shared], scatter),
        trials.present.sum((1, 2, 3)).astype(float),
    )


def _pseudo_people(trials: PersonTrials, member: Flags, attended: Ints) -> tuple[Floats, Floats]:
    """Rows (replicates, clusters, pseudo-people, visits, 1 + variables), led by the loading,
    and the outcome's remaining cross-products (replicates, visits, visits)."""
    visits = len(attended)
    slots = np.flatnonzero(member.any((0, 1)))
    weight = member[:, :, slots, None].astype(float)
    values = [variable[:, :, slots[:, None], attended] * weight for variable in trials.variables]
    wide = np.concatenate([weight, *values], axis=-1)
    check_numbers(wide.shape[1] * wide.shape[-1] ** 2)
    products = wide.mT.copy() @ wide
    rows = root_rows(products)[:, :, :-visits]
    outcome = rows[..., -visits:]
    rest = (products[..., -visits:, -visits:] - outcome.mT @ outcome).sum(1)
    columns = np.concatenate([np.repeat(rows[..., :1], visits - 1, axis=-1), rows], axis=-1)
    return columns.reshape(*rows.shape[:3], -1, visits).mT, rest


def check_numbers(numbers: int, limit: int = limits.WORKING_NUMBERS) -> None:
    if numbers > limit:
        raise UndefinedError(
            f"This model needs at least {numbers:,} numbers at once for one trial; the limit is "
            f"{limit:,}. Use fewer periods, clusters or people."
        )


def check_size(groups: int, rows: int) -> None:
    if groups * rows**2 > limits.COVARIANCE_ENTRIES:
        raise UndefinedError(
            f"This model needs {groups:,} different covariance matrices of {rows:,} rows, which is "
            f"past the limit of {limits.COVARIANCE_ENTRIES:,} entries. "
            "Use fewer periods or clusters, or equal sizes."
        )
