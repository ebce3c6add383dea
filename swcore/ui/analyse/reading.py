"""Which column is what: guessed, open to correction, and asked about where the file is
ambiguous. The controls follow from the options' declarations."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from swcore.design.arrivals import ARRIVAL
from swcore.errors import InputError
from swcore.families import FAMILIES
from swcore.formatting import capitalised
from swcore.io.column_preview import few_labels, two_valued
from swcore.io.delimited import fold
from swcore.io.guessing import guess_reading
from swcore.io.options import OPTIONS, Reading, several
from swcore.io.outcomes import implied_family
from swcore.io.reading import KNOWN_NAMES, NAMED_ROLES
from swcore.io.tables import Table
from swcore.io.trial import Trial, read_trial
from swcore.outcomes import OUTCOME_OF_FAMILY
from swcore.ui import widgets
from swcore.ui.analyse.questions import ask, baseline_titles
from swcore.ui.analyse.source import TrialFile

_MOST_VALUES = 200
_TITLES = {
    "treated": "Treatment",
    "treated_values": "Values that mean treated",
    "control_values": "Values that mean control",
    "factors": "Covariates that are groups",
    "trials": "Total",
    "sd": "SD",
    "wide": "A column for each period",
    "baseline_periods": "Baseline",
    "period_order": "Periods in order",
    "decimal": "Decimal mark",
    "na_cluster": "A cluster called NA",
    "no_header": "The columns have no names",
}
# An option that is in no group goes in the last.
_GROUPS = {
    "": "sheet cluster period treated treated_values control_values outcome person covariates",
    "Totals, means and time at risk": "trials size sd person_time",
    "Strata, batches and levels": "strata factors batch division provider",
    "Periods and dates": "wide baseline_periods period_order switch_date period_start "
    "period_length transition arrival dates",
    "Keep only some rows": "where",
    "Other": "",
}
# The column whose labels an option chooses among.
_LABELS_OF = {"treated_values": "treated", "control_values": "treated", "period_order": "period"}
_NO_CONTROL = ("each_arm",)  # The page shows one comparison at a time.
_FLAG = re.compile(r" \(--([\w-]+)[^)]*\)")
_FLAGS = {option.flag or name.replace("_", "-"): name for name, option in OPTIONS.items()}


def _title(name: str) -> str:
    return _TITLES.get(name, name.replace("_", " ").capitalize())


@dataclass(frozen=True, eq=False)
class Understood:
    trial: Trial
    reading: Reading
    headers: Sequence[str]
    key: Hashable

    @property
    def columns(self) -> str:
        """The columns whose role is not obvious from their name."""
        named = {role: name for role, name in self.reading.named.items() if fold(name) != role}
        return ", ".join(f"{_title(role).lower()} = {name}" for role, name in named.items())

    @property
    def notes(self) -> list[str]:
        asked = {doubt.note for doubt in self.trial.doubts}
        return [note for note in self.trial.notes if note not in asked]

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments of `swcore.analyse` that read the file in the same way."""
        found = {name: getattr(self.reading, name) for name in OPTIONS}
        if not (found["period"] or found["wide"] or found["division"]):
            found["period"] = "none"
        return found | {"family": self.trial.family}

    @property
    def caveat(self) -> str:
        """A warning about columns that the command would use by name, but the page ignores."""
        reading = self.reading
        used = {*reading.named.values(), *reading.covariates, *reading.factors}
        roles = {*NAMED_ROLES} - {*reading.named, "period"}
        if "period" in reading.named:
            roles -= {"division", "provider"}
        found = [repr(name) for name in self.headers if fold(name) in roles and name not in used]
        return f"First rename {' and '.join(found)}, or it will be used." if found else ""


