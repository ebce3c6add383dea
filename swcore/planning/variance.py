"""The variance of the planned estimate: generalised least squares on cluster-period means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from swcore.arrays import Floats, inverse, whitener
from swcore.correlation.components import (
    cluster_covariance,
    outcome_correlations,
    person_covariance,
)
from swcore.design.mean_model import MeanModel, build_mean_model
from swcore.design.schedule import spread_evenly
from swcore.families import OUTCOMES
from swcore.fitting.record import sum_over_rows
from swcore.planning.grid import Grid
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.truth.means import link_of
from swcore.truth.thresholds import supported

_GAMMA_NODES = 16
_PERIOD_NODES = 64


def planned_analysis(scenario: Scenario) -> AnalysisSpec:
    """Power assumes an analysis whose effect has the truth's shape."""
    truth = scenario.truth
    spec = AnalysisSpec(model="true", time=scenario.power.time)
    effect = "general" if truth.effect_shape == "saturating" else truth.effect_shape
    fractions = truth.effect_fractions or spec.effect_fractions
    return spec.model_copy(update={"effect": effect, "effect_fractions": fractions})


def size_nodes(grid: Grid) -> tuple[Floats, Floats]:
    """Relative sizes (points, nodes, periods or 1) and weights that average over unequal sizes."""
    design, periods = grid.scenario.design, grid.schedule.periods
    cv = grid.get("size_cv", design.size_cv)[:, None]
    if not cv.any():
        return np.ones((1, 1, 1)), np.ones((1, 1))
    shape = 1 / np.maximum(cv, 1e-4) ** 2
    if design.size_distribution == "negative_binomial":
        # A Latin square of quantiles: each period varies on its own, √periods times as much.
        shares = (np.arange(_PERIOD_NODES) + 0.5) / _PERIOD_NODES
        quantiles = special.gammaincinv(shape / periods, shares) + 1e-12
        order = np.random.default_rng(0).permuted(
            np.tile(np.arange(_PERIOD_NODES), (periods, 1)), axis=1
        )
        return (quantiles / quantiles.mean(1, keepdims=True))[:, order.T], np.full(
            (1, _PERIOD_NODES), 1 / _PERIOD_NODES
        )
    # Gaussian quadrature for the gamma distribution (Golub and Welsch 1969).
    steps = np.arange(_GAMMA_NODES)
    below = np.sqrt(steps * np.abs(steps + shape - 1))[:, :, None] * np.eye(_GAMMA_NODES, k=-1)
    nodes, vectors = np.linalg.eigh((2 * steps + shape)[:, :, None] * np.eye(_GAMMA_NODES) + below)
    return (nodes / shape)[..., None], vectors[:, 0] ** 2


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """Arrays are (points, groups, ...), a group being the clusters of one sequence and size."""

    grid: Grid
    spec: AnalysisSpec

    @cached_property
    def mean(self) -> MeanModel:
        return build_mean_model(self.grid.schedule, self.spec, self.grid.scenario.estimand)

    @cached_property
    def groups(self) -> tuple[Floats, Floats]:
        """A cluster from each group, and the groups' counts (points, groups)."""
        schedule, design = self.grid.schedule, self.grid.scenario.design
        traits = np.column_stack([schedule.sequence, schedule.sizes])
        _, first, counts = np.unique(traits, axis=0, return_index=True, return_counts=True)
        if "clusters" not in self.grid.changes:
            return first, counts[None].astype(float)
        clusters = self.grid.changes["clusters"][:, None]
        sequences = len(schedule.pattern)
        if len(first) > sequences or len(set(design.clusters_per_sequence or ())) > 1:
            return first, counts * clusters / schedule.clusters
        return first, np.where(clusters >= sequences, spread_evenly(clusters, sequences), np.nan)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """Covariance of different people, the extra for one person, and each cell's sensitivity."""
        grid, first = self.grid, self.groups[0]
        scenario, times, treatment = (
            grid.scenario,
            grid.schedule.times,
            grid.schedule.treatment[first],
        )
        cluster, person = (
            cluster_covariance(grid.parts, times, treatment),
            person_covariance(grid.parts, times),
        )
        if scenario.truth.outcome == "continuous":
            return cluster, person, np.ones((1, 1, 1))
        family, link = OUTCOMES[scenario.truth.outcome], link_of(scenario.truth)
        measured = grid.schedule.measured[first]
        means = np.where(measured, link.inverse(grid.predictor(first)), 0.5)
        means = np.where(family.allows(means), means, np.nan)
        others, own = outcome_correlations(grid.parts, times, treatment)
        pairs = measured[:, :, None] & measured[:, None, :]
        sides = (means[..., :, None], means[..., None, :])
        feasible = supported(family, *sides, others * pairs) & supported(
            family, *sides, own * pairs
        )
        if scenario.power.approximation == "hussey_hughes":
            control = link.inverse(grid.baseline_and_curve[0])[..., None]
            sensitivity = np.sqrt(
                np.reshape(person[..., 0, 0], (-1, 1, 1)) / (control * (1 - control))
            )
            others, own = cluster, cluster + person
        else:
            sensitivity = link.slope(means) / np.sqrt(family.variance(means))
        return (
            others,
            own - others,
            np.where(feasible.all((1, 2, 3)).reshape(-1, 1, 1), sensitivity, np.nan),
        )

    def weighted(self, relative: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """The whitened design, and the whitener, of each group's cell means."""
        first = self.groups[0]
        others, extra, sensitivity = self._moments
        root = np.sqrt(self.grid.sizes(first) * relative)
        measured = root > 0
        pairs = measured[..., :, None] & measured[..., None, :]
        covariance = root[..., :, None] * others * root[..., None, :] + extra * self.grid.overlap
        whiten = whitener(np.where(pairs, covariance, np.eye(root.shape[-1])))
        return whiten @ ((root * sensitivity)[..., None] * self.mean.columns[first]), whiten

    def _bread(self, nodes: Floats, weights: Floats) -> Floats:
        counts = self.groups[1][..., None, None]
        information = 0
        for node in range(nodes.shape[1]):
            design, _ = self.weighted(nodes[:, node, None])
            information = information + weights[:, node, None, None] * sum_over_rows(
                design * counts, design
            )
        return inverse(np.asarray(information))

    def variance(self) -> Floats:
        contrast = self.mean.contrast
        return (
            self._bread(*size_nodes(self.grid))[:, : len(contrast), : len(contrast)]
            @ contrast
            @ contrast
        )

    def information_content(self) -> Floats:
        """(groups, periods): the variance without one cluster's cell, over the variance with it.

        Kasza and Forbes (2019), at equal sizes, for the first point.
        """
        bread = self._bread(np.ones((1, 1, 1)), np.ones((1, 1)))[0]
        design, whiten = (array[0] for array in self.weighted())
        contrast = np.pad(self.mean.contrast, (0, len(bread) - self.mean.effect_terms))
        lost = whiten.mT @ design / np.sqrt((whiten**2).sum(1))[..., None]
        spare = np.maximum(1 - np.vecdot(lost @ bread, lost), 1e-14)
        content = 1 + (lost @ bread @ contrast) ** 2 / spare / (contrast @ bread @ contrast)
        measured = self.grid.schedule.measured[self.groups[0]]
        return np.where(measured, np.where(content > 1e8, np.inf, content), np.nan)
