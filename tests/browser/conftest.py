"""A real server and a real browser. With SWCORE_TEST_SITE, the server is an installed wheel."""

import os
import sys
from pathlib import Path

import pytest

from benchmarks.room import BROWSER_FLAGS, serving
from swcore.resources import APP_ROOT
from tests.conftest import program


@pytest.fixture(scope="session")
def start_server(tmp_path_factory):
    if site := os.environ.get("SWCORE_TEST_SITE"):
        command = [sys.executable, str(Path(site, "bin", "swcore"))]
        return lambda **more: serving(
            command, tmp_path_factory.mktemp("elsewhere"), PYTHONPATH=site, **more
        )
    return lambda **more: serving(folder=APP_ROOT, **more)


@pytest.fixture(scope="module")
def server(start_server):
    with start_server() as started:
        yield started


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("SWCORE_TEST_BROWSER") or program(
        "chromium", "chromium-browser", "google-chrome"
    )
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=BROWSER_FLAGS)


@pytest.fixture
def visit(browser):
    """Open an address in a fresh profile. No page may raise, or ask another host for anything."""
    pages, outside = [], []

    def open_address(address, width=1280, **options):
        page = browser.new_context(viewport={"width": width, "height": 900}, **options).new_page()
        page.set_default_timeout(60_000)
        local = ("http://127.0.0.1", "data:", "blob:", "file:")
        page.on(
            "request", lambda request: request.url.startswith(local) or outside.append(request.url)
        )
        page.goto(address)
        pages.append(page)
        return page

    yield open_address
    failures = [
        text for page in pages for text in page.get_by_test_id("stException").all_inner_texts()
    ]
    for page in pages:
        page.context.close()
    assert not failures
    assert not outside
