"""Plain data in, a scenario and every problem with its keys out."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from swcore.errors import InputError, suggest
from swcore.scenario import model
from swcore.scenario.model import FORMAT, Scenario

SECTIONS: dict[str, type[BaseModel]] = {
    "": Scenario,
    "design": model.DesignSpec,
    "truth": model.TruthSpec,
    "truth.covariate": model.CovariateSpec,
    "analysis": model.AnalysisSpec,
    "power": model.PowerSpec,
    "power.prior": model.PriorSpec,
}

_Path = tuple[str | int, ...]

_RULES = {
    "greater_than": "must be above {gt:,.15g}",
    "greater_than_equal": "must be at least {ge:,.15g}",
    "less_than": "must be below {lt:,.15g}",
    "less_than_equal": "must be at most {le:,.15g}",
    "finite_number": "must be a finite number",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "int_from_float": "must be a whole number",
    "string_type": "must be text in quotes",
    "tuple_type": "must be a list in square brackets",
    "model_type": "must be a section of keys and values",
    "too_short": "must list at least {min_length}",
    "too_long": "must list at most {max_length}",
    "missing": "must list more values",
    "value_error": "{error}",
}


@dataclass(frozen=True)
class Parsed:
    """What could be read. Refused keys hold their default, so that checking can go on."""

    scenario: Scenario
    problems: tuple[str, ...]
    refused: frozenset[str]


def parse(data: Mapping[str, Any]) -> Parsed:
    remaining = _plain(data)
    version = remaining.get("format", FORMAT)
    if type(version) is int and version != FORMAT:
        raise InputError(
            f"format: this swcore reads format {FORMAT}, not {version!r}. "
            "A file from a later release needs a later swcore."
        )
    problems: list[str] = []
    refused: set[str] = set()
    while True:
        try:
            return Parsed(Scenario.model_validate(remaining), tuple(problems), frozenset(refused))
        except ValidationError as failure:
            for error in failure.errors():
                path = _key_path(error["loc"], remaining)
                if _name(path) in refused:
                    continue
                problems.append(f"{_name(path)}: {_explain(error, path)}")
                refused.add(_name(path))
                if error["type"] == "extra_forbidden":
                    refused.update(_meant_keys(path))
            for error in failure.errors():
                _remove(remaining, _key_path(error["loc"], remaining))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _key_path(location: _Path, data: Any) -> _Path:
    """Cut pydantic's location back to the key that the user typed."""
    for depth, step in enumerate(location):
        if isinstance(data, dict) and (step in data or depth == 0 or isinstance(step, str)):
            data = data.get(step)
        elif location[:depth] == ("analysis",) and data and isinstance(data[int(step)], dict):
            data = data[int(step)]
        else:
            return location[:depth]
    return location


def _remove(data: Any, path: _Path) -> None:
    for step in path[:-1]:
        data = data[step]
    data.pop(path[-1], None)


def _name(path: _Path) -> str:
    parts = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in path)
    return "".join(parts).removeprefix(".")


def _section(path: _Path) -> type[BaseModel]:
    name = ".".join(step for step in path[:-1] if isinstance(step, str))
    return model.Belief if name.startswith("power.prior.") else SECTIONS[name]


def _sections_with(path: _Path) -> list[str]:
    return [name for name, section in SECTIONS.items() if path[-1] in section.model_fields]


def _meant_keys(path: _Path) -> list[str]:
    """The keys a stray one may stand for, which should not be reported missing as well."""
    hint = suggest(path[-1], _section(path).model_fields)
    near = [_name((*path[:-1], key)) for key in _section(path).model_fields if repr(key) in hint]
    return near + [f"{home}.{path[-1]}" for home in _sections_with(path) if home]


def _explain(error: ErrorDetails, path: _Path) -> str:
    given = error["input"]
    if error["type"] == "extra_forbidden":
        if sections := _sections_with(path):
            home = f"under [{sections[0]}]" if sections[0] else "above the first section"
            return f"this key belongs {home}."
        return f"unknown key. {suggest(path[-1], _section(path).model_fields)}"
    if error["type"] == "literal_error":
        choices = re.findall(r"'(\w+)'", error["ctx"]["expected"])
        return f"{given!r} is not offered. {suggest(given, choices)}"
    if path == ("analysis",) and error["type"] == "tuple_type":
        return "start each analysis with [[analysis]], in double brackets."
    if error["type"] not in _RULES:
        return f"{error['msg']}."
    shown = repr(given)
    rule = _RULES[error["type"]].format(**error.get("ctx", {}))
    return f"{rule}, not {shown}." if len(shown) <= 40 else f"{rule}."
