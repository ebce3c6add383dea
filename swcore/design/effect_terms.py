"""The ways in which a working model can let the effect change."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from swcore.arrays import Floats, Ints
from swcore.design.estimand import AVERAGE, CALENDAR_AVERAGE, Estimand, estimand_of, over_times
from swcore.design.schedule import Schedule
from swcore.errors import UndefinedError
from swcore.formatting import counted
from swcore.scenario.model import AnalysisSpec


def by_exposure(values: Sequence[float], later: float, times: Ints) -> Floats:
    """`values` at the first times on treatment, and `later` after them."""
    return np.array([*values, later], dtype=float)[np.minimum(times - 1, len(values))]


@dataclass(frozen=True)
class EffectModel:
    """`basis` (steps, terms) gives the effect at each of its steps: times on treatment or, if
    `by_period`, calendar periods. It needs `least` of them. `average` is what it reports when
    asked for the average, if not that over every time on treatment."""

    words: Callable[[AnalysisSpec], str]
    basis: Callable[[AnalysisSpec, Ints], Floats]
    least: int = 1
    by_period: bool = False
    average: Callable[[AnalysisSpec, Schedule], Estimand] | None = None


def _spline(_: AnalysisSpec, times: Ints) -> Floats:
    """A natural cubic spline with knots at 0, S/2 and the longest time S (Kenny et al. 2022)."""
    share = times / times[-1]
    bend = share**3 - 2 * np.maximum(share - 0.5, 0) ** 3
    return np.column_stack([np.ones(len(times)), share, bend])


def _wash_in(spec: AnalysisSpec, times: Ints) -> Floats:
    stage = np.minimum(times, spec.wash_in_periods + 1)
    return 1.0 * (stage[:, None] == np.unique(stage))


def _after_wash_in(spec: AnalysisSpec, schedule: Schedule) -> Estimand:
    times = schedule.exposure_times
    if not (later := times[times > spec.wash_in_periods]).size:
        raise UndefinedError(
            f"A wash-in of {spec.wash_in_periods} leaves no lasting effect to estimate; the "
            f"longest time on treatment is {times.max(initial=0)}."
        )
    return over_times(int(later[0]), int(later[-1]))


def _separate(_: AnalysisSpec, steps: Ints) -> Floats:
    return np.eye(len(steps))


def _shares(spec: AnalysisSpec) -> str:
    return ", ".join(f"{share:.4g}" for share in spec.effect_fractions)


EFFECT_MODELS = {
    "constant": EffectModel(
        lambda _: "a constant intervention effect", lambda _, times: np.ones((len(times), 1))
    ),
    "delayed": EffectModel(
        lambda spec: f"a delayed effect (shares {_shares(spec)})",
        lambda spec, times: by_exposure(spec.effect_fractions, 1, times)[:, None],
    ),
    "linear": EffectModel(
        lambda _: "an effect linear in time on treatment",
        lambda _, times: np.column_stack([np.ones(len(times)), times - 1]),
        least=2,
    ),
    "general": EffectModel(lambda _: "a separate effect for each time on treatment", _separate),
    "spline": EffectModel(lambda _: "a smooth curve (spline) in time on treatment", _spline, 3),
    "wash-in": EffectModel(
        lambda spec: (
            "an effect that is constant after a wash-in of "
            + counted(spec.wash_in_periods, "period")
        ),
        _wash_in,
        average=_after_wash_in,
    ),
    "calendar": EffectModel(
        lambda _: "a separate effect for each calendar period",
        _separate,
        by_period=True,
        average=lambda *_: CALENDAR_AVERAGE,
    ),
}


def reported_estimand(schedule: Schedule, spec: AnalysisSpec, name: str | int) -> Estimand:
    """The estimand that a model's contrast is made for, when it is asked for `name`."""
    average = EFFECT_MODELS[spec.effect].average
    return average(spec, schedule) if average and name == AVERAGE else estimand_of(name)
