"""A dashboard on loopback, and visitors who speak its protocol without a browser."""

import asyncio
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import websockets
from streamlit.proto.BackMsg_pb2 import BackMsg
from streamlit.proto.ForwardMsg_pb2 import ForwardMsg

import swcore
from swcore.io.links import encode_link
from swcore.io.presets import presets

BROWSER_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_PATIENCE = 120


@dataclass(frozen=True)
class Server:
    url: str
    process: psutil.Process

    def megabytes(self) -> float:
        """Resident memory of the server and its workers."""
        return (
            sum(p.memory_info().rss for p in (self.process, *self.process.children(recursive=True)))
            / 1e6
        )


@contextmanager
def serving(
    command: Sequence[str] = (sys.executable, "-m", "swcore"),
    folder: Path | None = None,
    **environment: str,
) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    inherited = {name: value for name, value in os.environ.items() if name != "SWCORE_WORKERS"}
    arguments = [*command, "dashboard", "--port", str(port), "--no-browser"]
    with subprocess.Popen(
        arguments,
        cwd=folder,
        env=inherited | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert process.stdout is not None
            assert any("swcore is at" in line for line in process.stdout), (
                "the server did not start"
            )
            yield Server(f"http://127.0.0.1:{port}", psutil.Process(process.pid))
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()


def default_with_seed(seed: int) -> swcore.Scenario:
    return swcore.load_scenario(presets("simulate")[0].data | {"seed": seed})


@dataclass
class Visit:
    seconds: float = 0.0
    text: str = ""
    errors: list[str] = field(default_factory=list)


async def visit(server: Server, page: str, scenario: swcore.Scenario) -> Visit:
    """Open a link to `page`, and wait until the page is complete."""
    request, seen = BackMsg(), Visit()
    request.rerun_script.page_name = page
    request.rerun_script.query_string = f"s={encode_link(scenario, {})}"
    request.rerun_script.context_info.url = f"{server.url}/{page}"
    address = f"{server.url.replace('http', 'ws')}/_stcore/stream"
    async with (
        asyncio.timeout(_PATIENCE),
        websockets.connect(
            address,
            subprotocols=[websockets.Subprotocol("streamlit")],
            max_size=None,
            proxy=None,
            open_timeout=_PATIENCE,
        ) as channel,
    ):
        started = time.perf_counter()
        await channel.send(request.SerializeToString())
        async for raw in channel:
            message = ForwardMsg.FromString(raw)
            element = message.delta.new_element
            seen.text += element.markdown.body
            if element.HasField("exception") or element.alert.format == element.alert.ERROR:
                seen.errors.append(element.exception.message or element.alert.body)
            if (
                message.HasField("script_finished")
                and message.script_finished == message.FINISHED_SUCCESSFULLY
            ):
                break
        seen.seconds = time.perf_counter() - started
    return seen


def crowd(server: Server, seeds: Sequence[int]) -> tuple[list[Visit], float]:
    """Everyone runs the default simulation at once. Also gives the server's peak megabytes."""

    async def together() -> tuple[list[Visit], float]:
        visits = asyncio.gather(
            *(visit(server, "simulate", default_with_seed(seed)) for seed in seeds)
        )
        peak = server.megabytes()
        while not visits.done():
            await asyncio.wait([visits], timeout=0.25)
            peak = max(peak, server.megabytes())
        return visits.result(), peak

    return asyncio.run(together())


def own_result(seen: Visit, seed: int) -> bool:
    table = swcore.simulate(default_with_seed(seed)).table
    coverage = table.query("measure == 'coverage'")["value"].min()
    spread = table.query("measure == 'empirical_se'")["value"].iloc[0]
    return all(
        part in seen.text
        for part in (f"Seed {seed},", f"truth in {coverage:.1%}", f"SD of {spread:.3g}")
    )
