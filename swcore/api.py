"""The public functions. Their names and arguments are kept in every later release."""

from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from inspect import signature
from numbers import Integral
from os import PathLike
from typing import Any, ParamSpec, TypeVar

import pandas as pd

from swcore import limits
from swcore.correlation.resolved import resolve
from swcore.correlation.structures import FITTED
from swcore.designs.search import better_designs
from swcore.errors import InputError as InputError
from swcore.errors import suggest
from swcore.execution.executors import executor_for
from swcore.io.options import several
from swcore.io.scenario_file import scenario_data
from swcore.io.text import read_bytes
from swcore.large_sample.correlation_matrices import compare_matrices, middle_sequence
from swcore.published.check import check_paper
from swcore.published.paper import find
from swcore.published.papers import PAPERS
from swcore.report.sentences.simulated_power import with_simulation
from swcore.request import TrialData, analyse_source, checked_request
from swcore.results import (
    AnalysisResult,
    BetterDesigns,
    CheckResult,
    CorrelationMatrices,
    MisspecificationMap,
    PowerGrid,
    PowerResult,
    RankResult,
    SimulationResult,
)
from swcore.robustness.maps import formula_map, map_methods, simulated_map
from swcore.robustness.stress.ranking import enter, rank_methods
from swcore.rules.check import checked
from swcore.scenario.model import AnalysisSpec, Scenario
from swcore.simulation.runner import Progress, Runner
from swcore.simulation.scenario_runs import run
from swcore.simulation.trial_frames import check_one_trial, draw_people
from swcore.simulation.user_estimators import run_with_estimators
from swcore.sizing.power import no_formula
from swcore.sizing.simulated_power import simulate_power
from swcore.sizing.solve import plan_power
from swcore.sizing.surfaces import checked_axes, power_over

ScenarioSource = str | PathLike[str] | Mapping[str, Any] | Scenario
Names = str | Sequence[str]
Labels = str | float | Sequence[str | float]
_Options = ParamSpec("_Options")
_Result = TypeVar("_Result")


def scenario_data_of(source: ScenarioSource) -> dict[str, Any]:
    if isinstance(source, Scenario):
        return source.to_dict()
    if isinstance(source, Mapping):
        return dict(source)
    return scenario_data(read_bytes(source, limits.SCENARIO_BYTES), str(source))


