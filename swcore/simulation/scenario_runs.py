"""Run a scenario, or every point of its sweep, batch by batch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import pandas as pd

from swcore import limits
from swcore.errors import InputError
from swcore.io.exports import to_csv
from swcore.notes import Note
from swcore.rules.check import sweep_points
from swcore.scenario import sweep
from swcore.scenario.model import Scenario
from swcore.simulation.engine import Replicates, analyse_trials, batch_size, concatenate
from swcore.simulation.result import Simulation
from swcore.simulation.runner import Runner, Task
from swcore.simulation.store import Store, write_whole
from swcore.simulation.summary import Summary, summarise, with_fallbacks
from swcore.study.prepare import prepare

# A watcher first sees this many trials of every point, if a batch holds the fewest worth seeing.
_PREVIEW_TRIALS = 100
_FEWEST_SHOWN = 20
# The error shrinks with the root of the count, so a smaller gain is not worth a redraw.
_REDRAW_GAIN = 1.5


@dataclass(frozen=True)
class SweepPoint:
    """One scenario of a sweep, with its swept `values` and the trials in each `batch`."""

    values: dict[str, Any]
    scenario: Scenario
    batch: int

    @property
    def spans(self) -> list[tuple[int, int]]:
        total = self.scenario.replicates
        return [(start, min(start + self.batch, total)) for start in range(0, total, self.batch)]


def plan(scenario: Scenario) -> list[SweepPoint]:
    """Every point to simulate. Any that cannot run is refused now, before work is spent."""
    points = []
    for values, single in sweep_points(scenario):
        try:
            study = prepare(single)
        except InputError as error:
            where = f" (In the sweep, at {sweep.describe(values)}.)" if values else ""
            raise InputError(problem + where for problem in error.problems) from None
        kept = sum(3 * len(model.methods) + model.mean.effect_terms for model in study.models)
        if kept * single.replicates > limits.STORED_VALUES:
            most = limits.STORED_VALUES // kept
            raise InputError(f"replicates: with this many methods, the limit is {most:,}.")
        points.append(SweepPoint(values, single, batch_size(study)))
    return points


def _batches(points: Sequence[SweepPoint], runner: Runner) -> Iterator[list[Replicates]]:
    """As one stream, so that workers do not wait between points."""
    tasks = (runner.batches(p.scenario, 0, p.scenario.replicates, p.batch) for p in points)
    return runner.run(task for own in tasks for task in own)


def simulate_points(points: Sequence[SweepPoint], runner: Runner) -> Iterator[list[Replicates]]:
    batches = _batches(points, runner)
    return (concatenate([next(batches) for _ in point.spans]) for point in points)


def _summarised(
    scenario: Scenario, batches: Sequence[list[Replicates]]
) -> tuple[Summary, list[Replicates]]:
    results = concatenate(batches)
    return summarise(prepare(scenario), results), results


def _preview(scenario: Scenario, trials: int) -> tuple[Summary, list[Replicates]]:
    return _summarised(scenario, [analyse_trials(scenario, 0, trials, trials)])


def _preview_trials(points: Sequence[SweepPoint]) -> int:
    """0 where a preview would come no sooner than a real part of the answer."""
    trials = min(_PREVIEW_TRIALS, *(point.batch for point in points))
    sooner = len(points) > 1 or trials < points[0].batch
    return trials if sooner and _FEWEST_SHOWN <= trials <= points[0].scenario.replicates / 2 else 0


def run(
    scenario: Scenario, runner: Runner | None = None, output: str | PathLike[str] | None = None
) -> Simulation:
    """Progress counts trials. Finished points are kept in the `output` folder.

    A partial result is that of the first trials, and its `scenario.replicates` says how many. In a
    sweep it has every point, and points that are finished have all their trials.
    """
    runner = runner or Runner()
    points: list[SweepPoint] = runner.call(plan, scenario)
    store = None if output is None else Store(output, scenario)
    summaries = {i: found for i in range(len(points)) if store and (found := store.load(i))}
    todo = {index: point for index, point in enumerate(points) if index not in summaries}
    previewed = _preview_trials(points) if runner.is_watched else 0
    results: list[Replicates] = []

    def so_far(trials: int) -> Simulation:
        table, notes = combine(points, [summaries[index] for index in range(len(points))])
        shown = scenario.model_copy(update={"replicates": trials})
        kept = () if scenario.sweep else tuple(results)
        return Simulation(shown, table, tuple(map(str, notes)), kept, notes)

    runner.begin(sum(point.scenario.replicates + previewed for point in todo.values()))
    if previewed:
        previews = (Task(partial(_preview, p.scenario, previewed), previewed) for p in points)
        for index, (summary, first) in enumerate(runner.run(previews)):
            summaries[index], results = summary, first
        runner.show(so_far(previewed))
    batches = _batches(list(todo.values()), runner)
    for index, point in todo.items():
        collected, shown = [], previewed
        for _, stop in point.spans:
            collected.append(next(batches))
            complete = stop == point.scenario.replicates
            gained = len(points) == 1 and stop >= max(_REDRAW_GAIN * shown, _FEWEST_SHOWN)
            if not (complete or (gained and runner.partial_is_due)):
                continue
            summaries[index], results = runner.call(
                _summarised, point.scenario, collected, size=stop
            )
            collected, shown = [results], stop
            unfinished = not complete or index < len(points) - 1
            if unfinished and len(summaries) == len(points) and runner.partial_is_due:
                runner.show(so_far(previewed if len(points) > 1 else stop))
        if store:
            store.save(index, summaries[index])
    simulation = so_far(scenario.replicates)
    if store:
        write_whole(store.folder / "summary.csv", to_csv(simulation.table))
    return simulation


def combine(
    points: Sequence[SweepPoint], summaries: Sequence[Summary]
) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    tables = []
    places: dict[Note, list[str]] = {}
    for point, summary, table in zip(points, summaries, with_fallbacks(summaries), strict=True):
        shown = {k: str(v) if isinstance(v, list) else v for k, v in point.values.items()}
        tables.append(table.assign(**shown)[[*shown, *table.columns]] if shown else table)
        for note in summary.records:
            places.setdefault(note, []).append(sweep.describe(point.values))
    notes = tuple(
        note if len(where) == len(points) else replace(note, place="; ".join(where))
        for note, where in places.items()
    )
    return pd.concat(tables, ignore_index=True), notes
