"""A scenario, and a page's own choices, packed into a link."""

import base64
import json
import zlib
from collections.abc import Mapping
from typing import Any

from swcore.errors import InputError
from swcore.scenario.model import Scenario

PARAMETER = "s"

_FORMAT = "1"
_LONGEST = 8_000  # Characters; many servers refuse a longer address.
_LARGEST_UNPACKED = 100_000  # Bytes; bounds what a short link can expand to.
_TOO_LARGE = "This scenario is too large for a link. Share it as a scenario file instead."


def encode_link(scenario: Scenario, view: Mapping[str, Any]) -> str:
    content = json.dumps(
        {"scenario": scenario.to_dict(complete=True), "view": view}, separators=(",", ":")
    )
    token = base64.urlsafe_b64encode(zlib.compress(content.encode(), 9)).decode().rstrip("=")
    if len(token) > _LONGEST or len(content) > _LARGEST_UNPACKED:
        raise InputError(_TOO_LARGE)
    return f"{_FORMAT}.{token}"


def decode_link(text: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenario's data, still to be checked, and the view."""
    version, _, token = text.partition(".")
    if token and version.isdecimal() and version != _FORMAT:
        raise InputError(
            f"This link has format {version[:6]}, and needs a later release of swcore."
        )
    if len(token) > _LONGEST:
        raise InputError(_TOO_LARGE)
    try:
        unpacker = zlib.decompressobj()
        content = unpacker.decompress(
            base64.urlsafe_b64decode(token + "==="), _LARGEST_UNPACKED + 1
        )
        if len(content) <= _LARGEST_UNPACKED:
            stored = json.loads(content)
            # The end of the stream holds a checksum, so a changed character cannot pass.
            if unpacker.eof and version == _FORMAT:
                return dict(stored["scenario"]), dict(stored["view"])
            raise ValueError
    except (ValueError, zlib.error, KeyError, TypeError, RecursionError):
        raise InputError(
            "This link is damaged, perhaps cut short when it was copied. Ask for it again."
        ) from None
    raise InputError(_TOO_LARGE)
