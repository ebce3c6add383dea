"""A simulation's table, laid out for reading."""

import pandas as pd

from swcore import wording
from swcore.report.figures import performance
from swcore.simulation.performance import MEASURES
from swcore.simulation.table import with_error


def wide_table(table: pd.DataFrame, *, null: bool | None) -> pd.DataFrame:
    """A row for each method, each measure with its Monte Carlo error in brackets."""
    keys = [column for column in table if column not in ("measure", "value", "mcse", "replicates")]
    first = ["coverage", "se_error_pct", "rejection", "bias"]
    cells = [
        with_error(*row)
        for row in zip(table["measure"], table["value"], table["mcse"], strict=True)
    ]
    wide = table.assign(cell=cells).pivot_table("cell", keys, "measure", "first", "", sort=False)
    wide = wide[[*first, *(name for name in MEASURES if name in wide and name not in first)]]
    wide = wide.rename(columns=lambda name: performance.measure_title(name, null=null))
    wide = wide.rename_axis(columns=None).reset_index()
    return wide.rename(columns={key: wording.label(key) for key in keys} | {"se": "SE", "df": "df"})
