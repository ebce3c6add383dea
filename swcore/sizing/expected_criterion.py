"""A linear working model's REML criterion, with the data replaced by their expectation.

A cluster is its period means, each scaled by the root of its size. Clusters with the same working
covariance form a class, and share its inverse.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from swcore.arrays import Flags, Floats, Ints, inverse_from, log_determinant_from, select, whitener
from swcore.correlation.autodiff import Jet, as_jet
from swcore.correlation.components import Components, cluster_covariance, person_covariance
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import Structure
from swcore.design.schedule import Schedule
from swcore.fitting.capacity import check_size
from swcore.fitting.linear.likelihood import components_at, inner
from swcore.fitting.newton import Evaluation
from swcore.sizing.drifting import drifting_covariance, variance_within_cells
from swcore.sizing.grid import Grid
from swcore.sizing.period_means import Means, People, people_of
from swcore.sizing.size_nodes import kinds_of_size
from swcore.sizing.variance import PlannedFit

_MANY_PEOPLE = 1e6  # The criterion of a larger trial is scaled down to this many people.
_BY_POINT = ("sizes", "counts", "design", "mean", "truth", "total_truth", "residual", "scaling")


@dataclass(frozen=True, eq=False)
class ExpectedLikelihood:
    """Arrays lead with (points or 1, classes, members), a member being the clusters of one
    sequence and size; `treatment`, `sizes`, `scaling` and `total_truth` have no members.

    `design` (..., periods, parameters) and the true `mean` (..., periods, 1) carry the root of the
    member's `counts`. `truth` is its true covariance, apart from that of any `people`, and
    `total_truth` its sum over a class. `absorbed` is 1 if period effects were swept out, else 0.
    `mask` (classes,) says which of the people's sets of measured periods each class has.
    """

    structure: Structure
    schedule: Schedule
    treatment: Floats
    sizes: Floats
    scaling: Floats
    counts: Floats
    design: Floats
    mean: Floats
    truth: Floats
    total_truth: Floats
    residual: Floats
    absorbed: int
    people: People | None
    mask: Ints
    masks: Flags

    def take(self, index: Ints) -> "ExpectedLikelihood":
        picked: dict[str, Any] = {name: select(getattr(self, name), index) for name in _BY_POINT}
        return replace(self, people=self.people and self.people.take(index), **picked)

    def evaluate(self, values: Floats) -> Evaluation:
        parts = components_at(self.structure, values, self.schedule, derivatives=True)
        found = ExpectedGls(self, parts, len(values)).evaluate(values.shape[1])
        # With billions of people, rounding would keep the search from ever meeting its tolerance.
        scale = np.maximum((self.counts.sum(2) * self.sizes.sum(2)).sum(1) / _MANY_PEOPLE, 1)
        return Evaluation(*((part.T / scale).T for part in found))


def _by_class(left: Floats, right: Floats) -> Floats:
    """Σ left right' over a class's members, for (points, classes, members, periods, columns)."""
    wide = [a.swapaxes(2, 3).reshape(*a.shape[:2], a.shape[3], -1) for a in (left, right)]
    return wide[0] @ np.ascontiguousarray(wide[1].mT)


def _over_all(left: Floats, right: Floats) -> Floats:
    """Σ left' right over every cluster."""
    left, right = (a.reshape(len(a), -1, a.shape[-1]) for a in (left, right))
    return left.mT @ right


