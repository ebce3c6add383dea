"""A scenario with some of its numbers replaced by arrays, so that a whole grid is one batch."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.correlation.components import Components, independent_periods
from swcore.correlation.conversion import components_of, four_level_eigenvalues
from swcore.correlation.resolved import schedule_of
from swcore.design.attendance import overlap
from swcore.design.estimand import Estimand
from swcore.design.schedule import Schedule
from swcore.errors import InputError, UndefinedError
from swcore.scenario.model import Scenario, TruthSpec
from swcore.scenario.sweep import CORRELATION_LEVELS
from swcore.sizing.axes import array_keys, check_keys, in_range, scenario_at
from swcore.truth import means
from swcore.truth.sizes import SizeLaw, is_informative, size_law
from swcore.truth.targets import added_to_curve, estimand_for

_BATCH_NUMBERS = 400_000  # The size of the largest array for one batch of points.

Results = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Grid:
    """Each of `changes` is (points,). Derived arrays lead with an axis of points, or of one."""

    scenario: Scenario
    schedule: Schedule
    changes: Mapping[str, Floats]

    @classmethod
    def of(cls, scenario: Scenario) -> "Grid":
        """The one point that the scenario itself describes."""
        return cls(scenario, schedule_of(scenario.design), {})

    @property
    def points(self) -> int:
        return max(map(len, self.changes.values()), default=1)

    def get(self, key: str, default: Any) -> Floats:
        return self.changes.get(key, np.array([default], dtype=float))

    def _truth_changes(self, axes: int) -> dict[str, Any]:
        shaped = {key: values.reshape(-1, *[1] * axes) for key, values in self.changes.items()}
        changes: dict[str, Any] = {k: v for k, v in shaped.items() if k in TruthSpec.model_fields}
        if correlations := self.scenario.truth.correlations:
            levels = zip(CORRELATION_LEVELS, correlations, strict=True)
            changes["correlations"] = [shaped.get(key, value) for key, value in levels]
        return changes

    @cached_property
    def parts(self) -> Components:
        """Broadcast against (points, groups, periods, periods)."""
        return components_of(self.scenario.truth, self.schedule, self._truth_changes(3))

    @cached_property
    def baseline_and_curve(self) -> tuple[Floats, Floats]:
        """(points, 1) and (points, exposure times), on the link scale."""
        truth = self.scenario.truth
        baseline, effect = means.baseline_and_effect(truth, self._truth_changes(1))
        curve = means.effect_curve(truth, self.schedule.exposure_times, np.reshape(effect, (-1, 1)))
        return np.reshape(baseline, (-1, 1)), curve

    @property
    def estimand(self) -> Floats:
        return self.true_value(estimand_for(self.scenario, self.schedule))

    def true_value(self, estimand: Estimand) -> Floats:
        """(points,), on the truth's link scale."""
        added = added_to_curve(self.scenario, self.schedule, estimand, self._truth_changes(1))
        return estimand.of(self.schedule, self.baseline_and_curve[1].T) + added

    def arm_means(self, effect: Floats | None = None) -> list[Floats]:
        """Under control and with the `effect`, which by default is the estimand's."""
        truth, baseline = self.scenario.truth, self.baseline_and_curve[0][:, 0]
        shifts = (0, self.estimand if effect is None else effect)
        both = [means.link_of(truth).inverse(baseline + shift) for shift in shifts]
        return [np.where(truth.kind.family.allows(mean), mean, np.nan) for mean in both]

    @property
    def size_law(self) -> SizeLaw | None:
        """The distribution of cluster sizes, where the outcome depends on them."""
        informative = is_informative(self.scenario.truth)
        return size_law(self.schedule, self.scenario.design.size_cv) if informative else None

    @cached_property
    def control_predictor(self) -> Floats:
        """(points, periods)."""
        trend = means.secular_trend(self.scenario.truth, self.schedule.times)
        if "trend" in self.changes:
            # One number stands for the whole list of coefficients, as it does in a scenario.
            rest = self.scenario.truth.model_copy(update={"trend": (0,)})
            trend = means.secular_trend(rest, self.schedule.times)
            trend = trend + self.changes["trend"][:, None] * (self.schedule.times - 1)
        return self.baseline_and_curve[0] + trend

    def effects(self, clusters: Any, sizes: Floats | None = None) -> Floats:
        """What treatment adds, before and after the switch, and what size adds at these `sizes`:
        both (points, clusters, periods)."""
        truth, schedule, changes = self.scenario.truth, self.schedule, self._truth_changes(2)
        position = np.searchsorted(schedule.exposure_times, schedule.exposure[clusters])
        share = schedule.treatment[clusters] * schedule.measured[clusters]
        shifts = means.treatment_shifts(truth, schedule, changes)[..., clusters, :]
        if law := self.size_law:
            scores = law.scores(schedule.sizes[clusters] if sizes is None else sizes)
            shifts = shifts + scores * means.size_slopes(truth, share, changes)
        return self.baseline_and_curve[1][:, position] * share + shifts

    def predictor(self, clusters: Any, sizes: Floats | None = None) -> Floats:
        """The linear predictor of the chosen clusters: (points, clusters, periods)."""
        drift = means.batch_trends(self.scenario.truth, self.schedule, self._truth_changes(2))
        control = self.control_predictor[:, None] + drift[..., clusters, :]
        return control + self.effects(clusters, sizes)

    @cached_property
    def mean_size(self) -> float:
        schedule = self.schedule
        return self.scenario.design.size or float(schedule.sizes[schedule.measured].mean())

    def sizes(self, clusters: Any) -> Floats:
        scale = self.get("size", self.mean_size) / self.mean_size
        return scale[:, None, None] * self.schedule.sizes[clusters]

    @cached_property
    def overlap(self) -> Floats:
        """(points, 1, periods, periods)."""
        share = self.changes.get("churn", self.changes.get("attrition"))
        periods = self.schedule.periods
        share = None if share is None else share[:, None, None]
        return overlap(self.scenario.design, periods, share).reshape(-1, 1, periods, periods)

    @cached_property
    def possible(self) -> Flags:
        """False where the changed values contradict each other, or the rest of the scenario."""
        truth, parts = self.scenario.truth, self.parts
        possible = np.ones(self.points, dtype=bool) & self._possible_sizes & self._possible_means
        if parts.treatment is not None and truth.icc_treated is not None:
            icc = parts.variance("lasting", "passing") / parts.variance()
            possible &= self.get("icc_treated", truth.icc_treated) >= icc - 1e-12
        if parts.decay is not None and parts.treatment_covariance is not None:
            periods = np.ravel(independent_periods(parts.decay, self.schedule.times))
            correlation = self.get("treatment_correlation", truth.treatment_correlation)
            possible &= correlation**2 * periods <= 1 + 1e-9
        if truth.correlations:
            possible &= self._possible_levels
        if parts.person_decay is not None:
            possible &= np.ravel(parts.person_decay) < 1
        return possible

    @property
    def correlations(self) -> list[Floats]:
        """Four levels: under the same provider, the same division, the same cluster."""
        levels = zip(CORRELATION_LEVELS, self.scenario.truth.correlations or (), strict=True)
        return [self.get(key, value) for key, value in levels]

    @property
    def cluster_shape(self) -> list[Floats]:
        keys = ("divisions", "providers", "size")
        return [self.get(key, getattr(self.scenario.design, key)) for key in keys]

    @property
    def _possible_levels(self) -> Flags:
        divisions, providers, size = self.cluster_shape
        eigenvalues = four_level_eigenvalues(self.correlations, divisions, providers, size)
        first, second, third, fourth = (value > 0 for value in eigenvalues)
        # An eigenvalue counts only where its level has units to compare.
        valid = first & (second | (providers == 1)) & (third | (divisions == 1)) & fourth
        randomised = (size, providers, divisions, 2)[self.scenario.design.randomised_level - 1]
        return valid & (randomised >= 2) & (divisions * providers <= limits.PROVIDERS)

    @property
    def _possible_sizes(self) -> Flags:
        design = self.scenario.design
        if design.size_distribution != "negative_binomial":
            return np.ones(1, dtype=bool)
        size, cv = self.get("size", self.mean_size), self.get("size_cv", design.size_cv)
        return (cv == 0) | ((size > 2) & (size - 2 < (cv * size) ** 2 * self.schedule.periods))

    @property
    def _possible_means(self) -> Flags:
        """Both arms must be possible in every period, as a scenario requires."""
        truth = self.scenario.truth
        if truth.kind.linear:
            return np.ones(1, dtype=bool)
        arms = (self.control_predictor, self.baseline_and_curve[1], self._truth_changes(2))
        found = means.link_of(truth).inverse(means.both_arms(truth, self.schedule, *arms))
        return (truth.kind.family.allows(found) & (found < limits.RATE)).all((1, 2))


