"""How one or two methods perform over a grid of truths: simulated, or by formula."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from swcore.arrays import Floats
from swcore.errors import InputError
from swcore.inference.methods import DEGREES_OF_FREEDOM, errors_of
from swcore.large_sample.misspecification import (
    few_clusters_warning,
    misspecification_grid,
    planning_gap,
)
from swcore.rules.analysis import fitter_of
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.scenario.sweep import changed
from swcore.simulation import performance
from swcore.simulation.engine import Replicates
from swcore.simulation.rates import Rate, kept_rate
from swcore.simulation.runner import Runner, Task
from swcore.simulation.scenario_runs import plan, simulate_points
from swcore.sizing.grid import Results
from swcore.sizing.surfaces import Axes, crossed, describe_point, grid_table, missing_note, point_at
from swcore.study.parameters import WHOLE
from swcore.study.prepare import prepare

# Each has one standard error and one df.
Methods = tuple[AnalysisSpec, ...]

_SIMULATED = ("coverage", "se_error_pct", "rejection", "bias", "empirical_se", "mean_se")
_ROBUST = "CR3"


@dataclass(frozen=True, eq=False, repr=False)
class PerformanceMap:
    """`table` has a row for each point and a column for each axis, then the first method's
    measures, then the second's, which start with `versus_`. Nothing in it is smoothed.

    `values` holds each measure as an array (methods, *axes), and `own` as (methods,) at the
    scenario itself. `trials` is the number simulated at each point, and 0 for the formula.
    """

    scenario: Scenario
    axes: Axes
    methods: Methods
    values: Results
    own: Results
    trials: int
    notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        columns = {
            f"versus_{name}" if index else name: values[index]
            for index in range(len(self.methods))
            for name, values in self.values.items()
        }
        return grid_table(self.axes, columns)

    def judged(self, measure: str) -> Floats:
        """Coverage or type I error as a verdict takes it, with failed fits counted against it."""
        values, failed = self.values[measure], self.values.get("failed", 0.0)
        return values * (1 - failed) + (0.0 if measure == "coverage" else failed)

    def kept(self, measure: str, method: int) -> Rate:
        """How often a method kept its coverage, or its type I error, at the scenario itself."""
        share, answered = self.own[measure][method], self.own["replicates"][method]
        return kept_rate(measure, share, answered, self.trials)


def robust_error(scenario: Scenario, spec: AnalysisSpec) -> str:
    offered = errors_of(fitter_of(spec, scenario))
    return _ROBUST if _ROBUST in offered else offered[-1]


def _method(scenario: Scenario, base: AnalysisSpec, keys: Mapping[str, Any]) -> AnalysisSpec:
    data = base.model_dump(exclude_defaults=True, exclude={"label", "permutations"})
    data |= {key: value for key, value in keys.items() if value is not None}
    try:
        spec = checked(scenario.to_dict() | {"analysis": [data]}).analysis[0]
    except InputError as error:
        raise InputError(p.removeprefix("analysis[1].") for p in error.problems) from None
    fitter, se, df = fitter_of(spec, scenario), spec.se[0], spec.df[0]
    if se == "model":  # As in `prepare`, it stands for whatever the estimator brings.
        se = "model" if "model" in errors_of(fitter) else errors_of(fitter)[0]
        df = fitter.own_df if fitter.own_df and spec.df == AnalysisSpec().df else df
    return spec.model_copy(update={"se": (se,), "df": (df,)})


def map_methods(
    scenario: Scenario, first: Mapping[str, Any], versus: str | Mapping[str, Any] | bool
) -> Methods:
    """`first` changes keys of the scenario's first analysis, and `versus` keys of the result.
    True takes that analysis's next SE, or else sets model-based against robust."""
    base = (*scenario.analysis, AnalysisSpec())[0]
    one = _method(scenario, base, first)
    if not isinstance(versus, str | Mapping | bool | None):
        raise InputError("versus: give a standard error, a dictionary of analysis keys, or False.")
    if versus is True:
        rivals = (*base.se, "model", robust_error(scenario, one))
        offered = errors_of(fitter_of(one, scenario))
        versus = next((se for se in rivals if se != one.se[0] and se in offered), False)
    if not versus or versus is True:
        return (one,)
    other = _method(scenario, one, {"se": versus} if isinstance(versus, str) else versus)
    return tuple(dict.fromkeys((one, other)))


def _large_sample_map(
    scenario: Scenario,
    axes: Axes,
    methods: Methods,
    compute: Callable[[AnalysisSpec, Axes], Results],
    notes: Sequence[str] = (),
) -> PerformanceMap:
    """`compute` for each method with a model-based SE; the others are left without values."""
    found = []
    for changes in (crossed(axes), {}):
        each = [compute(spec, changes) if spec.se == ("model",) else None for spec in methods]
        known = next(values for values in each if values)
        found.append(
            {k: np.array([e[k] if e else v * np.nan for e in each]) for k, v in known.items()}
        )
    some = np.fmax.reduce(next(iter(found[0].values())))
    notes = (*notes, *missing_note(scenario, axes, some))
    return PerformanceMap(scenario, axes, methods, found[0], found[1], 0, notes)


def formula_notes(scenario: Scenario, axes: Axes, methods: Methods) -> tuple[str, ...]:
    estimated = any(DEGREES_OF_FREEDOM[spec.df[0]].count is None for spec in methods)
    notes = [
        few_clusters_warning(scenario, axes),
        "The formula takes degrees of freedom that are estimated as infinite." if estimated else "",
    ]
    return tuple(filter(None, notes))


