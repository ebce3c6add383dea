"""A dashboard on loopback, and visitors who speak its protocol without a browser."""

import asyncio
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from uuid import uuid4

import psutil
import websockets
from streamlit.proto.BackMsg_pb2 import BackMsg
from streamlit.proto.Element_pb2 import Element
from streamlit.proto.ForwardMsg_pb2 import ForwardMsg
from streamlit.proto.WidgetStates_pb2 import WidgetState

import swcore
from swcore import wording
from swcore.io.links import encode_link
from swcore.io.presets import presets
from swcore.report.sentences import simulation
from swcore.ui.widgets import as_text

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
        total = 0
        for process in (self.process, *self.process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
        return total / 1e6

    def processor_seconds(self) -> float:
        """Of the server and its workers, living or ended."""
        total = 0.0
        for process in (self.process, *self.process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                total += sum(process.cpu_times()[:4])
        return total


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


def default_with_seed(seed: int, **truth: float) -> swcore.Scenario:
    default = presets("simulate")[0].data
    return swcore.load_scenario(default | {"seed": seed, "truth": default["truth"] | truth})


@dataclass
class Visit:
    seconds: float = 0.0
    text: str = ""
    errors: list[str] = field(default_factory=list)


class Tab:
    """What a browser does for one open page: it sends changes, and polls when it is told to."""

    def __init__(self, server: Server, page: str, scenario: swcore.Scenario | None = None) -> None:
        self.server, self.errors = server, list[str]()
        self._request = BackMsg()
        self._request.rerun_script.page_name = page
        self._request.rerun_script.query_string = (
            f"s={encode_link(scenario, {})}" if scenario else ""
        )
        self._request.rerun_script.context_info.url = f"{server.url}/{page}"
        self._elements: dict[tuple[int, ...], Element] = {}
        self._polls: dict[str, asyncio.Task[None]] = {}
        self._settled, self._session = asyncio.Event(), ""

    async def __aenter__(self) -> "Tab":
        self._channel = await websockets.connect(
            f"{self.server.url.replace('http', 'ws')}/_stcore/stream",
            subprotocols=[websockets.Subprotocol("streamlit")],
            max_size=None,
            proxy=None,
            open_timeout=_PATIENCE,
            ping_interval=None,
        )
        self._listening = asyncio.create_task(self._listen())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stop_polling()
        self._listening.cancel()
        await self._channel.close()

    @property
    def text(self) -> str:
        return " ".join(e.markdown.body or e.alert.body for e in self._elements.values())

    def widget(self, kind: str, label: str) -> Any:
        widgets = (getattr(e, kind) for e in self._elements.values() if e.HasField(kind))
        return next((widget for widget in widgets if re.search(label, widget.label)), None)

    async def rerun(self, change: WidgetState | None = None, patience: float = _PATIENCE) -> float:
        """Seconds until the page is complete and has stopped polling."""
        request, started = BackMsg(), time.perf_counter()
        request.CopyFrom(self._request)
        request.rerun_script.widget_states.widgets.extend([change] if change else [])
        self._settled.clear()
        await self._channel.send(request.SerializeToString())
        try:
            await asyncio.wait_for(self._settled.wait(), patience)
        except TimeoutError as error:
            bars = [e.progress.text for e in self._elements.values() if e.HasField("progress")]
            error.add_note(f"Progress: {bars}. Polls: {len(self._polls)}. {self._listening}")
            raise
        return time.perf_counter() - started

    async def slide(self, label: str, value: float) -> float:
        state = WidgetState(id=self.widget("slider", label).id)
        state.double_array_value.data.append(value)
        return await self.rerun(state)

    async def click(self, label: str, patience: float = _PATIENCE) -> float:
        state = WidgetState(id=self.widget("button", label).id, trigger_value=True)
        return await self.rerun(state, patience)

    async def upload(self, name: str, content: bytes, patience: float = _PATIENCE) -> float:
        token = uuid4().hex
        await asyncio.to_thread(self._put, token, name, content)
        state = WidgetState(id=self.widget("file_uploader", "").id)
        state.file_uploader_state_value.uploaded_file_info.add(name=name, file_id=token)
        return await self.rerun(state, patience)

    def _put(self, token: str, name: str, content: bytes) -> None:
        with closing(HTTPConnection(self.server.url.removeprefix("http://"))) as connection:
            connection.request("GET", "/_stcore/health")
            with connection.getresponse() as health:
                cookie = health.headers["Set-Cookie"].partition(";")[0]
                health.read()
            part = f'Content-Disposition: form-data; name="file"; filename="{name}"'
            body = f"--{token}\r\n{part}\r\n\r\n".encode() + content + f"\r\n--{token}--".encode()
            headers = {
                "Content-Type": f"multipart/form-data; boundary={token}",
                "Cookie": cookie,
                "X-Xsrftoken": cookie.partition("=")[2].strip('"'),
            }
            address = f"/_stcore/upload_file/{self._session}/{token}"
            connection.request("PUT", address, body, headers)
            assert connection.getresponse().status == 204

    def _stop_polling(self) -> None:
        while self._polls:
            self._polls.popitem()[1].cancel()

    async def _poll(self, fragment: str, interval: float) -> None:
        request = BackMsg()
        while True:
            await asyncio.sleep(interval)
            request.CopyFrom(self._request)
            request.rerun_script.fragment_id, request.rerun_script.is_auto_rerun = fragment, True
            await self._channel.send(request.SerializeToString())

    async def _listen(self) -> None:
        async for raw in self._channel:
            message = ForwardMsg.FromString(raw)
            kind, element = message.WhichOneof("type"), message.delta.new_element
            if kind == "new_session":
                self._session = message.new_session.initialize.session_id or self._session
                if not message.metadata.run.fragment_ids:
                    self._elements.clear()
                    self._stop_polling()
            elif kind == "navigation":
                self._request.rerun_script.page_script_hash = message.navigation.page_script_hash
            elif kind == "page_info_changed":
                self._request.rerun_script.query_string = message.page_info_changed.query_string
            elif kind == "auto_rerun" and message.auto_rerun.fragment_id not in self._polls:
                poll = self._poll(message.auto_rerun.fragment_id, message.auto_rerun.interval)
                self._polls[message.auto_rerun.fragment_id] = asyncio.create_task(poll)
            elif kind == "delta":
                self._elements[tuple(message.metadata.delta_path)] = element
                if element.HasField("exception") or element.alert.format == element.alert.ERROR:
                    self.errors.append(element.exception.message or element.alert.body)
            elif kind == "script_finished":
                whole = message.script_finished == message.FINISHED_SUCCESSFULLY
                if whole and not self._polls:
                    self._settled.set()


async def visit(server: Server, page: str, scenario: swcore.Scenario) -> Visit:
    """Open a link to `page`, and wait until the page is complete."""
    async with Tab(server, page, scenario) as tab:
        return Visit(await tab.rerun(), tab.text, tab.errors)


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


def own_result(seen: Visit, seed: int, **truth: float) -> bool:
    scenario = default_with_seed(seed, **truth)
    lead, _ = simulation.answer(
        swcore.simulate(scenario).table, "coverage", scenario.alpha, null=False
    )
    return all(as_text(part) in seen.text for part in (lead, wording.describe_run(scenario)))
