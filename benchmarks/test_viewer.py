"""The live map, timed in the browser: from the drop of a mast to the frame that shows its new coverage."""

import statistics

import psutil
import pytest
from outputs.viewer.browsing import centre_of, chromium, drag, settle
from report import block, table

import lossmap

pytestmark = pytest.mark.filterwarnings("ignore::lossmap.InputWarning")

STOPWATCH = """() => {
  window.laps = [];
  let dropped;
  document.addEventListener("mouseup", (event) => { dropped = event.timeStamp; }, true);
  document.addEventListener("drawn", () =>
    requestAnimationFrame(() => setTimeout(() => laps.push((performance.now() - dropped) / 1000))));
}"""
MOVES = (14, 9), (-9, 12), (-13, -8), (11, -15), (8, 13)


def drops(page, marker):
    """The median and the longest of some drops, each at a new place."""
    seconds = []
    for move in MOVES:
        page.evaluate("laps.length = 0")
        drag(page, marker, *move)
        page.wait_for_timeout(100)
        (lap,) = page.evaluate("laps")
        seconds.append(lap)
    return {"median_s": statistics.median(seconds), "longest_s": max(seconds)}


def sitting(scene, sites, name, zooms, **options):
    """Drops in the view of the whole scene, and then close to the mast."""
    with lossmap.view(scene, sites, browser=False, block=False, **options) as viewer, chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.goto(viewer.url)
        settle(page)
        opening_s, marker = page.evaluate("performance.now() / 1000"), page.get_by_title(name, exact=True)
        page.evaluate(STOPWATCH)
        before = viewer.sites
        marker.press("Enter")  # The chosen mast lies above its neighbours.
        whole = drops(page, marker)
        assert name in {old.name for old, new in zip(before, viewer.sites, strict=True) if old != new}
        for _ in MOVES:
            page.click("#undo")
            settle(page)
        for _ in range(zooms):
            x, y = centre_of(marker)
            page.dispatch_event("#map", "dblclick", {"clientX": x, "clientY": y})
            page.wait_for_timeout(600)
        settle(page)
        near = drops(page, marker)
        memory = psutil.Process().memory_info().rss
    return {"opening_s": opening_s, "whole": whole, "near": near, "memory_gib": memory / 2**30}


def longest_median(found):
    return max(found[view]["median_s"] for view in ("whole", "near"))


def test_helsinki(record, target, stored):
    found = sitting(
        stored("helsinki", lossmap.datasets.helsinki), lossmap.datasets.helsinki_sites(), "Kluuvi", 1
    )
    record("live map of Helsinki", found)
    target("From the drop of a mast to its picture, Helsinki", longest_median(found), at_most=0.5, unit="s")


def test_new_york(record, target, data, new_york):
    sites = lossmap.read_sites(data / "new_york/sites.csv")
    midtown = min(sites, key=lambda site: abs(site.lat - 40.742) + abs(site.lon + 73.988))
    found = sitting(new_york(2), sites, midtown.name, 5, radius_m=1500)
    record("live map of New York", found)
    target("From the drop of a mast to its picture, New York", longest_median(found), at_most=2, unit="s")


@block("docs/viewer.md")
def viewer_speed(figures):
    rows = [
        (
            name,
            f"{found['opening_s']:.0f} s",
            *(
                f"{found[view]['median_s']:.2f} s ({found[view]['longest_s']:.2f})"
                for view in ("whole", "near")
            ),
        )
        for name, found in (
            ("Helsinki, 3 sectors", figures["live map of Helsinki"]),
            ("New York at 2 m, 1,968 sectors, radius 1,500 m", figures["live map of New York"]),
        )
    ]
    return table(("Scene", "First picture", "Drop, whole scene in view", "Drop, streets in view"), rows)
