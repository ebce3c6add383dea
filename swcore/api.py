"""The public verbs. Their names and arguments are kept in every later release."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from os import PathLike
from typing import Any

import pandas as pd

from swcore import limits
from swcore.analysis.result import AnalysisResult
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import FITTED
from swcore.designs.search import BetterDesigns, better_designs
from swcore.errors import InputError as InputError
from swcore.errors import suggest
from swcore.execution.executors import executor_for
from swcore.io.options import several
from swcore.io.scenario_file import scenario_data
from swcore.io.text import read_bytes
from swcore.large_sample.correlation_matrices import (
    CorrelationMatrices,
    compare_matrices,
    middle_sequence,
)
from swcore.published.check import CheckResult, check_paper
from swcore.published.paper import find
from swcore.published.papers import PAPERS
from swcore.published.rerun import Runner
from swcore.request import TrialSource, analyse_source
from swcore.robustness.maps import MisspecificationMap, formula_map, map_methods, simulated_map
from swcore.robustness.stress.ranking import RankResult, enter, rank_methods
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.result import SimulationResult
from swcore.simulation.runner import run
from swcore.simulation.trial_frames import check_one_trial, draw_people
from swcore.simulation.user_estimators import run_with_own
from swcore.sizing.power import no_formula
from swcore.sizing.simulated_power import simulate_power, with_simulation
from swcore.sizing.solve import PowerResult, plan_power
from swcore.sizing.surfaces import PowerGrid, checked_axes, power_over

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


def _overridden(source: ScenarioSource, **keys: Any) -> Scenario:
    return checked(scenario_data_of(source) | {k: v for k, v in keys.items() if v is not None})


def _single(source: ScenarioSource, **keys: Any) -> Scenario:
    scenario = _overridden(source, **keys)
    if scenario.sweep:
        raise InputError("sweep: this takes one scenario; remove the sweep.")
    return scenario


def simulate(
    scenario: ScenarioSource,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    output: str | PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
    estimators: Mapping[str, Callable[[pd.DataFrame], Any]] | None = None,
) -> SimulationResult:
    """Simulate a scenario, or every point of its sweep. The table is the same on any workers.

    `scheduler` is the address of a Dask cluster. With an `output` folder, finished points are
    kept there and a later call resumes. `progress(done, total)` counts trials.

    `estimators` are your own methods, by name. Each takes one trial as `draw` gives it, and
    returns `(estimate, se)` or `(estimate, se, df)`.
    """
    study = _overridden(scenario, replicates=replicates, seed=seed)
    with executor_for(workers, scheduler) as executor:
        if estimators is None or estimators == {}:
            return run(study, executor=executor, progress=progress, output=output)
        return run_with_own(study, estimators, executor=executor, progress=progress, output=output)


def draw(scenario: ScenarioSource, replicates: int = 1, *, seed: int | None = None) -> pd.DataFrame:
    """The first trials that `simulate` analyses with this seed, a row for each observation."""
    whole = isinstance(replicates, Integral) and not isinstance(replicates, bool)
    if not whole or not 1 <= replicates <= limits.REPLICATES:
        raise InputError(
            f"replicates: must be a whole number from 1 to {limits.REPLICATES:,}, "
            f"not {replicates!r}."
        )
    return draw_people(_overridden(scenario, seed=seed), int(replicates))


def power(
    scenario: ScenarioSource,
    *,
    simulate: str | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    progress: Callable[[int, int], None] | None = None,
) -> PowerResult:
    """Analytic power, with the clusters, cluster size and effect that would reach the target.

    With `simulate`, as with that key under [power], the first analysis is simulated too: for its
    "power", or for the "clusters" or "size" that it needs. The other arguments are for that.
    """
    data = scenario_data_of(scenario)
    if simulate is not None and isinstance(plan := data.get("power", {}), Mapping):
        data["power"] = {**plan, "simulate": simulate}
    study = _overridden(data, replicates=replicates, seed=seed)
    if study.power.simulate is None:
        return plan_power(study)
    formula = None if no_formula(study) and not study.sweep else plan_power(study)
    with executor_for(workers, None) as executor:
        found = simulate_power(study, study.power.simulate, formula, executor, progress)
    return with_simulation(study, formula, found)


def optimise(scenario: ScenarioSource) -> BetterDesigns:
    """Better uses of the same clusters and people, the cells that can be given up and, with costs
    under [power], the cheapest design that reaches the target. `scenarios` has each proposal."""
    return better_designs(_single(scenario))


def power_grid(scenario: ScenarioSource, **axes: Any) -> PowerGrid:
    """Power at every combination of the axes, such as `icc=[0.01, 0.05], clusters=range(8, 41, 4)`.

    An axis given as None covers its usual range. A point that is not possible has no value.
    """
    return power_over(load_scenario(scenario), axes)


def correlation_matrices(
    scenario: ScenarioSource, *, model: str | None = None, sequence: int | None = None
) -> CorrelationMatrices:
    """The true correlations, and those on which `model` would settle in a very large trial.

    By default the model is that of the first analysis, and the sequence is the middle one.
    """
    study = _single(scenario)
    spec = (*study.analysis, AnalysisSpec())[0]
    if model is not None:
        if model not in (offered := ["true", *FITTED]):
            raise InputError(f"model: {model!r} is not offered. {suggest(model, offered)}")
        spec = spec.model_copy(update={"model": model})
    schedule = resolve(study).schedule
    if sequence is not None and sequence not in range(1, len(schedule.pattern) + 1):
        raise InputError(f"sequence: must be from 1 to {len(schedule.pattern)}, not {sequence!r}.")
    return compare_matrices(study, spec, int(sequence or middle_sequence(schedule)))


def misspecification_map(
    scenario: ScenarioSource,
    *,
    method: str = "simulation",
    model: str | None = None,
    se: str | None = None,
    df: str | None = None,
    versus: str | Mapping[str, Any] | bool = True,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    progress: Callable[[int, int], None] | None = None,
    **axes: Any,
) -> MisspecificationMap:
    """How an analysis performs at every combination of the axes, which are as in `power_grid`.

    The analysis is the scenario's first, with its first SE and df unless told. `versus` sets a
    second beside it: an SE, a dictionary of analysis keys, or False for none. `method` is
    "simulation", or "formula" for the large-sample answer of a model-based SE.
    """
    if method not in (offered := ("simulation", "formula")):
        raise InputError(f"method: {method!r} is not offered. {suggest(method, offered)}")
    study, formula = _single(scenario, replicates=replicates, seed=seed), method == "formula"
    first = {"model": model, "se": se or ("model" if formula else None), "df": df}
    methods = map_methods(study, first, False if formula and versus is True else versus)
    most = limits.GRID_POINTS if formula else limits.SWEEP_POINTS
    grid = checked_axes(study, axes, usual=25 if formula else 7, most=most)
    if formula:
        return formula_map(study, grid, methods)
    with executor_for(workers, None) as executor:
        return simulated_map(study, grid, methods, executor, progress)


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


def rank(
    scenario: ScenarioSource,
    *,
    rule_out: str | Sequence[str] = (),
    models: str | Sequence[str] | None = None,
    min_coverage: float | None = None,
    quick: bool = False,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    progress: Callable[[int, int], None] | None = None,
) -> RankResult:
    """The most powerful analysis that keeps its coverage under every doubt not in `rule_out`.

    `models` are by default the usual ones, or "all". `quick` stops after a first look.
    docs/stress-test.md names the doubts.
    """
    study = _overridden(scenario, replicates=replicates, seed=seed)
    chosen = None if models is None else several(models)
    contest = enter(study, several(rule_out), chosen, floor=min_coverage)
    with executor_for(workers, None) as executor:
        return rank_methods(contest, executor, progress, quick=quick)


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
    analysis (primary, time, effect, permutations …). docs/trial-files.md describes each. The
    result has the primary analysis's `answer`, a `trust()` check and a `report(path)`.
    """
    if isinstance(data, pd.DataFrame) and not options.get("where"):
        check_one_trial(data)
    chosen = {"models": models, "family": family, "link": link, "estimand": estimand, "seed": seed}
    return analyse_source(data, options | chosen)
