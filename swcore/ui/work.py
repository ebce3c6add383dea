"""The kinds of work that pages put on the queue: one call, a series of calls, a simulation."""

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
from swcore.simulation.result import Simulation
from swcore.simulation.runner import Task
from swcore.simulation.scenario_runs import run

T = TypeVar("T")

_NOT_IN_SHAPE = {"title", "seed", "replicates"}


def frozen(value: Any, *, shape: bool = False) -> Hashable:
    """A key for `value`. With `shape`, it leaves out real numbers, which hardly affect the cost."""
    again = partial(frozen, shape=shape)
    if isinstance(value, BaseModel):
        return again(value.model_dump(exclude=_NOT_IN_SHAPE)) if shape else value.model_dump_json()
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


def stepwise(function: Callable[..., T], *args: Any, size: float = 1.0) -> Work[T]:
    """`function(*args, steps)`, whose cost is in proportion to `size`."""
    direct = partial(function, *args)
    return Work(frozen(direct), direct, frozen(direct, shape=True), size)


def series(function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> Work[list[T]]:
    """`[function(*each) for each in arguments]`, for calls of about equal cost."""

    def direct(steps: Steps) -> list[T]:
        steps.begin(len(arguments))
        return list(steps.run(Task(partial(function, *each), 1) for each in arguments))

    like = frozen((function, arguments[:1]), shape=True)
    return Work(frozen((function, arguments)), direct, like, max(len(arguments), 1))


def check_server_limits(scenario: Scenario) -> None:
    most, elsewhere = settings(), "Save the scenario and use `swcore simulate` for more."
    permutations = max((spec.permutations for spec in scenario.analysis), default=0)
    problems = [
        f"{key}: this server runs at most {limit:,}. {elsewhere}"
        for key, asked, limit in (
            ("replicates", scenario.replicates, most.max_replicates),
            ("permutations", permutations, most.max_permutations),
        )
        if asked > limit
    ]
    if problems:
        raise InputError(problems)


def simulation(scenario: Scenario) -> Work[Simulation]:
    """What `swcore.simulate` gives, to the last digit, after partial results."""
    return stepwise(_simulate, scenario, size=scenario.replicates)


def _simulate(scenario: Scenario, steps: Steps) -> Simulation:
    check_server_limits(scenario)
    return run(scenario, steps)
