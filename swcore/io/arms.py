"""What each label of the treatment column means."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from swcore.arrays import Floats, Ints
from swcore.errors import InputError
from swcore.io import values
from swcore.io.delimited import MISSING_WORDS, fold
from swcore.io.options import Reading
from swcore.io.values import YES_OR_NO, Column


def meanings(names: Sequence[str], reading: Reading) -> Floats:
    """From 0 (control) to 1 (treated) for each label, or NaN; and a last NaN for blanks."""
    treated, control = (
        values.matches(names, chosen)[:-1]
        for chosen in (reading.treated_values, reading.control_values)
    )
    if reading.treated_values or reading.control_values:
        other = np.nan if reading.treated_values else 1.0
        found = np.select([treated, control], [1.0, 0.0], other if reading.control_values else 0.0)
    else:
        typed = pd.to_numeric(pd.Series(names, dtype=object).str.replace(",", "."), errors="coerce")
        found = np.array([YES_OR_NO.get(fold(n), x) for n, x in zip(names, typed, strict=True)])
    absent = np.array([fold(name) in MISSING_WORDS for name in names], dtype=bool) & ~control
    return np.append(np.where((found >= 0) & (found <= 1) & ~absent, found, np.nan), np.nan)


def labels_or_codes(
    names: list[str], numbers: Mapping[str, float] | None, reading: Reading
) -> list[str]:
    """The labels; or their codes, where only those are what the options name, or are 0 and 1."""

    def clear(texts: list[str]) -> bool:
        if chosen := (*reading.treated_values, *reading.control_values):
            return bool(values.matches(chosen, texts)[:-1].all())
        return bool(np.isfinite(meanings(texts, reading)[:-1]).all())

    if not numbers or not names or clear(names):
        return names
    return codes if clear(codes := values.numbered(names, numbers)) else names


def read_arms(column: Column, reading: Reading) -> tuple[Ints, list[str], Floats]:
    """Each row's code (-1 if missing), the labels, and each row's treatment. That is NaN also
    in an arm that is neither treated nor control."""
    codes, names = values.labels(column.cells)
    read = labels_or_codes(names, column.numbers, reading)
    listing = ", ".join(name for name in names[:12] if fold(name) not in MISSING_WORDS)
    for value in (*reading.treated_values, *reading.control_values):
        if not values.matches(read, [value])[:-1].any():
            raise InputError(
                f"Column {column.name!r} has no value {value!r}. Its values are: {listing}."
            )
    if (both := values.matches(reading.treated_values, reading.control_values)[:-1]).any():
        raise InputError(
            f"{reading.treated_values[both.argmax()]!r} cannot mean both treated and control."
        )
    treated = meanings(read, reading)[codes]
    codes = np.where(np.isnan(treated), values.without_missing_words(codes, names), codes)
    if not reading.control_values and (unknown := np.isnan(treated) & (codes >= 0)).any():
        raise column.fault(
            unknown.argmax(),
            "is not known to mean control or treated. Say which values mean treated "
            f"(--treated-values); the column has: {listing}",
        )
    return codes, names, treated
