"""The REML likelihood of continuous-time decay, in time linear in people.

A cluster's people have the covariance σ²V, with V = I + γK and K[k, l] = exp(−λ|t_k − t_l|).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # Its parts load on first use.

from swcore import kernels
from swcore.arrays import Floats, Ints, diagonal, log_determinant_from, whitener
from swcore.design.arrivals import Arrivals
from swcore.kernels.calling import Kernel

_FILTER_PEOPLE = Kernel("swcore.kernels.kalman_filter", "filter_people")


class Precision:
    """V⁻¹ for every cluster of a batch, at each replicate's `ratio` γ and `rate` λ.

    D takes from each person p = exp(−λ gap) times the one before. That leaves the drift's
    independent steps, so DVD′ is tridiagonal, with 1 + p² + γ(1 − p²) beside −p (Ansley 1979). Its
    pivots are the variances of the Kalman filter's innovations. Tied times need no special care.
    """

    def __init__(self, people: Arrivals, ratio: Floats, rate: Floats) -> None:
        counts = people.sizes.sum((1, 2))
        kept = np.exp(np.repeat(-rate, counts) * people.gaps)
        kept[people.starts[..., 0]] = 0
        squares, self.kept = kept**2, kept[1:]
        own = 1 + squares + np.repeat(ratio, counts) * (1 - squares)
        self.pivots, self.links, _ = scipy.linalg.lapack.dpttrf(own, -self.kept)

    def times(self, values: Floats) -> Floats:
        """V⁻¹ times `values` (people,)."""
        steps = values.copy()
        steps[1:] -= self.kept * values[:-1]
        solved = scipy.linalg.lapack.dpttrs(self.pivots, self.links, steps, overwrite_b=True)[0]
        solved[:-1] -= self.kept * solved[1:]
        return np.asarray(solved)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """`columns` (clusters, periods, parameters) are the fixed effects that a cell's people share.
    Below, Z is those columns followed by the people's variables."""

    people: Arrivals
    columns: Floats

    def take(self, index: Ints) -> "Likelihood":
        return replace(self, people=self.people.take(index))

    @property
    def width(self) -> int:
        return self.columns.shape[-1] + len(self.people.variables)

    @cached_property
    def df(self) -> Floats:
        return self.people.sizes.sum((1, 2)) - self.width + 1.0

    def _products(self, precision: Precision) -> Floats:
        people, fixed = self.people, self.columns.shape[-1]
        found = np.zeros((*people.sizes.shape[:2], self.width, self.width))
        for k in range(self.width):
            own = people.variables[k - fixed] if k >= fixed else people.spread(self.columns[..., k])
            solved = precision.times(own)
            found[..., k, :fixed] = (people.cell_sums(solved)[:, :, None] @ self.columns)[:, :, 0]
            if k >= fixed:
                with_own = people.cell_sums(people.variables * solved).sum(-1)
                found[..., k, fixed:] = np.moveaxis(with_own, 0, -1)
        return np.tril(found) + np.tril(found, -1).mT

    def products(self, ratio: Floats, rate: Floats) -> Floats:
        """Z′V⁻¹Z (replicates, clusters, width, width), at one value for each replicate."""
        if not kernels.wanted():
            return self._products(Precision(self.people, ratio, rate))
        found = np.zeros((*self.people.sizes.shape[:2], self.width, self.width))
        self._by_kernel(ratio[:, None], rate[:, None], found)
        return found

    def _by_kernel(self, ratios: Floats, rates: Floats, products: Floats) -> Floats:
        people, found = self.people, np.empty((*ratios.shape, 2))
        inputs = (people.sizes, people.gaps, people.variables, self.columns, ratios, rates)
        _FILTER_PEOPLE(*inputs, found, products)
        return found

    def _by_definition(self, ratio: Floats, rate: Floats) -> Floats:
        precision = Precision(self.people, ratio, rate)
        root = whitener(self._products(precision).sum(1))
        logs = np.add.reduceat(np.log(precision.pivots), self.people.starts[:, 0, 0])
        logs += log_determinant_from(root[:, :-1, :-1])
        return np.column_stack([logs, diagonal(root)[:, -1] ** -2])

    def at(self, ratios: Floats, rates: Floats) -> tuple[Floats, Floats]:
        """The log-likelihood and the best σ², for values (replicates, points):
        −½ [(N − p)(log 2πσ² + 1) + log|V| + log|X′V⁻¹X|], with σ² = RSS/(N − p)."""
        if kernels.wanted():
            found = self._by_kernel(ratios, rates, np.empty((0, 0, 0, 0)))
        else:
            found = np.stack(list(map(self._by_definition, ratios.T, rates.T)), axis=1)
        df = self.df[:, None]
        variance = found[..., 1] / df
        return -(df * (np.log(2 * np.pi * variance) + 1) + found[..., 0]) / 2, variance
