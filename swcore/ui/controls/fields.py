"""A widget for one key of the draft. All but its value comes from the key's declaration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import streamlit as st

from swcore.scenario.keys import Key, keys_of, words
from swcore.scenario.parse import SECTIONS
from swcore.ui import state
from swcore.ui.widgets import mirrored

_LARGEST = 10**15


def parse_numbers(text: str) -> list[Any]:
    """Anything that is not a number stays text, for the scenario's checks to name."""

    def number(word: str) -> Any:
        for kind in (int, float):
            try:
                return kind(word)
            except ValueError:
                continue
        return word

    return [
        number(word) for word in text.replace("−", "-").replace(",", " ").replace(";", " ").split()
    ]


def format_numbers(values: Any) -> str:
    return ", ".join(
        f"{v:.10g}" if isinstance(v, float) else str(v)
        for v in (values if isinstance(values, list | tuple) else [values])
    )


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
                self.slide(name, *key.slider, otherwise=key.unset or 0.0)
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
        name = f"{self.prefix}{self.section}.{key}".removeprefix(".")
        about = self.declared(key).help
        return mirrored(name, shown, store or (lambda new: self.store(key, new))) | {"help": about}

    def select(
        self,
        key: str,
        options: Sequence[Any] | Mapping[Any, str] = (),
        title: str = "",
        store: Callable[[Any], None] | None = None,
    ) -> Any:
        options = options or self.declared(key).choices
        titles = (
            dict(options)
            if isinstance(options, Mapping)
            else {option: words(option) for option in options}
        )
        titles.setdefault(self[key], words(self[key]))
        st.selectbox(
            title or self.title(key),
            list(titles),
            format_func=titles.__getitem__,
            **self.bind(key, self[key], store),
        )
        return self[key]

    def whole(self, key: str, title: str = "", *, otherwise: int | None = None) -> None:
        least, step = int(self.declared(key).limits["ge"]), int(self.declared(key).step or 1)
        value = otherwise if self[key] is None else int(self[key])
        if value is not None and abs(value) > _LARGEST:
            st.caption(f"{title or self.title(key)}: {value}")  # A browser cannot hold it exactly.
            return
        st.number_input(
            title or self.title(key),
            min_value=min(least, value or least),
            step=step,
            **self.bind(key, value),
        )

    def number(
        self, key: str, title: str = "", *, step: float = 0.05, otherwise: float | None = None
    ) -> None:
        value = otherwise if self[key] is None else float(self[key])
        st.number_input(
            title or self.title(key), step=float(step), format="%g", **self.bind(key, value)
        )

    def slide(
        self,
        key: str,
        low: float,
        high: float,
        step: float,
        title: str = "",
        *,
        otherwise: float = 0.0,
    ) -> None:
        value = float(otherwise if self[key] is None else self[key])
        slider(title or self.title(key), value, (low, high, step), self.bind(key, value))

    def numbers(self, key: str, title: str = "") -> None:
        shown = "" if self[key] is None else format_numbers(self[key])
        st.text_input(
            title or self.title(key),
            **self.bind(key, shown, lambda text: self.store(key, parse_numbers(text) or None)),
        )

    def rows(self, key: str, title: str = "", *, numeric: bool = False) -> None:
        """A grid typed as text, a row to a line."""
        shown = "\n".join(
            row if isinstance(row, str) else format_numbers(row) for row in self[key] or ()
        )

        def store(text: str) -> None:
            lines = [line.replace("\t", ",") for line in text.splitlines() if line.strip()]
            self.store(key, [parse_numbers(line) if numeric else line for line in lines] or None)

        st.text_area(title or self.title(key), height="content", **self.bind(key, shown, store))


def slider(
    title: str, value: float, span: tuple[float, float, float], bound: dict[str, Any]
) -> None:
    """A slider, or a box to type in for those who asked for exact values."""
    low, high, step = span
    if state.view().get("exact") is True or not low <= value <= high:
        st.number_input(title, step=step, format="%g", **bound)
    else:
        st.slider(title, float(low), float(high), step=step, format="%.4g", **bound)


def section(name: str) -> Fields:
    return Fields(name, [state.draft().setdefault(name, {}) if name else state.draft()])
