"""Several arms, each compared with the control in an analysis of its own."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import pandas as pd

from swcore.analysis.fits import FittedModel
from swcore.analysis.result import TrialAnalysis, models_of
from swcore.errors import InputError
from swcore.io.options import Reading

_Analysis = TypeVar("_Analysis", bound=TrialAnalysis)

SEPARATE = (
    "Each arm is compared with the control alone. The intervals and p-values make no allowance "
    "for there being several comparisons, which share that control."
)


def compare_arms(
    readings: Mapping[str, Reading], analyse: Callable[[Reading], _Analysis]
) -> tuple[TrialAnalysis, dict[str, _Analysis]]:
    """All the arms in one table, and each arm's own result. An arm that cannot be analysed is
    reported, and stops no other."""
    arms, failures = {}, {}
    for arm, reading in readings.items():
        try:
            arms[arm] = analyse(reading)
        except InputError as error:
            failures[arm] = " ".join(error.problems)
    notes = [f"Arm {arm!r} could not be analysed. {reason}" for arm, reason in failures.items()]
    if not arms:
        raise InputError(notes)
    shared = set.intersection(*({*result.notes} for result in arms.values()))
    tables, models = [], dict[str, FittedModel]()
    for arm, result in arms.items():
        tables.append(result.table.assign(model=result.table["model"] + f": {arm}"))
        models |= {f"{name}: {arm}": model for name, model in models_of(result).items()}
        failures |= {f"{name}: {arm}": reason for name, reason in result.failures.items()}
        notes += [note if note in shared else f"Arm {arm!r}: {note}" for note in result.notes]
    said = (SEPARATE, *dict.fromkeys(notes))
    return TrialAnalysis(pd.concat(tables, ignore_index=True), failures, said, models), arms
