"""Ready-made scenarios: TOML files whose opening comment says what each shows."""

import tomllib
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from typing import Any

from swcore.resources import DATA


@dataclass(frozen=True, eq=False)
class Preset:
    title: str
    about: str
    data: dict[str, Any]


@cache
def presets(page: str) -> tuple[Preset, ...]:
    found = []
    for path in sorted((DATA / "presets" / page).glob("*.toml")):
        text = path.read_text("utf-8")
        comment = takewhile(lambda line: line.startswith("#"), text.splitlines())
        data = tomllib.loads(text)
        found.append(Preset(data["title"], " ".join(line.lstrip("# ") for line in comment), data))
    return tuple(found)