@lru_cache(maxsize=4)
def like_clusters(schedule: Schedule) -> tuple[Ints, Ints]:
    """The first of each group of clusters with one sequence and size, and the group's count."""
    traits = np.column_stack([schedule.sequence, schedule.sizes])
    _, first, counts = np.unique(traits, axis=0, return_index=True, return_counts=True)
    return first, counts


def _numbers(schedule: Schedule) -> int:
    return len(like_clusters(schedule)[0]) * schedule.periods**2


def over_grid(
    scenario: Scenario,
    changes: Mapping[str, Any],
    compute: Callable[[Grid], Results],
    *,
    layout_keys: Collection[str] = (),
    numbers: Callable[[Schedule], int] = _numbers,
) -> Results:
    """`compute` at every point of `changes`, which broadcast together. Impossible points are NaN.

    `layout_keys` are further keys that `compute` cannot take as arrays, and `numbers` is how many
    it holds in one array for each point.
    """
    check_keys(changes)
    arrays = np.broadcast_arrays(*(np.asarray(values, dtype=float) for values in changes.values()))
    shape = arrays[0].shape if arrays else ()
    flat = {key: array.ravel() for key, array in zip(changes, arrays, strict=True)}
    count = int(np.prod(shape))
    batched = flat.keys() & array_keys(scenario) - {*layout_keys}
    looped = [key for key in flat if key not in batched]
    usable = np.ones(count, dtype=bool)
    for key, values in flat.items():
        usable &= in_range(key, values) if key in batched else np.isfinite(values)
    layouts = np.column_stack([np.zeros(count), *(flat[key] for key in looped)])
    results: Results = {}
    failure = "No value asked for lies in the range that its key allows."
    for layout in np.unique(layouts[usable], axis=0) if looped else layouts[usable][:1]:
        members = np.flatnonzero((layouts == layout).all(1) & usable)
        fixed = dict(zip(looped, layout[1:].tolist(), strict=True))
        if "sequences" in fixed and "clusters" in batched:
            fixed["clusters"] = flat["clusters"][members].max()
        try:
            local = scenario_at(scenario, fixed)
        except InputError as error:
            failure = str(error)
            continue
        schedule = schedule_of(local.design)
        batch = max(1, _BATCH_NUMBERS // numbers(schedule))
        for index in np.array_split(members, -(-len(members) // batch)):
            grid = Grid(local, schedule, {key: flat[key][index] for key in batched})
            try:
                with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                    found, possible = compute(grid), np.broadcast_to(grid.possible, index.shape)
            except UndefinedError as error:
                failure = str(error)
                continue
            for name, values in found.items():
                if name not in results:
                    results[name] = np.full(count, np.nan)
                results[name][index] = np.where(possible, values, np.nan)
    if not results:
        raise InputError(failure.splitlines())
    return {name: values.reshape(shape) for name, values in results.items()}
