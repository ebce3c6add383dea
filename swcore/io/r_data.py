"""The tables in R's .rds and .RData files.

`rdata` parses the bytes into a tree, from which only vectors and their attributes are read. The
functions, promises and environments that a file may hold are never evaluated.
"""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from swcore.io.packages import Stored
from swcore.io.packed import check_unpacked

_START = re.compile(
    rb"(RD[XAB][23]\r?\n)?(?:(X)\n(?=\0\0\0[\2\3])|(B)\n(?=[\2\3]\0\0\0)|(A)\r?\n(?=[23]\r?\n\d{6}))"
)
# Codes and flags of R's serialisation.
_CHARACTERS = 9
_RAW = 24
_NULL = 254
_MARKERS = (250, 252)  # The base namespace, and an unbound value.
_LATIN_1 = 4
_HAS_ATTRIBUTES = 1 << 9

_OBJECT_BYTES = 200  # What a parsed object counts towards the limit.
_ELEMENT_BYTES = 8  # The same for one more element of a vector.
_DEEPEST = 2  # Levels of nested lists that are searched for tables.


def is_r_data(content: bytes) -> bool:
    return bool(_START.match(content))


def _parse(content: bytes, name: str) -> tuple[Any, bool]:
    """The tree, and whether it is a workspace. A few bytes can stand for a huge sequence, and a
    parsed object is far larger than its bytes, so both are counted before they are made."""
    from rdata.parser import DEFAULT_ALTREP_MAP, RObject, _ascii, _binary, _parser, _xdr

    start, held = _START.match(content), 0.0
    assert start
    is_xdr = bool(start[2])  # Otherwise text or native binary.

    def count_bytes(length: float) -> None:
        nonlocal held
        check_unpacked(held := held + max(length, 0), name)

    def expand(kind: bytes, state: Any) -> Any:
        if kind.startswith(b"compact"):
            count_bytes(state.value[0] * _ELEMENT_BYTES)
        elif kind == b"deferred_string":
            count_bytes(len(state.value[0].value) * _OBJECT_BYTES)
        return DEFAULT_ALTREP_MAP[kind](state)

    base: Any = _xdr.ParserXDR if is_xdr else _binary.ParserBinary
    base = _ascii.ParserASCII if start[4] else base

    class Bounded(base):
        def parse_R_object(self, *context: Any, **more: Any) -> Any:
            count_bytes(_OBJECT_BYTES)
            if is_xdr and more.get("info_int") is None and self._skipped(*context):
                return RObject(_parser.parse_r_object_info(_NULL), None, None)
            return super().parse_R_object(*context, **more)

        def _skipped(self, *context: Any) -> bool:
            """Passes over what `rdata` cannot read, which may lie beside a table."""
            flags = self.parse_int()
            if flags & 0xFF == _RAW:
                self.file.seek(max(self.parse_int(), 0), 1)
                if flags & _HAS_ATTRIBUTES:
                    self.parse_R_object(*context)
            elif flags not in _MARKERS:
                self.file.seek(-4, 1)
                return False
            return True

        def _parse_array(self, dtype: Any) -> Any:
            check_unpacked((length := self.parse_int()) * np.dtype(dtype).itemsize, name)
            return self._parse_array_values(dtype, length)

        def _parse_vector_value(self, *context: Any) -> list[Any]:
            count_bytes((length := self.parse_int()) * _ELEMENT_BYTES)
            element = partial(self._element, {}) if is_xdr else self.parse_R_object
            return [element(*context) for _ in range(length)]

        def _element(self, seen: dict[bytes, Any], *context: Any) -> Any:
            """A string that recurs is parsed once."""
            place = self.file.tell()
            head = self.file.read(8)
            if head[3] != _CHARACTERS:
                self.file.seek(place)
                return self.parse_R_object(*context)
            key = head + self.file.read(max(struct.unpack(">i", head[4:])[0], 0))
            if key not in seen:
                self.file.seek(place)
                seen[key] = self.parse_R_object(*context)
            return seen[key]

    constructors = {kind: partial(expand, kind) for kind in DEFAULT_ALTREP_MAP}
    body = memoryview(content)[start.end() :]
    parser = Bounded(body, expand_altrep=True, altrep_constructor_dict=constructors)
    return parser.parse_all().object, bool(start[1])


def _kind(node: Any) -> str:
    return str(node.info.type.name)


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    raw = node.value if isinstance(node.value, bytes) else node.value.encode()
    with suppress(UnicodeDecodeError):
        return raw.decode("cp1252" if node.info.gp & _LATIN_1 else "utf-8")
    return raw.decode("latin-1")


