"""Logistic and Poisson mixed models (EXCH and NE) by the Laplace approximation, as in lme4.

With G = τ₀11' + τ₁I and cell weights W, (I + WG)⁻¹ is a diagonal matrix less one of rank one,
so no step inverts a matrix for a cluster. Parameters are the coefficients, then τ₀ and τ₁.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, Ints, diagonal, inverse
from swcore.correlation.structures import Structure
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.families import LINKS, Family
from swcore.fitting.gee.fit import solve
from swcore.fitting.gee.marginal import marginal_model
from swcore.fitting.newton import Bounds, Evaluation, maximise
from swcore.fitting.record import Clusters, Fit, sum_over_rows
from swcore.fitting.units import Units, arrange_units, cell_covariance, cell_sums, unit_rows

LAPLACE_MODELS = ("EXCH", "NE")

_MODE_STEPS = 60
_START_VARIANCE = 0.05
_DIFFERENCE_STEP = 1e-5


def _total(cells: Floats) -> Floats:
    """Sum over a cluster's cells, keeping the axis."""
    return (cells.reshape(-1, cells.shape[-1]) @ np.ones(cells.shape[-1])).reshape(
        *cells.shape[:-1], 1
    )


class _Mode:
    """Each cluster's most likely random effects b = G a. Cell arrays are (replicates, clusters,
    1, periods), and unit arrays have one more axis."""

    def __init__(self, units: Units, family: Family, values: Floats, start: Floats) -> None:
        self.units, self.family = units, family
        count = units.design.shape[-1]
        self.cluster = values[:, count].reshape(-1, 1, 1, 1)
        self.cell = values[:, count + 1 :].sum(1).reshape(-1, 1, 1, 1)
        fixed = units.predictor(values[:, :count])
        self.pull = start.copy()
        self.effects = self.covary(self.pull)
        settled = False
        for _ in range(_MODE_STEPS):
            self._update(fixed)
            if settled:
                break
            step = self.shrink(cell_sums(self.misfit) - self.pull)
            move = self.covary(step)
            largest = np.sqrt(_total(move**2))
            share = 1 / np.maximum(largest, 1)
            self.pull, self.effects = self.pull + share * step, self.effects + share * move
            # Newton's method squares the error, so one more update finishes the job.
            settled = not (largest > 1e-6).any()

    def _update(self, fixed: Floats) -> None:
        self.predictor = fixed + self.effects[..., None]
        self.mean = LINKS[self.family.links[0]].inverse(self.predictor)
        self.weights = self.units.sizes * self.family.variance(self.mean)
        self.misfit = self.units.sizes * (self.units.means - self.mean)
        cell_weights = cell_sums(self.weights)
        self.kept = 1 / (1 + self.cell * cell_weights)
        self.damped = self.kept * cell_weights
        self.reach = 1 + self.cluster * _total(self.damped)
        self.pooled = self.cluster / self.reach

    def covary(self, cells: Floats) -> Floats:
        """G times `cells`."""
        return self.cluster * _total(cells) + self.cell * cells

    def shrink(self, cells: Floats) -> Floats:
        """(I + WG)⁻¹ times `cells`."""
        kept = self.kept * cells
        return kept - self.damped * (self.pooled * _total(kept))

    def loglik(self) -> Floats:
        binary = self.family.name == "binomial"
        cumulant = np.logaddexp(0, self.predictor) if binary else self.mean
        data = cell_sums(self.units.sizes * (self.units.means * self.predictor - cumulant))
        cells = data - 0.5 * (self.pull * self.effects - np.log(self.kept))
        return cells.sum((1, 2, 3)) - 0.5 * np.log(self.reach).sum((1, 2, 3))

    @cached_property
    def gradients(self) -> tuple[Floats, Floats]:
        """Of the Laplace log-likelihood: by each unit's predictor, and by (τ₀, τ₁)."""
        posterior = self.kept * (self.cell + self.pooled * self.kept)
        bend = (
            self.weights * (1 - 2 * self.mean) if self.family.name == "binomial" else self.weights
        )
        tilt = -0.5 * posterior[..., None] * bend
        passed = self.shrink(cell_sums(tilt))
        by_unit = self.misfit + tilt - self.weights * self.covary(passed)[..., None]
        lever = self.pull / 2 + passed
        by_cluster = _total(lever) * _total(self.pull) - _total(self.damped) / self.reach / 2
        by_cell = lever * self.pull - self.damped * (1 - self.pooled * self.damped) / 2
        return by_unit, np.column_stack([by_cluster.sum((1, 2, 3)), by_cell.sum((1, 2, 3))])

    def score(self) -> Floats:
        by_unit, by_variance = self.gradients
        design = self.units.design
        flat = design.reshape(len(design), -1, design.shape[-1])
        return np.hstack([(by_unit.reshape(len(by_unit), 1, -1) @ flat)[:, 0], by_variance])

    def informations(self) -> tuple[Floats, Floats]:
        """Observed and expected, for weights held fixed. Close enough to steer the search."""
        design = self.units.design
        weighted = self.weights[:, :, 0, ..., None] * design
        cells = weighted[:, :, :, 0] if design.shape[3] == 1 else weighted.sum(3)
        pooled = self.kept @ cells
        count = design.shape[-1]
        expected = np.zeros((len(cells), count + 2, count + 2))
        expected[:, :count, :count] = (
            sum_over_rows(*(a.reshape(*a.shape[:2], -1, count) for a in (design, weighted)))
            - sum_over_rows(cells * (self.cell * self.kept).mT, cells)
            - sum_over_rows(pooled * self.pooled, pooled)
        )
        level, squares = _total(self.damped) / self.reach, _total(self.damped**2)
        spread = squares - 2 * self.pooled * _total(self.damped**3) + (self.pooled * squares) ** 2
        traces = [level**2, squares / self.reach**2, squares / self.reach**2, spread]
        expected[:, count:, count:] = (
            np.stack([t.sum((1, 2, 3)) for t in traces], 1).reshape(-1, 2, 2) / 2
        )

        pushes = np.concatenate(
            [np.broadcast_to(_total(self.pull), self.pull.shape), self.pull], axis=2
        )
        eased = self.kept * (pushes - self.pooled * _total(self.damped * pushes))
        observed = expected.copy()
        observed[:, count:, :count] = (eased @ cells).sum(1)
        observed[:, :count, count:] = observed[:, count:, :count].mT
        average = ((eased * cell_sums(self.weights)) @ pushes.mT).sum(1)
        observed[:, count:, count:] = average - expected[:, count:, count:]
        return observed, expected


