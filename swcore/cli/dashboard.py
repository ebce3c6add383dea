"""Serve the dashboard."""

import socket
import threading
import time
import webbrowser

from swcore.errors import InputError


def _check_address(host: str, port: int) -> None:
    """Fail in plain words now, instead of inside the server."""
    if not 1 <= port <= 65535:
        raise InputError(f"port: must be from 1 to 65535, not {port}.")
    try:
        socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError as error:
        raise InputError(
            f"Cannot serve on {host}, port {port}: {error.strerror}. Try another --port or --host."
        ) from None


def _announce(host: str, port: int, *, browse: bool) -> None:
    """Wait up to a minute for the server to answer, then give its address."""
    local = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    url = f"http://[{local}]:{port}" if ":" in local else f"http://{local}:{port}"
    for _ in range(600):
        try:
            socket.create_connection((local, port), timeout=1).close()
        except OSError:
            time.sleep(0.1)
            continue
        print(f"swcore is at {url} (Ctrl-C stops it)", flush=True)
        if browse:
            webbrowser.open(url)
        return


def dashboard(host: str, port: int, no_browser: bool) -> None:
    _check_address(host, port)
    from swcore.execution.compiling import compile_in_background
    from swcore.ui.server import serve

    compile_in_background()
    threading.Thread(
        target=_announce, args=(host, port), kwargs={"browse": not no_browser}, daemon=True
    ).start()
    serve(host, port)
