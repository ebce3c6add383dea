"""One server shared by light and heavy visitors, on loopback. docs/hosting.md gives the method.

python benchmarks/workshop.py [fair] [workshop] [upload] [download]
"""

import argparse
import asyncio
import shutil
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any

from peers import duration, heading, row

# isort: split
import numpy as np
import pandas as pd
from room import BROWSER_FLAGS, Server, Tab, Visit, default_with_seed, own_result, serving, visit

import swcore
from swcore.ui.shell import PAGES

HEAVY = {"simulate": "simulation", "power": "power", "correlation": "correlation"}
CACS = np.round(np.arange(0.3, 0.79, 0.01), 2)
PAUSE = (2, 6)  # Seconds for which a visitor looks at a result before the next drag.
LONGEST = 900  # No heavy visitor stays longer.


def large_trial(seed: int) -> bytes:
    """120 clusters by 60 periods, with about 17 people in a cell: 2 MB."""
    rng = np.random.default_rng(seed)
    cluster, period = np.divmod(np.repeat(np.arange(7200), rng.integers(12, 23, 7200)), 60)
    treated = (period > cluster % 59).astype(int)
    noise = rng.normal(0, 0.2, 120)[cluster] + rng.normal(0, 0.1, (120, 60))[cluster, period]
    outcome = np.round(0.1 * treated + noise + rng.normal(size=len(cluster)), 4)
    columns = {"cluster": cluster + 1, "period": period + 1, "treated": treated, "outcome": outcome}
    return pd.DataFrame(columns).to_csv(index=False).encode()


async def insist(tab: Tab) -> None:
    """The worst case: whenever the page asks first, say yes."""
    while tab.widget("button", "^Run$"):
        await tab.click("^Run$", LONGEST)


async def heavy_link(server: Server, page: str, number: int, errors: list[str]) -> None:
    """Opened again when it is done, with another effect, so that the load lasts."""
    data = swcore.load_scenario(Path(__file__).parent / "heavy" / f"{HEAVY[page]}.toml").to_dict()
    for again in range(1000):
        truth = data["truth"] | {"effect": 0.05 + number / 100 + again / 1e5}
        async with Tab(server, page, swcore.load_scenario(data | {"truth": truth})) as tab:
            tab.errors = errors
            await tab.rerun(patience=LONGEST)
            await insist(tab)


async def uploader(server: Server, seed: int, errors: list[str]) -> None:
    async with Tab(server, "analyse") as tab:
        tab.errors = errors
        await tab.rerun()
        await tab.upload("trial.csv", await asyncio.to_thread(large_trial, seed), LONGEST)
        await insist(tab)
        await asyncio.sleep(LONGEST)


@asynccontextmanager
async def meanwhile(*visitors: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(visitor) for visitor in visitors]
    yield
    for task in tasks:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def warm_up(server: Server) -> None:
    await seconds_until_idle(server)  # The kernels may be compiling.
    for page in ("simulate", "power", "correlation", "analyse"):
        await asyncio.gather(*(visit(server, page, default_with_seed(seed)) for seed in (1, 2)))
    await asyncio.sleep(3)


async def lone_waits(server: Server, first: int, count: int) -> list[float]:
    waits = []
    for seed in range(first, first + count):
        waits.append((await visit(server, "simulate", default_with_seed(seed))).seconds)
        await asyncio.sleep(1)
    return waits


async def seconds_until_idle(server: Server) -> float:
    """Until the server and its workers use under a twentieth of a core, over a second."""
    started, used = time.monotonic(), server.processor_seconds()
    while time.monotonic() - started < 120:
        await asyncio.sleep(1)
        before, used = used, server.processor_seconds()
        if used - before < 0.05:
            break
    return time.monotonic() - started


