"""Generalised estimating equations (Liang and Zeger 1986) on cell totals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore import kernels
from swcore.arrays import Flags, Floats, Ints
from swcore.design.blocks import parameters_of
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.fitting.blocked import clusters_of
from swcore.fitting.gee.cohort import CohortEquations, pooled_cells
from swcore.fitting.gee.compiled import CompiledEquations
from swcore.fitting.gee.exchangeable import pooled
from swcore.fitting.gee.marginal import AdjustedEquations, Equations, Marginal, ScoringStep
from swcore.fitting.identification import NO_REPEATS, check_inflation
from swcore.fitting.record import Clusters, Fit
from swcore.fitting.units import arrange_units, cell_sums, unit_rows

_MAX_STEPS = 200
_DAMP_AFTER = 20  # Later steps are halved, which breaks a cycle.
_MAX_RETREATS = 12  # Steps that may be taken back for reaching an impossible mean or correlation.
_CONVERGED = 1e-8
# Past this many periods or providers, the kernel's matrices no longer fit in the cache.
_COMPILED_CELLS = 64


@dataclass(frozen=True, eq=False)
class GeeFit(Fit):
    """`coefficients` is (replicates, parameters), `alpha` (replicates, correlations)."""

    equations: AdjustedEquations
    coefficients: Floats
    alpha: Floats
    scale: Floats

    @property
    def model(self) -> Marginal:
        return self.equations.model

    @property
    def _scaled(self) -> bool:
        # Sandwiches take a binary or count model at scale 1; a measurement has no such unit.
        return self.model.family.linear

    @cached_property
    def clusters(self) -> Clusters:
        at_estimate = self.equations.at(self.coefficients)
        return at_estimate.clusters(self.alpha, self.scale if self._scaled else 1.0)

    @cached_property
    def rotated_clusters(self) -> Clusters:
        if not isinstance(self.equations, CohortEquations):
            return self.clusters
        at_estimate = self.equations.at(self.coefficients)
        return at_estimate.rotated(self.alpha, self.scale if self._scaled else 1.0)

    @property
    def effects(self) -> Floats:
        return self.coefficients[:, : self.mean.effect_terms]

    @property
    def singular(self) -> Flags:
        return self.model.correlation.on_boundary(self.alpha)

    def effect_covariance(self) -> Floats:
        return super().effect_covariance() * (1.0 if self._scaled else self.scale[:, None, None])


def equations_of(
    trials: UnitTrials, schedule: Schedule, mean: MeanModel, model: Marginal
) -> AdjustedEquations:
    """`trials` under `model`, with like clusters grouped unless it follows people."""
    follows = model.correlation.follows_people
    units = arrange_units(pooled_cells(trials), schedule, mean, group=not follows)
    units = units.last_as_offset() if model.offset else units
    if follows:
        return CohortEquations(model, units, trials.sizes, trials.means)
    return AdjustedEquations(model, units)


def fit_gee(trials: UnitTrials, schedule: Schedule, mean: MeanModel, model: Marginal) -> GeeFit:
    equations = equations_of(trials, schedule, mean, model)
    units = equations.units
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        coefficients, alpha, scale = _solve(equations, mean.effect_terms)
    count = parameters_of(units.design.shape[-1], units.blocks)
    common = (schedule, mean, np.isfinite(scale), units.observations, count, units.places)
    return GeeFit(*common, equations, coefficients, alpha, scale)


def _equations(general: AdjustedEquations) -> tuple[Equations, Equations]:
    """The quickest form of the equations under independence, and of the model's own."""
    model, units = general.model, general.units
    sizes, adjusted = units.sizes, model.correlation.adjusted
    # With equal sizes, NumPy pools the clusters of a sequence and is quick enough.
    slow = adjusted or len(sizes) > 1 or units.places.shape[1] == 1
    cells = len(units.design) == sizes.shape[-1] == 1 and sizes.shape[-2] <= _COMPILED_CELLS
    plain_cells = cells and not (units.blocks or model.offset or model.correlation.follows_people)
    if kernels.wanted() and slow and plain_cells:
        own = CompiledEquations.of(model, units)
        return own.under(model.independent), own
    plain = pooled(model.independent, units)
    return plain, general if adjusted else replace(plain, model=model)


def _limited(model: Marginal, step: ScoringStep) -> Floats:
    """The scoring step, kept from overshooting on a curved link."""
    if model.link.name == "identity":
        return step.coefficients
    return step.coefficients / np.maximum(step.change / 2, 1)[:, None]


def _solve(general: AdjustedEquations, intercept: int) -> tuple[Floats, Floats, Floats]:
    """Coefficients β (replicates, parameters), correlations α (replicates, names) and the scale;
    NaN for a replicate without a solution. `intercept` is its place in β.

    Fisher scoring for Σ Dᵢ'Rᵢ(α)⁻¹eᵢ = 0, with α estimated again at each step (Liang and Zeger
    1986). A replicate leaves the batch once no linear predictor and no α moves by 1e-8.
    """
    model, units = general.model, general.units
    total, count = len(units.means), units.design.shape[-1]
    count += len(units.places) if units.blocks else 0
    plain, equations = _equations(general)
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
        if model.family.linear:
            change = change / np.sqrt(scale)
        valid: Flags = np.isfinite(move).all(1) & (scale > 0)
        done = valid & (change < _CONVERGED) & (np.abs(move[:, count:]) < _CONVERGED).all(1)
        solution[live[done]] = np.column_stack([state + move, scale])[done]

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
    units = equations_of(trials, schedule, mean, model).units.take(np.arange(1))
    design, residuals = unit_rows(units.sizes, units.design, units.means)
    identity = np.eye(design.shape[2])[None, None]
    plain = clusters_of(design, identity, residuals, units.members, units.blocks)
    check_inflation(plain.inflation)
    sizes, correlation = cell_sums(trials.sizes[0]), model.correlation
    own = np.diag(sizes.sum(0))
    if correlation.follows_people:
        if trials.sizes[0].sum(1).max() < 2:
            raise UndefinedError(NO_REPEATS)
        own = (trials.sizes[0] @ trials.sizes[0].mT).sum(0)
    if not correlation.identified((correlation.classes * (sizes.T @ sizes - own)).sum((1, 2))):
        raise UndefinedError("One of its correlations has no pair of observations in this design.")
