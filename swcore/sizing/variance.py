"""The variance of the planned estimate: generalised least squares on cluster-period means."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from swcore.arrays import Flags, Floats, inverse, symmetric_eigen, whitener
from swcore.correlation import components
from swcore.correlation.resolved import schedule_of
from swcore.design.mean_model import MeanModel, build_mean_model
from swcore.design.schedule import spread_evenly
from swcore.fitting.record import sum_over_rows
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.sizing.drifting import drifting_covariance
from swcore.sizing.grid import Grid, like_clusters
from swcore.sizing.individuals import weighted_covariance
from swcore.sizing.size_nodes import size_nodes
from swcore.truth.means import follows_calendar, is_conditional, link_of
from swcore.truth.targets import estimand_for
from swcore.truth.thresholds import supported

_COUNT_POINTS = 8  # Points of a grid whose counts are checked at a time.

_mean_model = lru_cache(maxsize=2)(build_mean_model)


# The linear approximations for a binary outcome. Each takes its variance at one risk, this share
# of the way from the control risk to the treated one.
LINEAR_RISKS = {"hussey_hughes": 0.0, "pooled": 0.5}


def method_of(scenario: Scenario) -> str:
    """The approximation in use. The default follows the way the truth is typed."""
    named = scenario.power.approximation
    return "linearised" if named == "marginal" and is_conditional(scenario.truth) else named


def is_linear(scenario: Scenario) -> bool:
    """Whether power is that of a linear mixed model."""
    return scenario.truth.kind.linear or scenario.power.approximation in LINEAR_RISKS


def planned_analysis(scenario: Scenario) -> AnalysisSpec:
    """Unless told, power assumes an analysis whose effect has the truth's shape."""
    truth, schedule = scenario.truth, schedule_of(scenario.design)
    spec = AnalysisSpec(model="true", time=scenario.power.time)
    effect: str = "general" if truth.effect_shape == "saturating" else truth.effect_shape
    before = 0 if truth.anticipation is None else truth.anticipation_periods
    update = {
        "effect": scenario.power.effect or ("calendar" if follows_calendar(truth) else effect),
        "effect_fractions": truth.effect_fractions or spec.effect_fractions,
        "anticipation_term": before if schedule.anticipating(before).any() else 0,
    }
    if update["effect"] == "wash-in" and truth.effect_fractions:
        update["wash_in_periods"] = len(truth.effect_fractions)
    return spec.model_copy(update=update)


def may_miss(scenario: Scenario) -> bool:
    """Whether the planned analysis may be unable to follow the true effect."""
    truth = scenario.truth
    both = follows_calendar(truth) and truth.effect_shape != "constant"
    return both or scenario.power.effect is not None


