import csv

import pytest

from lossmap import Site
from lossmap.core import channels
from lossmap.core.errors import InputError

PLACE = {"name": "a", "lat": 60, "lon": 25, "height_m": 30}


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_resource_blocks_are_the_standards(samples):
    for row in rows(samples / "resource_blocks.csv"):
        technology, mhz = row["technology"][:3].strip("_-"), 28_000 if "2" in row["technology"] else 2000
        width, spacing = float(row["bandwidth_mhz"]), float(row["subcarrier_khz"])
        assert channels.resource_blocks(technology, width, spacing, mhz) == int(row["resource_blocks"])


def test_every_lte_band_begins_and_ends_where_the_standard_says(samples):
    for row in rows(samples / "lte_bands.csv"):
        for way in ("dl", "ul") if row["ul_first"] else ("dl",):
            assert channels.earfcn_mhz(int(row[f"{way}_first"])) == float(row[f"{way}_low_mhz"])
            last = channels.earfcn_mhz(int(row[f"{way}_last"]))
            assert last == pytest.approx(float(row[f"{way}_high_mhz"]) - 0.1)
        first, low = int(row["dl_first"]), float(row["dl_low_mhz"])
        assert channels.duplex_mode("lte", low, first) == row["duplex"]
        assert channels.uplink_mhz("lte", low, first) == float(row["ul_low_mhz"] or low)


def test_the_middle_of_every_nr_band_lies_in_a_band_that_holds_it(samples):
    listed = {row["band"]: row for row in rows(samples / "nr_bands.csv") if row["dl_low_mhz"]}
    for row in listed.values():
        mhz = (float(row["dl_low_mhz"]) + float(row["dl_high_mhz"])) / 2
        found = listed[f"n{channels.band_of('nr', mhz).number}"]
        assert float(found["dl_low_mhz"]) <= mhz <= float(found["dl_high_mhz"])
        assert channels.duplex_mode("nr", mhz) == found["duplex"]


@pytest.mark.parametrize(
    ("key", "number", "mhz"),
    [
        *(("earfcn", *pair) for pair in ((0, 2110), (6300, 806), (24300, 847), (38000, 2595), (66786, 2145))),
        *(("nrarfcn", *pair) for pair in ((152600, 763), (636666, 3549.99), (2079167, 28000.08))),
    ],
)
def test_a_channel_number_gives_frequency_and_technology(key, number, mhz):
    site = Site(**PLACE, **{key: number})
    assert (site.frequency_mhz, site.technology) == (mhz, "lte" if key == "earfcn" else "nr")


@pytest.mark.parametrize(
    ("mhz", "width", "khz", "paired", "up"),
    [
        (763, 10, 15, True, 708),
        (2140, 20, 15, True, 1950),
        (2655, 20, 15, True, 2535),
        (2595, 100, 30, False, 2595),
        (3600, 100, 30, False, 3600),
        (28000, 400, 120, False, 28000),
    ],
)
def test_what_is_usual_in_a_band_of_nr(mhz, width, khz, paired, up):
    assert channels.usual_subcarrier_khz("nr", mhz, width) == khz
    assert (channels.is_paired("nr", mhz), channels.uplink_mhz("nr", mhz)) == (paired, up)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "frequency_mhz must be"),
        ({"earfcn": 5000}, "no LTE band"),
        ({"earfcn": 1300.5}, "whole"),
        ({"earfcn": 1300, "frequency_mhz": 900}, "1815 MHz"),
        ({"earfcn": 1300, "nrarfcn": 428000}, "keep one"),
        ({"earfcn": 1300, "technology": "nr"}, "channels of lte"),
        ({"earfcn": 1300, "bandwidth_mhz": 7}, "1.4, 3, 5, 10, 15, 20"),
        ({"earfcn": 1300, "subcarrier_khz": 30}, "subcarrier_khz"),
        ({"earfcn": 1300, "load": 50}, "between 0 and 1"),
        ({"earfcn": 1300, "feeder_loss_db": -3}, "between 0 and"),
        ({"earfcn": 1300, "active": "no"}, "True or False"),
        ({"frequency_mhz": 868, "technology": "lora", "bandwidth_mhz": 125}, "0.125"),
        ({"frequency_mhz": 900, "technology": "gsm"}, "lte, nr, lora"),
    ],
)
def test_impossible_radios_are_refused(values, message):
    with pytest.raises(InputError, match=f"site a: .*{message}"):
        Site(**PLACE, **values)
