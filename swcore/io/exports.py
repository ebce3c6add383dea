"""Tables as CSV that is safe to open in a spreadsheet."""

from typing import Any

import pandas as pd


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; the apostrophe keeps it text."""
    risky = isinstance(value, str) and (
        value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    )
    return f"'{value}" if risky else value


def to_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=_as_text)
    for position, (_, column) in enumerate(safe.items()):
        if not pd.api.types.is_numeric_dtype(column):
            safe.isetitem(position, column.astype(object).map(_as_text))
    return safe.to_csv(index=False, na_rep="NaN", lineterminator="\n")