def _pairs(node: Any) -> dict[str, Any]:
    """A tagged list, such as a workspace or an object's attributes."""
    found = {}
    while node is not None and _kind(node) == "LIST":
        found[_text((node.tag.referenced_object or node.tag).value) or ""] = node.value[0]
        node = node.value[1]
    return found


def _values(node: Any) -> Any:
    """Without attributes. Whole numbers with any NA become floats."""
    if node is None or _kind(node) not in ("STR", "INT", "LGL", "REAL"):
        return np.empty(0)
    if _kind(node) == "STR":
        distinct = {id(each): each for each in node.value}
        texts = {key: _text(each) for key, each in distinct.items()}
        return np.array([texts[id(each)] for each in node.value], dtype=object)
    if np.ma.is_masked(node.value):
        return node.value.astype(float).filled(np.nan)
    return np.asarray(node.value, dtype=float if _kind(node) == "REAL" else np.int64)


def _column(node: Any) -> tuple[pd.Series, dict[Any, str]]:
    """The cells, and the labels that haven keeps from SPSS or Stata."""
    nodes = _pairs(node.attributes)
    about = {key: _values(value).tolist() for key, value in nodes.items()}
    cells, classes = pd.Series(_values(node)), about.get("class", ())
    if "factor" in classes:
        codes, levels = pd.factorize(np.array([None, *about["levels"]], dtype=object))
        return pd.Series(pd.Categorical.from_codes(codes[cells.fillna(0).astype(int)], levels)), {}
    if "Date" in classes or "POSIXct" in classes:
        unit = "D" if "Date" in classes else "s"
        times = pd.to_datetime(cells.where(np.isfinite(cells)), unit=unit, utc=True)
        with suppress(KeyError, ValueError, IndexError):  # An unnamed zone is taken as UTC.
            times = times.dt.tz_convert(about["tzone"][0] or "UTC")
        return times.dt.tz_localize(None), {}
    if "integer64" in classes:
        whole = pd.Series(cells.to_numpy().view(np.int64), dtype="Int64")
        return whole.mask(whole == np.iinfo(np.int64).min), {}
    if "na_values" in about:
        cells = cells.mask(cells.isin(about["na_values"]))
    if "na_range" in about:
        cells = cells.mask(cells.between(*about["na_range"]))
    key = "labels" if "labels" in nodes else "value.labels"
    names = _values(_pairs(nodes[key].attributes).get("names")) if key in nodes else ()
    return cells, dict(zip(about.get(key, ()), names, strict=False))


def _frame(node: Any) -> Stored:
    """Columns that hold lists or several values a row are skipped."""
    about = _pairs(node.attributes)
    names, numbers = _values(about.get("names")), _values(about.get("row.names"))
    compact = len(numbers) == 2 and pd.isna(numbers[0])  # R stores 1:n as NA and ±n.
    rows = abs(numbers[1]) if compact else len(numbers)
    found = [(name, *_column(each)) for name, each in zip(names, node.value, strict=True)]
    found = [column for column in found if len(column[1]) == rows]
    frame = pd.DataFrame({position: cells for position, (_, cells, _) in enumerate(found)})
    labels = {position: labels for position, (_, _, labels) in enumerate(found) if labels}
    return Stored(frame.set_axis([name for name, _, _ in found], axis=1), labels)


def _matrix(node: Any, names: Any) -> Stored:
    return Stored(pd.DataFrame(_values(node).reshape(len(names), -1).T, columns=names))


def _tables(name: str, node: Any, depth: int) -> Iterator[tuple[str, Callable[[], Stored]]]:
    about = _pairs(node.attributes)
    if _kind(node) == "VEC" and "data.frame" in _values(about.get("class")).tolist():
        yield name, partial(_frame, node)
    elif _kind(node) == "VEC" and "class" not in about and depth < _DEEPEST:
        names = _values(about.get("names"))
        for index, part in enumerate(node.value):
            own = (names[index] if len(names) else "") or str(index + 1)
            yield from _tables(f"{name}${own}" if name else own, part, depth + 1)
    elif "dimnames" in about and len(sides := about["dimnames"].value) == 2:
        names = _values(sides[1])
        if len(names) and len(_values(node)):
            yield name, partial(_matrix, node, names)


def r_tables(content: bytes, name: str) -> dict[str, Callable[[], Stored]]:
    """Each data frame, or matrix with column names, by its name; also those inside a list."""
    tree, workspace = _parse(content, name)
    objects = _pairs(tree) if workspace else {"": tree}
    return dict(table for key, node in objects.items() for table in _tables(key, node, 0))
