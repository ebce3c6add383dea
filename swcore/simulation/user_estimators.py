"""A user's own estimators, run on the trials that the built-in ones see. For Python only."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd

from swcore import limits
from swcore.design.mean_model import MeanModel, build_mean_model
from swcore.design.schedule import Schedule
from swcore.errors import InputError, UndefinedError, suggest
from swcore.families import LINKS
from swcore.fitting.estimator import Estimator
from swcore.io.exports import to_csv
from swcore.notes import note
from swcore.rules.analysis import model_labels
from swcore.rules.check import sweep_points
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.engine import Replicates, failed_replicates
from swcore.simulation.result import Simulation
from swcore.simulation.runner import Progress, Runner, Task
from swcore.simulation.scenario_runs import SweepPoint, combine, run
from swcore.simulation.store import write_whole
from swcore.simulation.summary import Summary, summarise
from swcore.simulation.trial_frames import check_rows, trial_frames
from swcore.study.nulls import typed_level
from swcore.study.prepare import Study, WorkingModel, generator_of, prepare
from swcore.truth.means import link_of
from swcore.truth.targets import target_of

Function = Callable[[pd.DataFrame], Any]
# One trial's estimate, SE and df, and why it failed if it did.
Returned = tuple[float, float, float, str]

# What stands under `se` and `df` in their rows.
SUPPLIED_SE = "supplied SE"
SUPPLIED_DF = "supplied"
_LEVELS = ("population", "cluster", "cell")
_LONGEST_NAME = 80
_TASKS = 64  # For each point, so that progress moves and every worker has some.


@dataclass(frozen=True, kw_only=True)
class UserEstimator(Estimator):
    """It takes each trial as a data frame, and brings its own standard error and df."""

    function: Function

    def check(self, data: Any, schedule: Schedule, mean: MeanModel) -> None:
        check_rows(schedule.sizes.sum(), "estimators", "each trial")

    def numbers(self, data: Any, schedule: Schedule, mean: MeanModel, *, varying: bool) -> int:
        return int(schedule.sizes.sum())

    def fit(self, data: pd.DataFrame, schedule: Schedule, mean: MeanModel) -> Any:
        try:
            # A copy, so that no function sees what another did to its trial.
            return _checked(self.function(data.copy()))
        except Exception as error:
            return _failure(f"{type(error).__name__}: {error}")


def _failure(reason: str) -> Returned:
    return np.nan, np.nan, np.nan, shorten(reason, 300, placeholder=" …")


def _checked(returned: Any) -> Returned:
    ordered = isinstance(returned, tuple | list | np.ndarray | pd.Series)
    parts = [np.asarray(part) for part in returned] if ordered and np.iterable(returned) else []
    if len(parts) not in (2, 3) or any(p.size != 1 or p.dtype.kind not in "iuf" for p in parts):
        return _failure(
            f"It must return (estimate, se) or (estimate, se, df), and returned {returned!r}"
        )
    estimate, se, df, *_ = *(float(part.item()) for part in parts), np.inf
    for name, value, sound in (
        ("an estimate", estimate, np.isfinite(estimate)),
        ("a standard error", se, 0 < se < np.inf),
        ("degrees of freedom", df, df > 0),
    ):
        if not sound:
            return _failure(f"It returned {name} of {value:g}")
    return estimate, se, df, ""


def _problems(estimators: Any, scenario: Scenario) -> Iterator[str]:
    if not isinstance(estimators, Mapping):
        yield 'estimators: give a dictionary of functions by name, such as {"mine": function}.'
        return
    if len(estimators) > limits.ANALYSES:
        yield f"estimators: there are {len(estimators)}; the limit is {limits.ANALYSES}."
    labels = model_labels(scenario.analysis)
    for name, function in estimators.items():
        key = f"estimators[{name!r}]"
        if not isinstance(name, str) or not 0 < len(name.strip()) <= _LONGEST_NAME:
            yield f"{key}: a name is a text of 1 to {_LONGEST_NAME} characters."
        elif name == "true" or any(f"{name}, else ".startswith(f"{x}, else ") for x in labels):
            yield f"{key}: a built-in analysis has this name. Choose another."
        if not callable(function):
            yield f"{key}: this must be a function of one trial, not {type(function).__name__}."


def _scale(name: str, function: Function, scenario: Scenario) -> tuple[str, str]:
    """The link and level of its target: those of the truth, unless the function says."""
    truth = scenario.truth
    link = getattr(function, "link", link_of(truth).name)
    level = getattr(function, "level", typed_level(truth))
    links = truth.kind.links
    for key, value, offered in (("link", link, links), ("level", level, _LEVELS)):
        if value not in offered:
            raise InputError(
                f"estimators[{name!r}].{key}: {value!r} is not offered for a {truth.outcome} "
                f"outcome. {suggest(value, offered)}"
            )
    return link, level


def _study(scenario: Scenario, estimators: Mapping[str, Function]) -> Study:
    generator, models = generator_of(scenario), []
    schedule = generator.schedule
    spec = AnalysisSpec(se=(SUPPLIED_SE,), df=(SUPPLIED_DF,), time="none")
    for name, function in estimators.items():
        link, level = _scale(name, function, scenario)
        try:
            mean = build_mean_model(schedule, spec, scenario.estimand)
            target = target_of(scenario, schedule, LINKS[link], level)
        except UndefinedError as reason:
            raise InputError(f"estimators[{name!r}]: {reason}") from None
        fitter = UserEstimator(name=name, title=name, source="", function=function)
        fitter.check(None, schedule, mean)
        models.append(WorkingModel(name, spec, fitter, mean, target))
    return Study(scenario, schedule, tuple(models), generator)


def _returned_in(
    scenario: Scenario, estimators: Mapping[str, Function], start: int, stop: int
) -> list[list[Returned]]:
    study = _study(scenario, estimators)
    return [
        [model.fitter.fit(trial, study.schedule, model.mean) for model in study.models]  # type: ignore[misc]
        for trial in trial_frames(scenario, start, stop)
    ]


def _check_portable(estimators: Mapping[str, Function]) -> None:
    from loky.backend.reduction import dumps

    for name, function in estimators.items():
        try:
            dumps(function)
        except Exception as error:
            raise InputError(
                f"estimators[{name!r}]: this function cannot be sent to other processes "
                f"({error}). Use workers=1, or have it make what it needs inside."
            ) from None


def _run_point(
    scenario: Scenario, estimators: Mapping[str, Function], runner: Runner
) -> list[list[Returned]]:
    size, tasks = -(-scenario.replicates // _TASKS), []
    for start in range(0, scenario.replicates, size):
        stop = min(start + size, scenario.replicates)
        call = partial(_returned_in, scenario, dict(estimators), start, stop)
        tasks.append(Task(call, stop - start))
    try:
        return [trial for batch in runner.run(tasks) for trial in batch]
    except BrokenExecutor:
        raise InputError(
            "estimators: a worker could not load these functions, or one of them ended it. "
            "Use workers=1."
        ) from None


def _summarise(
    study: Study, returned: Iterable[list[Returned]]
) -> tuple[Summary, list[Replicates]]:
    results, failures = [], []
    for model, own in zip(study.models, zip(*returned, strict=True), strict=True):
        estimates, errors, df, reasons = zip(*own, strict=True)
        result = failed_replicates(model, len(own), study.scenario.alpha)
        result["estimate"][:] = result["effects"][:, 0] = estimates
        result["se", SUPPLIED_SE][:] = errors
        result["df", SUPPLIED_SE, SUPPLIED_DF][:] = df
        result["converged"][:] = np.isfinite(estimates)
        results.append(result)
        if reason := next(filter(None, reasons), ""):
            trial, why = reasons.index(reason) + 1, reason.rstrip(".")
            failures.append(note("first_failure", model.label, trial=trial, reason=why))
    summary = summarise(study, results)
    return replace(summary, records=(*summary.records, *failures)), results


def run_with_estimators(
    scenario: Scenario,
    estimators: Mapping[str, Function],
    *,
    executor: Executor | None,
    progress: Progress | None,
    output: str | PathLike[str] | None,
) -> Simulation:
    """The scenario's analyses run first, exactly as they would alone. An output folder cannot
    tell whether a function has changed, so it keeps only theirs for a later call."""
    problems = list(_problems(estimators, scenario))
    if output is not None and not scenario.analysis:
        problems.append(
            "output: a folder keeps the built-in analyses, and this scenario has none. Save the "
            "result's table instead."
        )
    if problems:
        raise InputError(problems)
    points = [
        SweepPoint(values, single, single.replicates) for values, single in sweep_points(scenario)
    ]
    studies = [_study(point.scenario, estimators) for point in points]
    if executor:
        _check_portable(estimators)
    total, passes = scenario.replicates * len(points), 1 + bool(scenario.analysis)

    def runner_after(earlier: int) -> Runner:
        """The built-in analyses and the user's each go through every trial."""

        def report(done: int, _: int) -> None:
            if progress:
                progress((earlier + done) // passes, total)

        return Runner(executor, report)

    built_in = Simulation(scenario, pd.DataFrame(), ())
    if scenario.analysis:
        built_in = run(scenario, runner_after(0), output)
    runner, summaries = runner_after(total * (passes - 1)), []
    runner.begin(total)
    for study in studies:
        summary, results = _summarise(study, _run_point(study.scenario, estimators, runner))
        summaries.append(summary)
    table, notes = combine(points, summaries)
    if scenario.analysis:
        table = pd.concat([built_in.table, table], ignore_index=True)
    if keys := [key for key, _ in scenario.sweep]:
        order = table.groupby(keys, sort=False).ngroup().argsort(kind="stable")
        table = table.take(order).reset_index(drop=True)
    if output is not None:
        write_whole(Path(output, "summary.csv"), to_csv(table))
    notes = tuple(dict.fromkeys((*built_in._records, *notes)))
    result = Simulation(scenario, table, tuple(map(str, notes)), (), notes)
    if keys or (scenario.analysis and not built_in._replicates):
        return result
    models = prepare(scenario).models if scenario.analysis else ()
    whole = replace(study, models=(*models, *study.models))
    return replace(result, _replicates=(*built_in._replicates, *results), _study=whole)
