"""Quick looks at one column, from which a page makes its choices and guesses."""

from swcore.io import values
from swcore.io.delimited import fold
from swcore.io.tables import Table


def few_labels(table: Table, column: str, most: int) -> list[str]:
    """The distinct values, or none if there are more than `most`."""
    position = table.columns.index(column)
    names = values.labels(table.read([position], None)[position])[1]
    return names if len(names) <= most else []


def two_valued(table: Table, column: str) -> bool:
    """Whether the first rows hold only yes and no, in any usual spelling."""
    position = table.columns.index(column)
    seen = {
        fold(values.text_of(cell))
        for cell in table.read([position], 2000)[position].dropna().unique()
        if not values.is_sheet_error(cell)
    }
    return bool(seen) and seen <= {"0", "1", *values.YES_OR_NO, *values.MISSING_WORDS}
