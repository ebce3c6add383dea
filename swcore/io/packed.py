"""Compressed files, and the limits that hold once a file is unpacked."""

import bz2
import gzip
import io
import lzma
from typing import Any

from swcore import limits
from swcore.errors import InputError

_PIECE = 1 << 22  # Bytes unpacked between checks of the limit.


def _zstandard(file: io.BytesIO) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_OPENERS: dict[tuple[bytes, ...], Any] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
    (b"\x28\xb5\x2f\xfd",): _zstandard,
}


def unpacked(content: bytes, name: str) -> bytes:
    """One layer, a piece at a time, so that no more than the limit is ever held."""
    opener = next((each for marks, each in _OPENERS.items() if content.startswith(marks)), None)
    if opener is None:
        return content
    found = io.BytesIO()
    try:
        with opener(io.BytesIO(content)) as file:
            while found.tell() <= limits.TRIAL_BYTES and (piece := file.read(_PIECE)):
                found.write(piece)
    except Exception:  # Each codec has errors of its own.
        raise InputError(f"{name}: this compressed file is damaged or cut short.") from None
    check_unpacked(found.tell(), name)
    return found.getvalue()


def check_unpacked(length: float, name: str) -> None:
    if length > limits.TRIAL_BYTES:
        raise InputError(
            f"{name}: this file unpacks to more than the limit of {limits.TRIAL_BYTES / 1e6:g} MB. "
            "Save only the table and columns that the analysis needs."
        )
