"""Start Streamlit on the dashboard."""

import gc
import threading
from importlib import import_module
from pkgutil import walk_packages

from swcore import ui
from swcore.execution.jobs import jobs
from swcore.resources import APP_ROOT
from swcore.ui import internals
from swcore.ui.compression import CompressedAssets, compress_largest


def serve(host: str, port: int) -> None:
    internals.stop_address_lookups()
    internals.add_compression(CompressedAssets)
    threading.Thread(target=compress_largest, daemon=True).start()
    jobs().quick.start()  # A mistyped setting is reported now, and not to a visitor.
    # Import the pages now: the first visitor need not wait, and the garbage collector skips them.
    for module in walk_packages(ui.__path__, f"{ui.__name__}."):
        import_module(module.name)
    gc.freeze()
    # A page makes many short-lived objects; collecting every 700 slows a busy server.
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
    internals.streamlit_run([str(APP_ROOT / "app.py"), *flags])
    jobs().close()
