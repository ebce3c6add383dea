"""Where the table comes from: a shipped example, or the visitor's own file."""

import secrets
import sys
import tomllib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import streamlit as st
from starlette.formparsers import MultiPartParser

from swcore.io.reading import KNOWN_NAMES
from swcore.io.tables import SUPPORTED, Table, open_table
from swcore.resources import DATA
from swcore.ui import state
from swcore.ui.controls.toolbar import link_menu
from swcore.ui.widgets import mirrored

# The web server would otherwise move any upload above 1 MB to a temporary file.
MultiPartParser.spool_max_size = sys.maxsize

NONE = "(none)"

_Value = TypeVar("_Value")


@dataclass(eq=False)
class Source:
    """One file, held in its visitor's session with their answers about it."""

    name: str
    content: bytes
    about: str = ""
    token: str = field(default_factory=secrets.token_hex)
    answers: dict[str, Any] = field(default_factory=dict)
    _kept: dict[str, tuple[Hashable, Any]] = field(default_factory=dict)

    def keep(self, slot: str, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """The last value of each step, so that a rerun does not read the file again."""
        if slot not in self._kept or self._kept[slot][0] != key:
            self._kept[slot] = (key, compute())
        return self._kept[slot][1]

    def table(self) -> Table:
        sheet = self.answers.get("sheet")
        return self.keep(
            "table",
            sheet,
            lambda: open_table(self.content, self.name, sheet=sheet, expected=KNOWN_NAMES),
        )

    def bind(self, name: str, value: Any) -> dict[str, Any]:
        return mirrored(f"analyse-{name}", value, lambda new: self.answers.update({name: new}))


@cache
def examples() -> dict[str, dict[str, str]]:
    listed = tomllib.loads((DATA / "examples" / "index.toml").read_text("utf-8"))["example"]
    return {entry["title"]: entry for entry in listed}


def _open_example(title: str) -> None:
    entry = examples()[title]
    state.view()["example"] = title
    st.session_state["source"] = Source(
        entry["file"], (DATA / "examples" / entry["file"]).read_bytes(), entry["about"]
    )
    # A new key empties the uploader, and Streamlit then frees the file.
    st.session_state["uploads"] = st.session_state.get("uploads", 0) + 1


def choose_source() -> Source:
    session = st.session_state
    example = next(
        title for title in (state.view().get("example"), *examples()) if title in tuple(examples())
    )
    if "source" not in session:
        _open_example(example)
    key = f"trial-file-{session['uploads']}"

    def uploaded() -> None:
        if (file := session[key]) is None:
            _open_example(example)
        else:
            session["source"] = Source(file.name, file.getvalue())

    source: Source = session["source"]
    left, right = st.columns([3, 2])
    about = (
        f"{SUPPORTED}. It stays in the server's memory for you alone, and is gone when you "
        "close the page."
    )
    left.file_uploader("Your trial's file", key=key, on_change=uploaded, help=about)
    shown = mirrored(
        "example-trial",
        example if source.about else None,
        lambda title: _open_example(title or example),
    )
    right.selectbox(
        "Or a simulated example",
        list(examples()),
        placeholder="Your own file is open",
        help="Made by swcore, so the truth is known.",
        **shown,
    )
    if source.about:
        with right:
            link_menu()
    return source