async def fair(options: argparse.Namespace) -> None:
    heading(
        "A first result beside four heavy links (target: 2 times; work stops in 15 s)",
        *("Quiet, median", "Beside them, median", "Ratio", "Slowest", "Errors", "Idle after"),
    )
    errors: list[str] = []
    with serving() as server:
        await warm_up(server)
        quiet = await lone_waits(server, 100, options.visits // 2)
        pages = ("simulate", "simulate", "power", "correlation")
        async with meanwhile(*(heavy_link(server, p, n, errors) for n, p in enumerate(pages))):
            await asyncio.sleep(1)
            busy = await lone_waits(server, 200, options.visits)
        stopped = await seconds_until_idle(server)
        quiet += await lone_waits(server, 300, options.visits // 2)
    alone, beside = np.median(quiet), np.median(busy)
    ratio, slowest = f"{beside / alone:.2f}", duration(max(busy))
    row(duration(alone), duration(beside), ratio, slowest, len(errors), f"{stopped:.0f} s")


async def dragger(
    server: Server, seed: int, seconds: float, errors: list[str]
) -> list[tuple[Visit, int, float]]:
    rng, end, seen = np.random.default_rng(seed), time.monotonic() + seconds, []
    await asyncio.sleep(rng.uniform(0, PAUSE[1]))
    async with Tab(server, "simulate", default_with_seed(seed)) as tab:
        tab.errors = errors
        await tab.rerun()
        for cac in rng.permutation(CACS).tolist():
            await asyncio.sleep(rng.uniform(*PAUSE))
            if seen and time.monotonic() > end:
                break
            seen.append((Visit(await tab.slide("CAC", cac), tab.text), seed, cac))
    return seen


async def workshop(options: argparse.Namespace) -> None:
    heading(
        f"{options.visitors} visitors dragging for {options.seconds} s, beside two heavy links and "
        "two uploads (target: no error, own results, memory back within 100 MB)",
        *("Alone, median", "Median", "95th percentile", "Errors", "Own result"),
        *("MB before", "Peak", "After"),
    )
    errors: list[str] = []
    kept = {"STREAMLIT_SERVER_DISCONNECTED_SESSION_TTL": str(options.session_seconds)}
    with serving(SWCORE_CACHE_MB="0", **kept) as server:
        await warm_up(server)
        alone = await dragger(server, 99, options.seconds / 3, errors)
        peak = before = server.megabytes()
        async with meanwhile(
            *(heavy_link(server, page, 0, errors) for page in ("simulate", "power")),
            *(uploader(server, seed, errors) for seed in (1, 2)),
        ):
            seeds = range(100, 100 + options.visitors)
            room = asyncio.gather(*(dragger(server, s, options.seconds, errors) for s in seeds))
            while not room.done():
                await asyncio.wait([room], timeout=0.5)
                peak = max(peak, server.megabytes())
        await asyncio.sleep(max(options.session_seconds, 35) + 5)
        after = server.megabytes()
    drags = [drag for visitor in room.result() for drag in visitor]
    own = sum(own_result(seen, seed, cac=cac) for seen, seed, cac in drags)
    waits = np.percentile([seen.seconds for seen, *_ in drags], [50, 95])
    row(
        *map(duration, (np.median([seen.seconds for seen, *_ in alone]), *waits)),
        len(errors),
        f"{own} of {len(drags)}",
        *(f"{size:.0f}" for size in (before, peak, after)),
    )
    print(*dict.fromkeys(errors), sep="\n")


async def upload(_: argparse.Namespace) -> None:
    heading(
        "One upload of 120 clusters by 60 periods (target: 100 MB held)",
        *(
            "File, MB",
            "Results after",
            "MB at peak",
            "Held with the results shown",
            "Once forgotten",
        ),
    )
    content = large_trial(1)
    with serving() as server:
        await warm_up(server)
        async with Tab(server, "analyse") as tab:
            await tab.rerun()

            async def analyse() -> float:
                started = time.monotonic()
                await tab.upload("trial.csv", content, LONGEST)
                await insist(tab)
                return time.monotonic() - started

            peak = before = server.megabytes()
            shown = asyncio.create_task(analyse())
            while not shown.done():
                await asyncio.wait([shown], timeout=0.25)
                peak = max(peak, server.megabytes())
            assert "120 independent clusters" in tab.text and not tab.errors, tab.errors
            await asyncio.sleep(25)  # Workers that started for it end when idle.
            held = server.megabytes()
            await tab.click("Forget")
            await asyncio.sleep(4)
            sizes = (f"{size - before:+.0f}" for size in (peak, held, server.megabytes()))
            row(f"{len(content) / 1e6:.1f}", duration(shown.result()), *sizes)


async def download(_: argparse.Namespace) -> None:
    from playwright.async_api import async_playwright

    heading("A first visit, with an empty cache (target: 3 MB)", "Page", "MB")
    received = 0

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Between the browser and the server, to count what really crosses the wire."""

        async def copy(source: asyncio.StreamReader, to: asyncio.StreamWriter) -> None:
            nonlocal received
            with closing(to), suppress(ConnectionError):
                while data := await source.read(1 << 16):
                    received += len(data) * (to is writer)
                    to.write(data)

        theirs = await asyncio.open_connection("127.0.0.1", server.url.rpartition(":")[2])
        await asyncio.gather(copy(reader, theirs[1]), copy(theirs[0], writer))

    async with (
        async_playwright() as playwright,
        await asyncio.start_server(relay, "127.0.0.1") as r,
    ):
        path, url = shutil.which("chromium"), f"http://127.0.0.1:{r.sockets[0].getsockname()[1]}"
        browser = await playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)
        with serving() as server:
            for name in PAGES:
                context = await browser.new_context(viewport={"width": 1280, "height": 650})
                page, received = await context.new_page(), 0
                await page.goto(f"{url}/{name.removeprefix('start')}")
                await page.locator(".js-plotly-plot").first.wait_for(state="attached", timeout=1e5)
                await page.wait_for_timeout(3000)
                row(name, f"{received / 1e6:.2f}")
                await context.close()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fair, workshop, upload, download)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    sizes = {"visits": 20, "visitors": 30, "seconds": 120, "session-seconds": 120}
    for name, default in sizes.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    for name in arguments.parts:
        asyncio.run(parts[name](arguments))
