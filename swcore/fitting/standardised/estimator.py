"""Compare the arms within periods, weighting people, clusters and periods as the estimand says.

With cell weights w, their period totals W and a working model's predictions m(z) under arm z,

    μ_j(z) = Σ_i w m(z) / W_j + Σ_{arm z} w (y − m(z)) / Σ_{arm z} w
    μ(z) = Σ_j W_j μ_j(z) / Σ_j W_j

over the periods j with both arms, and the effect is g(μ(1)) − g(μ(0)) (Fang et al. 2025).
Whatever part of m is the same throughout a period's arm cancels, so only covariates count.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from swcore.arrays import Floats, Ints, symmetric_eigen
from swcore.design.estimand import BETWEEN_ARMS, PERSON_AVERAGE
from swcore.design.mean_model import MeanModel
from swcore.design.schedule import Schedule
from swcore.design.trials import reallocate, reallocate_layout
from swcore.errors import UndefinedError
from swcore.families import Link
from swcore.fitting.capacity import check_numbers
from swcore.fitting.direct.estimator import Recomputed
from swcore.fitting.estimator import Estimator, ReducibleTrials
from swcore.fitting.standardised.adjustment import coefficients

# Person against cluster, the same with periods alike, and periods by size against periods alike.
_SIZE_CONTRASTS = np.array([[1.0, -1, 0, 0], [0, 0, 1, -1], [1, 0, -1, 0]])
_NO_SIZE_TEST = "With these sizes the four estimands coincide, so there is nothing to test."


@dataclass(frozen=True, eq=False)
class Cells:
    """As `CellTrials`, with `within` for each cluster."""

    sizes: Floats
    means: Floats
    within: Floats

    def reallocated(self, trials: Ints, orders: Ints) -> "Cells":
        means, within = (reallocate(a, trials, orders) for a in (self.means, self.within))
        return Cells(reallocate_layout(self.sizes, trials, orders), means, within)


def _predictors(data: Cells, mean: MeanModel) -> tuple[Floats, Floats]:
    """(replicates, clusters, periods, predictors): the centred covariates, and the part of them
    whose slope may differ under treatment."""
    found = data.means[..., :-1]
    by_size = mean.spec.size_adjustment == "log"
    if by_size:
        logs = np.broadcast_to(np.log(np.maximum(data.sizes, 1)), found.shape[:3])
        found = np.concatenate([found, logs[..., None]], axis=-1)
    found = _centred(found, data.sizes)
    return found, found[..., -1:] if by_size else found[..., :0]


def _centred(values: Floats, sizes: Floats) -> Floats:
    shares = (sizes / sizes.sum((1, 2), keepdims=True))[..., None]
    centred = values - (values * shares).sum((1, 2), keepdims=True)
    return np.where(np.abs(centred) > 1e-12 * np.abs(values), centred, 0.0)


def _slopes(data: Cells, schedule: Schedule, mean: MeanModel, kept: Floats) -> Floats:
    """(replicates, subsets, 2, predictors): the working model's slopes in each arm."""
    shared, by_arm = _predictors(data, mean)
    fixed = np.broadcast_to(mean.columns, (len(shared), *mean.columns.shape))
    treated = by_arm * schedule.treatment[..., None]
    outcome = _centred(data.means[..., -1:], data.sizes)
    rows = np.concatenate([fixed, shared, treated, outcome], axis=-1)
    weighted = rows * data.sizes[..., None]
    products, first = weighted.mT @ rows, fixed.shape[-1]
    varying = np.array([*range(first, first + data.means.shape[-1] - 1), -1])
    products[..., varying[:, None], varying] += data.within
    people = np.broadcast_to(data.sizes.sum(-1), rows.shape[:2])
    found = coefficients(products, weighted.sum(2), people, kept)[..., first:]
    control, extra = np.split(found, [shared.shape[-1]], axis=-1)
    extra = np.pad(extra, ((0, 0), (0, 0), (control.shape[-1] - extra.shape[-1], 0)))
    return np.stack([control, control + extra], axis=2)


