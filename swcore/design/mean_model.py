"""The fixed effects of a working model, and the contrast that targets the estimand."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore import limits
from swcore.arrays import Flags, Floats, Ints
from swcore.design.blocks import Blocks
from swcore.design.effect_terms import EFFECT_MODELS, reported_estimand
from swcore.design.estimand import Estimand
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.scenario.model import AnalysisSpec


@dataclass(frozen=True, eq=False)
class MeanModel:
    """`columns` (clusters, periods, parameters) holds the effect terms, then time. Any term for
    anticipation is the last effect term.

    `curve` (steps, effect terms) turns their coefficients into the effect at each of `steps`:
    times on treatment or, if `by_period`, periods counted from 1. `contrast` (effect terms,) turns
    them into the estimate of `estimand`. `merged` (periods,) numbers the periods that count as one.
    With `period_effects`, each has its own mean in each `batch` (clusters,). The last `groups`
    columns are for groups of whole clusters, such as pairs. With `blocks`, the last serves many.
    """

    columns: Floats
    curve: Floats
    contrast: Floats
    merged: Ints
    period_effects: bool
    batch: Ints
    steps: Ints
    estimand: Estimand
    spec: AnalysisSpec
    groups: int = 0
    blocks: Blocks | None = None

    @property
    def effect_terms(self) -> int:
        return len(self.contrast)

    @property
    def by_period(self) -> bool:
        return EFFECT_MODELS[self.spec.effect].by_period

    @cached_property
    def differences(self) -> Floats:
        """(effect terms, tests): the contrasts that are all zero if the effect is constant."""
        _, strengths, directions = np.linalg.svd(np.diff(self.curve, axis=0))
        can_vary = self.curve.any(0).sum() > 1
        return directions[: np.count_nonzero(strengths > 1e-9) if can_vary else 0].T

    @cached_property
    def strata(self) -> Ints:
        """(clusters, periods): a number for each set of cells that share a period effect."""
        return self.batch[:, None] * len(self.merged) + self.merged

    @cached_property
    def cells(self) -> int:
        """The measured cluster-periods, after any merging of periods."""
        starts = np.unique(self.merged, return_index=True)[1]
        return int(np.logical_or.reduceat(self.columns.any(-1), starts, axis=1).sum())

    def without(self, cells: Flags) -> "MeanModel":
        """The same effects and contrast, once `cells` (clusters, periods) and the clusters that
        they empty are left out. The first period that remains is the reference."""
        columns = self.columns * ~cells[..., None]
        left, terms = columns.any((1, 2)), self.effect_terms
        columns = columns[left]
        rows = columns.reshape(-1, columns.shape[-1])
        used = [k for k in range(terms + 1, rows.shape[1]) if rows[:, k].any()]
        if self.period_effects and used and (rows[:, used].sum(1) == rows[:, terms]).all():
            used.pop(0)
        kept = [*range(terms + 1), *used]
        if not len(rows) or np.linalg.matrix_rank(rows[:, kept]) < len(kept):
            raise UndefinedError("What remains cannot tell the effect from the time trend.")
        return replace(self, columns=columns[..., kept], batch=self.batch[left])


def cell_effects(schedule: Schedule, curve: Floats) -> Floats:
    """Lay `curve` (exposure times, terms) out over the cells: (clusters, periods, terms)."""
    position = np.searchsorted(schedule.exposure_times, schedule.exposure)
    return curve[position] * (schedule.treatment * schedule.measured)[..., None]


def _trend_columns(spec: AnalysisSpec, schedule: Schedule) -> Floats:
    used = np.flatnonzero(schedule.measured.any(0))
    degree = {"linear": 1, "polynomial": spec.degree}.get(spec.time, 0)
    if schedule.nesting is not None:
        degree = 0
    if degree >= len(used):
        raise UndefinedError(
            f"A time trend of degree {degree} needs more than {len(used)} measured periods."
        )
    if degree < 2:
        return np.vander(schedule.times, degree + 1, increasing=True)
    # Raw powers of time are nearly collinear; these span the same trends.
    scaled = np.interp(schedule.times, schedule.times[[0, -1]], [-1, 1])
    return np.polynomial.legendre.legvander(scaled, degree)


def _period_columns(schedule: Schedule, strata: Ints) -> Floats:
    used = np.unique(strata[schedule.measured])
    if strata.max() > schedule.periods and len(used) > 4 * limits.PERIODS:
        raise UndefinedError(
            f"These batches need {len(used):,} period effects; the limit is {4 * limits.PERIODS}."
        )
    columns = strata[..., None] == used
    columns[..., 0] = True
    return columns


def _calendar_steps(schedule: Schedule, time: Floats) -> Ints:
    """The periods, from 1, whose own effect the adjustment for `time` does not absorb."""
    if schedule.nesting is not None:
        raise UndefinedError("A four-level trial has no periods, so no calendar effect.")
    basis = np.linalg.qr(time[schedule.measured])[0]
    own = (schedule.treatment[..., None] * np.eye(schedule.periods))[schedule.measured]
    return np.flatnonzero(np.abs(own - basis @ (basis.T @ own)).max(0) > 1e-8) + 1


def _calendar_contrast(schedule: Schedule, estimand: Estimand, steps: Ints) -> Floats:
    by_period = estimand.weights(schedule).sum(0)
    if (hidden := np.setdiff1d(np.flatnonzero(by_period) + 1, steps)).size:
        raise UndefinedError(
            f"The estimand includes period {hidden[0]}, where every cluster is treated. A calendar "
            "model cannot tell the effect there from that of the period."
        )
    return by_period[steps - 1]


def _effect_columns(
    schedule: Schedule, spec: AnalysisSpec, estimand: Estimand, time: Floats
) -> tuple[Ints, Floats, Floats, Floats]:
    """The steps, the curve, the contrast and the columns of the effect."""
    model = EFFECT_MODELS[spec.effect]
    estimand.weights(schedule)  # Refuses an estimand that this design does not have.
    steps = _calendar_steps(schedule, time) if model.by_period else schedule.exposure_times
    if 0 < len(steps) < model.least:
        count = {2: "two", 3: "three"}[model.least]
        raise UndefinedError(
            f"A {spec.effect} effect needs at least {count} different times on treatment."
        )
    curve = model.basis(spec, steps)
    if not model.by_period:
        return steps, curve, estimand.of(schedule, curve), cell_effects(schedule, curve)
    own = np.eye(schedule.periods)[:, steps - 1] @ curve
    columns = (schedule.treatment * schedule.measured)[..., None] * own
    return steps, curve, _calendar_contrast(schedule, estimand, steps) @ curve, columns


def _full_rank(schedule: Schedule, *columns: Floats) -> bool:
    rows = np.concatenate(columns, axis=-1)[schedule.measured]
    return bool(np.linalg.matrix_rank(rows) == rows.shape[1])


def build_mean_model(schedule: Schedule, spec: AnalysisSpec, estimand: str | int) -> MeanModel:
    merged = np.arange(schedule.periods) // spec.merge_periods
    batch = schedule.batch if spec.batch_time == "own" else np.zeros_like(schedule.batch)
    own_effects = spec.time == "categorical" and schedule.nesting is None
    if own_effects:
        time = _period_columns(schedule, batch[:, None] * len(merged) + merged)
    else:
        time = _trend_columns(spec, schedule)
    time = time * schedule.measured[..., None].astype(float)
    reported = reported_estimand(schedule, spec, estimand)
    steps, curve, contrast, effects = _effect_columns(schedule, spec, reported, time)
    if not _full_rank(schedule, effects, time):
        raise UndefinedError(_confounding(spec))
    if not contrast.any():
        raise UndefinedError(
            "This delayed model fixes the estimand at zero, so it estimates nothing."
        )
    if spec.anticipation_term:
        effects = np.concatenate([effects, _anticipation(schedule, spec)], axis=-1)
        curve, contrast = np.pad(curve, ((0, 0), (0, 1))), np.append(contrast, 0)
        if not _full_rank(schedule, effects, time):
            raise UndefinedError(
                "With this anticipation term, too few ordinary control periods remain to tell the "
                "effect from anticipation and time."
            )
    columns = np.concatenate([effects, time], axis=-1)
    return MeanModel(columns, curve, contrast, merged, own_effects, batch, steps, reported, spec)


def _anticipation(schedule: Schedule, spec: AnalysisSpec) -> Floats:
    cells = schedule.anticipating(spec.anticipation_term)
    if schedule.nesting is not None or not cells.any():
        raise UndefinedError(
            "An anticipation term needs a measured control period that shortly before a cluster's "
            "first treated one, and this design has none."
        )
    return cells[..., None]


def _confounding(spec: AnalysisSpec) -> str:
    if EFFECT_MODELS[spec.effect].by_period:
        return "The periods' own effects cannot be told from this adjustment for time."
    if spec.effect != "constant":
        return (
            f"Time on treatment is confounded with period in this design, so a {spec.effect} "
            "effect cannot be estimated."
        )
    if spec.time == "none":
        return "Every measured cell is treated, so there is nothing to compare."
    return (
        "Treatment is confounded with period: no period has both treated and control clusters, "
        "so the effect cannot be told from the time trend."
    )
