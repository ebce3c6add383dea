"""The fixed effects of a working model, and the contrast that targets the estimand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swcore.arrays import Flags, Floats, Ints
from swcore.design.estimand import estimand_of
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.scenario.model import AnalysisSpec


@dataclass(frozen=True, eq=False)
class MeanModel:
    """`columns` (clusters, periods, parameters) holds the effect terms, then time.

    `curve` (exposure times, effect terms) turns their coefficients into the effect at each
    time on treatment, and `contrast` (effect terms,) into the estimate. `merged` (periods,)
    numbers the periods that count as one, and with `period_effects` each has its own mean.
    """

    columns: Floats
    curve: Floats
    contrast: Floats
    merged: Ints
    period_effects: bool

    @property
    def effect_terms(self) -> int:
        return len(self.contrast)

    @cached_property
    def cells(self) -> int:
        """The measured cluster-periods, after any merging of periods."""
        starts = np.unique(self.merged, return_index=True)[1]
        return int(np.logical_or.reduceat(self.columns.any(-1), starts, axis=1).sum())

    def without(self, cells: Flags) -> "MeanModel":
        """The same effects and contrast, once `cells` (clusters, periods) and the clusters that
        they empty are left out. The first period that remains is the reference."""
        columns = self.columns * ~cells[..., None]
        columns, terms = columns[columns.any((1, 2))], self.effect_terms
        rows = columns.reshape(-1, columns.shape[-1])
        used = [k for k in range(terms + 1, rows.shape[1]) if rows[:, k].any()]
        if self.period_effects and used and (rows[:, used].sum(1) == rows[:, terms]).all():
            used.pop(0)
        kept = [*range(terms + 1), *used]
        if not len(rows) or np.linalg.matrix_rank(rows[:, kept]) < len(kept):
            raise UndefinedError("What remains cannot tell the effect from the time trend.")
        return replace(self, columns=columns[..., kept])


def estimand_weights(schedule: Schedule, estimand: str | int) -> Floats:
    """The weight of each observed time on treatment in the estimand."""
    return estimand_of(estimand).of(schedule, np.eye(len(schedule.exposure_times)))


def by_exposure(values: Sequence[float], later: float, times: Ints) -> Floats:
    """`values` at the first times on treatment, and `later` after them."""
    return np.array([*values, later], dtype=float)[np.minimum(times - 1, len(values))]


def cell_effects(schedule: Schedule, curve: Floats) -> Floats:
    """Lay `curve` (exposure times, terms) out over the cells: (clusters, periods, terms)."""
    position = np.searchsorted(schedule.exposure_times, schedule.exposure)
    return curve[position] * (schedule.treatment * schedule.measured)[..., None]


def _effect_curve(spec: AnalysisSpec, times: Ints) -> Floats:
    if spec.effect == "general":
        return np.eye(len(times))
    if spec.effect == "delayed":
        return by_exposure(spec.effect_fractions, 1, times)[:, None]
    if spec.effect == "linear":
        return np.column_stack([np.ones(len(times)), times - 1])
    return np.ones((len(times), 1))


def _time_columns(spec: AnalysisSpec, schedule: Schedule) -> Floats:
    ones = np.ones((schedule.periods, 1))
    if schedule.nesting is not None:
        return ones
    used = np.flatnonzero(schedule.measured.any(0))
    if spec.time == "categorical":
        merged = np.arange(schedule.periods) // spec.merge_periods
        return np.hstack([ones, merged[:, None] == np.unique(merged[used])[1:]])
    degree = {"none": 0, "linear": 1, "polynomial": spec.degree}[spec.time]
    if degree >= len(used):
        raise UndefinedError(
            f"A time trend of degree {degree} needs more than {len(used)} measured periods."
        )
    if degree < 2:
        return np.vander(schedule.times, degree + 1, increasing=True)
    # Raw powers of time are nearly collinear; these span the same trends.
    scaled = np.interp(schedule.times, schedule.times[[0, -1]], [-1, 1])
    return np.polynomial.legendre.legvander(scaled, degree)


def build_mean_model(schedule: Schedule, spec: AnalysisSpec, estimand: str | int) -> MeanModel:
    curve = _effect_curve(spec, schedule.exposure_times)
    contrast = estimand_of(estimand).of(schedule, curve)
    time = _time_columns(spec, schedule) * schedule.measured[..., None]
    columns = np.concatenate([cell_effects(schedule, curve), time], axis=-1)
    rows = columns[schedule.measured]
    if np.linalg.matrix_rank(rows) < rows.shape[1]:
        raise UndefinedError(_confounding(spec, curve))
    if not contrast.any():
        raise UndefinedError(
            "This delayed model fixes the estimand at zero, so it estimates nothing."
        )
    merged = np.arange(schedule.periods) // spec.merge_periods
    own_effects = spec.time == "categorical" and schedule.nesting is None
    return MeanModel(columns, curve, contrast, merged, own_effects)


def _confounding(spec: AnalysisSpec, curve: Floats) -> str:
    if spec.effect == "linear" and len(curve) == 1:
        return "A linear effect needs at least two different times on treatment."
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
