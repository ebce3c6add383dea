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

pytestmark = pytest.mark.slow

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


def test_a_live_result_its_download_and_a_value_surviving_a_change_of_page(server, visit):
    page = visit(f"{server.url}/simulate")
    expect(headline(page)).to_contain_text("covered the truth")
    page.get_by_text("Type values").click()
    type_in(page, "Clusters", 12)
    expect(page.get_by_text("trial of 12 clusters")).to_be_attached()
    expect(page.get_by_role("button", name="Pin")).to_be_enabled()
    expected = swcore.simulate(DEFAULT | {"design": DEFAULT["design"] | {"clusters": 12}}).table
    page.get_by_role("tab", name="Table").click()
    table = pd.read_csv(downloaded(page, "Summary (CSV)"))
    assert table["value"].to_numpy() == pytest.approx(expected["value"].to_numpy(), rel=1e-9)
    expect(headline(page)).to_contain_text("covered the truth")

    page.get_by_role("link", name="Power").click()
    expect(headline(page)).to_contain_text("12 clusters")
    page.get_by_role("link", name="Simulate").click()
    expect(headline(page)).to_contain_text("covered the truth")
    expect(page.get_by_role("spinbutton", name="Clusters", exact=True)).to_have_value("12")


def test_a_link_gives_the_same_numbers_on_a_freshly_started_server(server, start_server, visit):
    page = visit(f"{server.url}/simulate")
    page.locator(".st-key-card-analysis").get_by_role("button", name="More").press("Enter")
    type_in(page, "Seed", 4321)
    expect(page.get_by_text("Seed 4321")).to_be_attached()
    page.keyboard.press("Escape")
    page.get_by_role("button", name="Save or share").click()
    link = page.get_by_test_id("stPopoverBody").locator("code").inner_text()
    with start_server() as fresh:
        other = visit(link.replace(server.url, fresh.url))
        expect(other.get_by_text("Seed 4321")).to_be_attached()
        for each in (page, other):
            expect(each.locator(FIGURE)).to_contain_text("2,000 simulated trials")
        expect(headline(other)).to_have_text(headline(page).inner_text())
        expect(other.get_by_role("link", name="Misspecification map")).to_be_visible()


def test_a_long_run_asks_first_then_sharpens_and_can_be_cancelled(server, visit):
    slow = swcore.load_scenario(
        DEFAULT | {"replicates": 100_000, "analysis": [{"model": "DTD-RI"}, {"model": "DTD2-RIC"}]}
    )
    page = visit(f"{server.url}/simulate?s={encode_link(slow, {})}")
    expect(page.get_by_text(re.compile(r"The full run takes .*\d"))).to_be_visible()
    band = """(shape => shape?.x1 - shape?.x0)(
        document.querySelector('.js-plotly-plot')?.layout?.shapes[1])"""
    page.wait_for_function(f"{band} > 0")
    first = page.evaluate(band)
    page.get_by_role("button", name="Run", exact=True).click()
    page.wait_for_function(f"{band} < {0.9 * first}")
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_text("The run was cancelled")).to_be_visible()
    expect(headline(page)).to_contain_text("covered the truth")


def test_the_report_draws_its_figures_offline(server, visit, tmp_path):
    page = visit(f"{server.url}/simulate")
    page.get_by_role("tab", name="Table and files").click()
    (tmp_path / "report.html").write_bytes(downloaded(page, "Report").read_bytes())
    report = visit((tmp_path / "report.html").as_uri(), offline=True)
    expect(report.locator(FIGURE)).to_have_count(8)
    widths = report.locator(".main-svg").evaluate_all(
        "all => all.map(svg => svg.getBoundingClientRect().width)"
    )
    assert max(widths) < 1.05 * min(widths)


def test_the_star_moves_alone_to_where_a_whole_redraw_puts_it(server, visit):
    page = visit(f"{server.url}/power")
    star = page.locator(f"{FIGURE} .scatterlayer .point").last
    before = star.get_attribute("transform")
    plot = page.locator(FIGURE).first
    plot.evaluate("plot => { plot.on('plotly_afterplot', () => plot.dataset.redrawn = 'yes') }")
    page.locator("[data-testid=stSlider] input").first.press("ArrowRight")
    expect(star).not_to_have_attribute("transform", before)
    assert plot.get_attribute("data-redrawn") is None and plot.locator(".contourlevel").count()
    moved = star.get_attribute("transform")
    plot.evaluate("plot => Plotly.redraw(plot).then(() => 0)")
    assert (plot.get_attribute("data-redrawn"), star.get_attribute("transform")) == ("yes", moved)


def test_one_click_on_the_map_checks_that_point_by_simulation(server, visit):
    page = visit(f"{server.url}/misspecification")
    page.get_by_text("trials at each dot;").wait_for()
    page.locator(f"{FIGURE} .nsewdrag").first.click(force=True, delay=100)
    expect(
        page.get_by_text(re.compile(r"at ICC 0\.1.* the formula gives .* simulated trials give"))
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
    expect(page.get_by_text("is the control?").first).to_be_visible()
    page.get_by_test_id("stMain").get_by_text("old", exact=True).first.click()
    estimate = swcore.analyse(trial).answer.primary.estimate
    expect(headline(page)).to_contain_text(f"is {estimate:.3g} (95% interval")
    expect(page.locator(".st-key-chart-forest")).to_contain_text("DTD-RI")
    page.get_by_role("tab", name="What was read").click()
    expect(page.locator(".st-key-chart-understood-0")).to_contain_text("<img src=x>1")
    expect(page.locator("img[src=x]")).to_have_count(0)


def test_a_lesson_from_the_start_page(server, visit):
    page = visit(server.url)
    page.get_by_role("link", name="Take a lesson").click()
    page.get_by_role("button", name="More than half").click()
    expect(page.get_by_text("You were right")).to_be_visible()