class ExpectedGls:
    """Generalised least squares with the covariance of `parts`."""

    def __init__(self, data: ExpectedLikelihood, parts: Components, points: int) -> None:
        self.data, self.parts, self.points = data, parts, points
        times, eye = data.schedule.times, np.eye(data.schedule.periods)
        seen = data.masks[data.mask][..., None] * eye
        self.means: Means | None = None
        if data.people is None:
            person = as_jet(parts.residual * seen)
        else:
            self.means = data.people.means(parts, points)
            person = self.means.claimed.linear(lambda part: part[:, data.mask])
        cluster = as_jet(cluster_covariance(parts, times, data.treatment))
        self.covariance: Jet = cluster * data.scaling + person
        self.whitener = whitener(self.covariance.value + (eye - seen))
        self.precision = inverse_from(self.whitener) - (eye - seen)
        self.weighted_design = self.precision[:, :, None] @ data.design
        self.bread_root = whitener(_over_all(data.design, self.weighted_design))

    @cached_property
    def unit_design(self) -> Floats:
        """V⁻¹X in coefficients rescaled to have the identity as their claimed covariance."""
        weighted = self.weighted_design
        flat = weighted.reshape(len(weighted), -1, weighted.shape[-1])
        return (flat @ self.bread_root.mT.copy()).reshape(weighted.shape)

    @cached_property
    def true_design(self) -> Floats:
        """The true covariance times `unit_design`."""
        truth = self.data.truth
        if self.means is not None:
            truth = truth + self.means.true[:, self.data.mask, None]
        return truth @ self.unit_design

    @cached_property
    def coefficients(self) -> Floats:
        return self.bread_root.mT @ _over_all(self.unit_design, self.data.mean)

    def contrast(self, contrast: Floats) -> Floats:
        """(points, parameters): `contrast` of the effect terms, in the rescaled coefficients."""
        return self.bread_root[..., : len(contrast)] @ contrast

    def cell_weights(self, contrast: Floats) -> Floats:
        """(points, members, periods): the weight on a member's cell means, over its clusters."""
        data = self.data
        influence = (self.unit_design @ self.contrast(contrast)[:, None, None, :, None])[..., 0]
        found = influence * np.sqrt(data.sizes[:, :, None] * data.counts[..., None])
        return found.reshape(len(found), -1, found.shape[-1])

    def variance_from_sizes(self, contrast: Floats, groups: int) -> Floats:
        """The variance that comes from which sizes each of `groups` happens to draw."""
        data = self.data
        misfit = data.mean - data.design @ self.coefficients[:, None, None]
        influence = self.unit_design @ self.contrast(contrast)[:, None, None, :, None]
        totals, counts = (
            a.reshape(len(a), groups, -1) for a in ((influence * misfit).sum((3, 4)), data.counts)
        )
        return ((totals**2 / counts).sum(2) - totals.sum(2) ** 2 / counts.sum(2)).sum(1)

    def summary(self, contrast: Floats) -> tuple[Floats, Floats, Floats]:
        """The expected estimate, the variance that the model claims, and the true variance."""
        weights = self.contrast(contrast)
        spread = _over_all(self.unit_design, self.true_design)
        return (
            self.coefficients[:, : len(contrast), 0] @ contrast,
            np.vecdot(weights, weights),
            np.vecdot(weights, (spread @ weights[..., None])[..., 0]),
        )

    def evaluate(self, count: int) -> Evaluation:
        data, precision, unit = self.data, self.precision, self.unit_design
        clusters = data.counts.sum(2)
        free = (clusters - data.absorbed)[..., None, None]
        truth = data.total_truth
        if self.means is not None:
            truth = truth + free * self.means.true[:, data.mask]
        noise = _over_all(unit, self.true_design)
        misfit = data.mean - data.design @ self.coefficients[:, None, None]
        weighted_misfit = precision[:, :, None] @ misfit
        deviance = (free[..., 0, 0] * log_determinant_from(self.whitener)).sum(1)
        deviance += log_determinant_from(self.bread_root) - np.trace(noise, axis1=1, axis2=2)
        # Whitening first keeps the digits that large clusters would lose in V⁻¹TV⁻¹.
        whitened = self.whitener @ truth @ self.whitener.mT.copy()
        misfit_squares = (weighted_misfit * misfit).sum((1, 2, 3, 4))
        deviance += np.trace(whitened, axis1=2, axis2=3).sum(1) + misfit_squares

        # Each class's sum of its own blocks of P, and of the expectation of Pyy'P.
        leverage = _by_class(unit, unit)
        projection = free * precision - leverage
        halved = (unit.reshape(len(unit), -1, unit.shape[-1]) @ noise).reshape(unit.shape) / 2
        crossed = _by_class(halved - precision[:, :, None] @ self.true_design, unit)
        spread = self.whitener.mT.copy() @ whitened @ self.whitener
        spread += crossed + crossed.mT + _by_class(weighted_misfit, weighted_misfit)
        excess = spread - projection

        firsts = (self.covariance.first.get(a, 0.0) for a in range(count))
        slopes = np.stack([np.broadcast_to(first, spread.shape) for first in firsts], axis=1)
        rates = (precision[:, None] @ slopes).mT.copy()
        sloped_design = slopes[:, :, :, None] @ unit[:, None]
        sloped_design = sloped_design.reshape(self.points, count, -1, unit.shape[-1])
        bread_slopes = unit.reshape(self.points, 1, -1, unit.shape[-1]).mT @ sloped_design
        explained = (weighted_misfit.reshape(self.points, 1, 1, -1) @ sloped_design)[:, :, 0]
        score = inner(slopes, excess[:, None])[..., 0] / 2
        expected = inner((projection - leverage)[:, None] @ slopes, rates)
        expected = (expected + inner(bread_slopes, bread_slopes)) / 2
        # This is exact when the model is right, and otherwise close enough for a Newton step.
        extra = inner(excess[:, None] @ slopes, rates)
        observed = expected + (extra + extra.mT) / 2 - inner(explained, explained)
        for (a, b), curvature in self.covariance.second.items():
            observed[:, a, b] -= (curvature * excess).sum((1, 2, 3)) / 2
            observed[:, b, a] = observed[:, a, b]
        own = (-deviance / 2, score, observed, expected)
        within = self._within(projection, clusters, count)
        return Evaluation(*(left + right for left, right in zip(own, within, strict=True)))

    def _within(self, projection: Floats, clusters: Floats, count: int) -> tuple[Floats, ...]:
        """The part of the criterion that period means leave out."""
        data = self.data
        if data.people is not None and self.means is not None:
            owner = np.eye(len(data.masks))[data.mask]
            projected = owner.T @ projection.reshape(self.points, len(owner), -1)
            return data.people.evaluate(
                self.means,
                as_jet(person_covariance(self.parts, data.schedule.times)).value,
                projected.reshape(self.means.true.shape),
                np.broadcast_to(clusters @ owner, projected.shape[:2]),
                np.broadcast_to(clusters * data.sizes.max(-1) @ owner, projected.shape[:2]),
                count,
            )
        df = (clusters * np.maximum(data.sizes - 1, 0).sum(-1)).sum(1)
        variance = np.ravel(self.parts.residual.value)
        ratio, first = data.residual / variance, np.eye(count)[0]
        information = (df / 2 / variance**2)[:, None, None] * np.outer(first, first)
        return (
            -df / 2 * (np.log(variance) + ratio),
            (df / 2 * (ratio - 1) / variance)[:, None] * first,
            information * (2 * ratio - 1)[:, None, None],
            information,
        )


