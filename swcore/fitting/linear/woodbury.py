"""The restricted likelihood of open cohorts with a lasting person effect, by Woodbury's identity.

A cluster's rows have covariance V = D + ZGZ', with D diagonal and G periods by periods. Open
cohorts have many more rows than periods, so it pays never to form V. Arrays "by parameter" have
the variance parameters on axis 1.
"""

from dataclasses import dataclass

import numpy as np

from swcore.arrays import Flags, Floats, Ints, log_determinant_from, whitener
from swcore.correlation.components import cluster_covariance
from swcore.correlation.structures import Structure
from swcore.fitting.linear.likelihood import (
    RestrictedLikelihood,
    components_at,
    inner,
    stack_parameters,
)
from swcore.fitting.linear.persons import ByVisits
from swcore.fitting.linear.rows import Rows
from swcore.fitting.newton import Evaluation
from swcore.fitting.record import sum_over_rows

_ROWS_A_PERIOD = 3
# The identity subtracts nearly equal terms when ZGZ' dwarfs D, losing this factor in accuracy.
_LARGEST_RATIO = 1e3


def suits_woodbury(rows: Rows, structure: Structure) -> bool:
    count, periods = rows.loading.shape[-2:]
    return structure.has("person") and count > _ROWS_A_PERIOD * periods


def _weights(structure: Structure, visits: Floats) -> Floats:
    """(parameters, rows): how much of each variance a row with so many visits has of its own."""
    own = {"residual": np.ones_like(visits), "person": visits}
    return np.stack([own.get(name, 0 * visits) for name in structure.parameters])


class _Precision:
    """V⁻¹ = D⁻¹ − `damped` `scaled`', where `scaled` is D⁻¹Z. `own` is (replicates, rows)."""

    def __init__(self, loading: Floats, own: Floats, cluster: Floats) -> None:
        self.own = own[:, None, :, None]
        self.scaled = loading / self.own
        shared = cluster @ (loading.mT @ self.scaled)
        self.delicate = ~(np.abs(shared).max((1, 2, 3)) < _LARGEST_RATIO)
        shared[self.delicate] = 0  # One singular matrix would raise for the whole batch.
        core = np.eye(loading.shape[-1]) + shared
        self.damped = self.scaled @ np.linalg.solve(core, np.broadcast_to(cluster, core.shape))
        self.log_determinant = np.linalg.slogdet(core)[1] + np.log(own).sum(1)[:, None]
        self.lost = np.vecdot(self.damped, self.scaled)

    def times(self, columns: Floats) -> Floats:
        return columns / self.own - self.damped @ (self.scaled.mT @ columns)


