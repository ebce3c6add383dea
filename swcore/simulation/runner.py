"""Run a scenario, or every point of its sweep, batch by batch."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from itertools import islice
from os import PathLike
from typing import Any

import pandas as pd

from swcore import limits
from swcore.errors import InputError, UndefinedError
from swcore.io.exports import to_csv
from swcore.notes import Note
from swcore.rules.check import sweep_points
from swcore.scenario import sweep
from swcore.scenario.model import Scenario
from swcore.simulation.engine import Replicates, analyse_batch, batch_size, concatenate
from swcore.simulation.result import SimulationResult
from swcore.simulation.store import Store, write_whole
from swcore.simulation.summary import Summary, summarise, with_fallbacks
from swcore.study.prepare import prepare

Progress = Callable[[int, int], None]

_BATCHES_IN_FLIGHT = 64


@dataclass(frozen=True)
class SweepPoint:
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


def run(
    scenario: Scenario,
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
    output: str | PathLike[str] | None = None,
    ahead: int = _BATCHES_IN_FLIGHT,
) -> SimulationResult:
    """`progress(done, total)` counts trials, and may raise to cancel the run.

    The executor is given at most `ahead` batches at a time.
    """
    points = plan(scenario)
    store = None if output is None else Store(output, scenario)
    summaries = {
        index: found for index in range(len(points)) if store and (found := store.load(index))
    }
    todo = [index for index in range(len(points)) if index not in summaries]
    kept: list[Replicates] = []
    finished = simulate_points([points[index] for index in todo], executor, progress, ahead)
    for index, results in zip(todo, finished, strict=True):
        summaries[index] = summarise(prepare(points[index].scenario), results)
        kept = [] if scenario.sweep else results
        if store:
            store.save(index, summaries[index])
    table, notes = combine(points, [summaries[index] for index in range(len(points))])
    if store:
        write_whole(store.folder / "summary.csv", to_csv(table))
    return SimulationResult(scenario, table, tuple(map(str, notes)), tuple(kept), notes)


def simulate_points(
    points: Sequence[SweepPoint],
    executor: Executor | None,
    progress: Progress | None,
    ahead: int = _BATCHES_IN_FLIGHT,
) -> Iterator[list[Replicates]]:
    total, done = sum(point.scenario.replicates for point in points), 0

    def pulse() -> None:
        if progress and total:
            progress(done, total)

    tasks = ((point.scenario, *span) for point in points for span in point.spans)
    batches = (
        _in_order(executor, tasks, ahead) if executor else (analyse_batch(*t, pulse) for t in tasks)
    )
    pulse()
    for point in points:
        collected = []
        for start, stop in point.spans:
            try:
                collected.append(next(batches))
            except UndefinedError as error:
                raise InputError(f"Among simulated trials {start + 1} to {stop}: {error}") from None
            done += stop - start
            pulse()
        yield [concatenate(parts) for parts in zip(*collected, strict=True)]


def _in_order(
    executor: Executor, tasks: Iterator[tuple[Scenario, int, int]], ahead: int
) -> Iterator[list[Replicates]]:
    """Like `executor.map`, but without queueing a whole grid at once."""
    pending: deque[Future[list[Replicates]]] = deque()
    try:
        while True:
            for task in islice(tasks, ahead - len(pending)):
                pending.append(executor.submit(analyse_batch, *task))
            if not pending:
                return
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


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
