"""The options for reading a trial's table, declared once for the command line and Python.

The command builds its parser from these before NumPy may start, so nothing here imports it.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

from swcore.errors import InputError, suggest


def several(values: Any) -> tuple[str, ...]:
    many = isinstance(values, Iterable) and not isinstance(values, str)
    return tuple(map(str, values if many else [values]))


def commas(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _count(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 0:
        raise InputError(f"must be a whole number from 0, not {value!r}.")
    return int(value)


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"must be True or False, not {value!r}.")
    return bool(value)


def length_of(text: str) -> tuple[int, str]:
    """A count, and "day", "week" or "month"."""
    found = re.fullmatch(r"([1-9]\d{0,3}) ?(d|days?|w|weeks?|m|months?|)", text.strip().lower())
    if not found:
        raise InputError(f"write days, weeks or months, as 91d, 4w or 3m, not {text!r}.")
    return int(found[1]), {"w": "week", "m": "month"}.get(found[2][:1], "day")


def _length(value: Any) -> str:
    count, unit = length_of(str(value))
    return f"{count}{unit[0]}"


def _conditions(where: Any) -> tuple[tuple[str, str], ...]:
    """From a dictionary of values by column, or from COLUMN=VALUE texts."""
    if isinstance(where, Mapping):
        return tuple((name, value) for name, values in where.items() for value in several(values))
    parts = [condition.partition("=") for condition in several(where)]
    if wrong := [column for column, equals, _ in parts if not equals]:
        raise InputError(f"write it as COLUMN=VALUE, not {wrong[0]!r}.")
    return tuple((column.strip(), value.strip()) for column, _, value in parts)


@dataclass(frozen=True)
class Option:
    """`typed` turns the command's text into what Python would be given, and `clean` turns that
    into the field's value. An option that may be repeated has a `flag` in the singular, and a
    `switch` takes no value."""

    help: str
    metavar: str | None = None
    clean: Callable[[Any], Any] = str
    typed: Callable[[str], Any] = str
    choices: tuple[str, ...] = ()
    flag: str | None = None
    role: bool = False
    switch: bool = False

    def value(self, given: Any) -> Any:
        if self.choices and given not in self.choices:
            raise InputError(f"{given!r} is not offered. {suggest(given, self.choices)}")
        return self.clean(given)


def _option(help: str, metavar: str | None = None, *, default: Any = None, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(help, metavar, **more)})


def _role(help: str) -> Any:
    return _option(help, "COL", role=True)


def _on_or_off(help: str) -> Any:
    return _option(help, default=False, clean=_switch, switch=True)


def _labels(help: str, metavar: str) -> Any:
    return _option(help, metavar, default=(), clean=several, typed=commas)


def _repeated(flag: str, help: str, metavar: str = "COL", clean: Any = several) -> Any:
    return _option(help, metavar, default=(), clean=clean, flag=flag)


@dataclass(frozen=True)
class Reading:
    """Rows are people unless `trials` (events out of a total) or `size` (a mean) is named."""

    cluster: str | None = _role("the cluster")
    period: str | None = _role(
        "the period, or the date of a visit; 'none' for a trial without periods"
    )
    treated: str | None = _role("the condition")
    outcome: str | None = _role("the outcome, or the events where --trials is given")
    person: str | None = _role("the person, in a cohort")
    division: str | None = _role(
        "the class or other division of a cluster: three levels, or four with --provider"
    )
    provider: str | None = _role("the provider, in a four-level trial")
    batch: str | None = _role("the batch; each then has period effects of its own")
    strata: str | None = _role("the randomisation strata, to adjust for and permute within")
    arrival: str | None = _option("each person's time, in periods or as a date, for CTD", "COL")
    trials: str | None = _role("the total that the events are out of")
    size: str | None = _role("the people behind each mean")
    sd: str | None = _role("the SD behind each mean; without it, sizes are weights")
    person_time: str | None = _role("the time at risk behind each count; implies Poisson")
    switch_date: str | None = _option("the date from which each cluster is treated", "COL")
    covariates: tuple[str, ...] = _repeated("covariate", "adjust for this column")
    factors: tuple[str, ...] = _repeated("factor", "adjust for this column of codes, as groups")
    treated_values: tuple[str, ...] = _labels("by default all other values are control", "1,2")
    control_values: tuple[str, ...] = _labels("rows that are neither are left out", "0,3")
    baseline_periods: int | None = _option(
        "nobody is treated in the first N periods, whatever their arm", "N", clean=_count, typed=int
    )
    where: tuple[tuple[str, str], ...] = _repeated(
        "where", "keep only these rows", "COL=VALUE", _conditions
    )
    each_arm: bool = _on_or_off("compare each other arm with the control, one at a time")
    sheet: str | None = _option("of a workbook, or the table in an R file")
    no_header: bool = _on_or_off("the columns have no names; call them 1, 2, 3")
    wide: tuple[str, ...] = _labels("the outcome's column for each period, in order", "Y0,Y1,Y2")
    period_start: str | None = _option("the first day of the first period", "DATE")
    period_length: str | None = _option(
        "group visit dates into periods: 91d, 4w or 3m", "LENGTH", clean=_length
    )
    transition: str | None = _option(
        "leave out the visits this soon after the switch date", "LENGTH", clean=_length
    )
    period_order: tuple[str, ...] = _labels("period labels in time order", "A,B,C")
    dates: str | None = _option(
        "day-first or month-first, where dates could be either",
        choices=("day-first", "month-first"),
    )
    decimal: str | None = _option(
        "'.' or ',', where numbers could be either", "MARK", choices=(".", ",")
    )
    na_cluster: str | None = _option(
        "whether a cluster called NA is a name or missing", choices=("name", "missing")
    )
    find_by_name: bool = True

    @property
    def no_period(self) -> bool:
        return (self.period or "").strip().lower() == "none"

    @property
    def named(self) -> dict[str, str]:
        roles = {name: getattr(self, name) for name, option in OPTIONS.items() if option.role}
        roles |= {"period": None} if self.no_period else {}
        return {role: column for role, column in roles.items() if column is not None}

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Reading":
        """From those of `options` that are declared here, with every problem reported together."""
        found, problems = {}, []
        for name, option in OPTIONS.items():
            try:
                if options.get(name) is not None:
                    found[name] = option.value(options[name])
            except InputError as error:
                problems.append(f"{name}: {error}")
        if problems:
            raise InputError(problems)
        return cls(**found)


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Reading) if f.metadata}
