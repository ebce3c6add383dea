"""Which column is what: guessed, open to correction, and asked about where the file is
ambiguous."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import streamlit as st

from swcore.design.arrivals import ARRIVAL
from swcore.errors import InputError
from swcore.families import FAMILIES
from swcore.io.delimited import fold
from swcore.io.glances import few_labels, two_valued
from swcore.io.options import Reading
from swcore.io.reading import KNOWN_NAMES, guess_columns
from swcore.io.tables import Table
from swcore.io.trial import Trial, read_trial
from swcore.ui.analyse.questions import baseline_titles
from swcore.ui.analyse.source import NONE, Source
from swcore.ui.widgets import as_text, mirrored, show_problems

_MOST_VALUES = 200
_ROWS = {
    "person": "One person, or one cell value",
    "events": "Events out of a total",
    "means": "A mean, with its size and SD",
}
_ROLES = {
    "cluster": ("Cluster", "The unit that was randomised, such as a ward."),
    "period": ("Period", "Numbers, labels such as Week 10 or 2016Q1, month names, or dates."),
    "treated": ("Treatment", "Whether the cluster had the intervention in that period."),
    "outcome": ("Outcome", "The measurement, yes or no, or the number of events."),
    "trials": ("Total", "How many people the events are out of."),
    "size": ("Size", "How many people the mean is of."),
    "sd": ("SD", "The standard deviation among those people."),
    "person": ("Person", "Only for a cohort. Numbers may restart in each cluster."),
    "batch": ("Batch", "Only for a batched trial. Each batch gets period effects of its own."),
    "arrival": (
        "Arrival",
        "Each person's time, in periods or as a date, for decay in continuous time.",
    ),
    "division": ("Division", "Only for a four-level trial, in place of a period."),
    "provider": ("Provider", "Only for a four-level trial, in place of a period."),
}
_QUESTIONS = {
    "dates": (
        "Dates have",
        {"day-first": "The day first (31/01)", "month-first": "The month first (01/31)"},
    ),
    "decimal": ("The decimal mark is", {".": "A point (1,234.5)", ",": "A comma (1.234,5)"}),
    "na_cluster": (
        "A cluster called NA is",
        {"name": "A real cluster", "missing": "A missing value"},
    ),
}
_FLAG = re.compile(r" \(--([\w-]+)[^)]*\)")


def _levels(source: Source, table: Table, column: str | None, slot: str) -> list[str]:
    """The distinct values of a column, if they are few enough to choose from."""
    if column is None:
        return []
    return source.keep(slot, (table.sheet, column), few_labels, table, column, _MOST_VALUES)


def select(
    source: Source, name: str, title: str, options: dict[Any, str], default: Any, about: str
) -> Any:
    value = source.answers.get(name, default)
    value = value if value in options else default
    st.selectbox(
        title,
        list(options),
        format_func=options.__getitem__,
        help=about,
        **source.bind(name, value),
    )
    return value


def several(
    source: Source,
    name: str,
    title: str,
    options: Sequence[str],
    about: str,
    placeholder: str,
    place: str = "",
) -> tuple[str, ...]:
    chosen = [value for value in source.answers.get(name, []) if value in options]
    bound = mirrored(
        f"analyse-{name}{place}", chosen, lambda new: source.answers.update({name: new})
    )
    st.multiselect(
        title, options, help=about, placeholder=placeholder, select_all=False, wrap=True, **bound
    )
    return tuple(chosen)


def _column(source: Source, role: str, table: Table, guess: str | None) -> str | None:
    title, about = _ROLES[role]
    chosen = select(
        source, role, title, {name: name for name in (NONE, *table.columns)}, guess or NONE, about
    )
    return None if chosen == NONE else chosen


def _treated_values(
    source: Source, table: Table, column: str | None, place: str = ""
) -> tuple[str, ...]:
    about = (
        "Every other value is control, unless you name those too. Leave it empty for 0 and 1, "
        "yes and no, or control and intervention."
    )
    return several(
        source,
        "treated_values",
        "Values that mean treated",
        _levels(source, table, column, "arms"),
        about,
        "The usual ones",
        place,
    )


def _control_values(source: Source, table: Table, column: str | None) -> tuple[str, ...]:
    """Offered only where the labels leave a choice."""
    labels = _levels(source, table, column, "arms")
    if len(labels) < 3 and not {*source.answers.get("control_values", [])} & {*labels}:
        return ()
    about = "Rows that are neither treated nor control are left out, and listed."
    return several(
        source, "control_values", "Values that mean control", labels, about, "All the others"
    )


def _baseline(source: Source, table: Table, column: str | None) -> int | None:
    """None until it is answered, so that a column of arms is asked about."""
    if (periods := len(_levels(source, table, column, "periods"))) < 2:
        return None
    about = "For a column that gives each cluster's arm: nobody is treated in these periods."
    count = select(source, "baseline_periods", "Baseline", baseline_titles(periods), 0, about)
    return count if count == source.answers.get("baseline_periods") else None


def _period_order(
    source: Source, table: Table, column: str | None, place: str = ""
) -> tuple[str, ...]:
    about = "Pick every period, earliest first. They are then taken as evenly spaced."
    return several(
        source,
        "period_order",
        "Periods in order",
        _levels(source, table, column, "periods"),
        about,
        "As their labels say",
        place,
    )


def _question(source: Source, name: str, place: str = "") -> Any:
    title, options = _QUESTIONS[name]
    bound = mirrored(
        f"analyse-{name}{place}",
        source.answers.get(name),
        lambda new: source.answers.update({name: new}),
    )
    st.radio(
        title,
        list(options),
        format_func=options.__getitem__,
        help="Asked only where the file could be read either way.",
        **bound,
    )
    return source.answers.get(name)


def _reading(source: Source, table: Table) -> Reading:
    if len(table.sheets) > 1:
        select(
            source,
            "sheet",
            "Sheet",
            {name: name for name in table.sheets},
            table.sheet,
            "The sheet that holds the trial.",
        )
    guesses = guess_columns(table.columns)
    usual = "events" if "trials" in guesses else "means" if "sd" in guesses else "person"
    kind = select(
        source,
        "rows",
        "Each row is",
        _ROWS,
        usual,
        "Totals and means are analysed exactly as the people behind them would be.",
    )
    roles = [
        "cluster",
        "period",
        "treated",
        "outcome",
        *{"person": ["person"], "events": ["trials"], "means": ["size", "sd"]}[kind],
    ]
    named: dict[str, Any] = {}
    for role in roles:
        named[role] = _column(source, role, table, guesses.get(role))
        if role == "treated":
            treated = _treated_values(source, table, named[role])
            control = _control_values(source, table, named[role])
    unused = [name for name in dict.fromkeys(table.columns) if name not in named.values()]
    covariates = several(
        source,
        "covariates",
        "Covariates",
        unused,
        "Numbers, or labels with up to 20 values.",
        "None",
    )
    if covariates:
        named["factors"] = several(
            source,
            "factors",
            "Covariates that are groups",
            covariates,
            "Codes for pairs, strata or sites. Each value gets its own term, in place of a line.",
            "Those with words",
        )
    with st.expander("Keep only some rows"):
        column = select(
            source,
            "filter",
            "Column",
            {name: name for name in (NONE, *table.columns)},
            NONE,
            "Keep the rows that have one of the values below.",
        )
        levels = _levels(source, table, None if column == NONE else column, "filter")
        where = tuple(
            (column, value)
            for value in several(
                source,
                "filter_values",
                "Values to keep",
                levels,
                "Other rows are left out, and listed.",
                "All",
            )
        )
    with st.expander("More on reading the file"):
        for role in ("division", "provider"):
            named[role] = _column(
                source, role, table, None if named["period"] else guesses.get(role)
            )
        found = next((name for name in unused if fold(name) == ARRIVAL), None)
        named["arrival"] = _column(source, "arrival", table, None if found in covariates else found)
        named["batch"] = _column(source, "batch", table, None)
        named["baseline_periods"] = _baseline(source, table, named["period"])
        named["period_order"] = _period_order(source, table, named["period"])
        named |= {name: _question(source, name) for name in _QUESTIONS}
    return Reading(
        **named,
        control_values=control,
        covariates=covariates,
        treated_values=treated,
        where=where,
        find_by_name=False,
    )


def _usual_family(source: Source, table: Table, reading: Reading) -> str:
    if reading.trials or reading.size or reading.outcome is None:
        return "binomial" if reading.trials else "gaussian"
    binary = source.keep(
        "binary", (table.sheet, reading.outcome), two_valued, table, reading.outcome
    )
    return "binomial" if binary else "gaussian"


def understood_trial(source: Source) -> tuple[Trial, Hashable] | None:
    """The trial and a key for it, or None after saying what is wrong or asking what is unclear."""
    table = source.table()
    with st.sidebar:
        st.subheader("Columns", anchor=False)
        reading = _reading(source, table)
        st.subheader("Analysis", anchor=False)
        kinds = {name: family.outcome.capitalize() for name, family in FAMILIES.items()}
        family = select(
            source,
            "family",
            "Kind of outcome",
            kinds,
            _usual_family(source, table, reading),
            "Continuous also fits a linear model to a yes-or-no outcome.",
        )
    # A column picked by a loose likeness of its name is often the wrong one.
    loose = [
        f"{_ROLES[role][0].lower()} = {name}"
        for role, name in reading.named.items()
        if role not in source.answers and fold(name) not in KNOWN_NAMES and not source.about
    ]
    with st.container():
        if loose:
            st.warning(
                as_text(
                    "Guessed from the names, so check these in the sidebar first: "
                    f"{', '.join(loose)}."
                )
            )
    key = (table.sheet, reading, family)
    try:
        return source.keep("trial", key, read_trial, table, reading, family), key
    except InputError as error:
        asked = {
            flag.replace("-", "_") for problem in error.problems for flag in _FLAG.findall(problem)
        }
        inline = asked & {*_QUESTIONS, "treated_values", "period_order"}
        show_problems(
            [
                _FLAG.sub(" below" if inline else " in the sidebar", problem)
                for problem in error.problems
            ],
            "The file needs your help:",
        )
    for name in sorted(inline):
        if name in _QUESTIONS:
            _question(source, name, "-asked")
        elif name == "treated_values":
            _treated_values(source, table, reading.treated, "-asked")
        else:
            _period_order(source, table, reading.period, "-asked")
    preview = (
        table.read(range(len(table.columns)), 8).astype(object).replace({np.nan: ""}).astype(str)
    )
    st.dataframe(
        preview, column_config={str(position): name for position, name in enumerate(table.columns)}
    )
    return None