def true_structure(grid: Grid) -> Structure:
    structure = resolve(grid.scenario).structure
    if grid.scenario.truth.across_arms is None or structure.by_arm:
        return structure
    # Like a random intervention effect, this gives each sequence a covariance of its own.
    return replace(structure, terms=(*structure.terms, "treatment"))


def expected_likelihood(plan: PlannedFit, structure: Structure) -> ExpectedLikelihood:
    grid, (first, counts) = plan.grid, plan.groups
    schedule, periods = grid.schedule, grid.schedule.periods
    relative, shares = kinds_of_size(grid, len(first))
    kinds = len(shares)
    sizes = grid.sizes(first)[:, :, None] * relative
    first, counts = np.repeat(first, kinds), np.kron(counts, shares)
    check_size(len(first), periods)
    measured, treatment = schedule.measured[first], schedule.treatment[first]
    sizes = np.maximum(sizes.reshape(len(sizes), -1, periods), measured)
    root = np.sqrt(sizes)[..., None]
    scaling = root * root.mT

    person = np.reshape(person_covariance(grid.parts, schedule.times), (-1, 1, periods, periods))
    truth = cluster_covariance(grid.parts, schedule.times, treatment) * scaling
    if not structure.follows_people:
        truth = truth + person * grid.overlap * (scaling > 0)
    residual = person[:, 0, 0, 0]
    if grid.parts.drifting is not None:
        truth = drifting_covariance(grid, sizes) * (scaling > 0)
        residual = variance_within_cells(grid, sizes, counts)
    design, mean = plan.mean.columns[None, first], grid.predictor(first, sizes)[..., None]

    shared = bool((sizes == sizes[:, :1]).all()) and not structure.by_arm
    terms, weights = plan.mean.effect_terms, counts[..., None, None]
    absorbed = int(shared and design.shape[-1] - terms == measured[0].sum())
    total = truth * weights
    if absorbed:
        # One covariance and an effect for each period: centring across clusters removes them.
        shares = weights / weights.sum(1, keepdims=True)
        design, mean = (a - (a * shares).sum(1, keepdims=True) for a in (design[..., :terms], mean))
        total = total - truth * shares
    classes, members = (1, len(first)) if shared else (len(first), 1)

    def split(array: Floats) -> Floats:
        return array.reshape(len(array), classes, members, *array.shape[2:])

    masks, mask = np.unique(measured[:classes], axis=0, return_inverse=True)
    return ExpectedLikelihood(
        structure=structure,
        schedule=schedule,
        treatment=treatment[:classes],
        sizes=sizes[:, :classes],
        scaling=scaling[:, :classes],
        counts=split(counts),
        design=split(design * root * np.sqrt(weights)),
        mean=split(mean * root * np.sqrt(weights)),
        truth=split(truth),
        total_truth=split(total).sum(2),
        residual=residual,
        absorbed=absorbed,
        people=people_of(grid, structure, masks) if structure.follows_people else None,
        mask=mask.ravel(),
        masks=masks,
    )
