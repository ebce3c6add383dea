"""The Laplace log-likelihood of a logistic or Poisson mixed model, and its derivatives.

In one cluster, a unit of n people with mean outcome y has predictor η = x′β + b, where b is the
random effect of its cell. The cells' effects are N(0, G) with G = τ₀11′ + τ₁I. With the cumulant
function K, the mean is μ = K′(η), the weight w = nK″(η), and W holds each cell's total weight on
its diagonal. At the conditional modes b̂ (Rasmussen and Williams 2006),

    ℓ = Σ n{yη − K(η)} − ½ b̂′G⁻¹b̂ − ½ log|I + WG|.

(I + WG)⁻¹ is a diagonal matrix less one of rank one, so no step inverts a matrix for a cluster.
Cell arrays are (replicates, clusters, 1, periods), cluster arrays end in 1 instead, and unit
arrays have one more axis. `values` (replicates, parameters) holds β, then τ₀ and, for NE, τ₁.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from swcore.arrays import Floats, Ints, diagonal
from swcore.families import LINKS, Family
from swcore.fitting.record import sum_over_rows
from swcore.fitting.units import Units, cell_sums

_MODE_STEPS = 100
_MODE_CHANGE = 1e-6  # Newton's method squares the error, so a step this small is the last.
_DIFFERENCE_STEP = 1e-5  # In standard errors.


def _total(cells: Floats) -> Floats:
    """Sum over a cluster's cells, keeping the axis."""
    return (cells.reshape(-1, cells.shape[-1]) @ np.ones(cells.shape[-1])).reshape(
        *cells.shape[:-1], 1
    )


class Expansion(NamedTuple):
    """A quadratic expansion of the units' log-likelihood: η, w and the residuals n(y − μ)."""

    predictor: Floats
    weights: Floats
    residuals: Floats


@dataclass(frozen=True, eq=False)
class Response:
    """The outcomes. Their log-likelihood is measured from that of a nearly saturated model, with
    means μ₀ and predictors η₀, so that large counts do not drown its changes in rounding."""

    units: Units
    family: Family
    saturated_mean: Floats
    saturated_predictor: Floats

    @classmethod
    def of(cls, units: Units, family: Family) -> "Response":
        mean = (units.sizes * units.means + 0.5) / (units.sizes + 1)
        return cls(units, family, mean, LINKS[family.links[0]].forward(mean))

    @property
    def binary(self) -> bool:
        return self.family.name == "binomial"

    def take(self, index: Ints) -> "Response":
        saturated = self.saturated_mean[index], self.saturated_predictor[index]
        return Response(self.units.take(index), self.family, *saturated)

    def expand(self, predictor: Floats) -> tuple[Expansion, Floats]:
        """The expansion about η, and μ."""
        mean, sizes = LINKS[self.family.links[0]].inverse(predictor), self.units.sizes
        weights = sizes * self.family.variance(mean)
        return Expansion(predictor, weights, sizes * (self.units.means - mean)), mean

    def saturated(self) -> Expansion:
        return self.expand(self.saturated_predictor)[0]

    def loglik(self, predictor: Floats) -> Floats:
        """Σ n{y(η − η₀) − K(η) + K(η₀)}: (replicates,)."""
        gap = predictor - self.saturated_predictor
        rise = self.saturated_mean * np.expm1(gap)
        cumulant = np.log1p(rise) if self.binary else rise
        return (self.units.sizes * (self.units.means * gap - cumulant)).sum((1, 2, 3, 4))

    def saturated_loglik(self) -> Floats:
        """Σ n{yη₀ − K(η₀)}, the part that `loglik` leaves out."""
        cumulant = -np.log1p(-self.saturated_mean) if self.binary else self.saturated_mean
        terms = self.units.means * self.saturated_predictor - cumulant
        return (self.units.sizes * terms).sum((1, 2, 3, 4))


