import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs.scenes.geofiles import X0, Osm, at, corner, placed, raster, ring
from shapely import box

from lossmap import InputError, InputWarning
from lossmap.inputs.geodata import osm_files
from lossmap.inputs.geodata.build import build_scene
from lossmap.inputs.geodata.osm_files import OsmFile, Relation

SQUARE = ring(40, 40, 60, 60)
ACROSS = [(0, 50), (100, 50)]


def built(osm, tmp_path, size=100, **options):
    return build_scene(osm=osm.write(tmp_path / "map.osm", size), **options).compute()


def test_what_tags_mean(tmp_path):
    meanings = [
        ({"building": "yes", "height": "40 ft", "building__levels": 9}, (1, 12.19)),
        ({"building": "yes", "building__levels": "1;4"}, (1, 12)),
        ({"building": "house", "area": "yes"}, (1, 9)),
        ({"building": "no"}, (4, 0)),
        ({"building": "yes", "location": "underground"}, (4, 0)),
        ({"building": "train_station", "layer": -2}, (4, 0)),
        ({"building": "yes", "layer": -1, "building__levels": 2}, (1, 6)),
        ({"building": "roof", "height": 4}, (6, 4)),
        ({"amenity": "parking", "parking": "multi-storey"}, (6, 6)),
        ({"building": "parking", "building__levels": 5}, (6, 15)),
        ({"amenity": "parking", "parking": "underground"}, (4, 0)),
        ({"natural": "wood"}, (3, 10)),
        ({"landuse": "forest", "height": 22}, (3, 22)),
        ({"natural": "water"}, (5, 0)),
        ({"highway": "pedestrian", "area": "yes"}, (2, 0)),
        ({"highway": "residential"}, (4, 0)),
    ]
    for step in 1, -1:
        osm = Osm(step)
        for place, (tags, _) in enumerate(meanings):
            osm.way(ring(30 * place, 0, 30 * place + 20, 20), **tags)
        scene = built(osm, tmp_path, None)
        assert [at(scene, 30 * place + 10, 10) for place in range(len(meanings))] == [
            cell for _, cell in meanings
        ]
    assert "OpenStreetMap contributors" in scene.attrs["credit"]


@pytest.mark.parametrize(
    ("tags", "cover", "width_m"),
    [
        ({"highway": "residential"}, 2, 6),
        ({"highway": "primary", "width": "20 m", "lanes": 2}, 2, 20),
        ({"highway": "primary", "lanes": 4}, 2, 13),
        ({"highway": "primary", "tunnel": "yes"}, 2, 0),
        ({"highway": "proposed"}, 2, 0),
        ({"waterway": "river"}, 5, 10),
        ({"waterway": "river", "tunnel": "culvert"}, 5, 0),
        ({"natural": "tree_row"}, 3, 6),
    ],
)
def test_widths(tmp_path, tags, cover, width_m):
    osm = Osm()
    osm.way(ACROSS, **tags)
    section = built(osm, tmp_path, resolution_m=0.5)["landcover"].sel(x=X0 + 50.25)
    assert int((section == cover).sum()) * 0.5 == width_m


def test_what_lies_on_top(tmp_path):
    osm = Osm()
    osm.way(SQUARE, building="yes", height=30)
    osm.way(ring(40, 40, 50, 60), building__part="yes", height=10)
    osm.way(ACROSS, highway="primary")
    osm.way(ring(10, 10, 30, 90), natural="water")
    osm.node((80, 80), natural="tree", height=17)
    osm.node((57, 57), natural="tree", height=40)
    scene = built(osm, tmp_path)
    places = [(45, 50), (57, 57), (20, 50), (20, 70), (80, 80), (85, 80)]
    assert [at(scene, *place) for place in places] == [(1, 10), (1, 30), (2, 0), (5, 0), (3, 17), (4, 0)]


def test_a_building_of_several_ways_keeps_its_courtyard(tmp_path):
    osm, outer = Osm(), ring(20, 20, 80, 80)
    halves = [osm.way(outer[:3]), osm.way(outer[:1:-1])]
    osm.relation(halves, [osm.way(SQUARE, highway="pedestrian", area="yes")], building="yes", height=21)
    scene = built(osm, tmp_path)
    assert [at(scene, east, 50) for east in (10, 30, 50)] == [(4, 0), (1, 21), (2, 0)]


