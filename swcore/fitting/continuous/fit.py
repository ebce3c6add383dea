"""Continuous-time decay by REML (Grantham et al. 2019), and the records that sandwiches need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, diagonal, root_rows, symmetric_eigen
from swcore.correlation.components import Components
from swcore.correlation.structures import STRUCTURES, Structure
from swcore.design.arrivals import Arrivals, runs
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.fitting.capacity import check_numbers, check_size
from swcore.fitting.continuous.likelihood import Likelihood, Precision
from swcore.fitting.continuous.search import search
from swcore.fitting.identification import COLLINEAR, TOO_FEW_OBSERVATIONS
from swcore.fitting.record import Clusters, Fit

# CR2 works in the span of a cluster's columns, and of this many solves with them.
SOLVES = 4


def _centred(people: Arrivals, mean: MeanModel, schedule: Schedule) -> tuple[Likelihood, Floats]:
    """The variables less a rough fit on the columns, to avoid cancellation, and that
    fit's coefficients (replicates, parameters, variables)."""
    means = people.cell_sums(people.variables) / np.maximum(people.sizes, 1)
    solver = np.linalg.pinv(mean.columns[schedule.measured])
    rough_fit = solver @ np.moveaxis(means[..., schedule.measured], 0, -1)
    fitted = np.moveaxis(mean.columns @ rough_fit[:, None], -1, 0)
    rest = people.variables - np.stack([people.spread(cells) for cells in fitted])
    return Likelihood(replace(people, variables=rest), mean.columns), rough_fit


@dataclass(frozen=True, eq=False)
class DriftFit(Fit):
    """`ratio` τ²/σ², `rate` −log r and `variance` σ² are (replicates,). A failed replicate has NaN
    for the last alone, since clusters are solved end to end. `rough_fit` is from `_centred`."""

    likelihood: Likelihood
    rough_fit: Floats
    ratio: Floats
    rate: Floats
    variance: Floats
    loglik: Floats
    on_boundary: Flags
    structure: ClassVar[Structure] = STRUCTURES["CTD"]

    @property
    def singular(self) -> Flags:
        return self.on_boundary.any(1) & self.converged

    def components(self, replicate: int) -> Components:
        residual, decay = self.variance[replicate], np.exp(-self.rate[replicate])
        return Components(residual=residual, drifting=residual * self.ratio[replicate], decay=decay)

    def _record(self, rows: Floats, covariance: Floats) -> Clusters:
        """From `rows` (replicates, clusters, rows, width) of the centred variables."""
        fixed = self.rough_fit.shape[1]
        rows[..., fixed:] += rows[..., :fixed] @ self.rough_fit[:, None]
        scaled = self.variance[:, None, None, None] * covariance
        return Clusters(rows[..., :-1], scaled, rows[:, :, None, :, -1], self.places >= 0)

    @cached_property
    def clusters(self) -> Clusters:
        """Whitened rows with each cluster's information and score."""
        rows = root_rows(self.likelihood.products(self.ratio, self.rate))[:, :, :-1]
        eye = np.eye(self.parameters)
        return self._record(rows, np.broadcast_to(eye, (*rows.shape[:2], *eye.shape)))

    @cached_property
    def rotated_clusters(self) -> Clusters:
        """The people, projected on an orthonormal basis Q of X and several (V + s)⁻¹X.

        CR2's weights are a smooth function of V applied to X, which such a rational Krylov space
        holds to many digits (Güttel 2013). Taking (Q′V⁻¹Q)⁻¹ as the covariance keeps X′V⁻¹X exact,
        and with s = 0 among the shifts, the scores too.
        """
        people, columns = self.likelihood.people, self.mean.columns
        counts, rank = people.sizes.sum(2), (SOLVES + 1) * self.parameters
        check_size(self.schedule.clusters, min(rank, counts.max()))
        check_numbers(int(counts[0].sum()) * rank, limits.UNIT_NUMBERS)
        table = np.vstack([*map(people.spread, np.moveaxis(columns, -1, 0)), people.variables])
        largest = 1 + self.ratio * counts.max(1)
        shifts = [0, *(largest**power for power in np.linspace(0, 1, SOLVES - 1))]
        solvers = [Precision(people, self.ratio / (1 + shift), self.rate) for shift in shifts]
        basis = np.vstack([table[:-1], *(s.times(x) for s in solvers for x in table[:-1])])

        # Clusters of one size go together. One with fewer people than the rank keeps them all.
        sizes, starts, rank = counts.ravel(), people.starts[..., 0].ravel(), min(rank, counts.max())
        groups = [(np.flatnonzero(sizes == size), size) for size in np.unique(sizes)]
        members = [runs(starts[g], sizes[g]).reshape(-1, size) for g, size in groups]
        for own in members:
            found = np.linalg.qr(np.moveaxis(basis[:, own], 0, -1))[0]
            basis[:, own] = 0
            basis[: found.shape[-1], own] = np.moveaxis(found, -1, 0)
        right = np.vstack([*(solvers[0].times(q) for q in basis[:rank]), table])
        found = np.empty((len(sizes), rank, len(right)))
        for (group, size), own in zip(groups, members, strict=True):
            found[group] = basis[:rank, own].swapaxes(0, 1) @ np.moveaxis(right[:, own], 0, -1)
            found[group, :, :rank] += np.diag(np.arange(rank) >= size)
        found = found.reshape(*counts.shape, rank, -1)
        return self._record(found[..., rank:], np.linalg.inv(found[..., :rank]))


def fit_drift(people: Arrivals, schedule: Schedule, mean: MeanModel) -> DriftFit:
    likelihood, rough_fit = _centred(people, mean, schedule)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        values, converged, on_boundary = search(likelihood)
        ratio, rate = values.T
        loglik, variance = (a[:, 0] for a in likelihood.at(ratio[:, None], rate[:, None]))
    # An outcome that the model explains exactly leaves only rounding error.
    squares = np.add.reduceat(people.variables[-1] ** 2, people.starts[:, 0, 0])
    converged &= variance > 1e-24 * squares / likelihood.df
    variance[~converged], loglik[~converged] = np.nan, np.nan
    observations, places = people.sizes.sum((1, 2)) * 1.0, np.arange(schedule.clusters)[:, None]
    common = (schedule, mean, converged, observations, likelihood.width - 1, places)
    return DriftFit(*common, likelihood, rough_fit, ratio, rate, variance, loglik, on_boundary)


def check_identified(people: Arrivals, schedule: Schedule, mean: MeanModel) -> None:
    """Refuse a model whose parameters the first trial could never tell apart."""
    first = people.take(slice(1))
    likelihood = Likelihood(first, mean.columns)
    if likelihood.df[0] <= 0:
        raise UndefinedError(TOO_FEW_OBSERVATIONS)
    check_size(schedule.clusters, likelihood.width)
    squares = likelihood.products(np.zeros(1), np.zeros(1))[0, :, :-1, :-1].sum(0)
    spread = np.sqrt(np.maximum(diagonal(squares), 1e-300))
    if symmetric_eigen(squares / np.outer(spread, spread))[0][0] < 1e-12:
        raise UndefinedError(COLLINEAR)
    # Two people next to each other, or with one between, must be apart by different times.
    owner = first.spread(np.arange(schedule.clusters)[:, None])
    apart = np.concatenate(
        [(first.times[k:] - first.times[:-k])[owner[k:] == owner[:-k]] for k in (1, 2)]
    )
    if not apart.size or np.ptp(apart) < 1e-9:
        raise UndefinedError(
            "This design cannot tell the drifting cluster variance and the decay apart: any two "
            "people in a cluster are the same time apart."
        )
