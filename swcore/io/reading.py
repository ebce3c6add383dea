"""How to read a trial's table: which column is what."""

import re
from collections.abc import Sequence

from swcore.errors import InputError, suggest
from swcore.io.delimited import fold
from swcore.io.options import Reading

# Columns with these names are taken without being asked for.
NAMED_ROLES = ("cluster", "period", "treated", "outcome", "person", "division", "provider")

_GUESSES = {
    "cluster": (
        "cluster clust site centre center hospital ward clinic practice school village community "
        "facility zip unit"
    ),
    "period": "period time step quarter month week wave date block visit occasion year",
    "treated": "treated treatment trt intervention condition exposure exposed phase arm tx x",
    "person": "person patient subject participant individual resident pid",
    "division": "division",
    "provider": "provider",
    "trials": "trials denom denominator total",
    "size": "n size",
    "sd": "sd stdev std",
    "outcome": (
        "outcome y response events num numerator successes cases score mean value result count"
    ),
}
KNOWN_NAMES = frozenset(word for words in _GUESSES.values() for word in words.split())


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _is_named(words: list[str], word: str, *, whole: bool) -> bool:
    return words in ([word], [word, "id"]) if whole else word in words and len(word) > 1


def guess_columns(columns: Sequence[str]) -> dict[str, str]:
    """A likely column for each role: a known name first, then a name that contains a known word."""
    words = {name: words_of(name) for name in columns}
    found: dict[str, str] = {}
    for whole_name in (True, False):
        for role, known in _GUESSES.items():
            if role in found or (not whole_name and role in ("size", "sd", "person")):
                continue
            matches = [
                name
                for word in known.split()
                for name in columns
                if name not in found.values() and _is_named(words[name], word, whole=whole_name)
            ]
            if matches:
                found[role] = matches[0]
    if not {"size", "sd"} <= found.keys():
        found = {role: name for role, name in found.items() if role not in ("size", "sd")}
    return found


def locate(columns: Sequence[str], name: str, purpose: str) -> int:
    matches = [index for index, column in enumerate(columns) if column == name]
    if not matches:
        matches = [index for index, column in enumerate(columns) if fold(column) == fold(name)]
    if not matches:
        raise InputError(f"{purpose}: there is no column {name!r}. {suggest(name, columns[:60])}")
    if len(matches) > 1:
        raise InputError(f"{purpose}: {len(matches)} columns are called {name!r}; rename one.")
    return matches[0]


def locate_roles(columns: Sequence[str], reading: Reading) -> dict[str, int]:
    """The position of each role's column, with every missing one reported together."""
    named, found = reading.named, {}
    problems: list[str] = []
    taken = {fold(name) for name in (*named.values(), *reading.covariates, *reading.factors)}
    if reading.find_by_name:
        free = {*map(fold, columns)} - taken
        named = {role: role for role in NAMED_ROLES if role in free} | named
    if reading.no_period:
        named.pop("period", None)
    if "period" in named and not (reading.division or reading.provider):
        named = {role: name for role, name in named.items() if role not in ("division", "provider")}
    for role, name in named.items():
        try:
            found[role] = locate(columns, name, role)
        except InputError as error:
            problems += error.problems
    guesses = guess_columns(columns)
    needed = ["cluster", "treated", "outcome"]
    nested = named.keys() & {"division", "provider"}
    if nested:
        needed.append("division")
    elif "period" in guesses and reading.find_by_name and not reading.no_period:
        needed.append("period")
    for role in (role for role in needed if role not in named):
        hint = f"The columns are: {', '.join(columns[:30])}."
        if role in guesses:
            hint = f"Is it {guesses[role]!r}?"
        if role == "period":
            hint += " If the trial has no periods, say so (--period none)."
        problems.append(f"There is no {role} column; name one (--{role}). {hint}")
    if nested and "period" in named and (reading.period or "provider" not in named):
        problems.append(
            "A trial has either periods, or divisions and providers; name one or the other. To "
            "ignore a column called period, use --period none."
        )
    if ("sd" in named and "size" not in named) or {"trials", "size"} <= named.keys():
        problems.append("Rows are either events with trials, or means with a size and any sd.")
    if {"person_time", "size"} <= named.keys():
        problems.append("Person-time goes with counts of events, and not with means (--size).")
    if len(set(found.values())) < len(found):
        twice = next(p for p in found.values() if list(found.values()).count(p) > 1)
        roles = " and ".join(role for role, position in found.items() if position == twice)
        problems.append(f"Column {columns[twice]!r} cannot be both the {roles}.")
    if problems:
        raise InputError(problems)
    return found
