"""A map as work for the queue: the formula first, then simulation from coarse to fine."""

import json
import threading
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from swcore.errors import InputError
from swcore.execution.jobs import Steps
from swcore.execution.settings import settings
from swcore.robustness import maps
from swcore.robustness.maps import MapPoint, Methods, PerformanceMap
from swcore.scenario.model import Scenario
from swcore.scenario.sweep import changed
from swcore.sizing.surfaces import Axes, missing_note, resolution
from swcore.study import parameters
from swcore.ui.work import check_server_limits

# Points along each axis, and trials at each, before the whole map; and the number of trials in
# the whole map above which that stage is worth its cost.
_EARLY = ((3, 100, 100), (4, 300, 300), (7, 1000, 3000))
# Setting a point up costs about as much as this many trials.
_SETTING_UP = 50
_INSTANT_SECONDS = 0.3
_POINTS_KEPT = 2_000

# Points are cached, since most stay the same when the scenario moves or the map is widened.
_kept: OrderedDict[Hashable, MapPoint] = OrderedDict()
_lock = threading.Lock()


def _key(scenario: Scenario, methods: Methods, point: dict[str, float]) -> Hashable:
    return json.dumps(changed(scenario, point) | {"title": ""}, sort_keys=True), methods


def _keep(key: Hashable, measured: MapPoint) -> None:
    with _lock:
        _kept[key] = measured
        _kept.move_to_end(key)
        if len(_kept) > _POINTS_KEPT:
            _kept.popitem(last=False)


def _thinned(axes: Axes, count: int) -> Axes:
    return {
        key: values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
        for key, values in axes.items()
    }


def _first_view(scenario: Scenario, axes: Axes, methods: Methods, steps: Steps) -> None:
    """The formula, where it applies and is instant."""
    if resolution(scenario, 25) == 25 and scenario.design.attrition is None:
        even = {key: parameters.spaced(key, v[0], v[-1], 11) for key, v in axes.items()}
        with suppress(InputError):
            steps.show(steps.call(partial(maps.formula_map, partly=True), scenario, even, methods))


def simulated(scenario: Scenario, axes: Axes, methods: Methods, steps: Steps) -> PerformanceMap:
    """What `swcore.misspecification_map` gives over these axes."""
    check_server_limits(scenario)
    stages = [(scenario, axes)]
    new = sum(_key(scenario, methods, point) not in _kept for point in maps.points_of(axes))
    if new > 1 and not (steps.measured and 0 < steps.seconds < _INSTANT_SECONDS):
        _first_view(scenario, axes, methods, steps)
        stages[:0] = [
            (scenario.model_copy(update={"replicates": trials}), _thinned(axes, count))
            for count, trials, worth in _EARLY
            if worth < scenario.replicates
        ]
    plans = [[(p, _key(s, methods, p)) for p in maps.points_of(grid)] for s, grid in stages]
    known = {key: found for plan in plans for _, key in plan if (found := _kept.get(key))}
    costs = [
        (study.replicates + _SETTING_UP) * sum(key not in known for _, key in plan)
        for (study, _), plan in zip(stages, plans, strict=True)
    ]
    ends, done, rate = list(accumulate(costs)), 0, np.inf
    for (study, grid), plan, end in zip(stages, plans, ends, strict=True):
        # The queue pauses long work at once, to ask the visitor. So the total that it is told has
        # only the quick stages, and always the first: a slow map then shows a coarse view first.
        cheap = [e for e in ends if e >= end and e * rate < 0.6 * settings().unasked_seconds]
        total = max(cheap, default=ends[-1] if done else end)
        steps.progress(done, total)
        for point, key in plan:
            if key not in known:
                size = study.replicates + _SETTING_UP
                known[key] = steps.call(maps.measure_point, study, methods, point, size=size)
                steps.progress(done := done + size, total)
            _keep(key, known[key])
            if known[key].refused and not point:
                raise InputError(known[key].refused)
        rate = steps.seconds / total if total else np.inf
        steps.progress(done, ends[-1])
        assembled = partial(maps.assemble, study, grid, methods, [known[key] for _, key in plan])
        if grid is not axes:
            with suppress(InputError):  # A coarse grid may miss all that is possible.
                steps.show(assembled())
    return assembled()


def by_formula(
    scenario: Scenario, axes: Axes, methods: Methods, power: bool, steps: Steps
) -> PerformanceMap:
    """A slow map goes a few columns at a time, so that the queue learns its cost early."""
    (key, x), _ = axes.items()
    slow = resolution(scenario, 25) < 25 or scenario.design.sampling == "open_cohort"
    strips = np.array_split(x, max(len(x) // 2, 1) if slow else 1)
    parts, refusal = dict[int, PerformanceMap](), None
    for index, strip in enumerate(strips):
        steps.progress(index, len(strips))
        try:
            function = maps.power_map if power else maps.formula_map
            parts[index] = steps.call(function, scenario, axes | {key: strip}, methods)
        except InputError as error:
            refusal = error
    if not parts and refusal:
        raise refusal
    first = next(iter(parts.values()))
    if len(strips) == 1:
        return first
    values = {}
    for name, found in first.values.items():
        blanks = [np.full((len(methods), len(strip), found.shape[2]), np.nan) for strip in strips]
        columns = [parts[i].values[name] if i in parts else blank for i, blank in enumerate(blanks)]
        values[name] = np.concatenate(columns, axis=1)
    notes = () if power else maps.formula_notes(scenario, axes, methods)
    missing = missing_note(scenario, axes, np.fmax.reduce(next(iter(values.values()))))
    return replace(first, axes=axes, values=values, notes=(*notes, *missing))
