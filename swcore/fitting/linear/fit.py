"""Linear mixed models by REML."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore import kernels, limits
from swcore.arrays import Flags, Floats, Ints, diagonal, symmetric_eigen
from swcore.correlation.components import Components, cluster_covariance
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import CellTrials
from swcore.errors import UndefinedError
from swcore.fitting.capacity import check_numbers
from swcore.fitting.identification import TOO_FEW_OBSERVATIONS, check_inflation
from swcore.fitting.linear.balanced import Balance, find_balance
from swcore.fitting.linear.data import LinearData
from swcore.fitting.linear.likelihood import RemlAtValues, RestrictedLikelihood, components_at
from swcore.fitting.linear.profile import ProfileLikelihood, suits_profile
from swcore.fitting.linear.rows import Rows, arrange
from swcore.fitting.linear.screening import at_fixed_variances, screen
from swcore.fitting.linear.search import SearchSpace
from swcore.fitting.newton import Maximum
from swcore.fitting.record import CellClusters, Clusters, Factors, Fit
from swcore.formatting import listed

# Past this ratio of a cluster's variance to that of its means' noise, the kernel loses digits.
_LARGEST_RATIO = 1e5


@dataclass(frozen=True, eq=False)
class MixedFit(Fit):
    """`values` and `on_boundary` are (replicates, variance parameters). `profile` is set if the
    kernel made the fit."""

    structure: Structure
    data: LinearData
    values: Floats
    on_boundary: Flags
    loglik: Floats
    balance: Balance | None
    profile: ProfileLikelihood | None

    @property
    def singular(self) -> Flags:
        return self.on_boundary.any(1) & self.converged

    @cached_property
    def rows(self) -> Rows:
        """An orthonormal rotation of the people."""
        if self.balance:
            return self.balance.rows
        return arrange(self.data.compressed, self.schedule, self.mean, self.places)

    def _record(self, rows: Rows) -> Clusters:
        covariance = rows.row_covariance(components_at(self.structure, self.values, rows.schedule))
        return replace(rows.clusters(covariance.value), always_compiled=self.profile is not None)

    @cached_property
    def clusters(self) -> Clusters:
        if self.profile and self.structure.serial:
            with np.errstate(invalid="ignore"):
                whitened = self.data.whitened(self.values[:, self.profile.data.own])
            return self._record(arrange(whitened, self.schedule, self.mean, self.places))
        if self.profile and (cells := self.data.plain_cells):
            return self._cell_record(cells)
        return self._record(self.rows)

    def _cell_record(self, cells: CellTrials) -> Clusters:
        schedule, first, members = self.schedule, self.places[:, 0], self.places >= 0
        treatment = schedule.treatment[first if self.structure.by_arm else first[:1]]
        parts = components_at(self.structure, self.values, schedule)
        shape = (len(self.values), len(treatment), schedule.periods, schedule.periods)
        between = np.broadcast_to(cluster_covariance(parts, schedule.times, treatment), shape)
        scale = np.sqrt(np.take(cells.sizes, first, axis=1))
        outcome = np.take(cells.means[..., 0], self.places, axis=1) * scale[:, :, None]
        outcome[:, ~members] = 0
        factors = Factors(self.mean.columns[None, first], between, scale, self.values[:, :1, None])
        return CellClusters(factors, outcome, members)

    @cached_property
    def rotated_clusters(self) -> Clusters | None:
        return self._record(self.rows) if self.profile and self.structure.serial else None

    @cached_property
    def effect_clusters(self) -> Clusters:
        return (self.balance and self.balance.swept(self.values)) or self.clusters

    @cached_property
    def point(self) -> RemlAtValues:
        return RemlAtValues(self.rows, self.structure, self.values)

    @cached_property
    def ratios(self) -> Floats:
        """`values` in units of the residual variance, as `profile` takes them."""
        ratios = self.values.copy()
        variances = SearchSpace(self.structure, self.schedule.times).variances
        ratios[:, variances] /= self.values[:, :1]
        return ratios

    def screen(
        self,
        moved: Callable[[], LinearData],
        design: tuple[Schedule, MeanModel],
        trials: Ints,
        against: Floats | None,
    ) -> Floats:
        # With a decay or an angle, a refit may end on another peak, far from any step.
        peaks = against is not None and SearchSpace(self.structure, self.schedule.times).shapes
        if peaks or not (kernels.wanted() and suits_profile(self.structure, *design)):
            return super().screen(moved, design, trials, against)
        profile, contrast = moved().profile(*design, self.structure), self.mean.contrast
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            if against is None:
                return at_fixed_variances(profile, contrast, self.ratios[trials])
            errors = np.sqrt(contrast @ self.effect_covariance() @ contrast)
            return screen(profile, contrast, self.ratios[trials], against, errors[trials])

    def components(self, replicate: int) -> Components:
        named = zip(self.structure.parameters, self.values[replicate], strict=True)
        return self.structure.components(dict(named), self.schedule)


def fit_mixed(
    data: LinearData, schedule: Schedule, mean: MeanModel, structure: Structure
) -> MixedFit:
    by_kernel = kernels.wanted() and suits_profile(structure, schedule, mean)
    # Where every trial has its own layout, the kernel needs no rows, and none can be balanced.
    own_layout = by_kernel and (structure.serial or not data.one_layout)
    rows = None if own_layout else arrange(data.compressed, schedule, mean)
    balance = find_balance(rows, structure) if rows else None
    profile = data.profile(schedule, mean, structure) if by_kernel and not balance else None
    space = SearchSpace(structure, schedule.times)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        if profile:
            (values, loglik, converged), scale = search_profile(profile, data, mean)
        else:
            assert rows is not None
            objective = balance.strata() if balance else RestrictedLikelihood(rows, structure)
            scale = objective.scale()
            values, loglik, converged = space.search(objective, scale)
        on_boundary = space.on_boundary(values, scale)
    if structure.follows_people or not rows or rows.leftover.df.sum(1).max() > 0:
        # With replicated outcomes and no residual variance, the likelihood has no maximum.
        converged &= ~on_boundary[:, 0]
    values[~converged], loglik[~converged] = np.nan, np.nan
    if rows:
        layout = (rows.observations, rows.parameters, rows.places)
    else:
        assert profile is not None
        count = profile.layout.fixed + profile.data.variables - 1
        layout = (profile.df + count, count, np.arange(schedule.clusters)[:, None])
    common = (schedule, mean, converged, *layout, structure, data)
    return MixedFit(*common, values, on_boundary, loglik, balance, profile)


def search_profile(
    profile: ProfileLikelihood, data: LinearData, mean: MeanModel
) -> tuple[Maximum, Floats]:
    """The maximum, and the scale of the variances. The few trials that the kernel fails on, or
    cannot be trusted with, are searched again in NumPy."""
    structure, schedule, ones = profile.structure, profile.schedule, np.ones(len(profile.df))
    space = SearchSpace(structure, schedule.times)
    # With exact second derivatives the last step squares the error, so it can come sooner.
    options = {"tolerance": 1e-7} if profile.data.variables == 1 else {}
    best = SearchSpace(structure, schedule.times, **options).search(profile, ones)
    ratio = best.values[:, space.variances].max(1) * schedule.sizes.max()
    best.loglik[:], scale = profile.value(best.values)
    best.values[:, space.variances] *= scale[:, None]
    trusted = best.converged & (ratio < _LARGEST_RATIO) & (scale > profile.least_variance)
    for index in np.flatnonzero(~trusted)[:, None]:
        rows = arrange(data.take(index).compressed, schedule, mean)
        with kernels.enabled(False):
            objective = RestrictedLikelihood(rows, structure)
            scale[index] = objective.scale()
            for kept, found in zip(best, space.search(objective, scale[index]), strict=True):
                kept[index] = found
    return best, scale


def check_identified(
    data: LinearData, schedule: Schedule, mean: MeanModel, structure: Structure
) -> None:
    """Refuse a model whose parameters the first trial of `data` could never tell apart."""
    rows = arrange(data.take(np.arange(1)).compressed, schedule, mean)
    if rows.observations[0] <= rows.parameters:
        raise UndefinedError(TOO_FEW_OBSERVATIONS)
    # Each parameter has a derivative as large as the covariance; the limit allows for three.
    groups, count, _ = rows.design.shape[1:]
    check_numbers(groups * count**2 * len(structure.parameters), 3 * limits.COVARIANCE_ENTRIES)
    space = SearchSpace(structure, schedule.times)
    start = space.starts(np.ones(1))[0]
    # Cluster-level variances comparable to those of the cell means keep the check well scaled.
    start[0, space.cluster_level] *= 10 / schedule.sizes.max()
    point = RemlAtValues(rows, structure, start)
    information = point.expected_information[0]
    check_inflation(point.clusters.inflation)
    spread = np.sqrt(np.maximum(diagonal(information), 0))
    unidentified = spread * np.abs(start[0]) < 1e-6
    if not unidentified.any():
        strengths, directions = symmetric_eigen(information / np.outer(spread, spread))
        unidentified = (strengths[0] < 1e-10) & (np.abs(directions[:, 0]) > 1e-3)
    names = [structure.parameter_words[index] for index in np.flatnonzero(unidentified)]
    if len(names) == 1:
        raise UndefinedError(f"This design holds no information on {names[0]}.")
    if names:
        why = " Each cluster-period has one person." if schedule.sizes.max() == 1 else ""
        raise UndefinedError(f"This design cannot tell {listed(names)} apart.{why}")