class Modes:
    """The conditional modes at `values`, by penalised iteratively reweighted least squares.

    The search begins from the expansion `start`, and not from earlier modes: the data hold the
    predictor nearly still while β and G move. `found` (replicates,) says where it converged.
    """

    def __init__(self, response: Response, values: Floats, start: Expansion) -> None:
        self.response, self.values = response, values
        count = response.units.design.shape[-1]
        self.cluster_variance = values[:, count].reshape(-1, 1, 1, 1)
        self.cell_variance = values[:, count + 1 :].sum(1).reshape(-1, 1, 1, 1)
        fixed = response.units.predictor(values[:, :count])
        self._weigh(start.weights)
        modes = self.posterior_times(
            cell_sums(start.weights * (start.predictor - fixed) + start.residuals)
        )
        change = np.full(1, np.inf)
        for remaining in reversed(range(_MODE_STEPS)):
            self.expansion, self.mean = response.expand(fixed + modes[..., None])
            self._weigh(self.expansion.weights)
            working = self.cell_weights * modes + cell_sums(self.expansion.residuals)
            if not (remaining and (change > _MODE_CHANGE).any()):
                break
            step = self.posterior_times(working) - modes
            change = np.sqrt(_total(step**2))
            # |K‴| ≤ K″, so a step cut to this length always gains, and needs no line search.
            modes += step * (np.maximum(np.log1p(change), 1) / np.maximum(change, 1))
        self.found = (change <= _MODE_CHANGE).all((1, 2, 3))
        # a = G⁻¹b̂ and its total, in a form that holds where G is singular.
        self.scaled_total = _total(self.shrinkage * working) / self.inflation
        scaled = self.solve(working)
        # Under large weights the cells' rounding would swamp their total.
        shares = self.precision / np.maximum(_total(self.precision), 1)
        self.scaled = scaled + shares * (self.scaled_total - _total(scaled))

    def _weigh(self, weights: Floats) -> None:
        """D = (I + τ₁W)⁻¹, the cells' precisions p = DW1, and the design effect 1 + τ₀Σp."""
        self.cell_weights = cell_sums(weights)
        self.shrinkage = 1 / (1 + self.cell_variance * self.cell_weights)
        self.precision = self.shrinkage * self.cell_weights
        self.inflation = 1 + self.cluster_variance * _total(self.precision)
        self.cluster_posterior = self.cluster_variance / self.inflation

    def prior_times(self, cells: Floats) -> Floats:
        """G times `cells`."""
        return self.cluster_variance * _total(cells) + self.cell_variance * cells

    def posterior_times(self, cells: Floats) -> Floats:
        """C times `cells`, where C = (G⁻¹ + W)⁻¹ is the conditional covariance of b."""
        shared = self.cluster_posterior * _total(self.shrinkage * cells)
        return self.shrinkage * (self.cell_variance * cells + shared)

    def solve(self, cells: Floats) -> Floats:
        """(I + WG)⁻¹ times `cells`."""
        shrunk = self.shrinkage * cells
        return shrunk - self.precision * (self.cluster_posterior * _total(shrunk))

    def loglik(self) -> Floats:
        """ℓ less `Response.saturated_loglik`: (replicates,), NaN where the modes are not found."""
        cells = self.cell_variance * self.scaled**2 - np.log(self.shrinkage)
        clusters = self.cluster_variance * self.scaled_total**2 + np.log(self.inflation)
        penalty = (_total(cells) + clusters).sum((1, 2, 3)) / 2
        return np.where(
            self.found, self.response.loglik(self.expansion.predictor) - penalty, np.nan
        )

    @cached_property
    def gradients(self) -> tuple[Floats, Floats]:
        """Of ℓ: by each unit's x′β, and by (τ₀, τ₁) as (replicates, 2).

        Let t = −½ Cⱼⱼ nK‴(η) be the derivative of −½ log|I + WG| by a unit's η, also summed by
        cell, and q = (I + WG)⁻¹t the adjoint that carries it through the modes. Then

            ∂ℓ/∂(x′β) = n(y − μ) + t − w(Ct)ⱼ
            ∂ℓ/∂τ = (a/2 + q)′Ġa − ½ tr{(W⁻¹ + G)⁻¹Ġ}, with Ġ = 11′ or I,

        the explicit and implicit terms of Rasmussen and Williams (2006).
        """
        _, weights, residuals = self.expansion
        posterior = self.shrinkage * (self.cell_variance + self.cluster_posterior * self.shrinkage)
        third_cumulant = weights * (1 - 2 * self.mean) if self.response.binary else weights
        by_determinant = -0.5 * posterior[..., None] * third_cumulant
        by_cell_determinant = cell_sums(by_determinant)
        # At the modes a cell's residuals add up to a, which has far less rounding in it.
        if weights.shape[-1] == 1:
            residuals = self.scaled[..., None]
        else:
            excess = (cell_sums(residuals) - self.scaled) / np.maximum(self.cell_weights, 1)
            residuals = residuals - weights * excess[..., None]
        implicit = weights * self.posterior_times(by_cell_determinant)[..., None]
        left = self.scaled / 2 + self.solve(by_cell_determinant)
        by_cluster = _total(left) * self.scaled_total - _total(self.precision) / self.inflation / 2
        trace = self.precision * (1 - self.cluster_posterior * self.precision)
        by_cell = left * self.scaled - trace / 2
        by_variance = np.column_stack([by_cluster.sum((1, 2, 3)), by_cell.sum((1, 2, 3))])
        return residuals + by_determinant - implicit, by_variance

    def score(self) -> Floats:
        """∂ℓ/∂`values`: (replicates, parameters)."""
        by_unit, by_variance = self.gradients
        design = self.response.units.design
        flat = design.reshape(len(design), -1, design.shape[-1])
        by_coefficient = (by_unit.reshape(len(by_unit), 1, -1) @ flat)[:, 0]
        return np.hstack([by_coefficient, by_variance])[:, : self.values.shape[1]]

    @cached_property
    def informations(self) -> tuple[Floats, Floats]:
        """Observed and expected, (replicates, parameters, parameters), with the weights held fixed.

        They are those of the working linear model, whose cells have covariance V = W⁻¹ + G. The
        expected blocks are X′V⁻¹X and ½ tr(V⁻¹ĠV⁻¹Ġ). The observed has X′V⁻¹Ġa between them, and
        a′ĠV⁻¹Ġa less the expected block for the variances (Harville 1977).
        """
        design, precision, posterior = (
            self.response.units.design,
            self.precision,
            self.cluster_posterior,
        )
        weighted = self.expansion.weights[:, :, 0, ..., None] * design
        cells = weighted[:, :, :, 0] if design.shape[3] == 1 else weighted.sum(3)
        clusters = self.shrinkage @ cells
        count = design.shape[-1]
        expected = np.zeros((len(cells), count + 2, count + 2))
        expected[:, :count, :count] = (
            sum_over_rows(*(a.reshape(*a.shape[:2], -1, count) for a in (design, weighted)))
            - sum_over_rows(cells * (self.cell_variance * self.shrinkage).mT, cells)
            - sum_over_rows(clusters * posterior, clusters)
        )
        squares = _total(precision**2)
        cross = squares / self.inflation**2
        by_cell = squares - 2 * posterior * _total(precision**2 * precision)
        traces = [(_total(precision) / self.inflation) ** 2, cross, cross]
        traces.append(by_cell + (posterior * squares) ** 2)
        expected[:, count:, count:] = (
            np.stack([t.sum((1, 2, 3)) for t in traces], 1).reshape(-1, 2, 2) / 2
        )

        # The working variates Ġa, and (I + GW)⁻¹ times them.
        variates = np.concatenate(np.broadcast_arrays(self.scaled_total, self.scaled), axis=2)
        solved = self.shrinkage * (variates - posterior * _total(precision * variates))
        observed = expected.copy()
        observed[:, count:, :count] = (solved @ cells).sum(1)
        observed[:, :count, count:] = observed[:, count:, :count].mT
        quadratic = ((solved * self.cell_weights) @ variates.mT).sum(1)
        observed[:, count:, count:] = quadratic - expected[:, count:, count:]
        used = slice(self.values.shape[1])
        return observed[:, used, used], expected[:, used, used]

    def exact_information(self) -> Floats:
        """−∂²ℓ, by forward differences of the score: (replicates, parameters, parameters)."""
        steps = _DIFFERENCE_STEP / np.sqrt(diagonal(self.informations[1]))
        moved = [
            Modes(self.response, self.values + steps * shift, self.expansion).score()
            for shift in np.eye(steps.shape[1])
        ]
        rows = (self.score()[:, None] - np.stack(moved, 1)) / steps[..., None]
        return (rows + rows.mT) / 2
