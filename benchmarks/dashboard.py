"""The dashboard as visitors meet it: a full room, and each page beside a bare Streamlit page.

Give `room` or `pages` to run one part, and after `pages` the names of some. Pages need Chromium.
"""

import asyncio
import shutil
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from peers import duration, heading, row

# isort: split
import numpy as np
import psutil
from playwright.sync_api import Browser, sync_playwright
from room import BROWSER_FLAGS, Server, crowd, own_result, serving, visit

import swcore
from swcore.io.links import encode_link
from swcore.io.presets import presets
from swcore.resources import APP_ROOT, DATA
from swcore.ui.shell import PAGES

VISITORS, ROOMS = 30, 5
ROUNDS, PRESSES = 3, 5
UNEQUAL = DATA / "scenarios" / "everyday" / "unequal_sizes.toml"
# `drawn(unlike)` waits for the first frame that shows a figure whose data differ from `unlike`.
WATCH = """
window.plotted = () => {
  const plot = document.querySelector('.js-plotly-plot:has(.subplot)');
  return plot?.checkVisibility({visibilityProperty: true})
    && JSON.stringify([plot.data, plot.layout.annotations, plot.layout.shapes]);
};
window.drawn = unlike => new Promise(done => {
  const look = () => {
    const now = plotted();
    now && now !== unlike ? done(performance.now()) : requestAnimationFrame(look);
  };
  look();
});
window.firstFigure = drawn();
addEventListener('keydown', () => window.pressed = performance.now(), true);
"""
IDLE = "[data-test-script-state=notRunning]:not(:has([data-testid=stProgress]))"
BYTES = """['navigation', 'resource'].flatMap(kind => performance.getEntriesByType(kind))
  .reduce((sum, entry) => sum + entry.transferSize, 0)"""


def withheld_since(start: Any) -> str:
    """The share of processor time that a virtual machine's host gave to others (Linux)."""
    now = psutil.cpu_times()
    return f"{(now.steal - start.steal) / (sum(now) - sum(start)):.0%}"


def room() -> None:
    heading(
        f"{VISITORS} visitors at once (target: 30 times one run, 2 GB)",
        "One alone",
        "Slowest",
        "Ratio",
        "Errors",
        "Own result",
        "Peak MB",
        "One beside a long run",
        "Steal",
    )
    for _ in range(ROOMS):
        one_room()


def one_room() -> None:
    with serving() as server:
        crowd(server, [1, 2, 3])
        time.sleep(5)  # Lets the worker processes start, as they have on a server in use.
        start = psutil.cpu_times()
        # Lone visits come before and after, so that a change in the machine's speed hits both.
        lone = [crowd(server, [seed])[0][0].seconds for seed in range(10, 15)]
        seeds = range(100, 100 + VISITORS)
        visits, peak = crowd(server, seeds)
        lone += [crowd(server, [seed])[0][0].seconds for seed in range(15, 20)]
        alone, steal = statistics.median(lone), withheld_since(start)
        beside = asyncio.run(beside_a_long_run(server))
    slowest = max(seen.seconds for seen in visits)
    own = sum(own_result(seen, seed) for seen, seed in zip(visits, seeds, strict=True))
    row(
        duration(alone),
        duration(slowest),
        f"{slowest / alone:.1f}",
        sum(len(seen.errors) for seen in visits),
        f"{own} of {VISITORS}",
        f"{peak:.0f}",
        duration(beside),
        steal,
    )


async def beside_a_long_run(server: Server) -> float:
    default = presets("simulate")[0].data
    slow = swcore.load_scenario(default | {"replicates": 50_000, "analysis": [{"model": "DTD-RI"}]})
    long = asyncio.create_task(visit(server, "simulate", slow))
    await asyncio.sleep(2)
    waits = [
        (await visit(server, "simulate", swcore.load_scenario(default | {"seed": seed}))).seconds
        for seed in range(200, 205)
    ]
    assert not long.done()
    long.cancel()
    return statistics.median(waits)


