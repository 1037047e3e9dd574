"""The web page in Chromium: what a reader can do there, and that it fits the screen."""

import shutil

import pytest

from statsmodels_sae import report
from tests.report import poverty

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")

DESK, PHONE = 1_200, 360
AUDIENCES = ["analyst", "public"]


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    options = {
        "prediction": poverty.predictions(),
        "names": poverty.NAMES,
        "geometry": poverty.districts(),
    }
    for audience in AUDIENCES:
        file = folder / f"{audience}.html"
        report.write_html(
            poverty.fitted()[0], file, audience=audience, unit="euros a year", **options
        )
    return folder


@pytest.fixture
def open_page(browser, files):
    """Return a function that opens a report, which must load nothing and raise nothing."""
    contexts, events = [], []

    def opened(audience="public", width=DESK, **options):
        contexts.append(
            browser.new_context(viewport={"width": width, "height": 800}, offline=True, **options)
        )
        page = contexts[-1].new_page()
        page.on("pageerror", events.append)
        page.on("console", lambda message: events.append(message.text))
        page.on("request", lambda own: own.is_navigation_request() or events.append(own.url))
        page.goto((files / f"{audience}.html").as_uri())
        return page

    yield opened
    for context in contexts:
        context.close()
    assert events == []


def column(page, position):
    table = page.locator(".estimates").first
    return table.locator(f"tbody tr:visible td:nth-child({position})").all_text_contents()


def test_a_reader_finds_an_area_without_its_accents(open_page):
    page = open_page()
    search = page.get_by_label("Find an area").first
    search.fill("TOME sao")
    assert column(page, 2) == ["São Tomé"]
    assert page.locator("output").first.text_content() == "1 of 24"
    search.fill("")
    assert column(page, 2) == poverty.NAMES.tolist()


def test_figures_sort_as_numbers_and_labels_stay_text(open_page):
    page = open_page("analyst")
    rates = poverty.predictions()["poverty_rate"].summary_frame()
    table = page.locator(".estimates").first
    for _ in range(2):
        table.get_by_role("button", name="Poverty rate").click()
    shown = [float(text.rstrip("%")) for text in column(page, 3)]
    assert shown == sorted((100 * rates["estimate"]).round(1), reverse=True)
    table.get_by_role("button", name="Direct estimate").click()
    assert column(page, 10)[-1] == "" != column(page, 10)[0]
    table.get_by_role("button", name="District").click()
    assert column(page, 1) == [str(code) for code in range(1, 25)]
    assert column(page, 2)[0] == poverty.HOSTILE
    assert page.title() == "Small area estimates" and table.locator("img").count() == 0


@pytest.mark.parametrize(("width", "touch"), [(DESK, False), (PHONE, True)])
def test_pointing_at_the_map_names_the_area_that_is_drawn_there(open_page, width, touch):
    page = open_page(width=width, has_touch=touch)
    first = page.locator(".map").first
    rows = zip(*(column(page, position) for position in (2, 3, 4, 5)), strict=True)
    for path, (name, estimate, lower, upper) in zip(
        first.locator("path").all()[:3], rows, strict=False
    ):
        path.tap() if touch else path.hover()
        assert (
            first.locator("figcaption")
            .text_content()
            .startswith(f"{name}: {estimate} ({lower} to {upper})")
        )
    assert page.title() == "Small area estimates"


#: The colour of the image near a corner of each outline.
COLOURS_UNDER_OUTLINES = """map => {
    const image = map.querySelector("img");
    const canvas = new OffscreenCanvas(image.naturalWidth, image.naturalHeight);
    const pixels = canvas.getContext("2d", { willReadFrequently: true });
    pixels.drawImage(image, 0, 0);
    return [...map.querySelectorAll("path")].map(path => {
        const box = path.getBBox();
        return [...pixels.getImageData(box.x + 4, box.y + 4, 1, 1).data.slice(0, 3)];
    });
}"""


def test_the_outlines_lie_on_their_areas_colours(open_page):
    colours = open_page().locator(".map").nth(1).evaluate(COLOURS_UNDER_OUTLINES)
    means = poverty.predictions()["mean"].estimate.to_numpy()
    brightness = [sum(colours[j]) for j in means.argsort()]
    assert brightness == sorted(brightness, reverse=True) and len(set(brightness)) == 6


@pytest.mark.parametrize("audience", AUDIENCES)
@pytest.mark.parametrize("width", [DESK, PHONE])
def test_the_columns_that_matter_fit_the_screen(open_page, audience, width):
    page = open_page(audience, width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for box in page.locator(".estimates .scroll").all():
        assert box.evaluate("box => box.scrollWidth <= box.clientWidth")
        last = "Direct estimate" if audience == "analyst" else "Quality"
        assert {"Name", last} <= set(box.locator("th:visible").all_text_contents())


def test_without_scripts_every_row_column_and_area_can_be_read(open_page):
    page = open_page("analyst", PHONE, java_script_enabled=False)
    assert page.locator("input[type=search], button").count() == 0
    assert column(page, 2) == poverty.NAMES.tolist()
    page.get_by_text("Show all columns").first.click()
    assert page.locator(".estimates").first.locator("th:visible").count() >= 11
    assert page.locator(".map path title").nth(1).text_content().startswith("São Tomé: ")