@dataclass(frozen=True, eq=False)
class WoodburyLikelihood(RestrictedLikelihood):
    def take(self, index: Ints) -> "WoodburyLikelihood":
        return WoodburyLikelihood(self.rows.take(index), self.structure)

    def evaluate(self, values: Floats) -> Evaluation:
        found, inexact = self._evaluate(values)
        if (delicate := np.flatnonzero(inexact)).size:
            direct = RestrictedLikelihood(self.rows.take(delicate), self.structure)
            for quick, exact in zip(found, direct.evaluate(values[delicate]), strict=True):
                quick[delicate] = exact
        return found

    def _evaluate(self, values: Floats) -> tuple[Evaluation, Flags]:
        rows, structure = self.rows, self.structure
        assert isinstance(rows.persons, ByVisits)
        loading, counts, terms = rows.loading, rows.counts, rows.design.shape[-1]
        parts = components_at(structure, values, rows.schedule, derivatives=True)
        cluster = cluster_covariance(parts, rows.schedule.times, rows.treatment)
        slopes = stack_parameters(cluster, values.shape[1])
        slopes = np.broadcast_to(slopes, (*slopes.shape[:2], len(counts), *slopes.shape[3:]))
        weights = _weights(structure, rows.persons.row_visits)
        precision = _Precision(loading, values @ weights, cluster.value)

        weighted_design = precision.times(rows.design)
        bread_root = whitener(sum_over_rows(rows.design * counts, weighted_design))
        unit = weighted_design @ bread_root.mT[:, None]
        totals = sum_over_rows(unit, rows.outcome.sum(2)[..., None])
        fitted = rows.design @ (bread_root.mT @ totals)[:, None]
        residuals = rows.outcome.mT - fitted * rows.members[:, None]
        weighted = precision.times(residuals)

        # From here on, `unit` stands for every cluster of its group.
        both = np.concatenate([unit * np.sqrt(counts), weighted], axis=-1)
        loaded = loading.mT @ both
        weighted_loading = precision.times(loading)
        between = loading.mT @ weighted_loading
        misfit = loaded @ loaded.mT.copy() - counts * between
        row_precision = 1 / precision.own[..., 0] - precision.lost
        row_misfit = (np.vecdot(both, both) - counts[..., 0] * row_precision).sum(1)
        score = inner(slopes, misfit[:, None])[..., 0] + row_misfit @ weights.T

        pushed = weights[:, None, :, None] * both[:, None]
        pushed += loading[:, None] @ (slopes @ loaded[:, None])
        eased = np.stack([precision.times(each) for each in pushed.swapaxes(0, 1)], axis=1)
        bread_slopes = sum_over_rows(both[:, None, ..., :terms], pushed[..., :terms])
        explained = sum_over_rows(unit[:, None], pushed[..., terms:].sum(-1, keepdims=True))
        average = inner(pushed[..., terms:], eased[..., terms:]) - inner(explained, explained)
        expected = (
            _traces(precision, weighted_loading, between, weights, slopes, counts)
            - 2 * inner(pushed[..., :terms], eased[..., :terms])
            + inner(bread_slopes, bread_slopes)
        ) / 2
        observed = average - expected
        for (a, b), curvature in cluster.second.items():
            observed[:, a, b] -= 0.5 * (curvature * misfit).sum((1, 2, 3))
            observed[:, b, a] = observed[:, a, b]
        loglik = -0.5 * (
            precision.log_determinant @ counts.ravel()
            + log_determinant_from(bread_root)
            + (weighted * residuals).sum((1, 2, 3))
            + (rows.observations - terms) * np.log(2 * np.pi)
        )
        found = Evaluation(loglik, score / 2, observed, expected)
        total = Evaluation(*map(np.add, found, self._leftover(values)))
        return total, precision.delicate

    def _leftover(self, values: Floats) -> Evaluation:
        persons, leftover = self.rows.persons, self.rows.leftover
        assert isinstance(persons, ByVisits)
        weights = _weights(self.structure, persons.leftover_visits)
        variances, df = values @ weights, leftover.df
        ratios = leftover.scatter[..., 0, 0] / variances
        rates = weights / variances[:, None]
        return Evaluation(
            -0.5 * (df * np.log(variances) + ratios).sum(1),
            0.5 * np.vecdot(rates, (ratios - df)[:, None]),
            (rates * (ratios - df / 2)[:, None]) @ rates.mT,
            (rates * (df / 2)[:, None]) @ rates.mT,
        )


def _traces(
    precision: _Precision,
    weighted_loading: Floats,
    between: Floats,
    weights: Floats,
    slopes: Floats,
    counts: Floats,
) -> Floats:
    """tr(V⁻¹ ∂V V⁻¹ ∂V) for each pair of parameters, summed over clusters."""
    own = np.flatnonzero(weights.any(1))
    weights, variances = weights[own], precision.own[..., 0]
    by_row = weights[:, None, :, None]
    rates = slopes @ between[:, None]
    total = inner(rates * counts, rates.mT)
    crossed = weighted_loading.mT[:, None] @ (by_row * weighted_loading[:, None])
    mixed = inner(crossed * counts, slopes)
    total[:, own] += mixed
    total[:, :, own] += mixed.mT
    overlaps = precision.damped.mT[:, None] @ (by_row * precision.scaled[:, None])
    alone = (counts[..., 0] * (1 / variances - 2 * precision.lost) / variances).sum(1)
    total[:, own[:, None], own] += (weights * alone[:, None]) @ weights.T
    total[:, own[:, None], own] += inner(overlaps * counts, overlaps.mT)
    return total
