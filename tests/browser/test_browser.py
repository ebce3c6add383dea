import re
from pathlib import Path

import pandas as pd
import psutil
import pytest
from playwright.sync_api import expect

import swcore
from swcore.io.links import encode_link
from swcore.io.presets import presets
from swcore.resources import DATA
from swcore.ui.shell import PAGES

FIGURE = ".js-plotly-plot"
DEFAULT = presets("simulate")[0].data


def headline(page):
    return page.locator(".st-key-headline")


def type_in(page, label, value):
    box = page.get_by_role("spinbutton", name=label, exact=True)
    box.fill(str(value))
    box.press("Enter")


def downloaded(page, label):
    with page.expect_download() as download:
        page.get_by_role("button", name=label).click()
    return Path(download.value.path())


def test_the_server_listens_on_loopback_only(server):
    listening = [c for c in server.process.net_connections() if c.status == psutil.CONN_LISTEN]
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}


@pytest.mark.parametrize(("width", "theme"), [(1280, "light"), (390, "dark")])
def test_every_page_opens_on_a_figure_that_fits(server, visit, width, theme):
    page = visit(server.url, width, color_scheme=theme)
    for name, about in PAGES.items():
        if name != "start":
            page.goto(f"{server.url}/{name}")
            expect(page.locator("h1")).to_have_text(about.title)
        expect(page.locator(f"{FIGURE}:visible").first).to_be_visible()
        expect(page.get_by_test_id("stException")).to_have_count(0)
        assert page.get_by_test_id("stMain").evaluate(
            "main => main.scrollWidth <= main.clientWidth"
        ), name


def test_stale_run_download_and_a_value_surviving_a_change_of_page(server, visit):
    page = visit(f"{server.url}/simulate")
    expect(headline(page)).to_contain_text("covered the truth")
    type_in(page, "Clusters", 12)
    expect(page.get_by_text("Stale:")).to_be_visible()
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_text("Stale:")).to_have_count(0)
    expected = swcore.simulate(DEFAULT | {"design": DEFAULT["design"] | {"clusters": 12}}).table
    page.get_by_role("tab", name="Table").click()
    table = pd.read_csv(downloaded(page, "Download the table"))
    assert table["value"].to_numpy() == pytest.approx(expected["value"].to_numpy(), rel=1e-9)
    expect(headline(page)).to_contain_text("covered the truth")

    page.get_by_role("link", name="Power").click()
    expect(headline(page)).to_contain_text("With 12 clusters")
    page.get_by_role("link", name="Simulate").click()
    expect(headline(page)).to_contain_text("covered the truth")
    expect(page.get_by_role("spinbutton", name="Clusters", exact=True)).to_have_value("12")


def test_a_link_gives_the_same_numbers_on_a_freshly_started_server(server, start_server, visit):
    page = visit(f"{server.url}/simulate")
    type_in(page, "Seed", 4321)
    expect(page.get_by_text("Stale:")).to_be_visible()
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_text("Seed 4321")).to_be_visible()
    page.get_by_role("button", name="Save or share").click()
    link = page.get_by_test_id("stPopoverBody").locator("code").inner_text()
    with start_server() as fresh:
        other = visit(link.replace(server.url, fresh.url))
        expect(other.get_by_text("Seed 4321")).to_be_visible()
        expect(headline(other)).to_have_text(headline(page).inner_text())
        expect(other.get_by_role("link", name="Misspecification map")).to_be_visible()


def test_a_long_run_shows_progress_and_can_be_cancelled(server, visit):
    slow = swcore.load_scenario(
        DEFAULT | {"replicates": 100_000, "analysis": [{"model": "DTD-RI"}]}
    )
    page = visit(f"{server.url}/simulate?s={encode_link(slow, {})}")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_text(re.compile(r"Simulating: [1-9][\d,]* of 100,000"))).to_be_visible()
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_text("The run was cancelled")).to_be_visible()


def test_the_report_draws_its_figures_offline(server, visit, tmp_path):
    page = visit(f"{server.url}/simulate")
    page.get_by_role("tab", name="Download").click()
    (tmp_path / "report.html").write_bytes(downloaded(page, "Report").read_bytes())
    report = visit((tmp_path / "report.html").as_uri(), offline=True)
    expect(report.locator(FIGURE)).to_have_count(8)
    widths = report.locator(".main-svg").evaluate_all(
        "all => all.map(svg => svg.getBoundingClientRect().width)"
    )
    assert max(widths) < 1.05 * min(widths)


def test_one_click_on_the_map_checks_that_point_by_simulation(server, visit):
    page = visit(f"{server.url}/misspecification")
    page.locator(f"{FIGURE} .nsewdrag").click(position={"x": 400, "y": 150}, force=True, delay=100)
    expect(
        page.get_by_text(re.compile(r"At ICC 0\.1.* the map gives .* simulated trials give"))
    ).to_be_visible()


def test_from_an_upload_to_the_forest_plot(server, visit, tmp_path):
    trial = pd.read_csv(DATA / "examples" / "simulated_wards.csv").query("cluster != 3")
    saved = trial.assign(
        cluster=trial["cluster"].map("<img src=x>{}".format),
        period=trial["period"].map("Week {}".format),
        treated=trial["treated"].map({0: "old", 1: "new"}),
    )
    (tmp_path / "mine.csv").write_text(
        "My trial\n\n" + saved.to_csv(sep=";", decimal=",", index=False), "utf-16"
    )
    page = visit(f"{server.url}/analyse")
    expect(headline(page)).to_be_visible()
    page.locator("input[type=file]").set_input_files(tmp_path / "mine.csv")
    expect(page.get_by_text("Say which values mean treated")).to_be_visible()
    page.get_by_test_id("stMain").get_by_role("combobox", name="Values that mean treated").click()
    page.get_by_role("option", name="new").click()
    estimates = swcore.analyse(trial).table.query("quantity == 'estimate'")["value"]
    expect(headline(page)).to_contain_text(f"from {estimates.min():.3g} to {estimates.max():.3g}")
    expect(page.locator(".st-key-chart-forest")).to_contain_text("DTD-RI")
    expect(page.locator(FIGURE).first).to_contain_text("<img src=x>1")
    expect(page.locator("img[src=x]")).to_have_count(0)


def test_a_lesson_from_the_start_page(server, visit):
    page = visit(server.url)
    page.get_by_role("button", name="Take a lesson").click()
    page.get_by_role("button", name="More than half").click()
    expect(page.get_by_text("You were right")).to_be_visible()
