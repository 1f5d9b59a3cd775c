"""Numbers kept as text in files that can also store them as numbers."""

import json

import pytest
from openpyxl import Workbook

from lossmap import InputError, read_sites


@pytest.fixture(params=["xlsx", "geojson"])
def one(request, tmp_path):
    def read(cells):
        path, row = tmp_path / f"sites.{request.param}", {"height_m": 30.5, "frequency_mhz": 900} | cells
        if request.param == "xlsx":
            book = Workbook()
            book.active.append(["lat", "lon", *row])
            book.active.append([60.171, 24.9441, *row.values()])
            book.save(path)
        else:
            point = {"type": "Point", "coordinates": [24.9441, 60.171]}
            path.write_text(json.dumps({"type": "Feature", "geometry": point, "properties": row}))
        return read_sites(path)[0]

    return read


@pytest.mark.parametrize(
    ("cells", "field", "expected"),
    [
        ({"radius_m": "1.500", "height_m": "32,5"}, "radius_m", 1500),
        ({"radius_m": "1,500", "height_m": "32.5"}, "radius_m", 1500),
        ({"height_m": "12.500", "gain_dbi": "17.5"}, "height_m", 12.5),
        ({"height_m": 12.125, "gain_dbi": "17,5"}, "height_m", 12.125),
        ({"frequency_mhz": "1.800"}, "frequency_mhz", 1800),
        ({"frequency_mhz": "1,800"}, "frequency_mhz", 1800),
        ({"frequency_mhz": "1,805 GHz"}, "frequency_mhz", 1805),
        ({"frequency_mhz": "868.100"}, "frequency_mhz", 868.1),
    ],
)
def test_text_is_read_by_the_marks_of_other_text(one, cells, field, expected):
    assert getattr(one(cells), field) == expected


@pytest.mark.parametrize("text", ["1.500", "1,500"])
def test_stored_numbers_say_nothing_about_the_mark_in_text(one, text):
    with pytest.raises(InputError, match=r"column radius_m: .* could be 1500 or 1\.5"):
        one({"radius_m": text})
