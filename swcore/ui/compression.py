"""Serves the scripts, styles and fonts compressed, which Streamlit itself does not."""

import gzip
from functools import cache
from mimetypes import guess_type
from pathlib import Path

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from swcore.ui import charts
from swcore.ui.internals import PLOTLY_SCRIPT, STREAMLIT_ASSETS

_KINDS = (".js", ".css", ".ttf", ".wasm", ".svg")
_HEADERS = {
    "Content-Encoding": "gzip",
    "Vary": "Accept-Encoding",
    # Each name holds a hash of its content, or a version.
    "Cache-Control": "public, immutable, max-age=31536000",
}


@cache
def _assets() -> dict[str, Path]:
    """Only these are served here, so no address can name another file."""
    files = (path for path in STREAMLIT_ASSETS.rglob("*") if path.suffix in _KINDS)
    named = {f"static/{path.relative_to(STREAMLIT_ASSETS).as_posix()}": path for path in files}
    return named | {charts.ADDRESS: PLOTLY_SCRIPT}


@cache
def _compressed(path: Path) -> bytes:
    return gzip.compress(path.read_bytes(), 9, mtime=0)


def compress_largest() -> None:
    """Ahead of the first visitor, who would wait for these."""
    for path in _assets().values():
        if path.name.startswith(("index.", "protobuf.", "plotly.")):
            _compressed(path)


class CompressedAssets:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        respond = self._app
        if scope["type"] == "http" and scope["method"] == "GET":
            path = _assets().get("/".join(scope["path"].split("/")[-3:]))
            if path and "gzip" in Headers(scope=scope).get("accept-encoding", ""):
                # Windows may have .js registered as plain text, which browsers will not run.
                kind = "text/javascript" if path.suffix == ".js" else guess_type(path.name)[0]
                content = await run_in_threadpool(_compressed, path)
                respond = Response(content, headers=_HEADERS, media_type=kind)
        await respond(scope, receive, send)
