"""Generalised estimating equations (Liang and Zeger 1986) on cell totals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, Ints, diagonal
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.fitting.gee.exchangeable import ExchangeableEquations, pooled
from swcore.fitting.gee.marginal import Marginal, NestedEquations, Standardised
from swcore.fitting.record import Clusters, Fit
from swcore.fitting.units import Units, arrange_units, cell_sums, unit_rows

_MAX_STEPS = 200
_DAMP_AFTER = 20
_MAX_RETREATS = 12
_CONVERGED = 1e-8


@dataclass(frozen=True, eq=False)
class GeeFit(Fit):
    """`coefficients` is (replicates, parameters), `alpha` (replicates, correlations)."""

    model: Marginal
    units: Units
    coefficients: Floats
    alpha: Floats
    scale: Floats

    @property
    def _scaled(self) -> bool:
        # Sandwiches take a binary or count model at scale 1; a measurement has no such unit.
        return self.model.family.name == "gaussian"

    @cached_property
    def clusters(self) -> Clusters:
        at_estimate = Standardised(self.model, self.units, self.coefficients)
        return at_estimate.clusters(self.alpha, self.scale if self._scaled else 1.0)

    @property
    def effects(self) -> Floats:
        return self.coefficients[:, : self.mean.effect_terms]

    def effect_covariance(self) -> Floats:
        return super().effect_covariance() * (1.0 if self._scaled else self.scale[:, None, None])


def fit_gee(trials: UnitTrials, schedule: Schedule, mean: MeanModel, model: Marginal) -> GeeFit:
    units = arrange_units(trials, schedule, mean.columns, group=True)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        coefficients, alpha, scale = solve(model, units, mean.effect_terms)
    common = (
        schedule,
        mean,
        np.isfinite(scale),
        units.observations,
        units.design.shape[-1],
        units.places,
    )
    return GeeFit(*common, model, units, coefficients, alpha, scale)


def _limited(model: Marginal, step: Floats, units: Units) -> tuple[Floats, Floats]:
    """The scoring step, kept from overshooting on a curved link, and its largest change."""
    change = np.abs(units.predictor(step) * (units.sizes > 0)).reshape(len(step), -1).max(1)
    if model.link.name != "identity":
        step = step / np.maximum(change / 2, 1)[:, None]
    return step, change


def solve(model: Marginal, units: Units, intercept: int) -> tuple[Floats, Floats, Floats]:
    """Coefficients, correlations and scale; NaN for a replicate without a solution."""
    total, count = len(units.means), units.design.shape[-1]
    plain = pooled(replace(model, classes=model.classes[:0]), units)
    # The overall mean is always possible. The search starts one independence step on from it.
    safe = np.zeros((total, count + len(model.classes)))
    safe[:, intercept] = model.link.forward(plain.overall_mean)
    state = safe.copy()
    state[:, :count] += _limited(model, plain.step(safe[:, :count], safe[:, :0])[0], units)[0]

    equations: NestedEquations | ExchangeableEquations
    equations = NestedEquations(model, units) if model.adjusted else replace(plain, model=model)
    solution = np.full((total, state.shape[1] + 1), np.nan)
    live: Ints = np.arange(total)
    retreats: Floats = np.zeros(total)
    for iteration in range(_MAX_STEPS):
        step, alpha, scale = equations.step(state[:, :count], state[:, count:])
        step, change = _limited(model, step, equations.units)
        if not model.adjusted:
            state[:, count:] = alpha  # It follows from the coefficients alone.
        move = np.hstack([step, alpha - state[:, count:]])
        if model.family.name == "gaussian":
            change = change / np.sqrt(scale)
        valid: Flags = np.isfinite(move).all(1) & (scale > 0)
        done = valid & (change < _CONVERGED) & (np.abs(move[:, count:]) < _CONVERGED).all(1)
        solution[live[done]] = np.column_stack([state + move, scale])[done]

        # Damping breaks a cycle, and a retreat undoes a step into impossible territory.
        onward = state + move * (1.0 if iteration < _DAMP_AFTER else 0.5)
        safe = np.where(valid[:, None], state, safe)
        state = np.where(valid[:, None], onward, (state + safe) / 2)
        retreats += ~valid
        going = np.flatnonzero(~done & (retreats <= _MAX_RETREATS))
        if not going.size:
            break
        if len(going) < len(live):
            equations = equations.take(going)
            live, state, safe, retreats = (a[going] for a in (live, state, safe, retreats))
    return solution[:, :count], solution[:, count:-1], solution[:, -1]


def check_marginal(
    trials: UnitTrials, schedule: Schedule, mean: MeanModel, model: Marginal
) -> None:
    """Refuse a model that the first of `trials` could never identify."""
    units = arrange_units(trials, schedule, mean.columns, group=True).take(np.arange(1))
    design, residuals = unit_rows(units.sizes, units.design, units.means)
    plain = Clusters(design, np.eye(design.shape[2])[None, None], residuals, units.members)
    if not (diagonal(plain.total_information) * diagonal(plain.bread) < 1e11).all():
        raise UndefinedError("A covariate is constant, or repeats what treatment and time say.")
    sizes = cell_sums(units.sizes)[0]
    pairs = (sizes.mT * (sizes - np.eye(schedule.periods))).sum(0)
    if not (model.classes * pairs).sum((1, 2)).all():
        raise UndefinedError("One of its correlations has no pair of observations in this design.")
