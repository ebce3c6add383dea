"""The kinds of work that pages put on the queue: one call, a series of calls, a simulation."""

import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from swcore.errors import InputError
from swcore.execution.jobs import Steps, Work
from swcore.execution.settings import settings
from swcore.scenario.model import Scenario
from swcore.simulation import stages
from swcore.simulation.result import SimulationResult
from swcore.simulation.runner import SweepPoint, plan
from swcore.simulation.summary import Summary

T = TypeVar("T")

_FIRST_TRIALS, _FEWEST_TRIALS = 100, 20
_INSTANT_SECONDS = 0.2  # Work this short needs no early answer.
_REDRAW_SECONDS = 0.4
_FREE = ("title", "seed", "replicates")


def frozen(value: Any, *, shape: bool = False) -> Hashable:
    """A key for `value`. Its `shape` leaves out what hardly changes the cost: real numbers."""
    again = partial(frozen, shape=shape)
    if isinstance(value, BaseModel):
        return again(value.model_dump(exclude=set(_FREE))) if shape else value.model_dump_json()
    if isinstance(value, np.ndarray):
        return value.shape if shape else (value.shape, value.dtype.str, value.tobytes())
    if isinstance(value, Mapping):
        return tuple((name, again(item)) for name, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(again, value))
    if isinstance(value, partial):
        return again((value.func, value.args, value.keywords))
    if is_dataclass(value) and not isinstance(value, type):
        return type(value), *(again(getattr(value, field.name)) for field in fields(value))
    if "<" in getattr(value, "__qualname__", ""):
        raise TypeError("A lambda or inner function hides its inputs. Use a module's function.")
    if isinstance(value, float):
        return bool(value) if shape else value.hex()
    return value


def call(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Work[T]:
    """`function(*args, **kwargs)` as one step. Equal arguments must give an equal result."""
    whole = partial(function, *args, **kwargs)
    return Work(frozen(whole), lambda steps: steps.call(whole), frozen(whole, shape=True))


def series(
    function: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
    combine: Callable[[list[Any]], T],
    *,
    early: bool = True,
) -> Work[T]:
    """`combine([function(*each) for each in arguments])`, for calls of about equal cost.

    With `early`, `combine` also makes answers from the calls done so far. It should be light.
    """

    def direct(steps: Steps) -> T:
        parts: list[Any] = []
        due = 0.0
        for each in arguments:
            steps.progress(len(parts), len(arguments))
            if early and parts and time.monotonic() >= due:
                steps.show(combine(list(parts)))
                due = time.monotonic() + _REDRAW_SECONDS
            parts.append(steps.call(function, *each))
        return combine(parts)

    like = frozen((function, arguments[:1]), shape=True)
    return Work(frozen((function, arguments, combine)), direct, like, max(len(arguments), 1))


def server_problems(scenario: Scenario) -> list[str]:
    limits, problems = settings(), []
    elsewhere = "Save the scenario and use `swcore simulate` for more."
    if scenario.replicates > limits.max_replicates:
        problems.append(
            f"replicates: this server runs at most {limits.max_replicates:,}. {elsewhere}"
        )
    if any(spec.permutations > limits.max_permutations for spec in scenario.analysis):
        problems.append(
            f"permutations: this server runs at most {limits.max_permutations:,}. {elsewhere}"
        )
    return problems


def simulation(scenario: Scenario) -> Work[SimulationResult]:
    """What `swcore.simulate` gives, to the last digit.

    An early answer is the result of the first trials, and its `scenario.replicates` says how many.
    In a sweep it has every point, and points that are finished have all their trials.
    """
    direct = partial(_simulate, scenario)
    return Work(frozen(scenario), direct, frozen(scenario, shape=True), scenario.replicates)


def _simulate(scenario: Scenario, steps: Steps) -> SimulationResult:
    if problems := server_problems(scenario):
        raise InputError(problems)
    points: list[SweepPoint] = steps.call(plan, scenario)
    first = min(_FIRST_TRIALS, *(point.batch for point in points))
    previewed = (
        (not steps.measured or steps.seconds > _INSTANT_SECONDS)
        and _FEWEST_TRIALS <= first <= scenario.replicates / 2
        and (len(points) > 1 or first < points[0].batch)
    )
    done, total = 0, sum(point.scenario.replicates + first * previewed for point in points)
    summaries: dict[int, Summary] = {}
    steps.progress(done, total)

    def so_far(results: stages.Batch) -> SimulationResult:
        return stages.result(scenario, points, list(summaries.values()), results)

    if previewed:
        for index, point in enumerate(points):
            summaries[index], few = steps.call(stages.preview, point.scenario, first, size=first)
            steps.progress(done := done + first, total)
        steps.show(so_far(few))
    due = time.monotonic() + _REDRAW_SECONDS * previewed
    for index, point in enumerate(points):
        batches, shown = [], first * previewed
        for start, stop in point.spans:
            batches.append(steps.call(stages.batch, point.scenario, start, stop, size=stop - start))
            steps.progress(done := done + stop - start, total)
            # The error shrinks with the root of the count, so small gains are not worth a redraw.
            worth = stop >= max(1.5 * shown, _FEWEST_TRIALS) and time.monotonic() >= due
            if stop == point.scenario.replicates or (worth and len(points) == 1):
                summaries[index], results = steps.call(
                    stages.summary, point.scenario, batches, size=stop
                )
                batches, shown = [results], stop
                if done < total and len(summaries) == len(points) and time.monotonic() >= due:
                    steps.show(so_far(few if len(points) > 1 else results))
                    due = time.monotonic() + _REDRAW_SECONDS
    return so_far(results)
