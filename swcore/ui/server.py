"""Start Streamlit on the dashboard."""

import gc
from importlib import import_module
from pkgutil import walk_packages

from streamlit import net_util
from streamlit.web import cli

from swcore import ui
from swcore.resources import APP_ROOT
from swcore.ui.jobs import jobs


def serve(host: str, port: int) -> None:
    # Streamlit asks a web service for this machine's address when it meets a foreign origin.
    for lookup in ("get_external_ip", "get_internal_ip"):
        setattr(net_util, lookup, lambda: None)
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
        "browser.gatherUsageStats": "false",
        "logger.hideWelcomeMessage": "true",
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    cli.main(["run", str(APP_ROOT / "app.py"), *flags], standalone_mode=False)
    jobs().close()