def load_scenario(source: ScenarioSource) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A TOML file, or a dictionary with the same keys (docs/scenarios.md).

    Returns:
        The scenario. An `InputError` lists every problem that it has.

    Example:
        >>> plan = swcore.load_scenario("plan.toml")
        >>> print(plan.to_toml())
    """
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
    progress: Progress | None = None,
    estimators: Mapping[str, Callable[[pd.DataFrame], Any]] | None = None,
) -> SimulationResult:
    """Simulate a scenario, or every point of its sweep.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`.
        replicates, seed: In place of the scenario's own.
        workers: The processes to use. The result is the same on any number.
        progress: Called with the work done and its total. It may raise to cancel.
        scheduler: The address of a Dask cluster to run on.
        output: A folder in which finished points are kept, so that a later call resumes.
        estimators: Your own methods, by name. Each takes one trial as `draw` gives it, and
            returns `(estimate, se)` or `(estimate, se, df)`.

    Returns:
        A result whose `table` has a row for each method and measure.

    Example:
        >>> swcore.simulate("plan.toml", replicates=200).headline
    """
    study = _overridden(scenario, replicates=replicates, seed=seed)
    with executor_for(workers, scheduler) as executor:
        if estimators is None or estimators == {}:
            found = run(study, Runner(executor, progress), output)
        else:
            found = run_with_estimators(
                study, estimators, executor=executor, progress=progress, output=output
            )
    return SimulationResult.of(found)


def draw(scenario: ScenarioSource, replicates: int = 1, *, seed: int | None = None) -> pd.DataFrame:
    """The first trials that `simulate` analyses with this seed.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`.
        replicates: The number of trials.
        seed: In place of the scenario's own.

    Returns:
        A data frame with a row for each observation. One trial can go straight to `analyse`.

    Example:
        >>> swcore.draw("plan.toml", seed=2).head()
    """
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
    progress: Progress | None = None,
) -> PowerResult:
    """Power by formula, with the clusters, cluster size and effect that would reach the target.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`.
        simulate: As that key under [power]. The first analysis is simulated too: for its "power",
            or for the "clusters" or "size" that it needs. The other arguments are for that.
        replicates, seed: In place of the scenario's own.
        workers: The processes to use. The result is the same on any number.
        progress: Called with the work done and its total. It may raise to cancel.

    Returns:
        A result with each quantity in `values`, and a `report()`.

    Example:
        >>> swcore.power("plan.toml").values["clusters_needed"]
    """
    data = scenario_data_of(scenario)
    if simulate is not None and isinstance(plan := data.get("power", {}), Mapping):
        data["power"] = {**plan, "simulate": simulate}
    study = _overridden(data, replicates=replicates, seed=seed)
    if study.power.simulate is None:
        return PowerResult.of(plan_power(study))
    formula = None if no_formula(study) and not study.sweep else plan_power(study)
    with executor_for(workers, None) as executor:
        found = simulate_power(study, study.power.simulate, formula, Runner(executor, progress))
    return PowerResult.of(with_simulation(study, formula, found))


def optimise(scenario: ScenarioSource) -> BetterDesigns:
    """Better uses of the same clusters and people, and the cells that can be given up.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`. With costs under
            [power], the cheapest design that reaches the target is found too.

    Returns:
        A result with each proposal's figures in `table`, and the proposals as `scenarios`.

    Example:
        >>> swcore.optimise("plan.toml").scenarios["allocation"]
    """
    return BetterDesigns.of(better_designs(_single(scenario)))


def power_grid(scenario: ScenarioSource, **axes: Any) -> PowerGrid:
    """Power by formula at every combination of some axes.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`.
        **axes: The values of any numeric keys of the scenario, or None for a key's usual range.

    Returns:
        A result whose `table` has a row for each point. One that is not possible has no value.

    Example:
        >>> swcore.power_grid("plan.toml", icc=[0.01, 0.05], size=range(10, 41, 10)).table
    """
    return PowerGrid.of(power_over(load_scenario(scenario), axes))


def correlation_matrices(
    scenario: ScenarioSource, *, model: str | None = None, sequence: int | None = None
) -> CorrelationMatrices:
    """The true correlations, and those on which a model would settle in a very large trial.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`.
        model: The working model; by default that of the first analysis.
        sequence: Whose matrices to give, counted from 1; by default the middle one's.

    Returns:
        A result with the true and the working `matrices`.

    Example:
        >>> swcore.correlation_matrices("plan.toml", model="EXCH").matrices["Truth"]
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
    chosen = int(sequence or middle_sequence(schedule))
    return CorrelationMatrices.of(compare_matrices(study, spec, chosen))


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
    progress: Progress | None = None,
    **axes: Any,
) -> MisspecificationMap:
    """How an analysis performs at every combination of some axes.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`.
        method: "simulation", or "formula" for the large-sample answer of a model-based SE.
        model, se, df: The analysis; by default the scenario's first, with its first SE and df.
        versus: A second analysis beside it: an SE, a dictionary of analysis keys, or False.
        replicates, seed: In place of the scenario's own.
        workers: The processes to use. The result is the same on any number.
        progress: Called with the work done and its total. It may raise to cancel.
        **axes: As in `power_grid`.

    Returns:
        A result whose `table` has a row for each point, with coverage and the other measures.

    Example:
        >>> swcore.misspecification_map("plan.toml", icc=[0.01, 0.1], replicates=200).table
    """
    if method not in (offered := ("simulation", "formula")):
        raise InputError(f"method: {method!r} is not offered. {suggest(method, offered)}")
    study, formula = _single(scenario, replicates=replicates, seed=seed), method == "formula"
    first = {"model": model, "se": se or ("model" if formula else None), "df": df}
    methods = map_methods(study, first, False if formula and versus is True else versus)
    most = limits.GRID_POINTS if formula else limits.SWEEP_POINTS
    grid = checked_axes(study, axes, usual=25 if formula else 7, most=most)
    if formula:
        return MisspecificationMap.of(formula_map(study, grid, methods))
    with executor_for(workers, None) as executor:
        return MisspecificationMap.of(
            simulated_map(study, grid, methods, Runner(executor, progress))
        )


def check(
    paper: str,
    *,
    table: str | int | Sequence[str | int] | None = None,
    replicates: int | None = None,
    seed: int = 1,
    workers: int = 1,
    as_reproduced: bool = False,
    progress: Progress | None = None,
) -> CheckResult:
    """Rerun a paper's tables, and give each printed cell a verdict.

    Args:
        paper: Its name, as `swcore check` lists them.
        table: The number of one table, or several; by default all.
        replicates: The trials for each setting; by default as many as the paper ran.
        seed: Another gives new trials.
        workers: The processes to use. The result is the same on any number.
        as_reproduced: Run the cells under a known discrepancy in the way that gives the printed
            values, where there is one, and not as the paper describes them.
        progress: Called with the work done and its total. It may raise to cancel.

    Returns:
        A result whose `table` has the printed cells beside their rerun.

    Example:
        >>> swcore.check("ouyang2024", table="S2", replicates=20).headline
    """
    tables = () if table is None else several(table)
    found = find(PAPERS, paper)
    with executor_for(workers, None) as executor:
        runner = Runner(executor, progress)
        rerun = check_paper(found, tables, replicates, seed, runner, as_reproduced=as_reproduced)
    return CheckResult.of(rerun)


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
    progress: Progress | None = None,
) -> RankResult:
    """The stress test: the most powerful analysis that keeps its coverage under every doubt.

    Args:
        scenario: A TOML file, a dictionary with the same keys, or a `Scenario`.
        rule_out: Doubts not to try, by their names in docs/stress-test.md.
        models: The working models to try, or "all"; by default the usual ones.
        min_coverage: The line that coverage must clear; by default 0.93 for a 95% interval.
        quick: Stop after a first look.
        replicates, seed: In place of the scenario's own.
        workers: The processes to use. The result is the same on any number.
        progress: Called with the work done and its total. It may raise to cancel.

    Returns:
        A result with the recommended `analysis`, and every method in its `table`.

    Example:
        >>> swcore.rank("plan.toml", rule_out="calendar", quick=True, replicates=100).headline
    """
    study = _overridden(scenario, replicates=replicates, seed=seed)
    chosen = None if models is None else several(models)
    test = enter(study, several(rule_out), chosen, floor=min_coverage)
    with executor_for(workers, None) as executor:
        return RankResult.of(rank_methods(test, Runner(executor, progress), quick=quick))