@dataclass(frozen=True, eq=False)
class _Laplace:
    """`start` carries each cluster's mode from one evaluation to the next."""

    units: Units
    family: Family
    start: Floats

    def take(self, index: Ints) -> "_Laplace":
        return replace(self, units=self.units.take(index), start=self.start[index])

    def evaluate(self, values: Floats) -> Evaluation:
        mode = _Mode(self.units, self.family, values, self.start)
        self.start[:] = np.nan_to_num(mode.pull, posinf=0, neginf=0) * (
            mode.cluster + mode.cell > 0
        )
        used = slice(values.shape[1])
        observed, expected = (matrix[:, used, used] for matrix in mode.informations())
        return Evaluation(mode.loglik(), mode.score()[:, used], observed, expected)


@dataclass(frozen=True, eq=False)
class LaplaceFit(Fit):
    """`loglik` leaves out the terms that no parameter touches (log y! and the like)."""

    structure: Structure
    family: Family
    units: Units
    values: Floats
    loglik: Floats

    @property
    def variances(self) -> Floats:
        return self.values[:, self.parameters :]

    @property
    def singular(self) -> Flags:
        return self.variances.min(1) < 1e-8

    @property
    def effects(self) -> Floats:
        return self.values[:, : self.mean.effect_terms]

    @cached_property
    def _mode(self) -> _Mode:
        return _Mode(self.units, self.family, self.values, np.zeros(self.units.means.shape[:-1]))

    @cached_property
    def clusters(self) -> Clusters:
        """The linearised model, with residuals chosen so that each cluster's score is exact."""
        mode = self._mode
        by_unit = mode.gradients[0]
        working = by_unit / np.where(mode.weights > 0, mode.weights, np.inf)
        working += mode.covary(cell_sums(by_unit))[..., None]
        design, residuals = unit_rows(mode.weights, self.units.design, working)
        between = mode.cluster + mode.cell * np.eye(self.schedule.periods)
        covariance = cell_covariance(mode.weights, between, 1.0, design.shape[2])
        return Clusters(design, covariance, residuals, self.units.members)

    def effect_covariance(self) -> Floats:
        """From the Hessian over coefficients and variances together, as `glmer` does."""
        mode, count = self._mode, self.values.shape[1]
        steps = _DIFFERENCE_STEP / np.sqrt(diagonal(mode.informations()[1])[:, :count])
        centre, hessian = mode.score(), np.empty((len(steps), count, count))
        for index, shift in enumerate(np.eye(count)):
            moved = _Mode(self.units, self.family, self.values + steps * shift, mode.pull)
            hessian[:, index] = (centre - moved.score())[:, :count] / steps[:, index, None]
        held = np.zeros(self.values.shape, dtype=bool)
        held[:, self.parameters :] = self.variances < 1e-8
        hessian = np.where(
            held[:, :, None] | held[:, None, :], np.eye(count), (hessian + hessian.mT) / 2
        )
        terms = self.mean.effect_terms
        return inverse(hessian)[:, :terms, :terms]


def fit_laplace(
    trials: UnitTrials, schedule: Schedule, mean: MeanModel, structure: Structure, family: Family
) -> LaplaceFit:
    units = arrange_units(trials, schedule, mean.columns, group=False)
    total, count = len(units.means), units.design.shape[-1]
    independence = marginal_model("GEE-independence", family, LINKS[family.links[0]], schedule)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        # Separation defeats the mixed model exactly when it defeats this plain regression.
        grouped = arrange_units(trials, schedule, mean.columns, group=True)
        coefficients = solve(independence, grouped, mean.effect_terms)[0]
        start = np.hstack([coefficients, np.full((total, len(structure.terms)), _START_VARIANCE)])
        lower = np.zeros_like(start)
        lower[:, :count] = -np.inf
        bounds = Bounds(lower, np.full_like(start, np.inf), np.full(start.shape[1], np.inf))
        objective = _Laplace(units, family, np.zeros(units.means.shape[:-1]))
        values, loglik, converged = maximise(objective, start, bounds)
    values[~converged], loglik[~converged] = np.nan, np.nan
    common = (schedule, mean, converged, units.observations, count, units.places)
    return LaplaceFit(*common, structure, family, units, values, loglik)