def _arm_means(data: Cells, schedule: Schedule, mean: MeanModel, kept: Floats) -> Floats:
    """μ(0) and μ(1) (replicates, subsets, estimands, 2), from the clusters in `kept` (subsets,
    clusters). Each subset has its own periods, weights and working model."""
    periods, stratum = np.unique(mean.strata[schedule.compared], return_inverse=True)
    cluster, period = np.nonzero(schedule.compared)
    arm = (schedule.treatment[cluster, period] > 0).astype(int)

    def spread(cells: Floats) -> Floats:
        """To (replicates, clusters, compared periods, arms, ...), with 0 in the other arm."""
        laid = np.zeros((len(cells), schedule.clusters, len(periods), 2, *cells.shape[3:]))
        laid[:, cluster, stratum, arm] = cells[:, cluster, period]
        return laid

    def totals(counts: Floats, cells: Floats) -> Floats:
        summed = counts @ cells.reshape(*cells.shape[:2], -1)
        return summed.reshape(*summed.shape[:2], *cells.shape[2:])

    predictors = _predictors(data, mean)[0]
    values = spread(np.concatenate([data.means[..., -1:], predictors], axis=-1))
    slopes = _slopes(data, schedule, mean, kept) if predictors.size else None
    sizes = spread(data.sizes)
    measured = 1.0 * (sizes > 0)
    both: Any = (totals(kept, measured) > 0).all(-1)
    in_both = both @ sizes.sum(-1).mT
    found = []
    for estimand in BETWEEN_ARMS:
        counts, cells = kept, sizes
        if not estimand.people and estimand.periods_alike:
            cells = measured
        elif not estimand.people:
            counts = kept / np.maximum(in_both, 1)
        weights, sums = totals(counts, cells), totals(counts, cells[..., None] * values)
        means = sums / np.where(weights > 0, weights, 1)[..., None]
        whole = weights.sum(-1, keepdims=True)
        arms = means[..., 0]
        if slopes is not None:
            everyone = sums.sum(-2, keepdims=True) / np.where(whole > 0, whole, 1)[..., None]
            arms = arms + np.vecdot((everyone - means)[..., 1:], slopes[:, :, None])
        shares = both[..., None] * (1.0 if estimand.periods_alike else whole)
        found.append((arms * shares).sum(2) / shares.sum(2))
    return np.stack(found, axis=2)


def _effects(data: Cells, schedule: Schedule, mean: MeanModel, link: Link, kept: Floats) -> Floats:
    """(replicates, subsets, estimands); NaN where an arm's mean is impossible on this scale."""
    with np.errstate(invalid="ignore", divide="ignore"):
        effects = np.diff(link.forward(_arm_means(data, schedule, mean, kept)))[..., 0]
    return np.where(np.isfinite(effects), effects, np.nan)


def _estimand_index(mean: MeanModel) -> int:
    return BETWEEN_ARMS.index(mean.estimand)


@dataclass(frozen=True, eq=False)
class StandardisedFit(Recomputed):
    """`values` is (replicates, estimands)."""

    values: Floats
    data: Cells
    link: Link

    @property
    def effects(self) -> Floats:
        return self.values[:, [_estimand_index(self.mean)]]

    @property
    def rough_variance(self) -> Floats:
        return self.data.means[..., -1].var((1, 2)) / self.mean.cells

    @cached_property
    def _left_out(self) -> Floats:
        others = 1 - np.eye(self.schedule.clusters)
        return _effects(self.data, self.schedule, self.mean, self.link, others)

    @property
    def without_each(self) -> Floats:
        return self._left_out[..., _estimand_index(self.mean)]

    @cached_property
    def covariance(self) -> Floats:
        """The jackknife's, for the four estimates: (replicates, estimands, estimands)."""
        deviations = self._left_out - self._left_out.mean(1, keepdims=True)
        return deviations.mT @ deviations * (1 - 1 / self.schedule.clusters)

    @cached_property
    def size_test(self) -> tuple[Floats, Floats, Floats]:
        """That the four estimands are equal: F, its numerator df (the rank of the contrasts'
        covariance) and the p-value on C − 1 df. NaN where sizes leave nothing to test."""
        spreads, axes = symmetric_eigen(_SIZE_CONTRASTS @ self.covariance @ _SIZE_CONTRASTS.T)
        nonzero = spreads > np.maximum(1e-10 * spreads[:, -1:], 1e-18 * self.covariance[:, 0, :1])
        gaps = ((self.values @ _SIZE_CONTRASTS.T)[:, None] @ axes)[:, 0]
        rank = np.where(nonzero.any(1), nonzero.sum(1), np.nan)
        statistic = (gaps**2 / np.where(nonzero, spreads, np.inf)).sum(1) / rank
        return statistic, rank, special.fdtrc(rank, self.schedule.clusters - 1, statistic)


