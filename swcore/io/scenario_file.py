"""Scenario files."""

import tomllib
from typing import Any

from swcore import limits
from swcore.errors import InputError
from swcore.io.text import check_length, decode

# Word processors and e-mail put these in place of the plain characters.
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "‘": "'", "’": "'", "−": "-", "\xa0": " "})


def scenario_data(content: bytes, name: str) -> dict[str, Any]:
    check_length(len(content), limits.SCENARIO_BYTES, name)
    text = decode(content, name)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        try:
            return tomllib.loads(text.translate(_TYPOGRAPHY))
        except (ValueError, RecursionError):
            raise InputError(
                f"{name}: this is not a valid scenario (TOML) file: {error}. "
                "Put text in quotes, and write decimals with a point."
            ) from None
