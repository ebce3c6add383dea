"""What every page has: navigation, a heading, and the scenario that a link brings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from swcore.errors import InputError
from swcore.io import links
from swcore.resources import APP_ROOT
from swcore.ui import state
from swcore.ui.controls.dependent_values import follow_shape
from swcore.ui.widgets import explained, show_problems


@dataclass(frozen=True)
class Page:
    """`title` is its name in the navigation, and `question` its heading."""

    title: str
    question: str


# The keys are file names in pages/, and the routes.
PAGES = {
    "start": Page("Start", "When a 95% interval is not one"),
    "simulate": Page("Simulate", "What if the model is wrong?"),
    "correlation": Page("Correlation", "How alike are people in a cluster?"),
    "power": Page("Power", "How large must the trial be?"),
    "misspecification": Page("Misspecification map", "Where does a wrong model fail?"),
    "check": Page("Check a claim", "Does the claim hold?"),
    "analyse": Page("Analyse a trial", "What does my trial show?"),
    "lessons": Page("Lessons", "Predict, then find out why"),
}

_STYLE = f"<style>{Path(__file__).with_name('style.css').read_text('utf-8')}</style>"


def _navigation() -> st.Page:
    pages = [
        st.Page(APP_ROOT / "pages" / f"{name}.py", title=page.title, default=name == "start")
        for name, page in PAGES.items()
    ]
    st.session_state["navigated"] = True
    return st.navigation(pages, position="top")


def navigate() -> None:
    _navigation().run()


def _follow_link() -> None:
    token = st.query_params.get(links.PARAMETER)
    followed = st.session_state.get("link")
    if token is None:
        return
    if followed is not None and followed[0] == token:
        # The link no longer describes the settings once they have been edited.
        if followed[1] != repr(state.draft()):
            del st.query_params[links.PARAMETER]
        return
    try:
        data, view = links.decode_link(token)
        state.load(state.scenario_of(data))
        state.view().update(view)
    except InputError as error:
        show_problems(
            error.problems, "This link could not be opened, so the page shows its usual example."
        )
    st.session_state["link"] = (token, repr(state.draft()))


@contextmanager
def page(name: str) -> Iterator[DeltaGenerator]:
    """Wrap a page's script, and give it the heading's row for its toolbar.

    An error meant for the user is shown in plain words.
    """
    if "navigated" not in st.session_state and st.context.url:
        # A deep link to a fresh server skips app.py until navigation has been declared once.
        _navigation()
        st.rerun()
    about = PAGES[name]
    st.set_page_config(f"{about.title} · swcore", "📶", layout="wide")
    st.html(_STYLE)
    title_row = st.container(key="title-row", horizontal=True, vertical_alignment="center")
    title_row.title(about.question, anchor=False, width="content")
    title_row.space("stretch")
    st.session_state["page"] = name
    state.open_on_preset(name)
    with st.container():
        _follow_link()
        if problems := st.session_state.pop("file-problems", None):
            show_problems(problems, "That file was not loaded, and your settings are as they were:")
    follow_shape()
    with explained():
        yield title_row
