"""Several arms, each compared with the control in an analysis of its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from html import escape

import pandas as pd

from swcore.analysis.fits import FittedModel
from swcore.analysis.result import AnalysisResult, models_of
from swcore.errors import InputError
from swcore.io.options import Reading

_SEPARATE = (
    "Each arm is compared with the control alone. The intervals and p-values make no allowance "
    "for there being several comparisons, which share that control."
)


@dataclass(frozen=True, eq=False, repr=False)
class ArmResults(AnalysisResult):
    """A model is named with its arm, as in "EXCH: visit". `arms` has each arm's own result."""

    arms: dict[str, AnalysisResult]

    @property
    def headline(self) -> str:
        return " ".join(f"Arm {arm!r}: {result.headline}" for arm, result in self.arms.items())

    def _repr_html_(self) -> str:
        parts = (f"<h4>{escape(arm)}</h4>{each._repr_html_()}" for arm, each in self.arms.items())
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}<p>{_SEPARATE}</p></div>'
        )


def compare_arms(
    readings: Mapping[str, Reading], analyse: Callable[[Reading], AnalysisResult]
) -> ArmResults:
    """An arm that cannot be analysed is reported, and stops no other."""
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
    said = (_SEPARATE, *dict.fromkeys(notes))
    return ArmResults(pd.concat(tables, ignore_index=True), failures, said, models, arms)
