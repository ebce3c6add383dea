"""Where the page's numbers come from: the stored run, or one made now."""

from collections.abc import Callable, Sequence
from typing import Any

import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from swcore.execution.settings import settings
from swcore.published import stored
from swcore.published.paper import Paper
from swcore.published.papers import PAPERS
from swcore.published.probes import Probe
from swcore.published.rerun import rerun
from swcore.ui import running, state
from swcore.ui.controls.cards import card
from swcore.ui.widgets import choose, remembered
from swcore.version import __version__

_SLOT = "check"
_FEWEST, _LARGEST_SEED = 10, 2**31


def choose_paper() -> Paper:
    titles = {key: f"{paper.name}: {paper.topic}" for key, paper in PAPERS.items()}
    about = "A published simulation study that swcore can run again."
    return PAPERS[choose("Paper", list(PAPERS), "check-paper", about, titles=titles.get)]


def stored_number(name: str, default: int, low: int, high: int) -> int:
    """A number kept in the view. A link may hold anything, so what is stored is checked."""
    value = state.view().get(name)
    return value if type(value) is int and low <= value <= high else max(min(default, high), low)


def trials_and_seed(prefix: str, trials: int) -> dict[str, int]:
    """What the controls for trials and seed hold, whether or not their menu is open."""
    return {
        "replicates": stored_number(f"{prefix}-trials", trials, _FEWEST, settings().max_replicates),
        "seed": stored_number(f"{prefix}-seed", 1, 0, _LARGEST_SEED),
    }


def whole_number(label: str, name: str, default: int, low: int, high: int, help: str) -> int:
    value = stored_number(name, default, low, high)
    st.number_input(label, low, high, help=help, **remembered(name, value))
    return value


def trials_control(name: str, default: int, help: str) -> int:
    most = settings().max_replicates
    return whole_number("Trials to simulate", name, default, _FEWEST, most, help)


def seed_control(name: str, default: int = 1) -> int:
    about = "The same seed gives the same trials; another gives new ones."
    return whole_number("Seed", name, default, 0, _LARGEST_SEED, about)


def _request(request: tuple[Any, ...] | None) -> None:
    st.session_state["check-fresh"] = request
    running.forget(_SLOT)


def stored_or_fresh(
    paper: Paper,
    subject: str,
    noun: str,
    probes: Callable[[], Sequence[Probe]],
    place: DeltaGenerator,
) -> tuple[stored.Run, str]:
    """The run to show for `subject`, and a sentence that says which it is. The controls for a
    fresh run go in `place`."""
    with place, st.container(), card("Run it yourself", "rerun"):
        left, right = st.columns(2)
        with left:
            about = (
                "For each setting; 1,000 are enough to confirm a cell. Open cohorts and "
                "permutation tests take minutes."
            )
            trials = trials_control("check-trials", 200, about)
        with right:
            asked = (paper.key, subject, trials, seed_control("check-seed", 2))
        about = "Simulate new trials now, in place of the stored run, and judge from those."
        st.button(f"Rerun this {noun}", help=about, on_click=_request, args=(asked,))
        request = st.session_state.get("check-fresh")
        if request and request[:2] == (paper.key, subject):
            about = "Show the run that ships with swcore."
            st.button("Back to the stored run", help=about, on_click=_request, args=(None,))
            (replicates, seed), wanted = request[2:], probes()

            def direct(steps: running.Steps) -> stored.Run:
                results = rerun(wanted, replicates, seed, steps)
                return stored.Run(results, seed, replicates, __version__)

            work = running.Work((_SLOT, request), direct, (_SLOT, request[:2]), replicates)
            answer = running.live(_SLOT, work, doing="Simulating", approved=True)
            if answer.final and answer.value:
                return answer.value, f"Fresh run, seed {seed}"
    run = stored.load(paper)
    return run, f"Stored run of swcore {run.version}, seed {run.seed}"
