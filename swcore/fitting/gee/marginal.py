"""A marginal model, and its matrix-adjusted estimating equations for any working correlation.

Throughout, μ is a fitted mean, v(μ) its variance function, e = (y − μ)/√v a Pearson residual and
D = (∂μ/∂β)/√v the standardised design. Cluster i has working correlation Rᵢ, information
Ωᵢ = Dᵢ'Rᵢ⁻¹Dᵢ and score uᵢ = Dᵢ'Rᵢ⁻¹eᵢ, and Ω = ΣΩᵢ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from swcore.arrays import Floats, Ints, inverse
from swcore.families import Family, Link
from swcore.fitting.blocked import clusters_of
from swcore.fitting.gee.correlations import Correlation
from swcore.fitting.record import Clusters
from swcore.fitting.units import Units, cell_covariance, cell_sums, unit_rows
from swcore.kernels.constants import EXCESS, SEPARATED


@dataclass(frozen=True, eq=False)
class Marginal:
    """With an `offset`, each person's mean is the rate times their time at risk. The scale and
    the correlations stay those of people, as in geepack."""

    family: Family
    link: Link
    correlation: Correlation
    offset: bool = False

    @property
    def independent(self) -> "Marginal":
        none = Correlation((), self.correlation.classes[:0], adjusted=False)
        return replace(self, correlation=none)

    def moments(self, units: Units, coefficients: Floats) -> tuple[Floats, Floats]:
        """Each unit's μ and √v, shaped as `units.sizes`; NaN where a mean is impossible."""
        predictor = units.predictor(coefficients)
        predictor = predictor if units.offset is None else predictor + units.offset
        mean = np.where(units.sizes > 0, self.link.inverse(predictor), 0.5)
        variance = self.family.variance(mean)
        return mean, np.sqrt(np.where(variance > SEPARATED, variance, np.nan))


class ScoringStep(NamedTuple):
    """The scoring step Ω⁻¹Σuᵢ (replicates, parameters), the largest `change` that it makes to a
    linear predictor, and the next correlations and scale. NaN where a value is impossible."""

    coefficients: Floats
    change: Floats
    alpha: Floats
    scale: Floats


def largest_change(units: Units, step: Floats) -> Floats:
    return np.abs(units.predictor(step) * (units.sizes > 0)).reshape(len(step), -1).max(1)


class Equations(Protocol):
    """A model joined to a batch of trials."""

    def take(self, index: Ints) -> "Equations": ...

    def step(self, coefficients: Floats, alpha: Floats) -> ScoringStep: ...