def formula_map(
    scenario: Scenario, axes: Axes, methods: Methods, *, partly: bool = False
) -> PerformanceMap:
    """With `partly`, a method that only simulation can judge is left blank."""
    covered = [spec.se == ("model",) for spec in methods]
    if not (any if partly else all)(covered):
        raise InputError("The formula covers the model-based standard error only. Simulate others.")
    notes = formula_notes(scenario, axes, methods)
    return _large_sample_map(
        scenario, axes, methods, lambda spec, at: misspecification_grid(scenario, spec, at), notes
    )


def power_map(scenario: Scenario, axes: Axes, methods: Methods) -> PerformanceMap:
    """Power as planned under the working model's structure, and as attained under the truth."""
    return _large_sample_map(
        scenario, axes, methods, lambda spec, at: planning_gap(scenario, spec.model, at)
    )


def with_methods(scenario: Scenario, methods: Methods) -> Scenario:
    """Methods that differ only in SE or df share one fit."""
    fits: dict[AnalysisSpec, list[AnalysisSpec]] = {}
    for spec in methods:
        fits.setdefault(spec.model_copy(update={"se": (), "df": ()}), []).append(spec)
    analysis = []
    for fit, specs in fits.items():
        asked = {k: tuple(dict.fromkeys(getattr(s, k)[0] for s in specs)) for k in ("se", "df")}
        analysis.append(fit.model_copy(update=asked))
    return scenario.model_copy(update={"analysis": tuple(analysis)})


def scenario_at_point(scenario: Scenario, point: Mapping[str, float]) -> Scenario:
    whole = {k: int(v) for k, v in point.items() if k in (*WHOLE, "estimand") and v % 1 == 0}
    return checked(changed(scenario, {**point, **whole}))


class MapPoint(NamedTuple):
    """One simulated point: each method's measures, or why the point is not possible."""

    measures: tuple[Results, ...] = ()
    notes: tuple[str, ...] = ()
    refused: tuple[str, ...] = ()


def _measures(result: Replicates, spec: AnalysisSpec) -> dict[str, Any]:
    """`failed` counts every trial without an interval, whether the fit or the SE or df failed."""
    found = performance.method_measures(result, spec.se[0], spec.df[0])
    columns: dict[str, Any] = {}
    for name in _SIMULATED:
        columns |= {name: found[name].value, f"{name}_mcse": found[name].mcse}
    used = found["coverage"].replicates
    return columns | {
        "failed": 1 - used / result.trials,
        "singular": performance.rate(result["singular"][result["converged"]]).value,
        "replicates": used,
    }


def measure_point(scenario: Scenario, methods: Methods, point: Mapping[str, float]) -> MapPoint:
    """Exactly what `simulate` gives there. Every point takes the scenario's seed, so neighbours
    share their random numbers."""
    try:
        local = scenario_at_point(with_methods(scenario, methods), point)
        (results,) = simulate_points(plan(local), Runner())
    except InputError as error:
        return MapPoint(refused=error.problems)
    models = prepare(local).models
    fits = results if len(results) == len(methods) else results * len(methods)
    notes = sorted({why for result in results for why in result.undefined.values()})
    if not local.truth.kind.linear:
        notes += [f"{m.label} is scored against the {m.target.name} at each point." for m in models]
    found = [_measures(fit, spec) for fit, spec in zip(fits, methods, strict=True)]
    return MapPoint(tuple(found), tuple(notes))


def points_of(axes: Axes) -> list[dict[str, float]]:
    """The scenario itself, and then any points of the grid."""
    return [{}, *(point_at(axes, i) for i in range(prod(map(len, axes.values())) if axes else 0))]


def assemble(
    scenario: Scenario, axes: Axes, methods: Methods, found: Sequence[MapPoint]
) -> PerformanceMap:
    """`found` is for each of `points_of(axes)`."""
    own, grid = found[0], found[1:] or found
    if own.refused:
        raise InputError(own.refused)
    notes = []
    if refused := [index for index, point in enumerate(grid) if point.refused]:
        first = f"{describe_point(point_at(axes, refused[0]))}: {grid[refused[0]].refused[0]}"
        if len(refused) == len(grid):
            raise InputError(f"No point of this map is possible. At {first}")
        notes.append(
            f"There is no value at {len(refused):,} of {len(grid):,} points. "
            f"The first is at {first}"
        )
    blank = [dict.fromkeys(own.measures[0], np.nan)] * len(methods)

    def array(name: str, points: Sequence[MapPoint]) -> Floats:
        return np.array([[each[name] for each in p.measures or blank] for p in points], float).T

    shape = (len(methods), *map(len, axes.values()))
    values = {name: array(name, grid).reshape(shape) for name in blank[0]}
    if failed := round(np.nanmax(array("failed", found)) * scenario.replicates):
        notes.append(
            f"Up to {failed:,} of a point's {scenario.replicates:,} trials gave no interval, "
            "because a fit or a standard error failed. The other measures leave them out, and a "
            "verdict counts them against the method."
        )
    notes += dict.fromkeys(note for point in found for note in point.notes)
    at_own = {name: array(name, [own])[:, 0] for name in blank[0]}
    return PerformanceMap(
        scenario, axes, methods, values, at_own, scenario.replicates, tuple(notes)
    )


def simulated_map(
    scenario: Scenario, axes: Axes, methods: Methods, runner: Runner | None = None
) -> PerformanceMap:
    plan(with_methods(scenario, methods))  # What cannot run at all is refused before any work.
    runner, points = runner or Runner(), points_of(axes)
    runner.begin(len(points) * scenario.replicates)
    tasks = (
        Task(partial(measure_point, scenario, methods, p), scenario.replicates) for p in points
    )
    return assemble(scenario, axes, methods, list(runner.run(tasks)))
