"""The restricted likelihood of compressed rows, with exact derivatives (Harville 1977)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from swcore.arrays import Floats, Ints, diagonal, inverse_from, log_determinant_from, whitener
from swcore.correlation.autodiff import Jet
from swcore.correlation.components import Components
from swcore.correlation.structures import Structure
from swcore.design.schedule import Schedule
from swcore.fitting.linear.rows import Rows
from swcore.fitting.newton import Evaluation


def components_at(
    structure: Structure, values: Floats, schedule: Schedule, *, derivatives: bool = False
) -> Components:
    """Components for `values` (replicates, parameters), shaped (replicates, 1, 1, 1)."""
    columns: list[Any] = [column.reshape(-1, 1, 1, 1) for column in values.T]
    if derivatives:
        columns = [Jet(column, {index: 1.0}) for index, column in enumerate(columns)]
    return structure.components(dict(zip(structure.parameters, columns, strict=True)), schedule)


def inner(left: Floats, right: Floats) -> Floats:
    """Inner products (replicates, a, b) of (replicates, a, ...) and (replicates, b, ...)."""
    return left.reshape(*left.shape[:2], -1) @ right.reshape(*right.shape[:2], -1).mT


def stack_parameters(jet: Jet, count: int) -> Floats:
    """The first derivatives of (replicates, ...) as (replicates or 1, parameters, ...)."""
    parts = [jet.first.get(index, 0.0) for index in range(count)]
    shape = np.broadcast_shapes((1, *jet.value.shape[1:]), *(np.shape(part) for part in parts))
    return np.stack([np.broadcast_to(part, shape) for part in parts], axis=1)


class RemlAtValues:
    """A working model at one value of its parameters for each replicate.

    Arrays "by parameter" have the variance parameters on axis 1.
    """

    def __init__(self, rows: Rows, structure: Structure, values: Floats) -> None:
        self.rows, self.count = rows, values.shape[1]
        parts = components_at(structure, values, rows.schedule, derivatives=True)
        self.covariance, self.leftover = rows.covariance(parts)
        self.clusters = rows.clusters(self.covariance.value)
        self.leftover_whitener = whitener(self.leftover.value)
        self.leftover_precision = inverse_from(self.leftover_whitener)
        self.leftover_df = rows.leftover.df[..., None, None]
        self.slopes = stack_parameters(self.covariance, self.count)
        self.leftover_slopes = stack_parameters(self.leftover, self.count)

    @cached_property
    def unit_design(self) -> Floats:
        """V⁻¹X in coefficients rescaled to have the identity as their covariance."""
        return self.clusters.rescaled(self.clusters.weighted_design)

    @cached_property
    def sloped_design(self) -> Floats:
        """∂V V⁻¹X by parameter, in the rescaled coefficients."""
        return self.slopes @ self.unit_design[:, None]

    @cached_property
    def bread_slopes(self) -> Floats:
        """Derivative of the rescaled coefficients' covariance, by parameter."""
        counted = (self.unit_design * self.rows.counts)[:, None]
        return self.clusters.over_clusters(counted, self.sloped_design)

    @cached_property
    def projection(self) -> Floats:
        """A cluster's own block of P = V⁻¹ − V⁻¹X(X'V⁻¹X)⁻¹X'V⁻¹."""
        return self.clusters.precision - self.unit_design @ self.unit_design.mT.copy()

    @cached_property
    def _leftover_rates(self) -> Floats:
        return self.leftover_precision[:, None] @ self.leftover_slopes

    @cached_property
    def expected_information(self) -> Floats:
        precision = self.clusters.precision
        rates = precision[:, None] @ self.slopes
        corrected = ((2 * self.projection - precision) * self.rows.counts)[:, None] @ self.slopes
        leftover = self._leftover_rates
        return 0.5 * (
            inner(corrected, rates.mT)
            + inner(self.bread_slopes * self.clusters.entry_counts, self.bread_slopes)
            + inner(leftover * self.leftover_df[:, None], leftover.mT)
        )

    def _data_terms(self) -> tuple[Floats, Floats, Floats]:
        """The rows' y'Py, the groups' blocks of Pyy'P, and y'P ∂V P ∂V Py."""
        clusters = self.clusters
        weighted = clusters.residuals @ clusters.precision
        sloped = weighted[:, None] @ self.slopes
        explained = clusters.over_clusters(self.unit_design, np.moveaxis(sloped.sum(3), 1, -1)).mT
        average = inner(sloped @ clusters.precision[:, None], sloped) - inner(explained, explained)
        squares = (weighted * clusters.residuals).sum((1, 2, 3))
        return squares, weighted.mT.copy() @ weighted, average

    def evaluate(self) -> Evaluation:
        squares, spread, average = self._data_terms()
        rows, precision = self.rows, self.leftover_precision
        scatter = rows.leftover.scatter
        leftover_spread = precision @ scatter @ precision
        log_determinants = (
            log_determinant_from(self.clusters.whitener) @ rows.counts.ravel()
            + (log_determinant_from(self.leftover_whitener) * rows.leftover.df).sum(1)
            + self.clusters.log_bread
        )
        squares = squares + (precision * scatter).sum((1, 2, 3))
        constant = (rows.observations - rows.parameters) * np.log(2 * np.pi)

        misfits = (
            (self.covariance, self.slopes, spread - rows.counts * self.projection),
            (self.leftover, self.leftover_slopes, leftover_spread - self.leftover_df * precision),
        )
        score = sum(inner(slopes, misfit[:, None])[..., 0] for _, slopes, misfit in misfits)
        rates = self._leftover_rates
        average = average + inner(leftover_spread[:, None] @ self.leftover_slopes, rates.mT)
        observed = average - self.expected_information
        for jet, _, misfit in misfits:
            for (a, b), curvature in jet.second.items():
                observed[:, a, b] -= 0.5 * (curvature * misfit).sum((1, 2, 3))
                observed[:, b, a] = observed[:, a, b]
        loglik = -0.5 * (log_determinants + squares + constant)
        return Evaluation(loglik, 0.5 * np.asarray(score), observed, self.expected_information)


@dataclass(frozen=True, eq=False)
class RestrictedLikelihood:
    rows: Rows
    structure: Structure

    def take(self, index: Ints) -> "RestrictedLikelihood":
        return RestrictedLikelihood(self.rows.take(index), self.structure)

    def evaluate(self, values: Floats) -> Evaluation:
        return RemlAtValues(self.rows, self.structure, values).evaluate()

    def scale(self) -> Floats:
        """The residual variance of ordinary least squares; NaN where the fit is perfect."""
        rows = self.rows
        identity = np.eye(rows.outcome.shape[-1])[None, None]
        residuals = rows.clusters(identity).residuals
        leftover = diagonal(rows.leftover.scatter).sum((1, 2))
        squares = (residuals**2).sum((1, 2, 3)) + leftover
        return residual_variance(rows, squares)


def residual_variance(rows: Rows, squares: Floats) -> Floats:
    flat = rows.outcome.reshape(len(squares), -1)
    df = rows.observations - rows.parameters
    usable = (squares > 1e-24 * np.vecdot(flat, flat)) & (df > 0)
    return np.where(usable, squares / np.maximum(df, 1), np.nan)
