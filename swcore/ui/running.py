"""Wait for a job on the page, with progress and a way to cancel."""

from collections.abc import Hashable
from concurrent.futures import Executor
from math import prod
from typing import Any

import streamlit as st

from swcore.errors import InputError
from swcore.scenario.model import Scenario
from swcore.simulation.result import SimulationResult
from swcore.simulation.runner import Progress, plan, run
from swcore.ui import state
from swcore.ui.jobs import CancelledError, Job, Work, jobs
from swcore.ui.settings import settings
from swcore.ui.widgets import show_problems

_QUIET_SECONDS = 0.35


def _cancel(slot: str) -> None:
    _, job = st.session_state["jobs"][slot]
    job.leave(state.visitor())
    st.session_state["cancelled"][slot] = st.session_state["jobs"].pop(slot)[0]


def resume(slot: str) -> None:
    """Allow the work in `slot` again after it was cancelled."""
    st.session_state.setdefault("cancelled", {}).pop(slot, None)


def was_cancelled(slot: str, key: Hashable) -> bool:
    return st.session_state.setdefault("cancelled", {}).get(slot) == key


def wait_for(
    slot: str,
    key: Hashable,
    work: Work,
    *,
    doing: str = "Simulating",
    private: bool = False,
    again: bool = True,
) -> Any:
    """The result of `work(progress, executor)`, or None after showing why there is none.

    `slot` names the place on the page; a new `key` there replaces its earlier job. Other
    visitors share the result unless it is `private`. `again` offers a button after a cancel.
    """
    if was_cancelled(slot, key):
        with st.container(horizontal=True, vertical_alignment="center"):
            st.info("The run was cancelled.")
            if again:
                st.button("Run it again", key=f"resume-{slot}", on_click=resume, args=(slot,))
        return None
    held: dict[str, tuple[Hashable, Job]] = st.session_state.setdefault("jobs", {})
    try:
        while True:
            if slot in held and (
                held[slot][0] != key or isinstance(held[slot][1].error, CancelledError)
            ):
                held.pop(slot)[1].leave(state.visitor())
            if slot not in held:
                held[slot] = (key, jobs().start(None if private else key, work, state.visitor()))
            job = held[slot][1]
            _watch(slot, job, doing)
            if job.error is None:
                return job.result
            if not isinstance(job.error, CancelledError):
                del held[slot]
                raise job.error
    except InputError as error:
        show_problems(error.problems)
        return None


def _watch(slot: str, job: Job, doing: str) -> None:
    # The placeholder is always there, so that what follows keeps its place on the page.
    place = st.empty()
    job.watch(state.visitor())
    if job.finished.wait(_QUIET_SECONDS):
        return
    with place.container(horizontal=True, vertical_alignment="center"):
        bar = st.progress(0.0, f"{doing} …")
        st.button("Cancel", key=f"cancel-{slot}-{id(job)}", on_click=_cancel, args=(slot,))
    while not job.finished.wait(0.3):
        job.watch(state.visitor())
        ahead = jobs().ahead_of(job)
        text = f"{doing}: {job.done:,} of {job.total:,}" if job.total else f"{doing} …"
        text += (
            "" if ahead is None else f" (taking turns with other visitors; {ahead} ahead of you)"
        )
        bar.progress(job.done / (job.total or 1), text)
    place.empty()


def server_problems(scenario: Scenario) -> list[str]:
    limits, problems = settings(), []
    elsewhere = "Save the scenario and use `swcore simulate` for more."
    if scenario.replicates > limits.max_replicates:
        problems.append(
            f"replicates: this server runs at most {limits.max_replicates:,}. {elsewhere}"
        )
    if any(spec.permutations > limits.max_permutations for spec in scenario.analysis):
        problems.append(
            f"permutations: this server runs at most {limits.max_permutations:,}. {elsewhere}"
        )
    return problems


def runs_unasked(scenario: Scenario, batches: int | None = None) -> bool:
    """Whether a run is small enough to start without a click. Large ones arrive by link, too."""
    most = min(batches or settings().unasked_batches, settings().unasked_batches)
    if prod(len(values) for _, values in scenario.sweep) > most or server_problems(scenario):
        return False
    try:
        points = plan(scenario)
    except InputError:
        return True  # The run is refused at once, and the page shows why.
    if any(spec.permutations for spec in scenario.analysis):
        # Such a batch holds many refits, and one trial alone may be more than a batch's worth.
        return (
            min(point.batch for point in points) > 1
            and 10 * sum(len(point.spans) for point in points) <= most
        )
    return sum(len(point.spans) for point in points) <= most


def simulate(slot: str, scenario: Scenario, *, again: bool = True) -> SimulationResult | None:
    if problems := server_problems(scenario):
        show_problems(problems)
        return None

    def work(progress: Progress, executor: Executor) -> SimulationResult:
        # One permutation test can be long, and only in this process can it be stopped midway.
        permuting = any(spec.permutations for spec in scenario.analysis)
        return run(scenario, executor=None if permuting else executor, progress=progress, ahead=1)

    return wait_for(slot, scenario.model_dump_json(), work, again=again)
