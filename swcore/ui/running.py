"""How a page gets anything heavy computed: `live(slot, work)`.

    answer = running.live("power", running.call(plan_power, scenario))
    if answer.value is not None:
        ...  # Draw it.

The work is one of
- `call(function, *args, **kwargs)`: any function of a module, with arguments that pickle;
- `simulation(scenario)`: early answers from the first trials, then what `swcore.simulate` gives;
- `series(function, arguments)`: many calls of one function;
- `stepwise(function, *args)`, for any other plan, or `Work(key, direct)` to give its key yourself.
  `function(*args, steps)` runs in the server, so it leaves heavy work to `steps.call`, and uses
  `steps.progress(done, total)` and `steps.show(early)`. `steps` is a `Runner`.

Keep the functions outside `swcore.ui`, or each worker has to import Streamlit.

Quick work is answered within the same rerun. Otherwise `live` returns at once with the slot's last
value, and draws one line with the progress and Cancel. That line is a fragment that polls, and it
reruns the page only when there is a better value. Work measured at over about ten seconds stops
after its first answer, and the line says how long it would take and offers Run. New work in a slot
stops the old, and so does leaving the page. An error of the work is raised here, as if the page
had called it. Without a browser, as in tests, `live` waits for the end. `finished` always
waits, with a progress bar, for a place that cannot show an earlier value.

A value may belong to earlier settings (`answer.current` is false), so draw it from itself alone:
let it carry its scenario. It is shared with other visitors, so never change it.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, Generic, TypeVar

import streamlit as st
from streamlit.delta_generator import DeltaGenerator

from swcore.errors import InputError
from swcore.execution.jobs import CancelledError, Job, TooLongError, jobs
from swcore.execution.jobs import Steps as Steps
from swcore.execution.jobs import Work as Work
from swcore.execution.settings import settings
from swcore.execution.worker_pools import ServerError
from swcore.ui import internals, visitors
from swcore.ui.work import call as call
from swcore.ui.work import check_server_limits as check_server_limits
from swcore.ui.work import series as series
from swcore.ui.work import simulation as simulation
from swcore.ui.work import stepwise as stepwise

T = TypeVar("T")

_SAME_RERUN_SECONDS = 0.3
_POLL_SECONDS = 0.3

_polls = count()


@dataclass(frozen=True)
class LiveResult(Generic[T]):
    """`value` is the best there is, or None before the first. It is `current` if it is for this
    work and not for the slot's last, and `final` if it is the whole result. While `busy`, more is
    on its way."""

    value: T | None = None
    current: bool = False
    final: bool = False
    busy: bool = False


@dataclass(eq=False)
class _Presence:
    """Whether a visitor still waits for a job. The job holds this, and nothing of the session."""

    session: str
    approved: bool
    seen: float = field(default_factory=time.monotonic)

    def __call__(self) -> bool:
        # A hidden tab polls seldom or never, so a run that was asked for needs only a connection.
        if self.approved and internals.is_connected(self.session):
            self.seen = time.monotonic()
        return time.monotonic() - self.seen <= settings().abandon_seconds


@dataclass(eq=False)
class _Slot:
    """One place on a visitor's page, with its work and the last value that it showed."""

    work: Work[Any]
    page: str
    job: Job = field(init=False)
    presence: _Presence = field(init=False)
    value: Any = None
    share: float = -1.0  # The share of this work done for the value; negative if of other work.
    cancelled: bool = False

    def start(self, *, approved: bool = False) -> None:
        self.presence = _Presence(visitors.session(), approved)
        self.job = jobs().start(self.work, self.presence, self.presence, approved=approved)
        self.cancelled = False

    def leave(self) -> None:
        self.job.leave(self.presence)

    def wait(self, seconds: float) -> bool:
        """Whether the job has ended. One that was cancelled for want of polls is restarted."""
        if self.cancelled:
            return True
        if isinstance(self.job.error, CancelledError):
            self.start(approved=self.job.approved)
        self.presence.seen = time.monotonic()
        ended = self.job.finished.wait(seconds)
        return ended and not isinstance(self.job.error, CancelledError)

    def raise_failure(self) -> None:
        error = self.job.error
        if isinstance(error, InputError):
            raise InputError(error.problems)  # A new one, since visitors share the job's.
        if error and not isinstance(error, CancelledError | TooLongError | ServerError):
            raise error

    def answer(self) -> LiveResult[Any]:
        job = self.job
        early, ended = job.early, job.finished.is_set()
        final = ended and job.error is None
        if final:
            self.value, self.share = job.result, 1.0
        elif early is not None and job.early_share >= self.share:
            self.value, self.share = early, job.early_share
        busy = not self.cancelled and (not ended or isinstance(job.error, CancelledError))
        return LiveResult(self.value, self.share >= 0, final, busy)


def _slots() -> dict[str, _Slot]:
    return st.session_state.setdefault("jobs", {})


def _request(name: str, work: Work[Any], *, approved: bool) -> _Slot:
    page, slots = st.session_state.get("page", ""), _slots()
    for other, held in list(slots.items()):
        if held.page != page and not held.job.finished.is_set():
            slots.pop(other).leave()
    old = slots.get(name)
    if old is None or old.work.key != work.key:
        if old is not None:
            old.leave()
        slot = _Slot(work, page, value=old and old.value)
        slot.start(approved=approved)
        slots[name] = slot
    return slots[name]


# Streamlit keeps a button's callback for the whole session, so these take names and hold no data.
def _cancel(name: str) -> None:
    if slot := _slots().get(name):
        slot.leave()
        slot.cancelled = True


