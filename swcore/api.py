"""The public verbs. Their names and arguments are kept in every later release."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

import pandas as pd

from swcore import limits
from swcore.analysis.result import AnalysisResult, analyse_trial
from swcore.claims.check import CheckResult, check_paper
from swcore.claims.paper import find
from swcore.claims.papers import PAPERS
from swcore.claims.rerun import Runner
from swcore.errors import InputError, suggest
from swcore.families import FAMILIES
from swcore.io.delimited import fold
from swcore.io.reading import KNOWN_NAMES, Reading
from swcore.io.scenario_file import scenario_data
from swcore.io.tables import open_table, table_of_frame
from swcore.io.text import read_bytes
from swcore.io.trial import read_trial
from swcore.planning.solve import PowerResult, plan_power
from swcore.rules.check import checked
from swcore.scenario.model import Scenario
from swcore.scenario.parse import parse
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


def _several(values: Any) -> tuple[str, ...]:
    return tuple(map(str, [values] if isinstance(values, str | int | float) else values))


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
    tables = () if table is None else _several(table)
    found = find(PAPERS, paper)
    with executor_for(workers, None) as executor:
        runner = Runner(executor, progress)
        return check_paper(found, tables, replicates, seed, runner, as_reproduced=as_reproduced)


def analyse(
    data: str | PathLike[str] | pd.DataFrame,
    *,
    models: str | Sequence[str] = (),
    family: str | None = None,
    link: str | None = None,
    covariates: str | Sequence[str] = (),
    treated_values: Any = (),
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    period_order: Sequence[str] = (),
    dates: Literal["day-first", "month-first"] | None = None,
    decimal: Literal[".", ","] | None = None,
    na_cluster: Literal["name", "missing"] | None = None,
    estimand: str | int = "average",
    seed: int = 1,
    **options: Any,
) -> AnalysisResult:
    """Fit working models to a trial in a file or data frame; by default all that apply.

    `options` name columns (cluster, period, treated, outcome, person, division, provider, trials,
    size, sd) or set the analysis (time, degree, effect, effect_fractions, permutations).
    """
    roles = (
        "cluster",
        "period",
        "treated",
        "outcome",
        "person",
        "division",
        "provider",
        "trials",
        "size",
        "sd",
    )
    settings = ("time", "degree", "effect", "effect_fractions", "permutations")
    given = {key: value for key, value in options.items() if value is not None}
    analysis = {key: given[key] for key in settings if key in given}
    parsed = parse({"seed": seed, "estimand": estimand, "analysis": [analysis | {"link": link}]})
    problems = [problem.removeprefix("analysis[1].") for problem in parsed.problems]
    known = (*roles, *settings, "models", "covariates")
    problems += [
        f"{key}: unknown option. {suggest(key, known)}" for key in options if key not in known
    ]
    for key, value, choices in (
        ("family", family, tuple(FAMILIES)),
        ("dates", dates, ("day-first", "month-first")),
        ("decimal", decimal, (".", ",")),
        ("na_cluster", na_cluster, ("name", "missing")),
    ):
        if value not in (None, *choices):
            problems.append(f"{key}: {value!r} is not offered. {suggest(value, choices)}")
    if problems:
        raise InputError(problems)

    reading = Reading(
        **{role: given[role] for role in roles if role in given},
        covariates=_several(covariates),
        treated_values=_several(treated_values),
        where=tuple(
            (name, value) for name, values in (where or {}).items() for value in _several(values)
        ),
        period_order=_several(period_order),
        dates=dates,
        decimal=decimal,
        na_cluster=na_cluster,
    )
    if isinstance(data, pd.DataFrame):
        table = table_of_frame(data)
    else:
        expected = KNOWN_NAMES | {fold(name) for name in reading.named.values()}
        table = open_table(
            read_bytes(data, limits.TRIAL_BYTES), str(data), sheet=sheet, expected=expected
        )
    trial = read_trial(table, reading, family)
    if sheet is None and len(table.sheets) > 1:
        trial = replace(
            trial, notes=(f"Read the sheet {table.sheet!r}, of {len(table.sheets)}.", *trial.notes)
        )
    return analyse_trial(
        trial, _several(models), parsed.scenario.analysis[0], estimand=estimand, seed=seed
    )
