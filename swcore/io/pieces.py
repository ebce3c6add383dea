"""Hand a delimited file to pandas: whole, or in pieces on several threads."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import pandas as pd
from pandas.api.types import union_categoricals

_PIECE_BYTES = 8_000_000
_MOST_THREADS = 4


class _Joined:
    """Buffers read one after the other. A real binary stream would be decoded and encoded again."""

    def __init__(self, *buffers: bytes | memoryview) -> None:
        self._buffers = [memoryview(buffer) for buffer in buffers if buffer]

    def read(self, size: int) -> bytes:
        if not self._buffers:
            return b""
        chunk, rest = self._buffers[0][:size], self._buffers[0][size:]
        self._buffers[:1] = [rest] if rest else []
        return bytes(chunk)

    def __iter__(self) -> Iterator[bytes]:
        """pandas takes only an iterable for a file."""
        return iter(lambda: self.read(_PIECE_BYTES), b"")


def _cuts(content: bytes, start: int, threads: int) -> list[int]:
    length = len(content) - start
    count = threads * -(-length // (threads * _PIECE_BYTES))
    marks = (start + length * index // count for index in range(1, count))
    return sorted({start, len(content), *(content.find(b"\n", m) + 1 or start for m in marks)})


def _stacked(columns: list[pd.Series]) -> Any:
    kinds = {str(getattr(c.dtype, "categories", c).dtype) for c in columns}
    if isinstance(columns[0].dtype, pd.CategoricalDtype) and len(kinds) == 1:
        return union_categoricals(columns)
    return pd.concat(columns, ignore_index=True)


def read_whole(top: bytes, body: memoryview, **options: Any) -> pd.DataFrame:
    """`body` parsed as if it stood below `top`: a header and one row, which is left out."""
    return pd.read_csv(_Joined(top, body), engine="c", **options).iloc[1:]


def read_pieces(top: bytes, content: bytes, start: int, **options: Any) -> pd.DataFrame:
    """The same for `content` from byte `start`. A cut inside quotes leaves them open in the piece
    before it, so it raises `ParserError` and is never misread."""

    def parse(span: tuple[int, int]) -> pd.DataFrame:
        return read_whole(top, memoryview(content)[slice(*span)], low_memory=False, **options)

    count = min(os.cpu_count() or 1, _MOST_THREADS)
    with ThreadPoolExecutor(count) as threads:
        pieces = list(threads.map(parse, pairwise(_cuts(content, start, count))))
    columns = {name: _stacked([piece[name] for piece in pieces]) for name in pieces[0]}
    return pd.DataFrame(columns, copy=False)
