"""Bytes to text: the one place where files are opened and decoded."""

import codecs
import re
from os import PathLike
from pathlib import Path

from swcore.errors import InputError

_START_BYTES = 1_000_000  # Enough of a large file to find its header in.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECODED = re.compile("[\x80-\ud7ff\ue000-\U0010ffff]")
_UNDECODED = re.compile("[\udc80-\udcff]+")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_FENCE = re.compile(r"^ *```\w* *\r?$", re.MULTILINE)


def check_length(length: int, limit: int, name: str) -> None:
    if length > limit:
        raise InputError(f"{name}: this file is larger than the limit of {limit / 1e6:g} MB.")


def read_bytes(path: str | PathLike[str], limit: int) -> bytes:
    try:
        check_length(length := Path(path).stat().st_size, limit, str(path))
        with Path(path).open("rb") as file:
            # A pipe has no length, and may never end.
            content = file.read() if length and Path(path).is_file() else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}.") from None
    check_length(len(content), limit, str(path))
    return content


def _western(content: bytes) -> str:
    try:
        return content.decode("cp1252")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _without_mark(content: bytes) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("utf-8", "surrogateescape")
    if not _DECODED.search(text):
        return _western(content)
    # Rows pasted from a legacy file into a UTF-8 one must still name the same clusters.
    return _UNDECODED.sub(lambda m: _western(m[0].encode("utf-8", "surrogateescape")), text)


def decode(content: bytes, name: str) -> str:
    """Follow a byte-order mark; otherwise try UTF-8, then the Western Windows code page."""
    head = content[:2000]
    wide = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    if wide is None and head.count(0) > len(head) / 3:
        wide = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(wide) if wide else _without_mark(content)
    except UnicodeDecodeError:
        raise InputError(f"{name}: this is not a text file.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if len(_CONTROL.findall(text[:2000])) > len(text[:2000]) / 50:
        raise InputError(f"{name}: this is not a text file.")
    text = text.replace("\0", "")  # Fixed-width exports pad with these.
    if not text or text.isspace():
        raise InputError(f"{name}: the file is empty.")
    if re.search("\r[^\n]", text[:20_000]):  # Every reader takes Windows line ends as they are.
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A code fence, copied along from a web page, becomes blank lines: line numbers stay.
    return _FENCE.sub("", text) if text[:200].lstrip().startswith("```") else text


def decode_start(content: bytes, name: str) -> tuple[str, bytes]:
    """At least the start as text, and the whole as UTF-8. Plain ASCII is left as it is,
    uncopied."""
    start = content[:_START_BYTES]
    plain = len(content) > len(start) and content.isascii() and b"\0" not in content
    if plain and not content.endswith(b"\x1a") and (text := decode(start, name)).encode() == start:
        return text, content
    text = decode(content, name)
    return text, text.encode()
