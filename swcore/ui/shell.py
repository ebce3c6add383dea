"""What every page has: navigation, a heading, and the scenario that a link brings."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import streamlit as st

from swcore.errors import InputError, UndefinedError
from swcore.io import links
from swcore.resources import APP_ROOT
from swcore.ui import state
from swcore.ui.widgets import show_problems


@dataclass(frozen=True)
class Page:
    title: str
    about: str


# The keys are file names in pages/, and the routes.
PAGES = {
    "start": Page("Start", ""),
    "simulate": Page(
        "Simulate", "Pick what is true and how it is analysed, then see what goes wrong."
    ),
    "correlation": Page(
        "Correlation",
        "How alike people in a cluster really are, and what a working model believes.",
    ),
    "power": Page(
        "Power", "Power and sample size, and how much they depend on correlations you do not know."
    ),
    "misspecification": Page(
        "Misspecification map",
        "What a wrong model costs across a range of truths, at once and without simulation.",
    ),
    "check": Page(
        "Check a claim",
        "Rerun a published table or a manuscript's claim, and see where the two agree.",
    ),
    "analyse": Page(
        "Analyse a trial",
        "Fit every working model to your own data, and see whether the conclusion holds.",
    ),
    "lessons": Page("Lessons", "Predict, run, and find out why."),
}

_STYLE = """<style>
[data-testid="stMainBlockContainer"] {padding: 3rem 2rem 3rem; max-width: 1400px}
[data-testid="stSidebarHeader"] {height: 2rem; margin-bottom: 0}
[data-testid="stSidebarUserContent"] [data-testid="stVerticalBlock"] {gap: 0.6rem}
[data-testid="stCaptionContainer"] {opacity: 0.78}
h3 {font-size: 1.3rem !important}
[data-testid="stMetricValue"] {font-size: 1.6rem}
[data-testid="stMain"] [data-testid="stVerticalBlock"] {gap: 0.7rem}
h1 {font-size: 2rem !important; padding-bottom: 0.2rem !important}
.st-key-headline p {font-size: 1.2rem; line-height: 1.45}
.st-key-phone {display: none}
@media (max-width: 768px) {
  [data-testid="stMainBlockContainer"] {padding: 4rem 1rem 3rem}
  .st-key-phone {display: block}
}
</style>"""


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
        # Once the settings move on, the address must not claim to describe them.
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
def page(name: str, *, controls: bool = True) -> Iterator[None]:
    """Wrap a page's script. An error meant for the user is shown in plain words."""
    if "navigated" not in st.session_state and st.context.url:
        # A deep link to a fresh server skips app.py until navigation has been declared once.
        _navigation()
        st.rerun()
    about = PAGES[name]
    st.set_page_config(f"{about.title} · swcore", "📶", layout="wide", initial_sidebar_state=330)
    st.html(_STYLE)
    if about.about:
        st.title(about.title, anchor=False)
        st.caption(about.about)
    with st.container(key="phone"):
        st.caption(f"Tap » at the top left for {'the controls and ' * controls}other pages.")
    with st.container():
        _follow_link()
    try:
        yield
    except InputError as error:
        show_problems(error.problems)
    except UndefinedError as reason:
        show_problems([str(reason)])
