"""The commands that print a table."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from swcore import api
from swcore.cli.output import ProgressLine, emit
from swcore.errors import InputError
from swcore.execution.compiling import compile_kernels, kernels_if_worthwhile
from swcore.execution.executors import available_cores, executor_for
from swcore.published.check import check_paper, main_study
from swcore.published.paper import find
from swcore.published.papers import PAPERS
from swcore.results import AnalysisResult, AnsweredResult, ArmResults, check_report_name
from swcore.rules.check import checked
from swcore.simulation.performance import TESTS
from swcore.simulation.runner import Runner
from swcore.simulation.store import write_whole
from swcore.version import __version__

_MAIN_MEASURES = ["bias", "se_error_pct", "coverage", "rejection", "singular", "not_converged"]


def _by_method(table: pd.DataFrame) -> pd.DataFrame:
    """The main measures side by side, each with its Monte Carlo error in brackets."""
    keys = [column for column in table if column not in ("measure", "value", "mcse", "replicates")]
    main = table[table["measure"].isin([*_MAIN_MEASURES, *TESTS])]
    shown = [
        f"{v:.3f} ({e:.3f})" if pd.notna(v) else "n/a"
        for v, e in zip(main["value"], main["mcse"], strict=True)
    ]
    wide = main.assign(shown=shown).pivot_table("shown", keys, "measure", "first", "", sort=False)
    return wide.rename_axis(columns=None).reset_index()


def simulate(scenario: str, workers: int | None, **options: Any) -> None:
    if workers is None:
        workers = available_cores() if api.scenario_data_of(scenario).get("sweep") else 1
    count = {"replicates": options["replicates"]} if options["replicates"] is not None else {}
    with kernels_if_worthwhile(checked(api.scenario_data_of(scenario) | count)):
        result = api.simulate(scenario, workers=workers, progress=ProgressLine(), **options)
    emit(result.table, result.notes, lambda: _by_method(result.table))


def compile() -> None:
    compile_kernels()
    print("The kernels are compiled.")


def power(scenario: str, report: str | None, **options: Any) -> None:
    result = api.power(scenario, progress=ProgressLine(), **options)
    emit(result.table, result.notes)
    if report is not None:
        write_whole(Path(report), result.report())


def _answer(result: AnalysisResult, trust: bool) -> Iterator[str]:
    if isinstance(result, ArmResults):
        for arm, each in result.arms.items():
            yield from (f"Arm {arm!r}: {said}" for said in _answer(each, trust))
    elif isinstance(result, AnsweredResult):
        yield from result.answer.sentences
        if trust:
            try:
                checked = result.trust()
            except InputError as error:
                yield f"The interval could not be checked. {error}"
                return
            yield from (f"Can this interval be trusted? {checked.verdict}", *checked.notes)


def rank(scenario: str, workers: int | None, **options: Any) -> None:
    workers = available_cores() if workers is None else workers
    result = api.rank(scenario, workers=workers, progress=ProgressLine(), **options)
    emit(result.table, [result.headline, *result.notes], lambda: result.shown[result.table.columns])


def optimise(scenario: str, proposal: str | None) -> None:
    result = api.optimise(scenario)
    if proposal is None:
        emit(result.table, [result.headline, *result.notes])
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(result.proposed(proposal).to_toml().encode())


def analyse(trust: bool = False, report: str | None = None, **options: Any) -> None:
    if report is not None:
        check_report_name(report)
        if options["each_arm"]:
            raise InputError("report: it is of one comparison. Name its arm (--treated-values).")
    result = api.analyse(**options)

    def by_quantity() -> pd.DataFrame:
        wide = result.table.pivot_table("value", "quantity", "model", dropna=False, sort=False)
        return wide.rename_axis(columns=None).reset_index()

    emit(result.table, [*_answer(result, trust), *result.notes], by_quantity)
    if report is not None and isinstance(result, AnsweredResult):
        result.report(report)


@contextmanager
def _runner(workers: int | None) -> Iterator[Runner]:
    with executor_for(available_cores() if workers is None else workers, None) as executor:
        yield Runner(executor, ProgressLine())


def check(paper: str, table: list[str], workers: int | None, store: bool, **options: Any) -> None:
    found, version = find(PAPERS, paper), __version__ if store else None
    with _runner(workers) as runner:
        result = check_paper(found, table, runner=runner, store_as=version, **options)
    emit(result.table, result.notes)


def study(paper: str, workers: int | None, without_true_model: bool, **options: Any) -> None:
    with _runner(workers) as runner:
        table = main_study(runner=runner, true_model=not without_true_model, **options)
    emit(table, [PAPERS[paper].citation], lambda: _by_method(table))
