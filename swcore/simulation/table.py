"""A simulation's table, read as records, and its numbers as they are shown."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from swcore.formatting import percent
from swcore.simulation.performance import RATES
from swcore.simulation.rates import Rate, kept_rate

NO_RESULT = "There is no result: too few fits succeeded, or no method is defined for this design."


class Row(NamedTuple):
    """`replicates` of all the `trials` gave this measure. `method` names the SE, and the df where
    a model has several."""

    model: str
    se: str
    df: str
    value: float
    mcse: float
    replicates: int
    trials: int
    method: str

    def kept(self, measure: str) -> Rate:
        return kept_rate(measure, self.value, self.replicates, self.trials)


def _positions(table: pd.DataFrame, measure: str) -> list[int]:
    return [index for index, name in enumerate(table["measure"].tolist()) if name == measure]


def rows_of(table: pd.DataFrame, measure: str) -> list[Row]:
    """One measure as plain records. On so few rows, pandas costs more than simulating them."""
    columns = [table[name].tolist() for name in Row._fields[:-2]]
    cells = [[column[index] for column in columns] for index in _positions(table, measure)]
    rules = Counter(model for model, df in {(row[0], row[2]) for row in cells} if df)
    trials = max(columns[-1], default=0)
    return [
        Row._make([*row, trials, _method(row[1], row[2] if rules[row[0]] > 1 else "")])
        for row in cells
    ]


def _method(se: str, df: str) -> str:
    error = "model-based" if se == "model" else se
    return f"{error}, {df} df" if df else error


def defined(table: pd.DataFrame, measure: str) -> list[Row]:
    return [row for row in rows_of(table, measure) if not np.isnan(row.value)]


def by_model(table: pd.DataFrame, measure: str) -> dict[str, Row]:
    """For a measure that is the same whatever the standard error."""
    return {row.model: row for row in rows_of(table, measure)}


def measured(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """One measure's part of the table, with the `method` of each row."""
    methods = [row.method for row in rows_of(table, measure)]
    return table.take(_positions(table, measure)).assign(method=methods)


def is_clear(row: Row) -> bool:
    """Whether a mean is further from zero than three errors, or their like in a short run."""
    reach = -special.stdtrit(row.replicates - 1, special.ndtr(-3))
    return bool(abs(row.value) > reach * row.mcse)


def shown(measure: str, value: float) -> str:
    if np.isnan(value):
        return "undefined"
    if measure in RATES:
        return percent(value)
    return f"{value:+z.0f}%" if measure.endswith("_pct") else f"{value:.3g}"


def with_error(measure: str, value: float, mcse: float) -> str:
    if np.isnan(value):
        return "undefined"
    if measure in RATES:
        return f"{value:.1%} ({100 * mcse:.1f})"
    return (
        f"{value:+z.1f} ({mcse:.1f})" if measure.endswith("_pct") else f"{value:.3g} ({mcse:.2g})"
    )


def range_of(table: pd.DataFrame, measure: str) -> str:
    """Both ends, since an error can lie either way."""
    values = [row.value for row in defined(table, measure)] or [np.nan]
    return " to ".join(dict.fromkeys(shown(measure, pick(values)) for pick in (min, max)))