@pytest.mark.parametrize("northward", [True, False])
def test_the_sea_is_to_the_right_of_the_coast(tmp_path, northward):
    osm, order = Osm(), 1 if northward else -1
    osm.way([(50, 8), (52, 45)][::order], natural="coastline")
    osm.way([(52, 47), (50, 95)][::order], natural="coastline")  # Short of the edge, and with a gap.
    sea, land = (80, 20)[::order]
    osm.way(ring(sea - 5, 40, sea + 5, 60), natural="coastline")
    scene = built(osm, tmp_path)
    assert [at(scene, *place)[0] for place in [(sea, 20), (sea, 97), (land, 20), (sea, 50)]] == [5, 5, 4, 4]


def town(osm):
    for step in range(12):
        osm.way(ring(10, 5 + 7 * step, 20, 10 + 7 * step), building="yes")


def test_a_reversed_coast_floods_no_town(tmp_path):
    osm = Osm()
    town(osm)
    osm.way([(50, 100), (50, 0)], natural="coastline")
    with pytest.warns(InputWarning, match="coastline"):
        assert not (built(osm, tmp_path)["landcover"] == 5).any()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("evidence", ["island", "town", None])
def test_a_lake_cut_by_the_extract(tmp_path, order, evidence):
    osm = Osm()
    shore = [osm.way([(50, 2), (55, 50)][::order]), osm.way([(50, 98), (55, 50)]), 999]
    osm.relation(shore, [osm.way(ring(75, 40, 85, 60))] if evidence == "island" else [], natural="water")
    if evidence == "town":
        town(osm)
    if evidence is None:
        with pytest.warns(InputWarning, match="which side"):
            assert not (built(osm, tmp_path)["landcover"] == 5).any()
        return
    scene = built(osm, tmp_path)
    expected = [4, 5, 4 if evidence == "island" else 5]
    assert [at(scene, *place)[0] for place in [(35, 50), (80, 20), (80, 50)]] == expected


def test_ground_beyond_the_extract_is_no_data(tmp_path):
    osm = Osm()
    osm.way(SQUARE, building="yes")
    scene = built(osm, tmp_path, bounds=placed(box(0, 0, 200, 100), "EPSG:4326").bounds)
    assert [at(scene, east, 50)[0] for east in (80, 150)] == [4, 0]


def test_files_from_overpass_and_editors(tmp_path):
    osm = Osm()
    osm.way(SQUARE, building="yes", height=20)
    osm.way(ring(70, 70, 90, 90), building="yes")
    osm.relation([osm.way(ring(10, 10, 30, 30))], natural="wood")
    house, demolished, member = osm.ways
    demolished = demolished.replace("<way ", "<way action='delete' ")
    untagged = house.partition("<tag")[0] + "</way>"
    osm.nodes, osm.ways, osm.relations = [house, demolished], osm.relations, [*osm.nodes, member, untagged]
    scene = built(osm, tmp_path)
    assert [at(scene, metres, metres) for metres in (50, 80, 20)] == [(1, 20), (4, 0), (3, 10)]


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def zigzag(value):
    return 2 * value if value >= 0 else -2 * value - 1


def message(*fields):
    """A protocol buffer of (number, content): an integer, bytes, or a list of integers to pack."""
    packed = [(n, b"".join(map(varint, value)) if isinstance(value, list) else value) for n, value in fields]
    return b"".join(
        varint(n << 3) + varint(value)
        if isinstance(value, int)
        else varint(n << 3 | 2) + varint(len(value)) + value
        for n, value in packed
    )


def block(kind, content):
    blob = message((2, len(content)), (3, zlib.compress(content)))
    header = message((1, kind), (3, len(blob)))
    return len(header).to_bytes(4) + header + blob


