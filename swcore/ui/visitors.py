"""Ends the sessions of visitors who have left, and with them their files and results.

Streamlit lets a session expire, but frees it only when some later visitor comes or goes.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import streamlit as st

from swcore.execution.jobs import jobs
from swcore.execution.workers import release_memory
from swcore.ui import internals

_ROUND_SECONDS = 1.0
_MARGIN_SECONDS = 10  # An expired session can no longer be found, so it is ended a little before.


@dataclass
class _Visitor:
    seen: float
    close: Callable[[], None]


_visitors: dict[str, _Visitor] = {}
_memory_to_release = threading.Event()


def session() -> str:
    """The id of this visitor's session, which will be ended once they have left."""
    name = internals.session_id()
    if name and st.context.url is not None:
        _visitors[name] = _Visitor(time.monotonic(), internals.session_closer())
        _start_cleaning()
    return name


def drop_uploads() -> None:
    """Free Streamlit's copies of this visitor's files, and soon return the memory to the system."""
    internals.remove_uploads()
    _memory_to_release.set()


def _end_absent() -> None:
    expiry = st.get_option("server.disconnectedSessionTTL")
    for name, visitor in list(_visitors.items()):
        if internals.is_connected(name):
            visitor.seen = time.monotonic()
        elif time.monotonic() - visitor.seen >= max(expiry - _MARGIN_SECONDS, expiry / 2):
            del _visitors[name]
            visitor.close()
            _memory_to_release.set()


def _clean_for_ever() -> None:
    while True:
        # Released a round later, since a script or a job may hold the last reference for a moment.
        due = _memory_to_release.is_set()
        _memory_to_release.clear()
        time.sleep(_ROUND_SECONDS)
        if due:
            release_memory()
        _end_absent()
        jobs().tidy(deserted=not _visitors)


@cache  # One thread for the server.
def _start_cleaning() -> None:
    threading.Thread(target=_clean_for_ever, daemon=True).start()