@dataclass(frozen=True, eq=False)
class _Controls:
    """`options` are the guesses, with the visitor's answers in their place."""

    source: TrialFile
    table: Table
    options: dict[str, Any]

    def _labels(self, column: str | None, slot: str) -> list[str]:
        if column not in self.table.columns:
            return []
        key = (self.table.sheet, self.options.get("no_header"), column)
        return self.source.keep(slot, key, few_labels, self.table, column, _MOST_VALUES)

    def _offered(self, name: str) -> dict[Any, str] | None:
        """The option's choices and their titles, or None if its value is typed."""
        option, options = OPTIONS[name], self.options
        if name in _LABELS_OF:
            values = self._labels(options.get(_LABELS_OF[name]), _LABELS_OF[name])
        elif name == "baseline_periods":
            periods = len(self._labels(options.get("period"), "period"))
            return baseline_titles(periods) if periods > 1 else {}
        elif name == "sheet":
            values = [*self.table.sheets] if len(self.table.sheets) > 1 else []
        elif option.metavar == "COL" or name == "wide":
            values = self.table.columns
        elif not (values := [*option.choices]):
            return None
        return {value: value for value in values}

    def show(self, name: str, place: str = "") -> None:
        option, value, answers = OPTIONS[name], self.options.get(name), self.source.answers
        title, about = _title(name), widgets.as_text(f"{capitalised(option.help)}.")

        def bound(shown: Any) -> dict[str, Any]:
            def store(new: Any) -> None:
                answers[name] = None if new in ("", []) else new

            return widgets.mirrored(f"analyse-{name}{place}", shown, store) | {"help": about}

        if name == "where":
            self._where(place)
        elif option.switch:
            st.checkbox(title, **bound(bool(value)))
        elif (offered := self._offered(name)) is None:
            st.text_input(title, placeholder=option.metavar, **bound(value or ""))
        elif offered and isinstance(getattr(Reading(), name), tuple):
            chosen = [each for each in value or () if each in offered]
            look: dict[str, Any] = {"placeholder": "Not set", "select_all": False, "wrap": True}
            st.multiselect(title, list(offered), **look, **bound(chosen))
        elif offered:
            shown = bound(value if value in offered else "")
            widgets.select(title, {"": "(none)"} | offered, **shown)

    def _where(self, place: str) -> None:
        source, columns = self.source, {"": "(none)"} | {name: name for name in self.table.columns}
        about = "Keep the rows that have one of the values below."
        conditions = [text.partition("=") for text in source.answers.get("where") or ()]
        filtered = conditions[0][0] if conditions else ""
        column = source.select(f"filter{place}", "Column", columns, filtered, about)
        labels = self._labels(column, "filter")
        kept = [value for name, _, value in conditions if name == column and value in labels]

        def store(new: list[str]) -> None:
            source.answers["where"] = [f"{column}={value}" for value in new] or None

        bound = widgets.mirrored(f"analyse-where{place}", kept, store)
        st.multiselect("Values to keep", labels, placeholder="All", select_all=False, **bound)
        if not kept and source.answers.pop("where", None):
            st.rerun()

    def show_all(self, family: str) -> None:
        kinds = {name: each.name.capitalize() for name, each in OUTCOME_OF_FAMILY.items()}
        about = "Continuous also fits a linear model to a yes-or-no outcome."
        self.source.select("family", "Kind of outcome", kinds, family, about)
        placed = {*" ".join(_GROUPS.values()).split(), *_NO_CONTROL}
        for title, names in _GROUPS.items():
            with st.expander(title) if title else st.container():
                for name in names.split() or [name for name in OPTIONS if name not in placed]:
                    self.show(name)


def _usual_family(source: TrialFile, table: Table, options: dict[str, Any]) -> str:
    outcome = options.get("outcome") or next(iter(options.get("wide") or ()), None)
    timed, totals = bool(options.get("person_time")), bool(options.get("trials"))
    if not (timed or totals or options.get("size")) and outcome in table.columns:
        totals = source.keep("two-valued", (table.sheet, outcome), two_valued, table, outcome)
    return implied_family(person_time=timed, out_of_totals=totals).name


def _preview(table: Table) -> None:
    rows = table.read(range(len(table.columns)), 8).astype(object).replace({np.nan: ""}).astype(str)
    st.dataframe(rows, column_config={str(at): name for at, name in enumerate(table.columns)})


def _ask_for_help(controls: _Controls, error: InputError) -> None:
    """Show the error, with a control for each option that it names."""
    flags = (flag for problem in error.problems for flag in _FLAG.findall(problem))
    names = [n for n in dict.fromkeys(map(_FLAGS.get, flags)) if n and n not in _NO_CONTROL]
    problems = [_FLAG.sub(" below" if names else "", problem) for problem in error.problems]
    widgets.show_problems(problems, "The file needs your help:")
    for name in names:
        controls.show(name, "-asked")
    widgets.footnote("Every choice on reading the file is under More, beside “The trial”.")


def understood_trial(source: TrialFile, menus: Sequence[DeltaGenerator]) -> Understood | None:
    """The trial, or None after showing a problem or a question. Controls go into `menus`."""
    table = source.table()
    answered = {name: source.answers[name] for name in OPTIONS if name in source.answers}
    if timed := [name for name in table.columns if fold(name) == ARRIVAL]:  # As the command does.
        used = [name for value in answered.values() for name in several(value or ())]
        if timed[0] not in used:
            answered = {"arrival": timed[0]} | answered
    guess = source.keep("guess", repr(answered), guess_reading, table, answered)
    controls = _Controls(source, table, {"sheet": table.sheet} | guess.options)
    usual = _usual_family(source, table, guess.options)
    family = source.chosen("family", FAMILIES, usual)
    for menu in menus:
        with menu:
            controls.show_all(usual)
    if guess.questions:
        question = guess.questions[0]
        if question.answers:
            ask(source, question.option, "", question.text, question.answers)
        else:
            widgets.finding(question.text)
            controls.show(question.option, "-asked")
        _preview(table)
        return None
    try:
        reading = replace(Reading.of(guess.options), find_by_name=False)
        key = (table.sheet, reading, family)
        trial = source.keep("trial", key, read_trial, table, reading, family)
    except InputError as error:
        _ask_for_help(controls, error)
        _preview(table)
        return None
    # A column guessed from a partial match of its name is often the wrong one.
    loose = [
        f"{_title(role).lower()} = {name}"
        for role, name in reading.named.items()
        if role not in answered and fold(name) not in KNOWN_NAMES and not source.about
    ]
    if loose:
        advice = "Guessed from the names, so check them, and correct any under More"
        st.warning(widgets.as_text(f"{advice}: {', '.join(loose)}."))
    return Understood(trial, reading, table.columns, key)
