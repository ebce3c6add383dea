"""Ends the sessions of visitors who have left, and with them their files and results.

Streamlit lets a session expire, but frees it only when some later visitor comes or goes.
"""

import asyncio
import threading
import time
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import streamlit as st
from streamlit import runtime
from streamlit.runtime.scriptrunner import get_script_run_ctx

from swcore.execution.jobs import jobs
from swcore.execution.workers import release_memory

_ROUND_SECONDS = 1.0
_MARGIN_SECONDS = 10  # An expired session can no longer be found, so it is ended a little before.


@dataclass
class _Visitor:
    seen: float
    stores: tuple[Any, ...]


_visitors: dict[str, _Visitor] = {}
_untidy = threading.Event()


def session() -> str:
    """This visitor's session, which is looked after from now on."""
    context = get_script_run_ctx()
    if context is None:
        return ""
    if st.context.url is not None:
        stores = (context.session_state._state, context.fragment_storage)
        _visitors[context.session_id] = _Visitor(time.monotonic(), stores)
        _caretaker()
    return context.session_id


def connected(session: str) -> bool:
    return runtime.exists() and runtime.get_instance().is_active_session(session)


def drop_uploads() -> None:
    """Free Streamlit's copies of this visitor's files, and soon whatever else was let go."""
    if (context := get_script_run_ctx()) is not None:
        context.uploaded_file_mgr.remove_session_files(context.session_id)
    _untidy.set()


def _end_absent() -> None:
    server, kept = runtime.get_instance(), st.get_option("server.disconnectedSessionTTL")
    for name, visitor in list(_visitors.items()):
        if connected(name):
            visitor.seen = time.monotonic()
        elif time.monotonic() - visitor.seen >= max(kept - _MARGIN_SECONDS, kept / 2):
            del _visitors[name]
            # Streamlit's own loop goes on pointing at the last session that it served.
            for store in visitor.stores:
                store.clear()
            server.uploaded_file_mgr.remove_session_files(name)
            loop = cast(asyncio.Future[None], server.stopped).get_loop()
            loop.call_soon_threadsafe(server.close_session, name)
            _untidy.set()


@cache
def _caretaker() -> None:
    def keep_tidy() -> None:
        while True:
            # A round later, since a script or a job may hold the last reference for a moment.
            due = _untidy.is_set()
            _untidy.clear()
            time.sleep(_ROUND_SECONDS)
            if due:
                release_memory()
            _end_absent()
            jobs().tidy(deserted=not _visitors)

    threading.Thread(target=keep_tidy, daemon=True).start()
