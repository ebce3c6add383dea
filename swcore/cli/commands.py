"""The commands that print a table."""

from typing import Any

import pandas as pd

from swcore import api
from swcore.cli.output import ProgressLine, emit
from swcore.errors import InputError
from swcore.simulation.executors import available_cores

_MAIN_MEASURES = ["bias", "se_error_pct", "coverage", "rejection", "singular", "not_converged"]


def _by_method(table: pd.DataFrame) -> pd.DataFrame:
    """The main measures side by side, each with its Monte Carlo error in brackets."""
    keys = [column for column in table if column not in ("measure", "value", "mcse", "replicates")]
    main = table[table["measure"].isin([*_MAIN_MEASURES, "global_rejection"])]
    shown = [
        f"{v:.3f} ({e:.3f})" if pd.notna(v) else "n/a"
        for v, e in zip(main["value"], main["mcse"], strict=True)
    ]
    wide = main.assign(shown=shown).pivot_table("shown", keys, "measure", "first", "", sort=False)
    return wide.rename_axis(columns=None).reset_index()


def simulate(scenario: str, workers: int | None, **options: Any) -> None:
    if workers is None:
        workers = available_cores() if api.scenario_data_of(scenario).get("sweep") else 1
    result = api.simulate(scenario, workers=workers, progress=ProgressLine(), **options)
    emit(result.table, result.notes, lambda: _by_method(result.table))


def power(scenario: str) -> None:
    result = api.power(scenario)
    emit(result.table, result.notes)


def analyse(where: list[str], **options: Any) -> None:
    filters: dict[str, list[str]] = {}
    for condition in where:
        column, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"where: write it as COLUMN=VALUE, not {condition!r}.")
        filters.setdefault(column.strip(), []).append(value.strip())
    result = api.analyse(where=filters, **options)

    def by_quantity() -> pd.DataFrame:
        wide = result.table.pivot_table("value", "quantity", "model", dropna=False, sort=False)
        return wide.rename_axis(columns=None).reset_index()

    emit(result.table, result.notes, by_quantity)
