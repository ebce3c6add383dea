"""A scenario with some of its numbers replaced by arrays, so that a whole grid is one batch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from swcore.arrays import Flags, Floats
from swcore.correlation.components import Components, independent_periods
from swcore.correlation.conversion import components_of
from swcore.correlation.structures import STRUCTURES
from swcore.design.attendance import overlap
from swcore.design.mean_model import cell_effects, estimand_weights
from swcore.design.schedule import Schedule, build_schedule
from swcore.errors import InputError, UndefinedError
from swcore.scenario.model import Scenario, TruthSpec
from swcore.scenario.sweep import CORRELATION_LEVELS
from swcore.truth.means import baseline_and_effect, effect_curve, secular_trend

# These change the grid of periods itself, so each value needs a batch of its own.
LAYOUT_KEYS = ("sequences", "periods")

_BATCH_NUMBERS = 400_000

Results = dict[str, Floats]


@dataclass(frozen=True, eq=False)
class Grid:
    """Each of `changes` is (points,). Derived arrays lead with an axis of points, or of one."""

    scenario: Scenario
    schedule: Schedule
    changes: Mapping[str, Floats]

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
        baseline, effect = baseline_and_effect(truth, self._truth_changes(1))
        curve = effect_curve(truth, self.schedule.exposure_times, np.reshape(effect, (-1, 1)))
        return np.reshape(baseline, (-1, 1)), curve

    @property
    def estimand(self) -> Floats:
        return self.baseline_and_curve[1] @ estimand_weights(self.schedule, self.scenario.estimand)

    def predictor(self, clusters: Any) -> Floats:
        """The linear predictor of the chosen clusters: (points, clusters, periods)."""
        baseline, curve = self.baseline_and_curve
        each_time = cell_effects(self.schedule, np.eye(curve.shape[1]))[clusters]
        trend = secular_trend(self.scenario.truth, self.schedule.times)
        if "trend" in self.changes:
            extra = self.changes["trend"] - self.scenario.truth.trend[0]
            trend = trend + extra[:, None, None] * (self.schedule.times - 1)
        return baseline[..., None] + trend + np.moveaxis(each_time @ curve.T, -1, 0)

    @cached_property
    def mean_size(self) -> float:
        return float(self.schedule.sizes[self.schedule.measured].mean())

    def sizes(self, clusters: Any) -> Floats:
        scale = self.get("size", self.mean_size) / self.mean_size
        return scale[:, None, None] * self.schedule.sizes[clusters]

    @cached_property
    def overlap(self) -> Floats:
        """(points, 1, periods, periods)."""
        share = self.changes.get("churn", self.changes.get("attrition"))
        periods = self.schedule.periods
        shares = overlap(
            self.scenario.design, periods, None if share is None else share[:, None, None]
        )
        return shares.reshape(-1, 1, periods, periods)

    @cached_property
    def possible(self) -> Flags:
        """False where the changed correlations contradict each other."""
        truth, parts = self.scenario.truth, self.parts
        possible = np.ones(self.points, dtype=bool)
        if STRUCTURES[truth.structure].has("treatment") and truth.icc_treated is not None:
            cluster = sum(
                part
                for part in (parts.cluster, parts.cluster_period, parts.decaying)
                if part is not None
            )
            if parts.typed is not None:
                cluster = parts.typed[..., :1, :1]
            icc = np.ravel(
                cluster / (cluster + parts.residual + (0 if parts.person is None else parts.person))
            )
            possible &= self.get("icc_treated", truth.icc_treated) >= icc - 1e-12
        if parts.decay is not None and parts.treatment_covariance is not None:
            reach = np.ravel(independent_periods(parts.decay, self.schedule.times))
            possible &= (
                self.get("treatment_correlation", truth.treatment_correlation) ** 2 * reach
                <= 1 + 1e-9
            )
        if parts.person_decay is not None:
            possible &= np.ravel(parts.person_decay) < 1
        return possible


def over_grid(
    scenario: Scenario,
    changes: Mapping[str, Any],
    compute: Callable[[Grid], Results],
    *,
    layout_keys: tuple[str, ...] = LAYOUT_KEYS,
    numbers: Callable[[Schedule], int] = lambda schedule: schedule.pattern.size * schedule.periods,
) -> Results:
    """`compute` at every point of `changes`, which broadcast together. Impossible points
    are NaN."""
    arrays = np.broadcast_arrays(*(np.asarray(values, dtype=float) for values in changes.values()))
    shape = arrays[0].shape if arrays else ()
    flat = {key: array.ravel() for key, array in zip(changes, arrays, strict=True)}
    count = int(np.prod(shape))
    looped = [key for key in flat if key in layout_keys]
    layouts = np.column_stack([np.zeros(count), *(flat[key] for key in looped)])
    results: Results = {}
    failure: Exception | None = None
    for layout in np.unique(layouts, axis=0):
        members = np.flatnonzero((layouts == layout).all(1))
        update: dict[str, Any] = dict(zip(looped, map(int, layout[1:]), strict=True))
        if "clusters" in update:
            update["clusters_per_sequence"] = None
        local = scenario.model_copy(update={"design": scenario.design.model_copy(update=update)})
        try:
            schedule = build_schedule(local.design)
            batch = max(1, _BATCH_NUMBERS // numbers(schedule))
            for start in range(0, len(members), batch):
                index = members[start : start + batch]
                grid = Grid(
                    local, schedule, {k: v[index] for k, v in flat.items() if k not in looped}
                )
                with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                    for name, values in compute(grid).items():
                        column = results.setdefault(
                            name, np.full((count, *values.shape[1:]), np.nan)
                        )
                        column[index] = values
                        column[index[~np.broadcast_to(grid.possible, index.shape)]] = np.nan
        except (InputError, UndefinedError) as error:
            failure = error
    if not results:
        raise InputError(str(failure))
    return {name: values.reshape(shape + values.shape[1:]) for name, values in results.items()}
