"""Generalised estimating equations (Liang and Zeger 1986) on cell totals.

The scale and the exchangeable correlation follow geepack. Nested correlations solve the
matrix-adjusted equations of Preisser et al. (2008), symmetrised so that row order cannot matter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, Ints, diagonal, inverse
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import UnitTrials
from swcore.errors import UndefinedError
from swcore.families import Family, Link
from swcore.fitting.record import Clusters, Fit
from swcore.fitting.units import Units, arrange_units, cell_covariance, cell_sums, unit_rows

GEE_MODELS = {
    "GEE-independence": "GEE that treats everyone as independent",
    "GEE-exchangeable": "GEE with one correlation for the whole cluster",
    "GEE-nested": "GEE with a correlation for each level",
}

_MAX_STEPS = 200
_DAMP_AFTER = 20
_MAX_RETREATS = 12
_CONVERGED = 1e-8
# A fitted risk or rate this close to its limit means that a coefficient is running to infinity.
_SEPARATED = 1e-10


@dataclass(frozen=True, eq=False)
class Marginal:
    """A marginal model. `classes` (correlations, periods, periods) marks which pairs of cells
    share each correlation; the first class holds the pairs within one cell."""

    name: str
    family: Family
    link: Link
    classes: Floats

    @property
    def adjusted(self) -> bool:
        return self.name == "GEE-nested"


def marginal_model(name: str, family: Family, link: Link, schedule: Schedule) -> Marginal:
    periods = schedule.periods
    everyone = np.ones((1, periods, periods))
    if name != "GEE-nested":
        return Marginal(name, family, link, everyone[: name == "GEE-exchangeable"])
    levels = np.arange(periods)[None] if schedule.nesting is None else schedule.nesting[::-1]
    together = np.concatenate([levels[:, :, None] == levels[:, None, :], everyone])
    return Marginal(name, family, link, np.diff(together, axis=0, prepend=0))


class _Iterate:
    """The standardised data at one value of the coefficients; NaN where a mean is impossible."""

    def __init__(self, model: Marginal, units: Units, coefficients: Floats) -> None:
        self.model, self.units, self.coefficients = model, units, coefficients
        mean = np.where(units.sizes > 0, model.link.inverse(units.predictor(coefficients)), 0.5)
        variance = model.family.variance(mean)
        self.mean = np.where(variance > _SEPARATED, mean, np.nan)
        self.spread = np.sqrt(model.family.variance(self.mean))
        self.design = units.design * (model.link.slope(self.mean) / self.spread)[:, :, 0, ..., None]
        self.residuals = (units.means - self.mean) / self.spread * units.members[..., None, None]

    @cached_property
    def sums(self) -> Floats:
        return cell_sums(self.units.sizes * self.residuals)

    @cached_property
    def squares(self) -> Floats:
        return cell_sums(self.units.sizes * self.residuals**2 + self.units.squares / self.spread**2)

    @cached_property
    def scale(self) -> Floats:
        return self.squares.sum((1, 2, 3)) / self.units.observations

    def exchangeable(self) -> Floats:
        ones = np.ones(self.sums.shape[-1])
        people = cell_sums(self.units.people) @ ones
        products = ((self.sums @ ones) ** 2).sum((1, 2)) - self.scale * self.units.observations
        return (products / (self.scale * (people * (people - 1)).sum((1, 2))))[:, None]

    def clusters(self, alpha: Floats, scale: Floats | float = 1.0) -> Clusters:
        """The weighted least squares problem whose solution is the step to the next
        coefficients."""
        units, classes = self.units, self.model.classes
        design, residuals = unit_rows(units.sizes, self.design, self.residuals)
        between = np.tensordot(alpha, classes, 1)[:, None]
        covariance = cell_covariance(
            units.sizes, between, 1 - between[..., :1, :1], design.shape[2]
        )
        return Clusters(
            design, covariance * np.reshape(scale, (-1, 1, 1, 1)), residuals, units.members
        )

    def nested(self, clusters: Clusters, alpha: Floats) -> tuple[Floats, Floats]:
        """The next correlations, and the scale, from residuals adjusted for leverage."""
        units, classes = self.units, self.model.classes
        rest = (1 + 1e-11) * clusters.total_information[:, None] - clusters.information
        shift = clusters.scores @ inverse(rest)
        flat = self.design.reshape(*self.design.shape[:2], -1, self.design.shape[-1])
        lift = (shift @ flat.mT).reshape(self.residuals.shape) * units.sizes
        squares = self.squares + cell_sums(lift * self.residuals)
        sizes, eye = cell_sums(units.sizes), np.eye(classes.shape[-1])
        products = (self.sums + cell_sums(lift)).mT @ self.sums - squares.sum(2)[..., None] * eye
        pairs = clusters.counts * sizes.mT * (sizes - eye)
        scale = squares.sum((1, 2, 3)) / units.observations
        if self.model.family.name == "binomial":
            scale = np.ones_like(scale)
            skew = cell_sums(units.sizes * (1 - 2 * self.mean) / self.spread) / np.maximum(sizes, 1)
            current = np.tensordot(alpha, classes, 1)[:, None]
            variance = 1 + current * (skew.mT * skew - current)
            variance = np.where(variance > 0, variance, np.nan)
            products, pairs = products / variance, pairs / variance
        totals, counts = (
            np.tensordot(a.sum(1), classes, ((1, 2), (1, 2))) for a in (products, pairs)
        )
        return totals / counts / scale[:, None], scale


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
        at_estimate = _Iterate(self.model, self.units, self.coefficients)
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


def _start(model: Marginal, units: Units, intercept: int) -> tuple[Floats, Floats]:
    """Coefficients of the overall mean, which is always possible, and one scoring step on."""
    overall = (units.people * units.means).sum((1, 2, 3, 4)) / units.observations
    flat = np.zeros((len(overall), units.design.shape[-1]))
    flat[:, intercept] = model.link.forward(overall)
    independent = np.zeros((len(overall), len(model.classes)))
    return flat, flat + _limited(model, _Iterate(model, units, flat).clusters(independent), units)[
        0
    ]


def _limited(model: Marginal, clusters: Clusters, units: Units) -> tuple[Floats, Floats]:
    """The scoring step, kept from overshooting on a curved link, and its largest change."""
    step = clusters.coefficients
    change = np.abs(units.predictor(step) * (units.sizes > 0)).max((1, 2, 3, 4))
    return (
        step if model.link.name == "identity" else step / np.maximum(change / 2, 1)[:, None]
    ), change


def solve(model: Marginal, units: Units, intercept: int) -> tuple[Floats, Floats, Floats]:
    """Coefficients, correlations and scale; NaN for a replicate without a solution."""
    safe, coefficients = _start(model, units, intercept)
    total, count = coefficients.shape
    correlations = np.zeros((total, len(model.classes)))
    state, safe = np.hstack([coefficients, correlations]), np.hstack([safe, correlations])
    solution = np.full((total, state.shape[1] + 1), np.nan)
    live: Ints = np.arange(total)
    retreats: Floats = np.zeros(total)
    for iteration in range(_MAX_STEPS):
        point = _Iterate(model, units, state[:, :count])
        if model.name == "GEE-exchangeable":
            state[:, count:] = point.exchangeable()
        alpha = state[:, count:]
        clusters = point.clusters(alpha)
        step, change = _limited(model, clusters, units)
        updated, scale = point.nested(clusters, alpha) if model.adjusted else (alpha, point.scale)
        move = np.hstack([step, updated - alpha])
        if model.family.name == "gaussian":
            change = change / np.sqrt(scale)
        valid: Flags = np.isfinite(move).all(1) & (scale > 0)
        done = valid & (change < _CONVERGED) & (np.abs(updated - alpha) < _CONVERGED).all(1)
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
            units = units.take(going)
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
