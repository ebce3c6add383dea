"""The command and the Python call that repeat an analysis."""

import shlex
from collections.abc import Iterator, Mapping
from textwrap import indent
from typing import Any

from swcore.io.options import OPTIONS

_WIDTH = 30  # So that it fits a narrow menu.


def _arguments(name: str, value: Any) -> Iterator[str]:
    flag = "model" if name == "models" else OPTIONS[name].flag if name in OPTIONS else None
    if value is True:
        yield f"--{name.replace('_', '-')}"
        return
    values = [*map(str, value)] if isinstance(value, list | tuple) else [str(value)]
    for text in values if flag else [",".join(values)]:
        # Only an equals sign keeps a value such as -1 from being taken for an option.
        joint = "=" if text.startswith("-") else " "
        yield f"--{flag or name.replace('_', '-')}{joint}{shlex.quote(text)}"


def _lines(parts: list[str]) -> list[str]:
    lines = [parts[0]]
    for part in parts[1:]:
        if len(lines[-1]) + len(part) < _WIDTH:
            lines[-1] += f" {part}"
        else:
            lines.append(part)
    return lines


def calls(file: str, options: Mapping[str, Any]) -> tuple[str, str]:
    """For a POSIX shell, and for Python. `options` are keywords of `swcore.analyse`."""
    given = {
        name: [*value] if isinstance(value, tuple) else value
        for name, value in options.items()
        if value is not None and value is not False and value not in ((), [], "")
        if (name, value) not in (("estimand", "average"), ("seed", 1))
    }
    if "where" in given:
        given["where"] = ["=".join(condition) for condition in given["where"]]
    path = f"./{file}" if file.startswith("-") else file
    arguments = [part for item in given.items() for part in _arguments(*item)]
    command = " \\\n  ".join(_lines([f"swcore analyse {shlex.quote(path)}", *arguments]))
    if any(
        "," in label
        for name, labels in given.items()
        if name in OPTIONS and isinstance(labels, list) and not OPTIONS[name].flag
        for label in labels
    ):
        command = "# A label holds a comma, which the command would split. Use Python."
    keywords = _lines([f"{file!r},", *(f"{name}={value!r}," for name, value in given.items())])
    body = indent("\n".join(keywords), "    ")
    return command, f"import swcore\n\nresult = swcore.analyse(\n{body}\n)\nprint(result.headline)"