@dataclass(frozen=True, kw_only=True)
class Standardised(Estimator):
    result = StandardisedFit
    takes_truth_link = True
    models_mean = False
    adjusts_size = True
    own_estimand = str(PERSON_AVERAGE.name)
    own_df = "clusters-1"
    own_tests = (("size_test", _NO_SIZE_TEST),)

    @property
    def needs(self) -> Hashable:
        return "cells by cluster"

    def reduce(self, trials: ReducibleTrials) -> Cells:
        cells = trials.cells()
        within = cells.within
        if within.shape[1] < cells.means.shape[1]:
            within = cells.units().squares.sum(2)[..., None]
        return Cells(cells.sizes, cells.means, within)

    def check(self, data: Cells, schedule: Schedule, mean: MeanModel) -> None:
        spec = mean.spec
        if spec.effect != "constant" or spec.anticipation_term:
            raise UndefinedError(
                f"{self.name} compares the arms as they are in each period, and has no model for "
                "the effect. Leave the effect constant, without an anticipation term."
            )
        own_batches = (mean.batch == schedule.batch).all()
        if not mean.period_effects or spec.merge_periods > 1 or not own_batches:
            raise UndefinedError(
                f"{self.name} compares the arms within each period and batch, so it takes no other "
                "adjustment for time."
            )
        if mean.estimand not in BETWEEN_ARMS:
            names = ", ".join(str(each.name) for each in BETWEEN_ARMS)
            raise UndefinedError(
                f"{self.name} cannot estimate {mean.estimand.words(schedule)}. It has: {names}."
            )
        if (schedule.treatment[schedule.measured] % 1).any():
            raise UndefinedError(f"{self.name} needs two arms, and some cells are partly treated.")
        check_numbers(self.numbers(data, schedule, mean, varying=True) // 4)

    def fit(self, data: Cells, schedule: Schedule, mean: MeanModel) -> StandardisedFit:
        values = _effects(data, schedule, mean, self.link, np.ones((1, schedule.clusters)))[:, 0]
        found = np.isfinite(values[:, _estimand_index(mean)])
        common = (schedule, mean, found, data.sizes.sum((1, 2)), mean.columns.shape[-1])
        return StandardisedFit(*common, values, data, self.link)

    def numbers(self, data: Cells, schedule: Schedule, mean: MeanModel, *, varying: bool) -> int:
        predictors = data.means.shape[-1] - 1 + (0 if mean.spec.size_adjustment == "none" else 2)
        width = mean.columns.shape[-1] + predictors + 1
        each = 6 * width**2 if predictors else 12 * width
        return schedule.clusters * (2 * schedule.clusters + each)

    def p_values(self, fit: StandardisedFit) -> dict[str, Floats]:
        return {"size_test": fit.size_test[2]}

    def report(self, fit: StandardisedFit, loglik_constant: float) -> dict[str, float]:
        found = {}
        for index, estimand in enumerate(BETWEEN_ARMS):
            found[f"estimate_{estimand.name}"] = fit.values[0, index]
            found[f"se_jackknife_{estimand.name}"] = np.sqrt(fit.covariance[0, index, index])
        tested = zip(("F", "df1", "p"), fit.size_test, strict=True)
        found |= {f"size_test_{name}": value[0] for name, value in tested}
        return {name: float(value) for name, value in found.items() if np.isfinite(value)}

    @property
    def likely_failure(self) -> str:
        return "An arm's mean in the periods with both arms may be impossible on this scale."


STANDARDISED = Standardised(
    name="standardised",
    title="Standardised comparison of the arms within periods",
    source="Fang et al. (2025)",
    four_level=False,
)
