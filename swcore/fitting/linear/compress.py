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

from swcore.arrays import Flags, Floats, Ints, diagonal, root_rows, select
from swcore.design.trials import CellTrials, PersonTrials, reallocate, reallocate_layout
from swcore.fitting.capacity import check_numbers, check_size
from swcore.fitting.linear.persons import ByPattern, ByVisits, Persons
from swcore.fitting.linear.sums import PersonSums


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


def by_cell(trials: CellTrials) -> Compressed:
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
    observations = trials.sizes.sum((1, 2)) if trials.rows is None else np.full(1, trials.rows)
    return Compressed(
        np.eye(count, periods) * root_sizes.mT,
        rows,
        ByVisits(np.ones(count), np.ones(1)),
        Leftover(observations[:, None] - clusters * count, squares.sum(1).reshape(-1, 1, 1, 1)),
        observations,
    )


def by_visits(sums: PersonSums) -> Compressed:
    """Split into people's means, by number of visits, and contrasts within people."""
    replicates, clusters, periods = sums.cells.means.shape[:3]
    total, people = sums.products[:, :, :1], sums.products[:, :, 1:]
    stacked = np.concatenate([total - people.sum(2, keepdims=True), people], axis=2)
    observations = sums.cells.sizes.sum((1, 2))
    dimensions = np.column_stack([observations - sums.counts.sum(1), sums.counts])

    rows = root_rows(stacked, diagonal(total))[..., :-1, :]
    squares = (stacked[..., -1, -1] - np.vecdot(rows[..., -1], rows[..., -1])).sum(1)
    used = diagonal(rows).any((0, 1))
    rows = rows[:, :, used]
    strata = np.array([0.0, *sums.levels])
    shared = slice(1 if sums.same_people else replicates)
    return Compressed(
        rows[shared, ..., :periods],
        rows[..., periods:] + rows[..., :periods] @ sums.cells.means,
        ByVisits(np.repeat(strata, used.sum(1)), strata),
        Leftover(
            (dimensions - clusters * used.sum(1))[shared], squares.reshape(replicates, -1, 1, 1)
        ),
        observations[shared],
    )


def whitened(sums: PersonSums, value: Floats) -> Compressed:
    """Rows with the cross-products F'R⁻¹F at `value` (replicates,) of the person-level parameter.

    They are independent but for the cluster's effects. They give each cluster's information and
    score, but are no rotation of the people, and have no leftovers for a likelihood.
    """
    periods, weights = sums.cells.means.shape[2], sums.weights(value[:, None])[0].value
    products = np.einsum("rk,rckij->rcij", np.nan_to_num(weights), sums.products)
    rows = root_rows(products)[..., :-1, :]
    nothing = np.zeros((len(rows), 1, 1, 1))
    return Compressed(
        rows[..., :periods],
        rows[..., periods:] + rows[..., :periods] @ sums.cells.means,
        ByVisits(np.ones(rows.shape[2]), np.ones(1)),
        Leftover(nothing[..., 0, 0], nothing),
        sums.cells.sizes.sum((1, 2)),
    )


def by_pattern(trials: PersonTrials) -> Compressed:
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
