"""The names that the dashboard needs and Streamlit, Starlette or Plotly do not document.

Any release may move them. Most of them protect visitors' files or stop outside requests, so if one
is missing this module fails to import, with a message, and nothing is served. Only compression is
optional: without it the dashboard warns and goes on.

Two uses cannot be here, and each has a fallback: `report.figures.theme.unvalidated`, which lies
below `ui`, and charts.js, which runs in the browser.
"""

import asyncio
import sys
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import plotly
import streamlit
from starlette.types import ASGIApp

from swcore.errors import InputError


def _moved(what: object) -> InputError:
    installed = ", ".join(
        f"{name} {version(name)}" for name in ("streamlit", "starlette", "plotly")
    )
    return InputError(
        f"The dashboard cannot run safely with {installed}: {what}. Install the releases in "
        "swcore's requirements.txt. The other commands and the Python functions still work."
    )


try:
    from starlette.formparsers import MultiPartParser
    from streamlit import net_util
    from streamlit.runtime import Runtime
    from streamlit.runtime.fragment import FragmentStorage
    from streamlit.runtime.scriptrunner import ScriptRunContext, get_script_run_ctx
    from streamlit.runtime.state import SafeSessionState, SessionState
    from streamlit.runtime.uploaded_file_manager import UploadedFileManager
    from streamlit.web import cli
    from streamlit.web.server import server_util
except ImportError as error:
    raise _moved(error) from error

# Checked on import, since assigning to a name that has moved would succeed and do nothing.
REQUIRED: dict[Any, list[str]] = {
    MultiPartParser: ["spool_max_size"],
    net_util: ["get_external_ip", "get_internal_ip"],
    server_util: ["net_util"],  # The check of origins must call the two above through their module.
    cli: ["main"],
    Runtime: [
        "exists",
        "instance",
        "is_active_session",
        "close_session",
        "stopped",
        "uploaded_file_mgr",
    ],
    ScriptRunContext: ["session_id", "session_state", "fragment_storage", "uploaded_file_mgr"],
    SafeSessionState: ["_state"],
    SessionState: ["clear"],
    FragmentStorage: ["clear"],
    UploadedFileManager: ["remove_session_files"],
}
# `get_plotlyjs` is public, but gives the text, and Streamlit serves only files.
PLOTLY_SCRIPT = Path(plotly.__file__).with_name("package_data") / "plotly.min.js"
STREAMLIT_ASSETS = Path(streamlit.__file__).parent / "static" / "static"


def _check() -> None:
    for owner, names in REQUIRED.items():
        for name in names:
            # An instance's attribute shows on its class only as an annotation.
            if not hasattr(owner, name) and name not in getattr(owner, "__annotations__", {}):
                raise _moved(f"{owner.__name__}.{name} is missing")
    if not PLOTLY_SCRIPT.is_file():
        raise _moved(f"Plotly's {PLOTLY_SCRIPT.name} is missing")


_check()


def keep_uploads_in_memory() -> None:
    """The web server would otherwise move any upload above 1 MB to a temporary file."""
    MultiPartParser.spool_max_size = sys.maxsize


def stop_address_lookups() -> None:
    """Streamlit asks a web service for this machine's address when it meets a foreign origin."""
    for lookup in REQUIRED[net_util]:
        setattr(net_util, lookup, lambda: None)


def add_compression(middleware: Callable[[ASGIApp], ASGIApp]) -> None:
    """`st.App` takes middleware too, but would ignore the STREAMLIT_ variables that hosts set."""
    try:
        from streamlit.web.server.starlette import starlette_server

        create = starlette_server.create_starlette_app
        STREAMLIT_ASSETS.stat()
    except (ImportError, AttributeError, FileNotFoundError) as error:
        warnings.warn(f"Pages will load more slowly, uncompressed: {error}", stacklevel=2)
        return

    def create_with_middleware(*args: Any, **kwargs: Any) -> Any:
        app = create(*args, **kwargs)
        app.add_middleware(middleware)
        return app

    starlette_server.create_starlette_app = create_with_middleware


def streamlit_run(arguments: list[str]) -> None:
    """`streamlit run` in this process, so that the changes above apply. Returns when it stops."""
    cli.main(["run", *arguments], standalone_mode=False)


def session_id() -> str:
    """Empty outside a page's script."""
    context = get_script_run_ctx()
    return context.session_id if context else ""


def is_connected(session: str) -> bool:
    return Runtime.exists() and Runtime.instance().is_active_session(session)


def remove_uploads() -> None:
    """Free Streamlit's copies of this visitor's files."""
    if context := get_script_run_ctx():
        context.uploaded_file_mgr.remove_session_files(context.session_id)


def session_closer() -> Callable[[], None]:
    """A function that any thread may call to end this visitor's session and free its data.

    The names are looked up now, so that a failure shows on the page and not in that thread.
    """
    context, server = get_script_run_ctx(), Runtime.instance()
    assert context is not None
    session, uploads = context.session_id, server.uploaded_file_mgr
    state, fragments = context.session_state._state, context.fragment_storage
    loop = cast(asyncio.Future[None], server.stopped).get_loop()

    def close() -> None:
        # Closing is not enough: Streamlit keeps a reference to the last session that it served.
        state.clear()
        fragments.clear()
        uploads.remove_session_files(session)
        loop.call_soon_threadsafe(server.close_session, session)

    return close
