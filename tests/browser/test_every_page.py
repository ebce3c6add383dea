"""What every page owes a visitor: a whole first screen, live results, and access for all."""

from importlib.resources import files
from importlib.util import find_spec

import pytest
from playwright.sync_api import expect

from swcore.io.presets import presets
from swcore.ui.shell import PAGES
from tests.conftest import unavailable

pytestmark = pytest.mark.slow

LAPTOP, PHONE = {"width": 1280, "height": 650}, {"width": 390, "height": 800}
FIGURE, HEADLINE = ".js-plotly-plot:has(.subplot)", ".st-key-headline"
SLIDER = "[data-testid=stMain] [data-testid=stSlider]"
WITH_SLIDER = ("simulate", "power", "misspecification", "check")

# In each frame that is painted: whether a picture of the first chart is there, and where.
WATCH = """() => {
  const seen = window.seen = {blank: 0, tops: new Set(), dimmed: 0};
  const look = () => {
    const holder = document.querySelector('[class*="st-key-chart-"]');
    const shown = [...(holder?.querySelectorAll('.subplot') ?? [])].find(
      plot => plot.checkVisibility({visibilityProperty: true}));
    if (shown) seen.tops.add(Math.round(shown.closest('svg').getBoundingClientRect().top));
    seen.blank += !shown;
    seen.dimmed += !!holder && getComputedStyle(holder).opacity < 1;
    requestAnimationFrame(look);
  };
  look();
}"""
BOXES = """() => [...document.querySelectorAll(
  '[data-testid=stMain] [data-testid=stElementContainer]')].filter(e => e.checkVisibility())
  .map(e => ({...e.getBoundingClientRect().toJSON(), text: e.innerText.slice(0, 40)}))
  .filter(box => box.width && box.height)"""
AXE = """async () => (await axe.run()).violations
  .filter(found => ['serious', 'critical'].includes(found.impact))
  .flatMap(found => found.nodes.map(
    node => `${found.id}: ${node.html.slice(0, 250)} ${node.any[0]?.message}`))"""


def settle(page):
    page.wait_for_timeout(400)
    expect(page.locator("[data-test-script-state=notRunning]")).to_be_attached()
    expect(page.get_by_test_id("stProgress")).to_have_count(0)
    expect(page.locator(FIGURE).first).to_be_visible()
    expect(page.get_by_test_id("stSkeleton")).to_have_count(0)


@pytest.fixture(scope="module", params=PAGES)
def name(request):
    return request.param


@pytest.fixture(scope="module")
def opened(name, server, browser):
    with browser.new_context(viewport=LAPTOP) as context:
        page = context.new_page()
        page.goto(f"{server.url}/{name.removeprefix('start')}")
        yield page


@pytest.fixture
def page(opened):
    opened.set_viewport_size(LAPTOP)
    settle(opened)
    yield opened
    expect(opened.get_by_test_id("stException")).to_have_count(0, timeout=1000)


@pytest.fixture(scope="module")
def axe():
    if not find_spec("axe_playwright_python"):
        unavailable("axe-playwright-python is not installed")
    return (files("axe_playwright_python") / "axe.min.js").read_text("utf-8")


def in_view(locator):
    expect(locator).to_be_in_viewport(ratio=0.99, timeout=2000)


def test_the_first_screen_has_the_answer_the_figure_and_the_controls(name, page):
    expect(page.locator("h1")).to_have_text(PAGES[name].question)
    figure = page.locator(FIGURE).first
    assert figure.bounding_box()["height"] >= 260
    if name != "lessons":
        in_view(page.locator(HEADLINE).first)
        in_view(figure)
    if name in WITH_SLIDER:
        in_view(page.locator(SLIDER).first)
    if name == "start":
        for link in ("Take a lesson", "Check a claim", "Size a trial"):
            in_view(page.get_by_test_id("stMain").get_by_role("link", name=link))
    if name == "simulate":
        truth, analysis, design = (
            page.locator(f".st-key-card-{card}") for card in ("truth", "analysis", "design")
        )
        for card in (truth, analysis, design):
            in_view(card.locator(".thumbnail"))
        for card in (truth, analysis):
            in_view(card.get_by_role("combobox").first)
        assert truth.bounding_box()["y"] == analysis.bounding_box()["y"]
        opening = presets("simulate")[0].data["truth"]
        for slider, key in zip(truth.locator("[type=range]").all(), ("icc", "cac"), strict=False):
            expect(slider).to_have_value(str(opening[key]))


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_axe_finds_nothing_serious(axe, page, theme):
    page.emulate_media(color_scheme=theme)
    expect(page.get_by_test_id("stApp")).to_have_css("color-scheme", theme)
    settle(page)
    page.evaluate(axe)
    assert not (found := page.evaluate(AXE)), "\n".join(found)


def test_on_a_phone_nothing_overlaps_or_scrolls_sideways(page):
    page.set_viewport_size(PHONE)
    settle(page)
    assert page.get_by_test_id("stMain").evaluate("main => main.scrollWidth <= main.clientWidth")
    boxes = page.evaluate(BOXES)
    for index, one in enumerate(boxes):
        assert -1 <= one["left"] <= one["right"] <= PHONE["width"] + 1, one
        for other in boxes[:index]:
            across = min(one["right"], other["right"]) - max(one["left"], other["left"])
            down = min(one["bottom"], other["bottom"]) - max(one["top"], other["top"])
            assert min(across, down) <= 3, (one, other)


def test_the_tab_key_reaches_every_control(page):
    controls = (
        "[data-testid=stMain] :is(a[href], input, [role=slider], [data-testid=stPopoverButton], "
        "[data-testid=stButton] button, summary, [role=tab][aria-selected=true])"
        ":not(:disabled, [type=file], [type=radio]:not(:checked), [data-testid=stDataFrame] *)"
    )
    page.evaluate(
        "addEventListener('focusin', event => event.target.dataset.reached = 'yes');"
        "document.activeElement.blur()"
    )
    page.locator("h1").click()
    missed = (
        "all => all.filter(e => e.checkVisibility() && !e.dataset.reached).map(e => e.outerHTML)"
    )
    assert page.locator(controls).count()
    for _ in range(20):
        for _ in range(8):
            page.keyboard.press("Tab")
        if not (left := page.locator(controls).evaluate_all(missed)):
            break
    assert left == []


def test_results_follow_each_slider_by_keyboard_without_flicker_or_error(name, page):
    sliders = page.locator(f"{SLIDER}, .slider-group").filter(visible=True)
    if not sliders.count():
        assert name not in WITH_SLIDER
        return
    answer = page.locator(f"{HEADLINE}, {FIGURE}")
    before = answer.all_text_contents()
    sliders.first.locator("input").or_(page.locator(".slider-group")).first.focus()
    page.evaluate("document.querySelector('[data-testid=stMain]').scrollTo(0, 0)")
    page.evaluate(WATCH)
    for _ in range(3):
        page.keyboard.press("ArrowLeft")
        settle(page)
    assert answer.all_text_contents() != before
    seen = page.evaluate("({...seen, tops: [...seen.tops]})")
    assert (seen["blank"], seen["dimmed"], len(seen["tops"])) == (0, 0, 1), seen
    for thumb in page.locator(f"{SLIDER} input:enabled").all():
        for end in ("End", "Home"):
            thumb.press(end)
            settle(page)
            expect(page.get_by_test_id("stAlertContentError")).to_have_count(0, timeout=1000)
