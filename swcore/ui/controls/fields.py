"""A widget for one key of the draft. All but its value comes from the key's declaration."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import streamlit as st

from swcore.scenario.keys import Key, keys_of, words
from swcore.scenario.parse import SECTIONS
from swcore.ui import state
from swcore.ui.controls import dependent_values
from swcore.ui.widgets import mirrored, select

_LARGEST = 10**15  # A browser cannot hold a larger whole number exactly.


def _number(word: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(word)
    return word


def parse_numbers(text: str) -> list[Any]:
    """Anything that is not a number stays text, for the scenario's checks to name."""
    parts = text.replace("−", "-").replace(",", " ").replace(";", " ").split()
    return [_number(word) for word in parts]


def format_numbers(values: Any) -> str:
    values = values if isinstance(values, list | tuple) else [values]
    return ", ".join(f"{v:.10g}" if isinstance(v, float) else str(v) for v in values)


@dataclass(frozen=True, eq=False)
class Fields:
    """`section` is a name in `SECTIONS`; an edit goes to each of `targets`, and the first is
    shown."""

    section: str
    targets: Sequence[dict[str, Any]]
    prefix: str = ""

    def declared(self, key: str) -> Key:
        return keys_of(SECTIONS[self.section])[key]

    def title(self, key: str) -> str:
        return self.declared(key).title or self.declared(key).label

    def show(self, *keys: str) -> None:
        """The control that each key's declaration asks for, if the key applies."""
        for name in keys:
            key = self.declared(name)
            if not key.applies(self.__getitem__):
                continue
            if key.choices:
                self.select(name)
            elif key.slider:
                self.slide(name, key.unset or 0)
            elif key.several:
                self.numbers(name)
            elif key.whole:
                self.whole(name)
            else:
                self.number(name, step=key.step or 0.05, otherwise=key.unset)

    def __getitem__(self, key: str) -> Any:
        value = self.targets[0].get(key, self.declared(key).default)
        return list(value) if isinstance(value, tuple) else value

    def store(self, key: str, value: Any) -> None:
        for target in self.targets:
            if value is None:
                target.pop(key, None)
            else:
                target[key] = value

    def bind(
        self, key: str, shown: Any, store: Callable[[Any], None] | None = None
    ) -> dict[str, Any]:
        store = store or partial(self.store, key)
        return mirrored(self.key(key), shown, store) | {"help": self.declared(key).help}

    def key(self, key: str) -> str:
        return f"{self.prefix}{self.section}.{key}".removeprefix(".")

    def select(
        self,
        key: str,
        options: Mapping[Any, str] | None = None,
        title: str = "",
        store: Callable[[Any], None] | None = None,
    ) -> Any:
        titles = dict(options or self.declared(key).choices)
        titles.setdefault(self[key], words(self[key]))
        select(title or self.title(key), titles, **self.bind(key, self[key], store))
        return self[key]

    def whole(self, key: str, *, otherwise: int | None = None) -> None:
        least, step = int(self.declared(key).limits["ge"]), int(self.declared(key).step or 1)
        value = otherwise if self[key] is None else int(self[key])
        title = self.title(key)
        if value is not None and abs(value) > _LARGEST:
            st.caption(f"{title}: {value}")
            return
        store = partial(self.store, key)
        if key == "sequences":
            store = partial(dependent_values.slide, key, store)
        bound = self.bind(key, value, store)
        st.number_input(title, min_value=min(least, value or least), step=step, **bound)

    def number(
        self, key: str, title: str = "", *, step: float = 0.05, otherwise: float | None = None
    ) -> None:
        value = otherwise if self[key] is None else float(self[key])
        bound = self.bind(key, value)
        st.number_input(title or self.title(key), step=float(step), format="%g", **bound)

    def slide(
        self, key: str, otherwise: float = 0, store: Callable[[Any], None] | None = None
    ) -> None:
        value = otherwise if self[key] is None else self[key]
        slider(self.declared(key), self.key(key), value, store or partial(self.store, key))

    def numbers(self, key: str) -> None:
        shown = "" if self[key] is None else format_numbers(self[key])
        bound = self.bind(key, shown, lambda text: self.store(key, parse_numbers(text) or None))
        st.text_input(self.title(key), **bound)

    def rows(self, key: str, title: str = "", *, numeric: bool = False) -> None:
        """A grid typed as text, a row to a line."""
        shown = "\n".join(
            row if isinstance(row, str) else format_numbers(row) for row in self[key] or ()
        )

        def store(text: str) -> None:
            lines = [line.replace("\t", ",") for line in text.splitlines() if line.strip()]
            self.store(key, [parse_numbers(line) if numeric else line for line in lines] or None)

        st.text_area(title or self.title(key), height="content", **self.bind(key, shown, store))


def slider(key: Key, name: str, value: float, store: Callable[[Any], None]) -> None:
    """A slider that adjusts dependent values, or a number box under "Type values".

    `name` is the widget's key, and ends with the scenario's.
    """
    assert key.slider
    kind = int if key.whole else float
    title, own = key.title or key.label, name.rpartition(".")[2]
    if abs(value) > _LARGEST:
        st.caption(f"{title}: {value}")
        return
    value, (low, high, step) = kind(value), map(kind, key.slider)
    options: dict[str, Any] = {"step": step, "help": key.help}
    if st.session_state.get("page") == "simulate" and own in state.draft().get("sweep", ()):
        title, options["disabled"] = f"{key.label}: swept", True
    if state.view().get("exact") is True:
        shape = "%d" if key.whole else "%g"
        st.number_input(title, format=shape, **options, **mirrored(name, value, store))
        return
    # A value outside the usual range widens it, and it stays wide while this slider moves.
    start = dependent_values.start_of_slide(own) or {}
    was = start.get(name.partition(".")[0], {}).get(own, value)
    low, high = min(low, value, kind(was)), max(high, value, kind(was))
    options |= mirrored(name, value, partial(dependent_values.slide, own, store))
    st.slider(title, low, high, format="%d" if key.whole else "%.3g", **options)


def section(name: str) -> Fields:
    return Fields(name, [state.draft().setdefault(name, {}) if name else state.draft()])