class StandardisedTerms:
    """D and e at one value of the coefficients; NaN where a mean is impossible. `residuals` are
    the mean e of each unit."""

    def __init__(self, model: Marginal, units: Units, coefficients: Floats) -> None:
        self.model, self.units = model, units
        self.mean, self.spread = model.moments(units, coefficients)
        self.slopes = model.link.slope(self.mean) / self.spread
        self.residuals = (units.means - self.mean) / self.spread * units.members[..., None, None]

    @cached_property
    def design(self) -> Floats:
        return self.units.design * self.slopes[:, :, 0, ..., None]

    def clusters(self, alpha: Floats, scale: Floats | float = 1.0) -> Clusters:
        """The generalised least squares of e on D, whose solution is the scoring step.

        A cell of n people is the one row √n ē, with variance 1 + (n − 1)ρ and covariance √(nn')ρ'
        with another. That leaves every Ωᵢ and uᵢ as it is (Li et al. 2022).
        """
        units, scale = self.units, np.reshape(scale, (-1, 1, 1, 1))
        if units.sizes.shape[-1] == 1:
            root = np.sqrt(units.sizes[..., 0])
            design = (root * self.slopes[..., 0]).mT * units.design[..., 0, :]
            residuals = root * self.residuals[..., 0]
        else:
            design, residuals = unit_rows(units.sizes, self.design, self.residuals)
        between = self.model.correlation.between(alpha)[:, None]
        own = scale * (1 - between[..., :1, :1])
        covariance = cell_covariance(units.sizes, scale * between, own, design.shape[2])
        return clusters_of(design, covariance, residuals, units.members, units.blocks)

    def adjustment(self, clusters: Clusters) -> Floats:
        """ẽ − e = Dᵢ(Ω − Ωᵢ)⁻¹uᵢ for each unit, where ẽ = (I − Hᵢ)⁻¹e and Hᵢ is the leverage."""
        if clusters.wide:
            shift = clusters.solve_without_each(clusters.scores.mT, EXCESS).mT
        else:
            others = EXCESS * clusters.local_information - clusters.information
            shift = clusters.scores @ inverse(others)
        flat = self.design.reshape(*self.design.shape[:2], -1, self.design.shape[-1])
        return (shift @ flat.mT).reshape(self.residuals.shape)

    def same_person(self, adjustment: Floats) -> tuple[Floats, Floats]:
        """Σẽe and the number of its terms over pairs of one person's observations, each with
        itself included: (replicates, groups, periods, periods)."""
        units = self.units
        squares = units.sizes * self.residuals * (self.residuals + adjustment)
        squares = cell_sums(squares + units.squares / self.spread**2).sum(2)
        eye = np.eye(squares.shape[-1])
        return squares[..., None] * eye, cell_sums(units.people).sum(2)[..., None] * eye

    def step(self, alpha: Floats, clusters: Clusters) -> ScoringStep:
        """The matrix-adjusted equations (Preisser et al. 2008): each class's correlation is the
        mean of ẽⱼeₖ/φ over its pairs, taken in both orders so that row order cannot matter.

        The scale φ is the mean of ẽe. For a binary outcome it is 1, and a pair is weighted by the
        inverse of its product's variance, 1 + ρsⱼsₖ − ρ² with skewness s = (1 − 2μ)/√v.
        """
        units, correlation = self.units, self.model.correlation
        adjustment, sizes = self.adjustment(clusters), cell_sums(units.sizes)
        own_products, own_pairs = self.same_person(adjustment)
        sums = cell_sums(units.sizes * self.residuals)
        products = (sums + cell_sums(units.sizes * adjustment)).mT @ sums - own_products
        kinds = [(products, clusters.counts * sizes.mT * sizes - own_pairs, correlation.classes)]
        currents = [correlation.between(alpha)[:, None]]
        if correlation.follows_people:
            kinds.append((own_products, own_pairs, 1 - np.eye(sizes.shape[-1])[None]))
            currents.append(alpha[:, -1, None, None, None])
        scale = np.einsum("rgjj->r", own_products) / units.observations
        variances = [np.ones(1) for _ in currents]
        if self.model.family.one_event:
            scale = np.ones_like(scale)
            skew = cell_sums(units.sizes * (1 - 2 * self.mean) / self.spread) / np.maximum(sizes, 1)
            variances = [1 + current * (skew.mT * skew - current) for current in currents]
        totals, counts = [], []
        for (products, pairs, classes), variance in zip(kinds, variances, strict=True):
            weights = 1 / np.where(pairs > 0, np.where(variance > 0, variance, np.nan), np.inf)
            totals.append(np.tensordot((products * weights).sum(1), classes, ((1, 2), (1, 2))))
            counts.append(np.tensordot((pairs * weights).sum(1), classes, ((1, 2), (1, 2))))
        alpha = correlation.estimate(np.hstack(totals) / scale[:, None], np.hstack(counts))
        step = clusters.coefficients
        return ScoringStep(step, largest_change(units, step), alpha, scale)


@dataclass(frozen=True, eq=False)
class AdjustedEquations:
    model: Marginal
    units: Units

    def take(self, index: Ints) -> "AdjustedEquations":
        return replace(self, units=self.units.take(index))

    def at(self, coefficients: Floats) -> StandardisedTerms:
        return StandardisedTerms(self.model, self.units, coefficients)

    def step(self, coefficients: Floats, alpha: Floats) -> ScoringStep:
        point = self.at(coefficients)
        return point.step(alpha, point.clusters(alpha))
