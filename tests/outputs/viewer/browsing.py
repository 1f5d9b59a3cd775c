"""Chromium for the tests and the benchmark of the live map."""

import shutil
from contextlib import contextmanager

import pytest

# Without these, Chromium calls home in the background.
FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
]


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("needs Chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)


def settle(page):
    """Wait for the picture and the shares."""
    page.wait_for_selector("body:not(.busy)", timeout=600_000)


def centre_of(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def drag(page, marker, right, down):
    x, y = centre_of(marker)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + right, y + down, steps=2)
    page.mouse.up()
    settle(page)