def pbf():
    """A lake of one untagged way, 0.001 degrees square, in the western hemisphere."""
    words = message(*((1, word) for word in (b"", b"type", b"multipolygon", b"natural", b"water", b"outer")))
    edges = (-70_002_000_000, -69_998_000_000, 10_002_000_000, 9_998_000_000)
    bbox = message(*((number, zigzag(edge)) for number, edge in enumerate(edges, 1)))
    lats, lons = [100_000_000, 0, 10_000, 0], [-700_000_000, 10_000, 0, -10_000]
    nodes = message((1, [2] * 4), (8, list(map(zigzag, lats))), (9, list(map(zigzag, lons))))
    way = message((1, 300), (8, list(map(zigzag, [1, 1, 1, 1, -3]))))
    lake = message((1, 1), (2, [1, 3]), (3, [2, 4]), (8, [0, 5]), (9, [zigzag(2), zigzag(298)]), (10, [0, 1]))
    groups = (
        block(b"OSMData", message((1, words), (2, message(each))))
        for each in [(2, nodes), (3, way), (4, lake)]
    )
    return block(b"OSMHeader", message((1, bbox), (4, b"OsmSchema-V0.6"), (4, b"DenseNodes"))) + b"".join(
        groups
    )


@pytest.mark.parametrize("most_in_memory", [0, 2**26])
def test_pbf(tmp_path, monkeypatch, most_in_memory):
    monkeypatch.setattr(osm_files, "_MOST_INDEXED_IN_MEMORY", most_in_memory)
    file = tmp_path / "lake.osm.pbf"
    file.write_bytes(pbf())
    assert OsmFile(file).declared.bounds == (-70.002, 9.998, -69.998, 10.002)
    assert list(OsmFile(file).relations()) == [
        Relation({"type": "multipolygon", "natural": "water"}, {300: "outer"})
    ]
    assert int((build_scene(osm=file)["landcover"] == 5).sum()) == pytest.approx(109.6 * 110.6, rel=0.01)
    file.write_bytes(pbf()[:-5])
    with pytest.raises(InputError, match="damaged"):
        build_scene(osm=file)


@given(st.binary(max_size=60), st.booleans())
def test_a_garbled_block_is_read_or_refused(tmp_path_factory, noise, as_relation):
    file = tmp_path_factory.mktemp("pbf") / "noise.osm.pbf"
    content = message((1, b""), (2, message((4, noise)))) if as_relation else noise
    file.write_bytes(pbf() + block(b"OSMData", content))
    try:
        assert len(list(OsmFile(file).relations())) == 1
    except InputError as error:
        assert "noise.osm.pbf is damaged" in str(error)


def test_a_part_without_a_height_is_as_tall_as_its_outline(tmp_path):
    osm = Osm()
    osm.way(ring(10, 10, 90, 90), building="yes", building__levels=8)
    osm.way(ring(20, 20, 80, 80), building__part="yes", building__levels=1)
    osm.way(SQUARE, building__part="yes")
    scene = built(osm, tmp_path)
    assert [at(scene, east, 50)[1] for east in (15, 30, 50)] == [24, 3, 24]


def test_rings_without_a_role_nest(tmp_path):
    osm = Osm()
    osm.relation([osm.way(ring(edge, edge, 100 - edge, 100 - edge)) for edge in (40, 10, 25)], building="yes")
    osm.relations = [osm.relations[0].replace("outer", "")]
    scene = built(osm, tmp_path)
    assert [at(scene, east, 50)[0] for east in (5, 15, 30, 50)] == [4, 1, 4, 1]


def test_a_declared_box_far_larger_than_the_data(tmp_path):
    osm = Osm()
    town(osm)
    osm.way([(50, 0), (50, 100)], natural="coastline")
    file = osm.write(tmp_path / "map.osm", 100_000)
    cover = raster(tmp_path / "c.tif", np.full((100, 100), 50, np.uint8), corner(50, 0, 5000))
    scene = build_scene(osm=file, landcover=cover, legend="worldcover", resolution_m=10)
    assert [at(scene, *place)[0] for place in [(35, 50), (200, 50), (4000, 50), (20, 4000)]] == [4, 5, 7, 7]
    assert max(build_scene(osm=file, resolution_m=10).sizes.values()) < 130
