"""What a table's shape seems to be. Nothing here imports Streamlit: a page, a notebook or a test
calls `guess_reading` with an opened table, and gets options and the questions still open."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from swcore import limits
from swcore.errors import InputError
from swcore.io import arms, values
from swcore.io.delimited import MISSING_WORDS, NoHeaderError, fold, numbered_columns
from swcore.io.options import Reading
from swcore.io.periods import calendar_days
from swcore.io.reading import KNOWN_NAMES, guess_columns, words_of
from swcore.io.tables import Table, open_table

_ROWS = 200_000  # Only so many rows are read, to keep guessing quick.
_ARMS = 12  # A column with more labels is not taken to hold arms.
_NEEDED = {
    "cluster": "Which column names the clusters that were randomised?",
    "treated": "Which column says who had the intervention?",
    "outcome": "Which column is the outcome?",
}
_SWITCH = {*"switch start crossover rollout implementation golive live launch".split()}
_TIME = {*"days years months weeks pyears pyrs py pdays persontime followup fu ptime".split()}
_DIVISION = {*"class classroom teacher household family team ward".split()}
_STRATA = {*"pair pairs stratum strata matched".split()}
_SHARE = {*"share proportion prop prevalence coverage mean average avg".split()}
_OCCASIONS = "baseline base bl pre t0 mid midline post followup fu end endline final".split()
_CONTROL = {"control", "placebo", "none", "usual care", "standard care", "waitlist", "0"}


@dataclass(frozen=True)
class ReadingQuestion:
    """`answers` maps each answer's words to the options that it sets. One with no answers takes
    a typed value for `option`."""

    option: str
    text: str
    answers: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Guess:
    """`options` are keywords of `swcore.analyse`, and `questions` come in the order to ask them."""

    options: dict[str, Any]
    questions: tuple[ReadingQuestion, ...]


def open_unseen(content: bytes, name: str, *, sheet: str | None = None) -> Table:
    """As `open_table`, but a file that has no header opens with numbered columns."""
    try:
        return open_table(content, name, sheet=sheet, expected=KNOWN_NAMES)
    except NoHeaderError:
        return open_table(content, name, sheet=sheet, no_header=True)


def guess_reading(table: Table, answered: Mapping[str, Any] | None = None) -> Guess:
    """Call it again with the options of each answer added to `answered`, until nothing is asked.
    An option answered with None stays unset. The outcome's values never decide between arms or
    models. Warnings that need the trial itself, as of a baseline, are `Trial.doubts`."""
    guesser = _Guesser(table, dict(answered or {}))
    if table.unchosen and "sheet" not in guesser.options:
        answers = {name: {"sheet": name} for name in table.sheets}
        question = ReadingQuestion("sheet", "Which table is the trial?", answers)
        return Guess(guesser.options, (question,))
    if table.columns == numbered_columns(len(table.columns)):
        guesser.options.setdefault("no_header", True)
    guesser.assign_roles()
    guesser.choose_cluster()
    steps = (guesser.needed, guesser.time, guesser.arms, guesser.totals, guesser.levels)
    questions = tuple(question for step in steps for question in step())
    return Guess({k: v for k, v in guesser.options.items() if v is not None}, questions)


class _Guesser:
    """Each step adds to `options` what the table makes clear, and yields questions on the rest."""

    def __init__(self, table: Table, options: dict[str, Any]) -> None:
        self.table, self.options, self.answered = table, options, {*options}
        self.cells = table.read(range(len(table.columns)), _ROWS)
        self.seen: dict[str, tuple[Any, list[str]]] = {}

    def labels(self, name: str) -> tuple[Any, list[str]]:
        if name not in self.seen:
            self.seen[name] = values.known_labels(self.cells[self.table.columns.index(name)])
        return self.seen[name]

    def distinct(self, name: str) -> list[str]:
        return [label for label in self.labels(name)[1] if fold(label) not in MISSING_WORDS]

    def numbers(self, name: str) -> Any:
        """Those of the first rows; none if they are not numbers."""
        position = self.table.columns.index(name)
        cells = self.table.read((), 2000)[position]
        column = values.Column(name, cells, "row", self.table.decimal)
        try:
            found = values.numbers(column, words=True)
        except InputError:
            return np.empty(0)
        return found[np.isfinite(found)]

    def days(self, name: str, *, day_first: bool = True) -> list[int | None]:
        return calendar_days([*map(fold, self.distinct(name)[:2000])], day_first=day_first)

    def dated(self, name: str) -> bool:
        return any((days := self.days(name, day_first=way)) and all(days) for way in (True, False))

    def varies(self, name: str, *within: str) -> bool:
        frame = pd.DataFrame({k: self.labels(n)[0] for k, n in enumerate((*within, name))})
        frame = frame[(frame >= 0).all(axis=1)].drop_duplicates()
        return bool(frame.duplicated(list(range(len(within)))).any())

    def free(self, words: set[str] | None = None) -> list[str]:
        """The columns with no part yet; with `words`, those whose name has one of them."""
        taken = [v for value in self.options.values() for v in np.ravel(np.array(value, object))]
        return [
            name
            for name in self.table.columns
            if name not in taken
            and (words is None or words & {*words_of(name), "".join(words_of(name))})
        ]

    def has(self, option: str) -> bool:
        return self.options.get(option) in self.table.columns

    def assign_roles(self) -> None:
        switches = [name for name in self.free(_SWITCH) if self.dated(name)]
        found = guess_columns([name for name in self.free() if name not in switches])
        cluster = self.options.get("cluster") or found.get("cluster")
        own = [name for name in switches if cluster and not self.varies(name, cluster)]
        found = guess_columns([name for name in self.free() if name not in own[:1]])
        if not self.answered & {"wide", "outcome", "period"} and (wide := self._wide(found)):
            self.options["wide"] = wide
        if self.options.get("wide"):
            found = guess_columns(self.free())
            found = {r: name for r, name in found.items() if r not in ("outcome", "period")}
        if "period" in found or self.options.get("period"):
            found = {r: name for r, name in found.items() if r not in ("division", "provider")}
        self.options |= {role: name for role, name in found.items() if role not in self.options}
        if not (self.options.get("period") or self.options.get("wide")) and own:
            visits = [name for name in self.free() if name != own[0] and self.dated(name)]
            self.options |= {"period": visits[0]} if visits else {}
        if own and self.has("period") and self.dated(self.options["period"]):
            self.options.setdefault("switch_date", own[0])
        if self.options.get("switch_date") and "treated" not in self.answered:
            self.options.pop("treated", None)

    def choose_cluster(self) -> None:
        """Of wards within sites, the cluster is the one that has one condition at a time."""
        if "cluster" in self.answered or not all(map(self.has, ("cluster", "treated", "period"))):
            return
        treated, period = self.options["treated"], self.options["period"]
        if self.varies(treated, self.options["cluster"], period):
            others = (name for name in self.free() if "cluster" in guess_columns([name]))
            fitting = [name for name in others if not self.varies(treated, name, period)]
            self.options |= {"cluster": fitting[0]} if fitting else {}

    def _wide(self, found: dict[str, str]) -> list[str]:
        """Numeric columns that differ only in a number or a word for the occasion."""
        if "period" in found or "outcome" in map(fold, self.table.columns):
            return []
        families: dict[str, list[str]] = {}
        for name in self.free():
            words = words_of(name)
            if re.search(r"\d", name) or {*words} & {*_OCCASIONS}:
                stem = " ".join(word for word in words if word not in _OCCASIONS)
                families.setdefault(stem, []).append(name)
        fitting = [
            names
            for stem, names in families.items()
            if 1 < len(names) <= limits.PERIODS
            and not names[0].isdigit()
            and stem != "column"
            and guess_columns([stem]).keys() <= {"outcome", "period"}
            and ("outcome" not in found or found["outcome"] in names)
            and all(self.numbers(name).size for name in names)
        ]
        return max(fitting, key=len, default=[])

    def needed(self) -> Iterator[ReadingQuestion]:
        instead = {"outcome": "wide", "treated": "switch_date"}
        for role, text in _NEEDED.items():
            if not (self.options.get(role) or self.options.get(instead.get(role, ""))):
                yield ReadingQuestion(role, text, {name: {role: name} for name in self.free()})

    def time(self) -> Iterator[ReadingQuestion]:
        if not (self.has("period") and self.has("cluster")):
            return
        period, cluster = self.options["period"], self.options["cluster"]
        treated = self.options["treated"] if self.has("treated") else None
        first, second = (self.days(period, day_first=way) for way in (True, False))
        if all(first) and all(second) and first != second and "dates" not in self.options:
            answers = {"The day": {"dates": "day-first"}, "The month": {"dates": "month-first"}}
            yield ReadingQuestion("dates", f"What comes first in the dates of {period!r}?", answers)
        many = len(self.distinct(period)) > limits.PERIODS
        if treated and not self.varies(treated, cluster) and "period" not in self.answered:
            if many and not self.dated(period):
                self.options["period"] = "none"
            elif fold(period) != "period":
                kept = {"Yes: adjust for it": {"period": period}}
                text = f"No cluster changes arm. Does {period!r} give the periods of the trial?"
                yield ReadingQuestion("period", text, {"No: ignore it": {"period": "none"}} | kept)
                return
        if many and self.dated(period) and "period_length" not in self.options:
            self.options |= (steps := self._periods_from_switches())
            if not steps:
                lengths = {"A week": "1w", "4 weeks": "4w", "A month": "1m", "3 months": "3m"}
                answers = {words: {"period_length": length} for words, length in lengths.items()}
                text = f"{period!r} holds the dates of visits. How long is one period of the trial?"
                yield ReadingQuestion("period_length", text, answers)

    def _periods_from_switches(self) -> dict[str, str]:
        """Periods that begin on the switch dates, where those keep a regular step."""
        if not self.has("switch_date"):
            return {}
        way = self.options.get("dates") != "month-first"
        visits, found = (
            calendar_days([*map(fold, self.distinct(self.options[role]))], day_first=way)
            for role in ("period", "switch_date")
        )
        if not (all(visits) and all(found) and len({*found}) > 1):
            return {}
        switches = [pd.Timestamp.fromordinal(day) for day in sorted({*filter(None, found)})]
        monthly = len({day.day for day in switches}) == 1
        counts = [12 * day.year + day.month if monthly else day.toordinal() for day in switches]
        step, start = int(np.gcd.reduce(np.diff(counts))), switches[0]
        if not monthly and step < 7:
            return {}
        for _ in range(limits.PERIODS):
            if start.toordinal() <= min(filter(None, visits)):
                length = f"{step}{'m' if monthly else 'd'}"
                return {"period_start": start.date().isoformat(), "period_length": length}
            start -= pd.DateOffset(months=step) if monthly else pd.Timedelta(days=step)
        return {}

    def arms(self) -> Iterator[ReadingQuestion]:
        if not self.has("treated") or self.answered & {"treated_values", "each_arm"}:
            return
        name = self.options["treated"]
        names = self.distinct(name)
        codes = self.table.labelled.get(self.table.columns.index(name))
        read = arms.labels_or_codes(names, codes, Reading())
        if len(names) > _ARMS or np.isfinite(arms.meanings(read, Reading())[:-1]).all():
            return
        known = [n for n in names if fold(n) in _CONTROL or values.YES_OR_NO.get(fold(n)) == 0]
        if len(known) == 1:
            self.options.setdefault("control_values", known)
        if not (control := self.options.get("control_values")):
            answers = {label: {"control_values": [label]} for label in names}
            text = f"Which value of {name!r} is the control?"
            yield ReadingQuestion("control_values", text, answers)
        elif len(others := [label for label in names if label not in control]) > 1:
            answers = {label: {"treated_values": [label]} for label in others}
            answers["All of them together"] = {"treated_values": others}
            text = "Which arm is compared with the control?"
            yield ReadingQuestion("treated_values", text, answers)

    def totals(self) -> Iterator[ReadingQuestion]:
        if not self.has("outcome") or self.options.get("sd"):
            return
        outcome = self.options["outcome"]
        found = self.numbers(outcome)
        counts = found.size and not (found % 1).any() and found.min() >= 0
        times = [name for name in self.free(_TIME) if (self.numbers(name) > 0).any()]
        if counts and times and "person_time" not in self.options:
            text = f"Is {times[0]!r} the time at risk in which the events of {outcome!r} happened?"
            answers: dict[str, dict[str, Any]] = {
                "Yes: compare rates": {"person_time": times[0]},
                "No": {"person_time": None},
            }
            yield ReadingQuestion("person_time", text, answers)
        sizes = [name for name in self.free() if words_of(name) in (["n"], ["size"])]
        if sizes and found.size and not self.options.keys() & {"size", "trials"}:
            if {*words_of(outcome)} & _SHARE and not counts:
                self.options["size"] = sizes[0]
                return
            role, words = ("trials", "a count out of") if counts else ("size", "an average over")
            text = f"Is each {outcome!r} {words} the {sizes[0]!r} people of its row?"
            yield ReadingQuestion(role, text, {"Yes": {role: sizes[0]}, "No": {role: None}})

    def levels(self) -> Iterator[ReadingQuestion]:
        if not self.has("cluster"):
            return
        cluster = self.options["cluster"]
        timeless = self.options.get("period") in (None, "none") and not self.options.get("wide")
        inner = [name for name in self.free(_DIVISION) if self.varies(name, cluster)]
        if timeless and inner and "division" not in self.options:
            self.options["division"] = inner[0]
        outer = [name for name in self.free(_STRATA) if not self.varies(name, cluster)]
        if outer and "strata" not in self.options:
            text = f"Were the clusters randomised within each {outer[0]!r}?"
            yes = {"strata": outer[0]}
            yield ReadingQuestion("strata", text, {"Yes": yes, "No": {"strata": None}})
