"""Where the page's numbers come from: the stored run, or one made now."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Executor
from typing import Any

import streamlit as st

from swcore import __version__
from swcore.claims import stored
from swcore.claims.paper import Paper
from swcore.claims.papers import PAPERS
from swcore.claims.probes import Probe
from swcore.claims.rerun import Runner, rerun
from swcore.scenario.model import Scenario
from swcore.simulation.runner import Progress, plan
from swcore.ui import running, state
from swcore.ui.controls.toolbar import link_menu
from swcore.ui.settings import settings
from swcore.ui.widgets import choose, footnote, remembered

_SLOT = "check"
_LARGEST_SEED = 2**31


def choose_paper() -> Paper:
    key = choose(
        "Paper",
        list(PAPERS),
        "check-paper",
        "A published simulation study that swcore can run again.",
        titles=lambda key: f"{PAPERS[key].name}: {PAPERS[key].topic}",
    )
    return PAPERS[key]


def whole_number(label: str, name: str, default: int, low: int, high: int, help: str) -> int:
    """A number kept in the view. A link may hold anything, so what is stored is checked."""
    kept = state.view().get(name)
    value = kept if type(kept) is int and low <= kept <= high else max(min(default, high), low)
    st.number_input(label, low, high, help=help, **remembered(name, value))
    return value


def trials_control(name: str, default: int, help: str) -> int:
    return whole_number("Trials to simulate", name, default, 10, settings().max_replicates, help)


def seed_control(name: str, default: int) -> int:
    about = "The same seed gives the same trials; another gives new ones."
    return whole_number("Seed", name, default, 0, _LARGEST_SEED, about)


def in_background(key: Hashable, compute: Callable[[Runner], Any]) -> Any:
    def work(progress: Progress, executor: Executor) -> Any:
        return compute(Runner(executor, progress, ahead=1))

    return running.wait_for(_SLOT, (_SLOT, key), work)


def _is_small(scenarios: Sequence[Scenario]) -> bool:
    """Judged by the first, since the rest differ from it only in their truth."""
    batches = sum(len(point.spans) for point in plan(scenarios[0]))
    return batches * len(scenarios) <= settings().unasked_batches


def when_asked(
    key: Hashable, scenarios: Sequence[Scenario], compute: Callable[[Runner], Any]
) -> Any:
    """Run at once if simulating `scenarios` is a small job, and otherwise after a click."""
    with st.container():
        if st.session_state.get("check-asked") != key and not _is_small(scenarios):
            st.info("This is a large run, so it waits for you.")
            st.button(
                "Run",
                type="primary",
                icon=":material/play_arrow:",
                help="Simulate with these settings. You can cancel at any time.",
                on_click=lambda: st.session_state.update({"check-asked": key}),
            )
            return None
        return in_background(key, compute)


def _request(request: tuple[Any, ...] | None) -> None:
    st.session_state["check-fresh"] = request
    running.resume(_SLOT)


def stored_or_fresh(
    paper: Paper, subject: str, noun: str, probes: Callable[[], Sequence[Probe]]
) -> tuple[stored.Run, str]:
    """The run to show for `subject`, and a sentence that says which it is."""
    with st.sidebar:
        st.subheader("Run it yourself", anchor=False)
        footnote("The page opens on a stored run. A fresh one uses new simulated trials.")
        about = "For each setting of the paper. Open cohorts and permutation tests take minutes."
        asked = (trials_control("check-trials", 200, about), seed_control("check-seed", 2))
        st.button(
            f"Rerun this {noun}",
            type="primary",
            icon=":material/play_arrow:",
            width="stretch",
            help="Simulate it again now, and compute the verdicts from that.",
            on_click=_request,
            args=((paper.key, subject, *asked),),
        )
        link_menu()
    request = st.session_state.get("check-fresh")
    with st.container():
        if request and request[:2] == (paper.key, subject):
            replicates, seed = request[2:]
            st.sidebar.button(
                "Back to the stored run",
                width="stretch",
                help="Show the run that ships with swcore.",
                on_click=_request,
                args=(None,),
            )
            wanted = probes()
            run = in_background(
                request,
                lambda runner: stored.Run(
                    rerun(wanted, replicates, seed, runner), seed, replicates, __version__
                ),
            )
            if run is not None:
                return run, f"Fresh run, seed {seed}"
    run = stored.load(paper)
    return run, f"Stored run of swcore {run.version}, seed {run.seed}"
