"""Generalised estimating equations (Liang and Zeger 1986) on cell totals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore import compiled
from swcore.arrays import Flags, Floats, Ints, diagonal
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.fitting.gee.exchangeable import pooled
from swcore.fitting.gee.marginal import AdjustedEquations, Equations, Marginal, Standardised, Step
from swcore.fitting.record import Clusters, Fit
from swcore.fitting.units import Units, arrange_units, cell_sums, unit_rows

_MAX_STEPS = 200
_DAMP_AFTER = 20
_MAX_RETREATS = 12
_CONVERGED = 1e-8
# Past this many periods or providers, the kernel's matrices no longer fit in the cache.
_COMPILED_CELLS = 64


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


def _equations(model: Marginal, units: Units) -> tuple[Equations, Equations]:
    """The equations under independence, and the model's own."""
    sizes, adjusted = units.sizes, model.correlation.adjusted
    # With equal sizes, NumPy pools the clusters of a sequence and is quick enough.
    slow = adjusted or len(sizes) > 1 or units.places.shape[1] == 1
    cells = len(units.design) == sizes.shape[-1] == 1 and sizes.shape[-2] <= _COMPILED_CELLS
    if compiled.wanted() and slow and cells:
        from swcore.fitting.gee.compiled import CompiledEquations

        own = CompiledEquations.of(model, units)
        return own.under(model.independent), own
    plain = pooled(model.independent, units)
    return plain, AdjustedEquations(model, units) if adjusted else replace(plain, model=model)


def _limited(model: Marginal, step: Step) -> Floats:
    """The scoring step, kept from overshooting on a curved link."""
    if model.link.name == "identity":
        return step.coefficients
    return step.coefficients / np.maximum(step.change / 2, 1)[:, None]


def solve(model: Marginal, units: Units, intercept: int) -> tuple[Floats, Floats, Floats]:
    """Coefficients β (replicates, parameters), correlations α (replicates, names) and the scale;
    NaN for a replicate without a solution. `intercept` is its place in β.

    Fisher scoring for Σ Dᵢ'Rᵢ(α)⁻¹eᵢ = 0, with α estimated again at each step (Liang and Zeger
    1986). A replicate leaves the batch once no linear predictor and no α moves by 1e-8.
    """
    total, count = len(units.means), units.design.shape[-1]
    plain, equations = _equations(model, units)
    # The overall mean is always possible. The search starts one independence step on from it.
    safe = np.zeros((total, count + len(model.correlation.names)))
    events = np.vecdot(*(a.reshape(len(a), -1) for a in (units.people, units.means)))
    safe[:, intercept] = model.link.forward(events / units.observations)
    state = safe.copy()
    state[:, :count] += _limited(model, plain.step(safe[:, :count], safe[:, :0]))

    solution = np.full((total, state.shape[1] + 1), np.nan)
    live: Ints = np.arange(total)
    retreats: Floats = np.zeros(total)
    for iteration in range(_MAX_STEPS):
        step = equations.step(state[:, :count], state[:, count:])
        _, change, alpha, scale = step
        if not model.correlation.adjusted:
            state[:, count:] = alpha  # It follows from the coefficients alone.
        move = np.hstack([_limited(model, step), alpha - state[:, count:]])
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
    if not (model.correlation.classes * pairs).sum((1, 2)).all():
        raise UndefinedError("One of its correlations has no pair of observations in this design.")
