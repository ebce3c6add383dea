"""The public verbs. Their names and arguments are kept in every later release."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

from swcore import limits
from swcore.analysis.result import AnalysisResult
from swcore.claims.check import CheckResult, check_paper
from swcore.claims.paper import find
from swcore.claims.papers import PAPERS
from swcore.claims.rerun import Runner
from swcore.errors import InputError as InputError
from swcore.io.options import several
from swcore.io.scenario_file import scenario_data
from swcore.io.text import read_bytes
from swcore.planning.solve import PowerResult, plan_power
from swcore.request import TrialSource, analyse_source
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.simulation.executors import executor_for
from swcore.simulation.result import SimulationResult
from swcore.simulation.runner import run

ScenarioSource = str | PathLike[str] | Mapping[str, Any] | Scenario


def scenario_data_of(source: ScenarioSource) -> dict[str, Any]:
    if isinstance(source, Scenario):
        return source.to_dict()
    if isinstance(source, Mapping):
        return dict(source)
    return scenario_data(read_bytes(source, limits.SCENARIO_BYTES), str(source))


def load_scenario(source: ScenarioSource) -> Scenario:
    """A checked scenario from a TOML file, or from a dictionary with the same keys."""
    return checked(scenario_data_of(source))


def simulate(
    scenario: ScenarioSource,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    output: str | PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> SimulationResult:
    """Simulate a scenario, or every point of its sweep. The table is the same on any workers.

    `scheduler` is the address of a Dask cluster. With an `output` folder, finished points are
    kept there and a later call resumes. `progress(done, total)` counts trials.
    """
    overrides = {
        key: value
        for key, value in (("replicates", replicates), ("seed", seed))
        if value is not None
    }
    study = checked(scenario_data_of(scenario) | overrides)
    with executor_for(workers, scheduler) as executor:
        return run(study, executor=executor, progress=progress, output=output)


def power(scenario: ScenarioSource) -> PowerResult:
    """Analytic power, with the clusters, cluster size and effect that would reach the target."""
    return plan_power(load_scenario(scenario))


def check(
    paper: str,
    *,
    table: str | int | Sequence[str | int] | None = None,
    replicates: int | None = None,
    seed: int = 1,
    workers: int = 1,
    as_reproduced: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> CheckResult:
    """Rerun a paper's tables, by default all, and give each printed cell a verdict.

    Cells are run as the paper describes them. With `as_reproduced`, those under a known
    discrepancy are run in the way that gives the printed values, where there is one.
    """
    tables = () if table is None else several(table)
    found = find(PAPERS, paper)
    with executor_for(workers, None) as executor:
        runner = Runner(executor, progress)
        return check_paper(found, tables, replicates, seed, runner, as_reproduced=as_reproduced)


def analyse(
    data: TrialSource,
    *,
    models: str | Sequence[str] = (),
    family: str | None = None,
    link: str | None = None,
    estimand: str | int = "average",
    seed: int = 1,
    **options: Any,
) -> AnalysisResult:
    """Fit working models to a trial in a file or data frame; by default all that apply.

    `options` are the command's, with underscores. They name columns (cluster, outcome, covariates,
    factors …), say how to read them (treated_values, baseline_periods, where …) or set the
    analysis (time, effect, permutations …). docs/trial-files.md describes each.
    """
    chosen = {"models": models, "family": family, "link": link, "estimand": estimand, "seed": seed}
    return analyse_source(data, options | chosen)
