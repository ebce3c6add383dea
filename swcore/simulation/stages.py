"""A simulation in steps that can each run elsewhere, with early results from its first trials."""

from collections.abc import Sequence
from dataclasses import replace

from swcore.errors import InputError, UndefinedError
from swcore.scenario.model import Scenario
from swcore.simulation.engine import Replicates, analyse_batch, concatenate
from swcore.simulation.result import SimulationResult
from swcore.simulation.runner import SweepPoint, combine
from swcore.simulation.summary import Summary, summarise
from swcore.study.prepare import prepare

Batch = list[Replicates]


def batch(scenario: Scenario, start: int, stop: int) -> Batch:
    try:
        return analyse_batch(scenario, start, stop)
    except UndefinedError as error:
        raise InputError(f"Among simulated trials {start + 1} to {stop}: {error}") from None


def summary(scenario: Scenario, batches: Sequence[Batch]) -> tuple[Summary, Batch]:
    results = [concatenate(parts) for parts in zip(*batches, strict=True)]
    return summarise(prepare(scenario), results), results


def preview(scenario: Scenario, trials: int) -> tuple[Summary, Batch]:
    return summary(scenario, [batch(scenario, 0, trials)])


def result(
    scenario: Scenario, points: Sequence[SweepPoint], summaries: Sequence[Summary], last: Batch
) -> SimulationResult:
    """Its scenario has as many replicates as `last`, the results of the last point, has."""
    table, notes = combine(points, summaries)
    found = SimulationResult(scenario, table, tuple(map(str, notes)), (), notes)
    so_far = scenario.model_copy(update={"replicates": len(last[0]["converged"])})
    return replace(found, scenario=so_far, _replicates=() if scenario.sweep else tuple(last))
