"""A real server on loopback: what it sends, and what it lets go of."""

import asyncio
import gzip
import re
from contextlib import closing
from http.client import HTTPConnection

import pytest

from benchmarks.room import Tab, default_with_seed, serving
from swcore.resources import APP_ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server():
    limits = {"STREAMLIT_SERVER_DISCONNECTED_SESSION_TTL": "6", "SWCORE_UNASKED_SECONDS": "1"}
    with serving(folder=APP_ROOT, SWCORE_WORKERS="1", SWCORE_KERNELS="0", **limits) as started:
        yield started


def fetched(server, path, **headers):
    with closing(HTTPConnection(server.url.removeprefix("http://"))) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.headers, response.read()


async def comes_true(condition):
    for _ in range(600):
        if condition():
            return True
        await asyncio.sleep(0.1)
    return False


def test_scripts_are_compressed_for_those_who_accept_it(server):
    path = re.search(r'src="\.(/static/js/[^"]+)"', fetched(server, "/")[1].decode())[1]
    headers, body = fetched(server, path, **{"Accept-Encoding": "gzip"})
    assert gzip.decompress(body) == fetched(server, path)[1]
    assert "immutable" in headers["Cache-Control"] and "javascript" in headers["Content-Type"]


@pytest.mark.parametrize("how", ["forgotten", "left"])
def test_an_upload_leaves_the_servers_memory_with_no_other_visitor(server, how):
    def megabytes():
        return server.process.memory_info().rss / 1e6

    async def visit():
        async with Tab(server, "analyse") as tab:
            await tab.rerun()
            before = megabytes()
            await tab.upload("large.pdf", b"%PDF" + bytes(60_000_000))
            assert megabytes() > before + 50
            if how == "forgotten":
                await tab.click("Forget my file")
                return await comes_true(lambda: megabytes() < before + 25)
        return await comes_true(lambda: megabytes() < before + 25)

    assert asyncio.run(visit())


def test_a_long_run_asks_and_stops_when_its_page_closes(server):
    scenario = default_with_seed(1).model_copy(update={"replicates": 100_000})
    design = scenario.design.model_copy(update={"clusters": 200, "size_cv": 0.5})
    used = [server.processor_seconds()]

    def idle():
        used.append(server.processor_seconds())
        return len(used) > 20 and used[-1] - used[-20] < 0.1

    async def visit():
        async with Tab(server, "simulate", scenario.model_copy(update={"design": design})) as tab:
            await tab.rerun()
            assert re.search(r"The full run takes (about|more than) \d+", tab.text)
            with pytest.raises(TimeoutError):
                await tab.click("^Run$", patience=1)
        return await comes_true(idle)

    assert asyncio.run(visit())
