"""From a file and the options of `analyse` to its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from swcore import limits
from swcore.analysis.arms import compare_arms
from swcore.analysis.primary import NamedAnalysis, parse_primary, with_primary
from swcore.analysis.question import Question
from swcore.analysis.result import analyse_trial
from swcore.design.estimand import estimand_of
from swcore.errors import InputError, suggest
from swcore.families import FAMILIES
from swcore.io.delimited import fold
from swcore.io.options import OPTIONS, Reading, several
from swcore.io.reading import KNOWN_NAMES
from swcore.io.shapes import one_arm_at_a_time
from swcore.io.tables import Table, open_table, table_of_frame
from swcore.io.text import read_bytes
from swcore.io.trial import read_trial
from swcore.report.repeating_calls import calls
from swcore.results import AnalysisResult, AnsweredResult, ArmResults
from swcore.rules.check import collecting
from swcore.scenario.model import Scenario
from swcore.scenario.parse import parse

TrialData: TypeAlias = str | PathLike[str] | pd.DataFrame

_SETTINGS = (
    "link",
    "time",
    "degree",
    "effect",
    "effect_fractions",
    "permutations",
    "quadrature",
    "wash_in_periods",
    "anticipation_term",
    "size_adjustment",
)


def checked_request(
    given: Mapping[str, Any], known_problems: Sequence[str] = ()
) -> tuple[Scenario, Reading, NamedAnalysis]:
    """Every mistake in the options is reported together, before the file is opened."""
    estimand, seed, family = given["estimand"], given["seed"], given["family"]
    analysis = {key: given[key] for key in _SETTINGS if given.get(key) is not None}
    parsed = parse({"seed": seed, "estimand": estimand, "analysis": [analysis]})
    problems = [problem.removeprefix("analysis[1].") for problem in parsed.problems]
    problems += known_problems
    if family not in (None, *FAMILIES):
        problems.append(f"family: {family!r} is not offered. {suggest(family, FAMILIES)}")
    with collecting(problems, "estimand"):
        estimand_of(parsed.scenario.estimand)
    if "wash_in_periods" in analysis and analysis.get("effect") != "wash-in":
        problems.append('wash_in_periods: this needs effect = "wash-in".')
    try:
        reading = Reading.of(given)
    except InputError as error:
        problems += error.problems
    try:
        primary = parse_primary(given.get("primary"))
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(problems)
    return parsed.scenario, reading, primary


def analyse_source(data: TrialData, options: Mapping[str, Any]) -> AnalysisResult:
    given = dict(options)
    if (factor := given.pop("factor", None)) is not None:  # As the command spells it.
        given["factors"] = (*several(given.get("factors") or ()), *several(factor))
    asked, reading, primary = checked_request(given)
    table, spec = _opened(data, reading), asked.analysis[0]
    estimand, seed = asked.estimand, given["seed"]

    def analysed(reading: Reading) -> AnsweredResult:
        trial = read_trial(table, reading, given["family"])
        models = with_primary(trial, spec.link, several(given["models"]), primary)
        result = analyse_trial(trial, models, spec, estimand=estimand, seed=seed)
        question = Question(trial, spec, estimand, seed=seed)
        repeating = () if isinstance(data, pd.DataFrame) else _calls(data, given, reading, primary)
        return AnsweredResult.of(result, _question=question, _primary=primary, _calls=repeating)

    if reading.each_arm:
        together, arms = compare_arms(one_arm_at_a_time(table, reading), analysed)
        return ArmResults.of(together, arms=arms)
    return analysed(reading)


def _calls(
    path: str | PathLike[str], given: Mapping[str, Any], reading: Reading, primary: NamedAnalysis
) -> tuple[str, str]:
    options = {**given, "primary": str(primary)} | {
        name: getattr(reading, name) for name in OPTIONS
    }
    return calls(Path(path).name, options)


def _opened(data: TrialData, reading: Reading) -> Table:
    if isinstance(data, pd.DataFrame):
        return table_of_frame(data)
    expected = KNOWN_NAMES | {fold(name) for name in (*reading.named.values(), *reading.wide)}
    content = read_bytes(data, limits.TRIAL_BYTES)
    table = open_table(
        content, str(data), sheet=reading.sheet, expected=expected, no_header=reading.no_header
    )
    if reading.sheet is None and len(table.sheets) > 1:
        return replace(table, notes=(f"Read the sheet {table.sheet!r}, of {len(table.sheets)}.",))
    return table
