"""A marginal model, and its estimating equations for any nested working correlation.

Nested correlations solve the matrix-adjusted equations of Preisser et al. (2008), symmetrised so
that row order cannot matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.schedule import Schedule
from swcore.families import Family, Link
from swcore.fitting.record import Clusters
from swcore.fitting.units import Units, cell_covariance, cell_sums, unit_rows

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

    def moments(self, units: Units, coefficients: Floats) -> tuple[Floats, Floats]:
        """Each unit's mean and SD at scale 1; NaN where a mean is impossible."""
        mean = np.where(units.sizes > 0, self.link.inverse(units.predictor(coefficients)), 0.5)
        variance = self.family.variance(mean)
        return mean, np.sqrt(np.where(variance > _SEPARATED, variance, np.nan))


def marginal_model(name: str, family: Family, link: Link, schedule: Schedule) -> Marginal:
    periods = schedule.periods
    everyone = np.ones((1, periods, periods))
    if name != "GEE-nested":
        return Marginal(name, family, link, everyone[: name == "GEE-exchangeable"])
    levels = np.arange(periods)[None] if schedule.nesting is None else schedule.nesting[::-1]
    together = np.concatenate([levels[:, :, None] == levels[:, None, :], everyone])
    return Marginal(name, family, link, np.diff(together, axis=0, prepend=0))


class Standardised:
    """The standardised data at one value of the coefficients; NaN where a mean is impossible."""

    def __init__(self, model: Marginal, units: Units, coefficients: Floats) -> None:
        self.model, self.units = model, units
        self.mean, self.spread = model.moments(units, coefficients)
        self.design = units.design * (model.link.slope(self.mean) / self.spread)[:, :, 0, ..., None]
        self.residuals = (units.means - self.mean) / self.spread * units.members[..., None, None]

    @cached_property
    def sums(self) -> Floats:
        return cell_sums(self.units.sizes * self.residuals)

    @cached_property
    def squares(self) -> Floats:
        return cell_sums(self.units.sizes * self.residuals**2 + self.units.squares / self.spread**2)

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
        shift = clusters.scores @ clusters.bread_without_each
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


class Step(NamedTuple):
    """The change in the coefficients, then the correlations and scale that go with it."""

    coefficients: Floats
    alpha: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class NestedEquations:
    model: Marginal
    units: Units

    def take(self, index: Ints) -> "NestedEquations":
        return replace(self, units=self.units.take(index))

    def step(self, coefficients: Floats, alpha: Floats) -> Step:
        point = Standardised(self.model, self.units, coefficients)
        clusters = point.clusters(alpha)
        return Step(clusters.coefficients, *point.nested(clusters, alpha))
