import io
import json
import zipfile
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pyproj
import pytest

from lossmap import InputError, InputWarning
from lossmap.outputs.gis import kmz

KML = {"": "http://www.opengis.net/kml/2.2"}


def unpack(path):
    with zipfile.ZipFile(path) as archive:
        root = ElementTree.fromstring(archive.read("doc.kml"))
        overlay, legend = (
            matplotlib.image.imread(
                io.BytesIO(archive.read(root.findtext(f".//{kind}/Icon/href", None, KML)))
            )
            for kind in ("GroundOverlay", "ScreenOverlay")
        )
    assert legend.std() > 0
    box = [
        float(root.findtext(f".//LatLonBox/{edge}", None, KML)) for edge in ("west", "south", "east", "north")
    ]
    return root, overlay, box


def colours_at_cell_centres(result, path):
    _, overlay, (west, south, east, north) = unpack(path)
    lon, lat = pyproj.Transformer.from_crs(32635, 4326, always_xy=True).transform(
        *np.meshgrid(result.x, result.y)
    )
    rows = ((north - lat) / (north - south) * overlay.shape[0]).astype(int)
    return overlay[rows, ((lon - west) / (east - west) * overlay.shape[1]).astype(int)]


def test_every_cell_of_the_overlay_is_in_its_place(build_result, tmp_path):
    servers = np.random.default_rng(0).integers(-1, 4, (60, 90))
    result = build_result({"best_server": servers})
    kmz.write_kmz(result, tmp_path / "out.kmz")
    colours = colours_at_cell_centres(result, tmp_path / "out.kmz")
    np.testing.assert_array_equal(colours[..., 3], servers >= 0)
    assert [len(np.unique(colours[servers == row], axis=0)) for row in range(4)] == [1] * 4
    assert len(np.unique(colours[servers >= 0], axis=0)) == 4


def test_bands_leave_uncovered_cells_clear(result, tmp_path):
    kmz.write_kmz(result, tmp_path / "out.kmz", thresholds=[-70, -85])
    colours = colours_at_cell_centres(result, tmp_path / "out.kmz")
    np.testing.assert_array_equal(colours[..., 3], result["rx_power_dbm"] >= -85)


def test_sites_and_credit_stay_text(result, tmp_path):
    kmz.write_kmz(result.assign_attrs(credit="<i>\x07"), tmp_path / "out.kmz")
    root = unpack(tmp_path / "out.kmz")[0]
    assert root.findtext("Document/description", None, KML) == "&lt;i&gt; "
    for mark, site in zip(root.findall(".//Placemark", KML), json.loads(result.attrs["sites"]), strict=True):
        assert mark.findtext("name", None, KML) == site["name"]
        assert json.loads(f"[{mark.findtext('Point/coordinates', None, KML)}]") == [
            site["lon"],
            site["lat"],
            30,
        ]


def test_gdal_reads_the_overlay_and_the_sites(result, tmp_path, gdal):
    kmz.write_kmz(result, tmp_path / "out.kmz")
    corners = json.loads(gdal("gdalinfo", "-json", tmp_path / "out.kmz"))["cornerCoordinates"]
    centre = pyproj.Transformer.from_crs(32635, 4326, always_xy=True).transform(385150, 6672880)
    assert corners["center"] == pytest.approx(centre, abs=1e-6)
    assert 'Name (String) = <b>&"x"' in gdal("ogrinfo", tmp_path / "out.kmz", "sites")


def test_a_large_map_is_coarsened_with_a_warning(result, tmp_path, monkeypatch):
    monkeypatch.setattr(kmz, "MOST_PIXELS", 64)
    with pytest.warns(InputWarning, match="`bounds`"):
        kmz.write_kmz(result, tmp_path / "out.kmz")
    assert max(unpack(tmp_path / "out.kmz")[1].shape) == 64


def test_a_map_across_the_180th_meridian_is_refused(build_result, tmp_path):
    wkt = pyproj.CRS(32760).to_wkt()
    x, y = pyproj.Transformer.from_crs(4326, wkt, always_xy=True).transform(179.9995, -16.8)
    result = build_result({"sinr_db": np.ones((50, 50))}, west=x, north=y, wkt=wkt)
    with pytest.raises(InputError, match="180th meridian"):
        kmz.write_kmz(result, tmp_path / "out.kmz")
