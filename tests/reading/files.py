"""A small trial, and ways to save and read it."""

import io
import struct
from pathlib import Path

import numpy as np
import pandas as pd

from swcore.io.options import Reading
from swcore.io.reading import KNOWN_NAMES
from swcore.io.tables import open_table
from swcore.io.trial import read_trial

ROOT = Path(__file__).parents[2]


def small_trial():
    """Six clusters in three sequences, four periods, three people a cell."""
    cluster, period, _ = np.indices((6, 4, 3)).reshape(3, -1)
    noise = np.random.default_rng(1).normal(size=len(cluster))
    return pd.DataFrame(
        {
            "cluster": [f"Clínica {index + 1}" for index in cluster],
            "period": period + 1,
            "treated": (period > cluster % 3).astype(int),
            "outcome": (1500 + 0.4 * cluster + noise).round(2),
        }
    )


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def workbook(sheets, **options):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, **options)
    return file.getvalue()


def stata(frame, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, **options)
    return file.getvalue()


def _ibm(value):
    """A number that is not negative, in IBM's base-16 floating point."""
    if value == 0:
        return bytes(8)
    exponent = int(np.floor(np.log2(value) / 4)) + 1
    return bytes([64 + exponent]) + int(value / 16.0**exponent * 2**56).to_bytes(7, "big")


def sas_transport(frame):
    """A version 5 transport file of numeric columns."""

    def records(content):
        return content + b" " * (-len(content) % 80)

    def header(kind, numbers="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    stamp = "01JAN24:00:00:00"
    names = (
        struct.pack(
            ">4h8s40s8s3h2s8s2hl52s",
            1,
            0,
            8,
            i + 1,
            name.ljust(8).encode(),
            b"",
            b"",
            0,
            0,
            0,
            b"",
            b"",
            0,
            0,
            8 * i,
            b"",
        )
        for i, name in enumerate(frame)
    )
    return b"".join(
        [
            header("LIBRARY"),
            f"{'SAS     SAS     SASLIB  9.4':64}{stamp}{stamp:80}".encode(),
            header("MEMBER", "000000000000000001600000000140"),
            header("DSCRPTR"),
            f"{'SAS     TRIAL   SASDATA 9.4':64}{stamp}{stamp:80}".encode(),
            header("NAMESTR", f"{frame.shape[1]:010}" + "0" * 20),
            records(b"".join(names)),
            header("OBS"),
            records(b"".join(map(_ibm, frame.to_numpy(float).ravel()))),
        ]
    )


def read(content, family=None, *, name="trial", sheet=None, **reading):
    """`content` is a file's bytes or text, or a frame to be saved as CSV."""
    content = csv(content) if isinstance(content, pd.DataFrame) else content
    content = content.encode() if isinstance(content, str) else content
    table = open_table(content, name, sheet=sheet, expected=KNOWN_NAMES)
    return read_trial(table, Reading(**reading), family)


def assert_is(trial, frame):
    """`trial` holds the sizes, treatments, means and spread that pandas finds in a clean frame."""
    cells = frame.groupby(["cluster", "period"]).agg(
        size=("outcome", "size"), treated=("treated", "first"), mean=("outcome", "mean")
    )
    found = trial.observed.cells()
    np.testing.assert_array_equal(trial.schedule.sizes, cells["size"].unstack())
    np.testing.assert_array_equal(trial.schedule.treatment, cells["treated"].unstack())
    np.testing.assert_allclose(found.means[0, ..., -1], cells["mean"].unstack(), rtol=1e-12)
    means = frame.groupby(["cluster", "period"])["outcome"].transform("mean")
    np.testing.assert_allclose(found.squares.sum(), ((frame["outcome"] - means) ** 2).sum())


def values(result, model):
    return result.table[result.table["model"] == model].set_index("quantity")["value"]


def with_cell(frame, row, column, value):
    changed = frame.astype({column: object})
    changed.loc[row, column] = value
    return changed
