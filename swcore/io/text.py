"""Bytes to text: the one place where files are opened and decoded."""

import codecs
from os import PathLike
from pathlib import Path

from swcore.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_length(length: int, limit: int, name: str) -> None:
    if length > limit:
        raise InputError(f"{name}: this file is larger than the limit of {limit / 1e6:g} MB.")


def read_bytes(path: str | PathLike[str], limit: int) -> bytes:
    try:
        check_length(Path(path).stat().st_size, limit, str(path))
        with Path(path).open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {(error.strerror or 'cannot be read').lower()}.") from None
    check_length(len(content), limit, str(path))
    return content


def decode(content: bytes, name: str) -> str:
    """Follow a byte-order mark; otherwise try UTF-8, then the Western Windows code page."""
    head = content[:2000]
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    if not encodings and head.count(0) > len(head) / 3:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        text = text.lstrip("\ufeff").rstrip("\x1a")
        if any(character < " " and character not in "\t\n\r\f" for character in text[:2000]):
            break
        if not text or text.isspace():
            raise InputError(f"{name}: the file is empty.")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    raise InputError(f"{name}: this is not a text file.")