def _run(name: str) -> None:
    if slot := _slots().get(name):
        slot.leave()
        slot.start(approved=slot.job.approved or isinstance(slot.job.error, TooLongError))


def forget(*names: str) -> None:
    """Stop the work in these slots and drop their values, as when a page turns to a new subject."""
    for name in names:
        if (slot := _slots().pop(name, None)) is not None:
            slot.leave()


def held_bytes(prefix: str) -> int:
    """The size of this visitor's results in the slots whose names start so."""
    return sum(slot.job.bytes for name, slot in _slots().items() if name.startswith(prefix))


def forget_all(prefix: str) -> None:
    forget(*(name for name in _slots() if name.startswith(prefix)))


def duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(round(seconds), 2) if seconds < 15 else 5 * round(seconds / 5)} seconds"


def _progress(slot: _Slot, doing: str) -> tuple[float, str]:
    share, left = slot.job.standing()
    if slot.job.at_work_since is None and not slot.job.spent:
        return share, f"{doing}: waiting for a turn"
    # The first fraction of a second is mostly setting up, and says little about the rest.
    known = left >= 2 and not (slot.job.total and slot.job.spent < 0.5)
    return share, f"{doing}: about {duration(left)} left" if known else f"{doing} …"


def _line(name: str, slot: _Slot, answer: LiveResult[Any], doing: str) -> None:
    """What the work is doing, or why it stopped and how to go on."""
    error = slot.job.error
    if answer.final:
        return
    shown = "The result shown is a first look." if answer.current else ""
    if answer.value is not None and not answer.current:
        shown = "The result shown is for earlier settings."
    key = f"{'busy' if answer.busy else 'stopped'}-{name}"
    with st.container(horizontal=True, vertical_alignment="center", key=key):
        if answer.busy:
            st.progress(*_progress(slot, doing))
            st.button("Cancel", f"cancel-{name}", type="tertiary", on_click=_cancel, args=(name,))
        elif isinstance(error, TooLongError):
            takes = f"{'more than' if error.at_least else 'about'} {duration(error.seconds)}"
            if error.seconds > settings().max_seconds:
                st.warning(
                    f"This would take {takes}, and this server stops at "
                    f"{duration(settings().max_seconds)}. Make it smaller, or run it with the "
                    f"`swcore` command. {shown}"
                )
            else:
                st.markdown(f"The full run takes {takes}. {shown}", width="content")
                st.button("Run", key=f"run-{name}", type="primary", on_click=_run, args=(name,))
        else:
            why = "The run was cancelled." if slot.cancelled else error
            st.markdown(f"{why} {shown}", width="content")
            st.button("Run it again", key=f"resume-{name}", on_click=_run, args=(name,))


def live(
    name: str,
    work: Work[T],
    *,
    doing: str = "Computing",
    status: DeltaGenerator | None = None,
    draw: Callable[[LiveResult[T]], None] | None = None,
    approved: bool = False,
    wait: float = _SAME_RERUN_SECONDS,
) -> LiveResult[T]:
    """The best answer so far to `work`, in the slot `name` of this visitor's page.

    The line of progress goes here, or into the container `status`: put that below the figure, or
    give it a height, so that nothing jumps. With `draw`, `draw(answer)` is called just above the
    line, at each poll, and early answers redraw that part alone. `approved` skips the
    question, for work that a click has asked for. `wait` is how long this rerun may wait.
    """
    slot = _request(name, work, approved=approved)
    while not slot.wait(wait) and st.context.url is None:
        pass
    first = slot.answer()
    slot.raise_failure()
    job, called = slot.job, False

    def follow() -> None:
        nonlocal called
        answer = first
        if called:  # The first call is part of the whole run, and the later ones are polls.
            slot.wait(0)
            answer = slot.answer()
            # Only a whole rerun starts or stops the polling.
            moved = answer.busy != first.busy or slot.job is not job
            if moved or (draw is None and answer.value is not first.value):
                st.rerun()
        called = True
        with st.container(key=f"live-{name}"):
            if draw is not None:
                draw(answer)
            _line(name, slot, answer, doing)

    if first.busy:
        # A late poll that finds its fragment makes Streamlit drop the end of the newer run. The
        # name is part of a fragment's identity, so this one is gone after the next whole run.
        follow.__qualname__ += str(next(_polls))
    with status or st.container():
        st.fragment(follow, run_every=_POLL_SECONDS if first.busy else None)()
    return first


def finished(name: str, work: Work[T], *, doing: str = "Computing") -> T | None:
    """Hold the script until the work ends, for a page that cannot show an earlier value."""
    slot, place = _request(name, work, approved=False), st.empty()
    if not slot.wait(_SAME_RERUN_SECONDS):
        with place.container(horizontal=True, vertical_alignment="center"):
            bar = st.progress(*_progress(slot, doing))
            st.button("Cancel", key=f"stop-{name}-{id(slot.job)}", on_click=_cancel, args=(name,))
        while not slot.wait(_POLL_SECONDS):
            bar.progress(*_progress(slot, doing))
        place.empty()
    answer = replace(slot.answer(), value=None, current=False)
    slot.raise_failure()
    if not answer.final:
        with place.container():
            _line(name, slot, answer, doing)
    return slot.job.result if answer.final else None


def each(
    name: str, function: Callable[..., T], arguments: list[Any], doing: str = "Computing"
) -> list[T] | None:
    """The `finished` result of a `series`."""
    return finished(name, series(function, arguments), doing=doing)
