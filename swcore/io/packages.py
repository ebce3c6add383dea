"""The files of Stata, SAS and SPSS, and Parquet. Each library is imported on use."""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from swcore import limits
from swcore.io.packed import check_unpacked

_NUMBER_BYTES = 8  # The least that one value takes in memory.
_BATCH_ROWS = 250_000  # The unpacked size is checked after each batch.


class Stored(NamedTuple):
    """`labels` gives, by a column's position, the label of each value that has one."""

    frame: pd.DataFrame
    labels: Mapping[int, Mapping[Any, str]] = {}


def read_stata(content: bytes, _: str) -> Stored:
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        return Stored(frame, {p: sets[n] for p, n in enumerate(reader._lbllist) if n in sets})


def read_sas(content: bytes, name: str) -> Stored:
    kind = "xport" if content.startswith(b"HEADER") else "sas7bdat"
    with pd.read_sas(io.BytesIO(content), format=kind, encoding="latin-1", iterator=True) as reader:
        if kind == "sas7bdat":  # Its rows may be compressed.
            check_unpacked(reader.row_count * reader.row_length, name)
        frame = reader.read()
    # pandas reads a transport file's zero as 5.4e-79.
    numbers = frame.select_dtypes("float")
    zeros = {str(c): numbers[c].mask(numbers[c].abs() < 1e-77, 0.0) for c in numbers}
    return Stored(frame.assign(**zeros))


def read_spss(content: bytes, name: str) -> Stored:
    """Values that the file declares missing come back as NaN."""
    import pyreadstat

    about = pyreadstat.read_sav(io.BytesIO(content), metadataonly=True)[1]
    width = sum(max(each, _NUMBER_BYTES) for each in about.variable_storage_width.values())
    check_unpacked((about.number_rows or 0) * width, name)
    # A file need not say how many rows it has.
    most = 0 if about.number_rows else limits.TRIAL_BYTES // width + 1
    frame = pyreadstat.read_sav(io.BytesIO(content), row_limit=most)[0]
    check_unpacked(len(frame) * width, name)
    sets = about.variable_value_labels
    return Stored(frame, {p: sets[column] for p, column in enumerate(frame) if column in sets})


def read_parquet(content: bytes, name: str) -> Stored:
    """Columns of lists or records are skipped. Text stays a dictionary, so that one long value
    cannot be multiplied by the rows."""
    import pyarrow as pa
    from pyarrow import parquet

    def opened(**more: Any) -> Any:
        return parquet.ParquetFile(pa.BufferReader(content), **more)

    about = opened().metadata
    groups = [about.row_group(index) for index in range(about.num_row_groups)]
    check_unpacked(sum(group.total_byte_size for group in groups), name)
    check_unpacked(sum(group.num_rows for group in groups) * about.num_columns, name)
    plain = [field for field in opened().schema_arrow if not pa.types.is_nested(field.type)]
    names, batches, held = [field.name for field in plain], [], 0
    widths = (field.type.bit_width if pa.types.is_primitive(field.type) else 32 for field in plain)
    check_unpacked(about.num_rows * sum(widths) / 8, name)
    for batch in opened(read_dictionary=names).iter_batches(_BATCH_ROWS, columns=names):
        batches.append(batch)
        check_unpacked(held := held + batch.nbytes, name)
    if not batches:
        return Stored(pd.DataFrame())
    return Stored(pa.Table.from_batches(batches).to_pandas(ignore_metadata=True))