@contextmanager
def bare_server() -> Iterator[str]:
    """Run from the application's folder, so that it has the same Streamlit settings."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    script = Path(__file__).resolve().with_name("bare_page.py")
    flags = [f"--server.port={port}", "--server.address=127.0.0.1", "--server.headless=true"]
    command = [sys.executable, "-m", "streamlit", "run", str(script), *flags]
    with subprocess.Popen(command, cwd=APP_ROOT, stdout=subprocess.DEVNULL) as process:
        try:
            while True:
                assert process.poll() is None, "the server did not start"
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def one_visit(browser: Browser, url: str, presses: range) -> tuple[float, float, float]:
    """With an empty cache: seconds to the first figure, from slider to figure, and megabytes.

    A visit takes the slider to values that no earlier one has had computed. Its first move
    leaps there and is not timed.
    """
    with browser.new_context(viewport={"width": 1280, "height": 650}) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.add_init_script(WATCH)
        page.goto(url)
        first, times = page.evaluate("firstFigure") / 1000, []

        def settle() -> None:
            page.wait_for_timeout(1000)
            page.wait_for_selector(IDLE)
            page.wait_for_timeout(500)

        settle()
        megabytes = page.evaluate(BYTES) / 1e6
        sliders = page.locator("[data-testid=stSlider] input:enabled, .slider-group")
        if presses and sliders.count():
            sliders.first.focus()
            in_browser = sliders.first.get_attribute("class") == "slider-group"
            for _ in range(0 if in_browser else presses.start):
                page.keyboard.press("ArrowRight")
            for press in range(len(presses)):
                settle()
                page.evaluate("() => { window.redrawn = drawn(plotted()) }")
                page.keyboard.press("ArrowLeft" if in_browser and press % 2 == 0 else "ArrowRight")
                late = "new Promise(done => setTimeout(done, 60000, NaN))"
                times.append(
                    page.evaluate(f"Promise.race([redrawn, {late}]).then(t => t - pressed)")
                )
    return first, statistics.median(times or [float("nan")]) / 1000, megabytes


def pages(names: list[str]) -> None:
    """Visits to a page and to the bare one alternate, after one to each that warms its server."""
    heading(
        "Pages beside a bare page (targets: first figure 1.5 times, redraw 2 times, 3 MB)",
        *("Page", "First figure", "Bare", "Ratio", "Redraw", "Bare", "Ratio", "MB", "Steal"),
    )
    link = encode_link(swcore.load_scenario(UNEQUAL), {})
    paths = {name: name.removeprefix("start") for name in names} | {
        f"{name}, unequal sizes": f"{name}?s={link}"
        for name in ("simulate", "correlation", "power", "misspecification")
        if name in names
    }
    with sync_playwright() as playwright, bare_server() as bare, serving() as server:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=BROWSER_FLAGS
        )
        one_visit(browser, bare, range(0))
        for title, path in paths.items():
            urls, start = (f"{server.url}/{path}", bare), psutil.cpu_times()
            one_visit(browser, urls[0], range(0))
            spans = [range(k * (PRESSES + 1), k * (PRESSES + 1) + PRESSES) for k in range(ROUNDS)]
            visits = [[one_visit(browser, url, span) for url in urls] for span in spans]
            ours, peer = np.median(visits, axis=0)
            cells = [
                ("none", "", "")
                if np.isnan(mine)
                else (duration(mine), duration(its), f"{mine / its:.2f}")
                for mine, its in zip(ours[:2], peer, strict=False)
            ]
            row(title, *cells[0], *cells[1], f"{ours[2]:.1f}", withheld_since(start))


if __name__ == "__main__":
    if sys.argv[1:2] != ["pages"]:
        room()
    if sys.argv[1:2] != ["room"]:
        pages(sys.argv[2:] or list(PAGES))
