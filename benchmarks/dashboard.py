"""The dashboard as visitors meet it: a full room, start-up, and each page's redraw. Needs
Chromium."""

import asyncio
import shutil
import statistics
import time
from typing import Any

from peers import duration, heading, row

# isort: split
import psutil
from playwright.sync_api import Browser, Page, sync_playwright
from room import BROWSER_FLAGS, Server, crowd, own_result, serving, visit

import swcore
from swcore.io.presets import presets

VISITORS, ROOMS = 30, 5
PAGES = ("", "simulate", "correlation", "power", "misspecification", "check", "analyse", "lessons")
# Seconds from asking for the page to the first frame with a figure in it.
FIRST_FIGURE = """window.firstFigure = new Promise(done => {
  const look = () => document.querySelector('.js-plotly-plot .cartesianlayer .subplot')
    ? done(performance.now() / 1000) : requestAnimationFrame(look);
  look();
})"""

# Seconds from a key press to the last change of any figure or text that it causes.
REDRAW = """() => new Promise(done => {
  let pressed, changed;
  document.addEventListener('keydown', () => pressed = performance.now(), {once: true,
  capture: true});
  new MutationObserver(() => changed = performance.now()).observe(
    document.querySelector('[data-testid=stMain]'), {subtree: true, childList: true,
    characterData: true});
  const timer = setInterval(() => {
    if (pressed && changed > pressed && performance.now() - changed > 1500) {
      clearInterval(timer); done((changed - pressed) / 1000);
    }
  }, 50);
})"""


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


def first_figure(browser: Browser, url: str) -> tuple[Page, float]:
    page = browser.new_context(viewport={"width": 1280, "height": 800}).new_page()
    page.add_init_script(FIRST_FIGURE)
    page.goto(url)
    return page, page.evaluate("window.firstFigure")


def redraw(page: Page) -> float:
    page.get_by_role("slider").first.focus()
    times = []
    for _ in range(5):
        page.evaluate(f"() => {{ window.redraw = ({REDRAW})() }}")
        page.keyboard.press("ArrowRight")
        times.append(page.evaluate("window.redraw"))
    return statistics.median(times)


def pages() -> None:
    heading(
        "Pages in Chromium (aims: 3 s and 0.3 s)",
        "Page",
        "First figure, fresh server",
        "First figure, server in use",
        "Slider redraw",
        "Steal",
    )
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=BROWSER_FLAGS
        )
        for name in PAGES:
            with serving() as server:
                start = psutil.cpu_times()
                page, cold = first_figure(browser, f"{server.url}/{name}")
                page.context.close()
                page, warm = first_figure(browser, f"{server.url}/{name}")
                page.wait_for_timeout(4000)
                slid = duration(redraw(page)) if page.get_by_role("slider").count() else "no slider"
                page.context.close()
            row(name or "start", duration(cold), duration(warm), slid, withheld_since(start))


if __name__ == "__main__":
    room()
    pages()
