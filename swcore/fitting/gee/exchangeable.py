"""Independence and exchangeable estimating equations, with the scale and correlation of geepack.

The inverse of an exchangeable correlation is the identity less a constant, so a step needs no
matrix for any cluster, and the clusters of a group can be pooled beforehand.
"""

from dataclasses import dataclass, replace

import numpy as np

from swcore.arrays import Floats, Ints, inverse, solve_positive
from swcore.fitting.blocked import eliminated, solved
from swcore.fitting.gee.marginal import Marginal, ScoringStep, largest_change
from swcore.fitting.units import Units

_SHARED_PRODUCTS = 100_000  # The most products of a shared design's columns that are tabulated.


@dataclass(frozen=True, eq=False)
class ExchangeableEquations:
    """`means` and `squares` (replicates, groups, units) are of all a group's people in a unit;
    `departures` (replicates, groups, members, units) are each cluster's totals about those
    means."""

    model: Marginal
    units: Units
    means: Floats
    squares: Floats
    departures: Floats

    def take(self, index: Ints) -> "ExchangeableEquations":
        arrays = (self.means[index], self.squares[index], self.departures[index])
        return ExchangeableEquations(self.model, self.units.take(index), *arrays)

    @property
    def _sizes(self) -> Floats:
        return self.units.sizes.reshape(*self.units.sizes.shape[:2], -1)

    @property
    def _counts(self) -> Floats:
        return self.units.members.sum(1).astype(float)

    def step(self, coefficients: Floats, _: Floats) -> ScoringStep:
        """The scale φ = Σe²/N and α = Σ eⱼeₖ/(φ × pairs) at `coefficients`, then the scoring step
        at that α (Liang and Zeger 1986). A cluster of m people has (1 − α)R⁻¹ = I − γ11', where
        γ = α/(1 + (m − 1)α)."""
        sizes, counts, replicates = self._sizes, self._counts, len(coefficients)
        mean, spread = (
            a.reshape(self.means.shape) for a in self.model.moments(self.units, coefficients)
        )
        unit = 1 / spread
        slope, residuals = self.model.link.slope(mean) * unit, (self.means - mean) * unit
        people = sizes * counts[:, None]
        squares = (people * residuals**2 + self.squares * unit**2).reshape(replicates, -1).sum(1)
        scale = squares / (sizes.sum(2) @ counts)

        design = self.units.design.reshape(*self.units.design.shape[:2], sizes.shape[2], -1)
        flat = design.reshape(len(design), -1, design.shape[-1])
        information = _weighted_products(flat, (people * slope**2).reshape(replicates, -1))
        score = (people * slope * residuals).reshape(replicates, 1, -1) @ flat
        alpha = np.empty((replicates, 0))
        if blocks := self.units.blocks:  # Each cluster's row and score for its block.
            own_column = people * slope * design[..., blocks.column]
            cross = ((own_column * slope)[:, :, None] @ design)[:, :, 0]
            own_score = np.vecdot(own_column, residuals)
        if len(self.model.correlation.names):
            cluster_size, totals = sizes.sum(2), np.vecdot(sizes, residuals)
            own = (self.departures @ unit[..., None]).reshape(replicates, -1)
            products = totals**2 @ counts + np.vecdot(own, own) - squares
            alpha = (products / scale / ((cluster_size * (cluster_size - 1)) @ counts))[:, None]
            largest = 1 + (cluster_size - 1) * alpha
            shared = counts * alpha / np.where((largest > 0) & (alpha < 1), largest, np.nan)
            sums = ((sizes * slope)[:, :, None] @ design)[:, :, 0]
            information -= (sums * shared[..., None]).mT @ sums
            score -= (shared * totals)[:, None] @ sums
            if blocks:
                cross -= (shared * sums[..., blocks.column])[..., None] * sums
                own_score -= shared * sums[..., blocks.column] * totals
        if blocks:
            reduced = eliminated(blocks, information, score[:, 0], cross, own_score)
            step = solved(reduced, inverse(reduced.information))
        else:
            step = solve_positive(information, score[:, 0])
        return ScoringStep(step, largest_change(self.units, step), alpha, scale)


def _weighted_products(design: Floats, weights: Floats) -> Floats:
    """X' diag(weights) X. A small shared design makes it one large product instead of many."""
    rows, count = design.shape[1:]
    if len(design) > 1 or rows * count**2 > _SHARED_PRODUCTS:
        return (design * weights[..., None]).mT @ design
    pairs = (design[0, :, :, None] * design[0, :, None, :]).reshape(rows, -1)
    return (weights @ pairs).reshape(-1, count, count)


def pooled(model: Marginal, units: Units) -> ExchangeableEquations:
    """Reduce each group of like clusters to the totals that a step needs."""
    means, squares, people = (
        a.reshape(*a.shape[:3], -1) for a in (units.means, units.squares, units.people)
    )
    shares = (units.members / units.members.sum(1, keepdims=True))[:, None]
    centre = shares @ means
    departures = means - centre
    totals = people * departures
    pooled_squares = np.ones(means.shape[2]) @ (squares + totals * departures)
    # The originals are dropped, so that taking replicates copies less.
    layout = replace(units, means=units.means[:, :0], squares=units.squares[:, :0])
    return ExchangeableEquations(model, layout, centre[:, :, 0], pooled_squares, totals)
