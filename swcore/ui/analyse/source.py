"""Where the table comes from: a shipped example, or the visitor's own file."""

import secrets
import threading
import tomllib
from collections.abc import Callable, Container, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeVar
from weakref import WeakSet

import streamlit as st

from swcore.execution.settings import settings
from swcore.io.guessing import open_unseen
from swcore.io.tables import SUPPORTED, Table, open_table
from swcore.resources import DATA
from swcore.ui import internals, running, state, visitors
from swcore.ui.controls.toolbar import link_menu
from swcore.ui.widgets import mirrored, select, show_problems

internals.keep_uploads_in_memory()

_SLOTS = "analyse-"
_BYTES_A_SECOND = 2e7  # A guess at the speed of reading, to pick a lane until it is measured.

_Value = TypeVar("_Value")


@dataclass(eq=False)
class TrialFile:
    """One file, held in its visitor's session with their answers about it. Only an example
    has an `about`, and only its results are shared. `held` counts the bytes of file and results."""

    name: str
    content: bytes
    about: str = ""
    token: str = field(default_factory=secrets.token_hex)
    answers: dict[str, Any] = field(default_factory=dict)
    held: int = 0
    _kept: dict[str, tuple[Hashable, Any]] = field(default_factory=dict)

    def run(
        self, slot: str, key: Hashable, direct: Callable[[running.Steps], _Value], doing: str
    ) -> _Value | None:
        """Work on this file, done on the queue. None if it stopped, and the page then says why."""
        work = running.Work((slot, self.token, key), direct, private=not self.about)
        found = running.finished(_SLOTS + slot, work, doing=doing)
        self.held = len(self.content) + running.held_bytes(_SLOTS)
        if not self.about and (problem := _reserve_memory(self, self.held)):
            _refuse(problem)
            st.rerun()
        return found

    def keep(self, slot: str, key: Hashable, read: Callable[..., _Value], *args: Any) -> _Value:
        """The last value of each step of reading, so that a rerun does not read the file again."""
        if self.about:  # An example is read faster than it is sent to a worker.
            if slot not in self._kept or self._kept[slot][0] != key:
                self._kept[slot] = (key, read(*args))
            return self._kept[slot][1]
        guess = len(self.content) / _BYTES_A_SECOND
        found = self.run(slot, key, lambda steps: steps.call(read, *args, seconds=guess), "Reading")
        if found is None:
            st.stop()
        return found

    def table(self) -> Table:
        sheet, no_header = self.answers.get("sheet"), self.answers.get("no_header")
        read = partial(open_unseen, sheet=sheet)
        if no_header:
            read = partial(open_table, sheet=sheet, no_header=True)
        return self.keep("table", (sheet, no_header), read, self.content, self.name)

    def chosen(self, name: str, options: Container[Any], default: Any) -> Any:
        value = self.answers.get(name, default)
        return value if value in options else default

    def select(
        self, name: str, title: str, options: Mapping[Any, str], default: Any, about: str
    ) -> Any:
        value = self.chosen(name, options, default)
        select(title, options, help=about, **self.bind(name, value))
        return value

    def bind(self, name: str, value: Any) -> dict[str, Any]:
        return mirrored(f"analyse-{name}", value, lambda new: self.answers.update({name: new}))


@cache
def examples() -> dict[str, dict[str, str]]:
    listed = tomllib.loads((DATA / "examples" / "index.toml").read_text("utf-8"))["example"]
    return {entry["title"]: entry for entry in listed}


_uploads = WeakSet[TrialFile]()
_counting = threading.Lock()


def _reserve_memory(source: TrialFile, size: int) -> str:
    """Count `size` bytes against the budgets for uploads. Returns the problem if they don't fit."""
    limits = settings()
    with _counting:
        others = sum(other.held for other in _uploads if other is not source)
        if size > limits.visitor_mb * 1e6:
            why = f"this server holds at most {limits.visitor_mb:,} MB for one visitor."
        elif size + others > limits.uploads_mb * 1e6:
            why = "other visitors' files have taken this server's room. Try again in a few minutes."
        else:
            source.held = size
            _uploads.add(source)
            return ""
    return (
        f"{source.name} was not kept. With its results it needs at least {size / 1e6:,.1f} MB, and "
        f"{why} Unused columns take room too, and `swcore analyse` has no such limit."
    )


def _drop_file() -> None:
    session = st.session_state
    if (old := session.pop("source", None)) is not None:
        # Emptied, since Streamlit keeps the last run's callbacks, and they hold the source.
        old.content, old.held, old.answers = b"", 0, {}
    running.forget_all(_SLOTS)
    session["uploads"] = session.get("uploads", 0) + 1  # A new key empties the uploader.
    if old is not None and not old.about:
        visitors.drop_uploads()


def _refuse(problem: str) -> None:
    _drop_file()
    st.session_state["refused-file"] = problem


def _open_example(title: str) -> None:
    _drop_file()
    entry = examples()[title]
    state.view()["example"] = title
    content = (DATA / "examples" / entry["file"]).read_bytes()
    st.session_state["source"] = TrialFile(entry["file"], content, entry["about"], token=title)


def _open_upload(key: str) -> None:
    if (file := st.session_state[key]) is None:
        return
    _drop_file()
    visitors.drop_uploads()
    source = TrialFile(file.name, file.getvalue())
    if problem := _reserve_memory(source, len(source.content)):
        _refuse(problem)
    else:
        st.session_state["source"] = source


def _example() -> str:
    titles = tuple(examples())
    return next(title for title in (state.view().get("example"), *titles) if title in titles)


def current_source() -> TrialFile:
    visitors.session()
    if "source" not in st.session_state:
        _open_example(_example())
    if problem := st.session_state.pop("refused-file", None):
        show_problems([problem], "The page shows an example, not your file.")
    return st.session_state["source"]


def source_controls(source: TrialFile) -> None:
    key, example = f"trial-file-{st.session_state['uploads']}", _example()
    about = (
        f"{SUPPORTED}. It stays in the server's memory for you alone, until you forget it "
        "or for two minutes after you close the page."
    )
    st.file_uploader("Your trial's file", key=key, on_change=_open_upload, args=(key,), help=about)
    current = example if source.about else None
    shown = mirrored("example-trial", current, lambda title: _open_example(title or example))
    st.selectbox(
        "Or a simulated example",
        list(examples()),
        placeholder="Your own file is open",
        help="Made by swcore, so the truth is known.",
        **shown,
    )


def share_or_forget(source: TrialFile) -> None:
    if source.about:
        link_menu()
        return
    about = "Removes the file and its results from the server now."
    st.button("Forget my file", icon=":material/delete:", help=about, on_click=_drop_file)