def _suggesting_options(function: Callable[_Options, _Result]) -> Callable[_Options, _Result]:
    """A mistyped keyword gets the nearest name, with any other mistakes, and not a `TypeError`."""
    known = signature(function).parameters

    @wraps(function)
    def checking(*args: _Options.args, **options: _Options.kwargs) -> _Result:
        if unknown := [name for name in options if name not in known]:
            defaults = {name: each.default for name, each in known.items()}
            problems = [f"{name}: unknown option. {suggest(name, known)}" for name in unknown]
            checked_request(defaults | options, problems)
        return function(*args, **options)

    return checking


@_suggesting_options
def analyse(
    data: TrialData,
    *,
    models: Names = (),
    family: str | None = None,
    link: str | None = None,
    estimand: str | int = "average",
    seed: int = 1,
    primary: str | None = None,
    cluster: str | None = None,
    period: str | None = None,
    treated: str | None = None,
    outcome: str | None = None,
    person: str | None = None,
    division: str | None = None,
    provider: str | None = None,
    batch: str | None = None,
    strata: str | None = None,
    arrival: str | None = None,
    trials: str | None = None,
    size: str | None = None,
    sd: str | None = None,
    person_time: str | None = None,
    switch_date: str | None = None,
    covariates: Names = (),
    factors: Names = (),
    factor: Names | None = None,
    treated_values: Labels = (),
    control_values: Labels = (),
    baseline_periods: int | None = None,
    where: Mapping[str, Labels] | Names = (),
    each_arm: bool = False,
    sheet: str | None = None,
    no_header: bool = False,
    wide: Names = (),
    period_start: str | None = None,
    period_length: str | None = None,
    transition: str | None = None,
    period_order: Labels = (),
    dates: str | None = None,
    decimal: str | None = None,
    na_cluster: str | None = None,
    time: str | None = None,
    degree: int | None = None,
    effect: str | None = None,
    effect_fractions: Sequence[float] | None = None,
    wash_in_periods: int | None = None,
    anticipation_term: int | None = None,
    size_adjustment: str | None = None,
    permutations: int | None = None,
    quadrature: int | None = None,
) -> AnalysisResult:
    """Fit working models to a real trial. docs/trial-files.md describes each option in full.

    Args:
        data: A file, or a data frame. Columns that are not named below are found by their names.
        models: The working models to fit; by default all that apply.
        family, link: The outcome's distribution and scale; by default found from its values.
        estimand: What to estimate where the effect can change: "average", or a time on treatment.
        seed: For permutations and the trust check.
        primary: The primary analysis, as MODEL,SE,DF.
        cluster, period, treated, outcome, person: The column for each.
        division, provider, batch, strata: Columns for the other parts of the design.
        trials, size, sd, person_time: Where a row is not one person, the columns for the total that
            its events are out of, the people and the SD behind its mean, or its time at risk.
        arrival, switch_date: Columns for each person's time, and for each cluster's switch.
        covariates, factors, factor: Columns to adjust for, as numbers or as groups.
        treated_values, control_values: The values that mean each condition.
        baseline_periods: Nobody is treated in so many first periods, whatever their arm.
        where: Keep only the rows with these values, by column.
        each_arm: Compare each other arm with the control, one at a time.
        sheet, no_header: The sheet or table to read, and whether its columns lack names.
        wide: The outcome's column for each period, in order.
        period_start, period_length, transition: How dates are grouped into periods, and how long
            after a switch to leave out.
        period_order: The periods' labels, in time order.
        dates, decimal, na_cluster: How to read what could be read in two ways.
        time, degree: The model for the time trend, and its degree if it is a polynomial.
        effect, effect_fractions, wash_in_periods, anticipation_term: The model for the effect.
        size_adjustment, permutations, quadrature: As those keys of an [[analysis]].

    Returns:
        A result with every model's `table`, the primary analysis's `answer`, a `trust()` check and
        a `report(path)`.

    Example:
        >>> swcore.analyse(swcore.draw("plan.toml"), primary="EXCH,CR3").headline
    """
    options = {name: value for name, value in locals().items() if name != "data"}
    if isinstance(data, pd.DataFrame) and not where:
        check_one_trial(data)
    return analyse_source(data, options)
