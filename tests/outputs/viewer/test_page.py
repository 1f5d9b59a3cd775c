"""The page in Chromium."""

from dataclasses import replace

import pytest
from outputs.viewer.browsing import centre_of, chromium, drag, settle

import lossmap
from lossmap.datasets import synthetic_city, synthetic_sites

NAME = "<img src=x> & <b>A</b>"
pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Open a page, which must neither fail nor ask another host for anything."""
    context, faults = browser.new_context(), []

    def open_page(viewer, width, height):
        page = context.new_page()
        page.set_default_timeout(120_000)  # The first picture may have to compile kernels.
        page.set_viewport_size({"width": width, "height": height})
        page.on("pageerror", faults.append)
        page.route(
            lambda url: not url.startswith((viewer.url, "blob:")),
            lambda route: faults.append(route.request.url) or route.abort(),
        )
        page.goto(viewer.url)
        settle(page)
        return page

    yield open_page
    context.close()
    assert not faults


@pytest.fixture(scope="module")
def town():
    scene = synthetic_city(128, cell_m=5).assign_attrs(credit="<i>made up</i>")
    return scene, [replace(synthetic_sites(scene, 1, sectors=1)[0], name=NAME)]


def type_in(page, label, text):
    page.get_by_role("textbox", name=label).fill(text)
    page.keyboard.press("Enter")
    settle(page)


def test_a_sitting(serve, visit, town):
    viewer = serve(*town).viewer
    page = visit(viewer, 900, 640)
    assert page.inner_text(".mast") == NAME and "<i>made up</i>" in page.inner_text(
        ".leaflet-control-attribution"
    )
    type_in(page, "Thresholds", "-60")
    now, start = page.locator("#shares td").nth(1), page.locator("#shares td").nth(2)
    first, marker = now.inner_text(), page.get_by_title(NAME)

    x, y = centre_of(marker)
    drag(page, marker, 30, -20)
    assert centre_of(marker) == pytest.approx((x + 30, y - 20), abs=1.5)
    type_in(page, "Power", "20")
    assert viewer.sites[0].power_dbm == 20 and start.inner_text() == first != now.inner_text()

    type_in(page, "Height", "-4")
    type_in(page, "Azimuth", "90")
    assert "be positive" in page.inner_text("#height_m + small") and page.input_value("#height_m") == "-4"
    with page.expect_download() as download:
        page.click("text=Site table")
    assert download.value.suggested_filename == "sites.csv"
    assert ",90," in download.value.path().read_text().replace("\n", ",")

    page.click("text=Add site")
    page.mouse.click(200, 400)
    settle(page)
    assert centre_of(page.get_by_title("New 1")) == pytest.approx((200, 400), abs=1.5)
    page.mouse.click(300, 200)
    page.wait_for_selector("#terms tr")
    assert NAME in page.inner_text("#servers")

    for _ in range(4):
        page.click("text=Undo")
        settle(page)
    assert viewer.sites == town[1] and now.inner_text() == first and page.is_disabled("#undo")


def test_a_result_on_a_phone(serve, visit, town):
    page = visit(serve(lossmap.coverage(*town).compute()).viewer, 360, 700)
    assert page.is_hidden("#add") and page.evaluate("document.documentElement.scrollWidth") == 360
    page.select_option("#layer", "best_server")
    settle(page)
    assert page.inner_text("#keys") == NAME
