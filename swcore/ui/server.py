"""Start Streamlit on the dashboard."""

import gc
import threading
from importlib import import_module
from pkgutil import walk_packages

from starlette.applications import Starlette
from streamlit import net_util
from streamlit.runtime import Runtime
from streamlit.web import cli
from streamlit.web.server.starlette import create_starlette_app, starlette_server

from swcore import ui
from swcore.execution.jobs import jobs
from swcore.resources import APP_ROOT
from swcore.ui.compression import CompressedAssets, compress_largest


def _web_app(runtime: Runtime) -> Starlette:
    app = create_starlette_app(runtime)
    app.add_middleware(CompressedAssets)
    return app


def serve(host: str, port: int) -> None:
    # Streamlit asks a web service for this machine's address when it meets a foreign origin.
    for lookup in ("get_external_ip", "get_internal_ip"):
        setattr(net_util, lookup, lambda: None)
    # `st.App` takes middleware, but would ignore the STREAMLIT_ variables that hosts set.
    starlette_server.create_starlette_app = _web_app
    threading.Thread(target=compress_largest, daemon=True).start()
    jobs().quick.start()  # A mistyped setting is reported now, and not to a visitor.
    # Loaded now, the first visitor does not wait for it, and the collector need not scan it.
    for module in walk_packages(ui.__path__, f"{ui.__name__}."):
        import_module(module.name)
    gc.freeze()
    # A page makes many short-lived objects; collecting every 700 slows a full room.
    gc.set_threshold(30_000)
    options = {
        "server.address": host,
        "server.port": port,
        "server.headless": "true",
        "server.enableWebsocketCompression": "true",
        "browser.gatherUsageStats": "false",
        "logger.hideWelcomeMessage": "true",
        "logger.level": "warning",  # Each late poll of a finished job would be logged.
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    cli.main(["run", str(APP_ROOT / "app.py"), *flags], standalone_mode=False)
    jobs().close()