def feasible(grid: Grid, first: Floats, second: Floats, wanted: Floats) -> Flags:
    """(points,): whether outcomes with these means (points, ...) can have every correlation."""
    family = grid.scenario.truth.kind.family
    possible = grid.possible.reshape(-1, *[1] * (np.ndim(first) - 1))
    sides = np.broadcast_arrays(np.where(possible, first, np.nan), second, wanted)
    # The exact range for counts costs the square of the distinct rates, so few go in at a time.
    step = _COUNT_POINTS if family.repeated_events else grid.points
    found = [
        supported(family, *(side[start : start + step] for side in sides))
        for start in range(0, grid.points, step)
    ]
    return np.asarray(np.concatenate(found).reshape(grid.points, -1).all(1))


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """Arrays are (points, groups, ...), a group being the clusters of one sequence and size.

    With `individuals`, a cell's mean is weighted as an analysis of individuals would weight it.
    With `null`, a mixed model's variances are those without the effect.
    """

    grid: Grid
    spec: AnalysisSpec
    individuals: bool = False
    null: bool = False

    @cached_property
    def mean(self) -> MeanModel:
        return _mean_model(self.grid.schedule, self.spec, self.grid.scenario.estimand)

    @property
    def target(self) -> Floats:
        """(points,): the true value that this analysis is scored against."""
        grid = self.grid
        return grid.true_value(estimand_for(grid.scenario, grid.schedule, self.spec))

    @property
    def linear_variance(self) -> Floats:
        """(points,): the within-cluster variance that a linear approximation gives both arms."""
        control, treated = self.grid.arm_means()
        risk = control + LINEAR_RISKS[self.grid.scenario.power.approximation] * (treated - control)
        return risk * (1 - risk)

    @cached_property
    def groups(self) -> tuple[Floats, Floats]:
        """A cluster from each group, and the groups' counts (points, groups)."""
        schedule, design = self.grid.schedule, self.grid.scenario.design
        first, counts = like_clusters(schedule)
        if "clusters" not in self.grid.changes:
            return first, counts[None].astype(float)
        clusters = self.grid.changes["clusters"][:, None]
        sequences = len(schedule.pattern)
        if len(first) > sequences or len(set(design.clusters_per_sequence or ())) > 1:
            counts = counts * clusters / schedule.clusters
        else:
            counts = spread_evenly(clusters, sequences)
        return first, np.where(clusters >= sequences, counts, np.nan)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """Covariance of different people, the extra for one person, and each cell's sensitivity."""
        grid, first = self.grid, self.groups[0]
        scenario, times = grid.scenario, grid.schedule.times
        treatment = grid.schedule.treatment[first]
        cluster = components.cluster_covariance(grid.parts, times, treatment)
        person = components.person_covariance(grid.parts, times)
        if scenario.truth.kind.linear:
            return cluster, person, np.ones((1, 1, 1))
        family, link = scenario.truth.kind.family, link_of(scenario.truth)
        measured = grid.schedule.measured[first]
        predictor = grid.predictor(first) - (grid.effects(first) if self.null else 0)
        means = np.where(measured, link.inverse(predictor), 0.5)
        means = np.where(family.allows(means), means, np.nan)
        if is_conditional(scenario.truth):
            # Xia et al. (2021): normal on the link scale, about random effects of zero.
            noise = family.variance(means) / link.slope(means) ** 2
            lasting = 0.0 if grid.parts.person is None else grid.parts.person
            return cluster, lasting + noise[..., None] * np.eye(len(times)), np.ones((1, 1, 1))
        others, own = components.outcome_correlations(grid.parts, times, treatment)
        pairs = measured[:, :, None] & measured[:, None, :]
        sides = (means[..., :, None], means[..., None, :])
        valid = feasible(grid, *sides, others * pairs) & feasible(grid, *sides, own * pairs)
        if is_linear(scenario):
            sensitivity = np.sqrt(np.ravel(person[..., 0, 0]) / self.linear_variance)
            sensitivity = sensitivity[:, None, None]
            others, own = cluster, cluster + person
        else:
            sensitivity = link.slope(means) / np.sqrt(family.variance(means))
        return others, own - others, np.where(valid[:, None, None], sensitivity, np.nan)

    @cached_property
    def _people(self) -> Floats:
        """The person-level covariance of the cell means, times the cell size."""
        grid, extra = self.grid, self._moments[1]
        if not self.individuals:
            return extra * grid.overlap
        measured = grid.schedule.measured[self.groups[0]]
        serial = grid.parts.person_decay is not None
        scaled = not is_conditional(grid.scenario.truth)
        return weighted_covariance(extra, grid.overlap, measured, serial=serial, scaled=scaled)

    def columns(self, *, signal: bool = False) -> Floats:
        """Each group's design (points or 1, groups, periods, columns), zero where unmeasured.

        With `signal`, the true effects follow as one more column.
        """
        first = self.groups[0]
        columns = self.mean.columns[None, first]
        if signal:
            effects = self.grid.effects(first)[..., None]
            repeated = np.broadcast_to(columns, (len(effects), *columns.shape[1:]))
            columns = np.concatenate([repeated, effects], axis=-1)
        return (self.grid.schedule.measured[first] * self._moments[2])[..., None] * columns

    @cached_property
    def _covariances(self) -> tuple[Floats, Floats]:
        """G and E, where cell means of n people have the covariance G + E/n. Unmeasured cells are
        independent."""
        measured = self.grid.schedule.measured[None, self.groups[0]]
        pairs = measured[..., :, None] & measured[..., None, :]
        return (
            np.where(pairs, self._moments[0], 0),
            np.where(pairs, self._people, np.eye(measured.shape[-1])),
        )

    def cell_moments(self, *, signal: bool = False) -> tuple[Floats, Floats, Floats]:
        """G, E and the columns of each group, at the first point."""
        return self._covariances[0][0], self._covariances[1][0], self.columns(signal=signal)[0]

    def directions(self, columns: Floats) -> tuple[Floats, Floats]:
        """λ (points, groups, periods) and the columns in the basis that makes G and E diagonal.

        In a cluster of r times its planned size, each direction has the information r / (1 + rλ).
        """
        cluster, person = self._covariances
        whiten = whitener(person) * np.sqrt(self.grid.sizes(self.groups[0]))[..., None, :]
        values, vectors = symmetric_eigen(whiten @ cluster @ whiten.mT)
        return values, vectors.mT @ whiten @ columns

    def _whitener(self, relative: Floats | float = 1.0) -> Floats:
        """Of each group's cell means, at these multiples of their sizes."""
        root = np.sqrt(self.grid.sizes(self.groups[0]) * relative)
        if self.grid.parts.drifting is None:
            cluster, person = self._covariances
            covariance = root[..., :, None] * cluster * root[..., None, :] + person
        else:
            pairs = (root > 0)[..., :, None] & (root > 0)[..., None, :]
            drifting = drifting_covariance(self.grid, root**2, self.individuals)
            covariance = np.where(pairs, drifting, np.eye(root.shape[-1]))
        return whitener(covariance) * root[..., None, :]

    def _information(self, columns: Floats, nodes: Floats, weights: Floats) -> Floats:
        """Σ X'V⁻¹X over the clusters, averaged over the relative sizes `nodes`."""
        counts = self.groups[1][..., None, None]
        if nodes.shape[1] > 1 and nodes.shape[2] == 1 and self.grid.parts.drifting is None:
            values, rows = self.directions(columns)
            variances = values[..., None] + 1 / nodes[:, None, None, :, 0]
            each = weights[:, None, None] / np.where(variances > 0, variances, np.nan)
            return sum_over_rows(rows * counts * each.sum(-1, keepdims=True), rows)
        information = 0
        for node in range(nodes.shape[1]):
            design = self._whitener(nodes[:, node, None]) @ columns
            at_node = sum_over_rows(design * counts, design)
            information = information + weights[:, node, None, None] * at_node
        return np.asarray(information)

    def variance_from(self, information: Floats) -> Floats:
        contrast, width = self.mean.contrast, self.mean.columns.shape[-1]
        bread = inverse(information[:, :width, :width])
        return bread[:, : len(contrast), : len(contrast)] @ contrast @ contrast

    def expectation_from(self, information: Floats) -> Floats:
        """Σ h δ, from the information of columns that end in the signal."""
        found = inverse(information[:, :-1, :-1]) @ information[:, :-1, -1:]
        return found[:, : self.mean.effect_terms, 0] @ self.mean.contrast

    def variance(self) -> Floats:
        return self.variance_from(self._information(self.columns(), *size_nodes(self.grid)))

    def expectation(self) -> Floats:
        """(points,): what the estimate tends to at the true variances."""
        columns = self.columns(signal=True)
        return self.expectation_from(self._information(columns, *size_nodes(self.grid)))

    def information_content(self) -> Floats:
        """(groups, periods): the variance without one cluster's cell, over the variance with it.

        Kasza and Forbes (2019), at equal sizes, for the first point.
        """
        bread = inverse(self._information(self.columns(), np.ones((1, 1, 1)), np.ones((1, 1))))[0]
        whiten = self._whitener()[0]
        design = whiten @ self.columns()[0]
        contrast = np.pad(self.mean.contrast, (0, len(bread) - self.mean.effect_terms))
        measured = self.grid.schedule.measured[self.groups[0]]
        lost = whiten.mT @ design / np.sqrt((whiten**2).sum(1) + ~measured)[..., None]
        spare = np.maximum(1 - np.vecdot(lost @ bread, lost), 1e-14)
        content = 1 + (lost @ bread @ contrast) ** 2 / spare / (contrast @ bread @ contrast)
        return np.where(measured, np.where(content > 1e8, np.inf, content), np.nan)
