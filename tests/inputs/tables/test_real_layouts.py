"""Tables as registers, planning tools and apps write them, and advice that is right when followed."""

import argparse
import json
import re
import shlex
import warnings
import zipfile

import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lossmap import InputError, InputWarning, Site, read_measurements, read_points, read_sites
from lossmap.cli.table_options import add_table_options, load_measurements, load_points, load_sites
from lossmap.core.grid import Grid
from lossmap.core.positions import crs_hint
from lossmap.inputs.tables.sites import as_sites

pytestmark = pytest.mark.filterwarnings("error::lossmap.core.errors.InputWarning")
BASE = {"name": "a", "lat": 60.17, "lon": 24.94, "height_m": 30, "frequency_mhz": 1815}
SITE = Site(**BASE)


def frame(cells):
    return pd.DataFrame([{key: value for key, value in (BASE | cells).items() if value is not None}])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({"EIRP": 1000, "Owner": "x", "EIRP_UNIT": "W"}, {"power_dbm": 60}),
        ({"Power": 13, "Unit": "dBW"}, {"power_dbm": 43}),
        ({"Power": 10, "in": "watts"}, {"power_dbm": 40}),
        ({"Power": 10, "Owner": "x", "Units": "W"}, {"power_dbm": 40}),
        ({"Power": 40, "Unit of power": "dBm", "Unit": "North"}, {"power_dbm": 40}),
        ({"height_m": None, "Height": 100, "Height UOM": "ft"}, {"height_m": 30.48}),
        ({"frequency_mhz": None, "Freq": 3.5, "FrequencyUnit": "GHz"}, {"frequency_mhz": 3500}),
        ({"Antenna ERP": 20, "Antenna ERP Unit": "dBW", "Antenna ERP type": "EIRP"}, {"power_dbm": 50}),
        (
            {"height_m": None, "tx_ant_height": 20, "Tx Antenna Gain (dBd)": 10},
            {"height_m": 20, "gain_dbi": 12.15},
        ),
        ({"Max Tx Power (W)": 1, "Sector Antenna Azimuth": 9}, {"power_dbm": 30, "azimuth_deg": 9}),
        ({"Tower Antenna Height": 99}, {"height_m": 30}),
        ({"lat": "23S3000", "lon": "046W360000"}, {"lat": -23.5, "lon": -46.6}),
        ({"lat": "33°S 30' 36\"", "lon": "8E03"}, {"lat": -33.51, "lon": 8.05}),
        ({"lat": "6010.2N", "lon": "0703036W"}, {"lat": 60.17, "lon": -70.51}),
        ({"lat": "33.5 South", "lon": "70°30'W36\""}, {"lat": -33.5, "lon": -70.51}),
        (
            {"lat": None, "LAT_DEGREES": 33, "LAT_MINUTES": 30, "LAT_SECONDS": 36, "LAT_DIRECTION": "S"},
            {"lat": -33.51},
        ),
        ({"lon": None, "Longitude(Deg)": "-0", "Longitude(Min)": 30}, {"lon": -0.5}),
        ({"Owner": "x", "Lat hemisphere": "south"}, {"lat": -60.17}),
        ({"Technology": "4G", "Bandwidth (kHz)": 1400}, {"technology": "lte", "bandwidth_mhz": 1.4}),
        ({"RAT": "LTE-FDD", "Channel bandwidth": 18}, {"bandwidth_mhz": 20}),
        (
            {"Tech": "5G NR", "SCS": 30, "DL load": "40 %"},
            {"technology": "nr", "subcarrier_khz": 30, "load": 0.4},
        ),
        ({"System": "LoRaWAN", "BW": "125 kHz"}, {"technology": "lora", "bandwidth_mhz": 0.125}),
        ({"System": "Ericsson", "State": "NY", "Channel": "36A"}, {"technology": None, "active": True}),
        ({"Traffic Load (DL) (%)": 75}, {"load": 0.75}),
        ({"frequency_mhz": None, "DL EARFCN": 6300}, {"frequency_mhz": 806, "technology": "lte"}),
        ({"frequency_mhz": None, "EARFCN": 0, "NR-ARFCN": 428000}, {"frequency_mhz": 2140, "earfcn": None}),
        ({"frequency_mhz": None, "Technology": "NR", "ARFCN": 152600}, {"frequency_mhz": 763}),
        ({"EIRP (dBm)": 60, "Gain": 17, "Cable loss": 3}, {"power_dbm": 46, "feeder_loss_db": 3}),
        ({"Status": "Off-air"}, {"active": False}),
        ({"Enabled": 0.0}, {"active": False}),
        ({"Disabled": "yes"}, {"active": False}),
    ],
)
def test_what_a_row_means(cells, expected):
    (site,) = read_sites(frame(cells))
    assert {field: getattr(site, field) for field in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"Power": 5, "Power unit": "hp"}, "'hp' is not a known unit of Power"),
        ({"Power": 5, "Power unit": "MW"}, "milliwatts or megawatts"),
        ({"frequency_mhz": None, "EARFCN": 5000}, "row 0, column EARFCN: earfcn 5000 lies in no LTE band"),
        ({"frequency_mhz": None, "Tech": "GSM", "EARFCN": 62}, "'GSM' is neither LTE nor NR"),
    ],
)
def test_refusals(cells, message):
    with pytest.raises(InputError, match=message), warnings.catch_warnings(action="ignore"):
        read_sites(frame(cells))


def complaint(read):
    """What a reader raises, or the first thing of which it warns."""
    with pytest.raises((InputError, InputWarning)) as caught:
        read()
    return str(caught.value)


@pytest.mark.parametrize(
    ("cells", "field", "expected"),
    [
        ({"PotenciaTransmissorWatts": 10}, "power_dbm", 40),
        ({"txw": 0.1}, "power_dbm", 20),
        ({"Licensed EIRP (dBW)": 30, "gain": 17}, "power_dbm", 43),
        ({"GanhoAntenaDbd": 10}, "gain_dbi", 12.15),
        ({"HOOFDSTRAALRICHTING": 120}, "azimuth_deg", 120),
        ({"power_dbm": 100}, "power_dbm", 50),
        ({"Power (W)": 100_000}, "power_dbm", 50),
        ({"TILT": -6}, "tilt_deg", 6),
        ({"E-Tilt": -4, "M-Tilt": -2}, "tilt_deg", 6),
        ({"tx_ant_elevation_angle": -3}, "tilt_deg", 3),
        ({"RET": 60, "M-Tilt": 1}, "tilt_deg", 7),
        ({"radius_m": 30}, "radius_m", 30_000),
        ({"BANDWIDTH": 10_000_000}, "bandwidth_mhz", 10),
        ({"bandwidth_mhz": 2e7}, "bandwidth_mhz", 20),
        ({"Technology": "LoRa", "Bandwidth": 125}, "bandwidth_mhz", 0.125),
        ({"Load": 50}, "load", 0.5),
        ({"Load (%)": 0.5}, "load", 0.5),
        ({"power_dbm": 40, "Jumper loss": 1}, "feeder_loss_db", 1),
        ({"frequency_mhz": None, "ARFCN": 1300}, "frequency_mhz", 1815),
    ],
)
def test_the_first_advice_gives_the_right_value_and_ends_the_doubt(cells, field, expected):
    advice = re.search(r"`columns=(.*?)`", complaint(lambda: read_sites(frame(cells))))
    (site,) = read_sites(frame(cells), columns=json.loads(advice[1]))
    assert getattr(site, field) == pytest.approx(expected)


def test_advice_in_a_command_reaches_its_own_table(write):
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    parser.set_defaults(sites="s", points="p")
    points = write("lat,Latitude,lon\n1,2,3\n")
    message = complaint(lambda: load_points(parser.parse_args([]), points))
    flags = shlex.split(message.partition("choose with ")[2])
    assert flags == ["--column", "points.lat=lat"]
    assert load_points(parser.parse_args(flags), points).lat == [1]


def test_a_planning_tool(samples):
    sites = read_sites(samples / "planner.csv")
    assert [site.active for site in sites] == [True, True, False]
    assert {(s.bandwidth_mhz, s.feeder_loss_db, s.rs_power_dbm, s.power_dbm) for s in sites} == {
        (10, 3, 18.2, 46)
    }


def test_statuses_and_missing_seconds():
    def active(*statuses):
        table = pd.DataFrame([BASE | {"name": row, "Status": each} for row, each in enumerate(statuses)])
        return [site.active for site in read_sites(table)]

    assert active(1, 0) == active("Yes", "No") == [True, False] and active(0, 7) == [True, True]
    assert "Planned, taken as on air" in complaint(lambda: active("Active", "Planned"))
    assert "no minutes" in complaint(lambda: read_sites(frame({"lat": 60, "lat min": ""})))


def test_defaults_are_said_once(caplog):
    said = []
    read_sites(frame({}), report=said.append)
    assert not caplog.messages
    read_sites(frame({}))
    for (line,) in (said, caplog.messages):
        assert "no power column: 43 dBm assumed" in line and "0 dBi" in line and "omnidirectional" in line
    read_sites(frame({"power_dbm": 30, "gain_dbi": 0, "beamwidth_deg": 360}))
    assert len(caplog.messages) == 1


def test_sites_made_in_python_are_doubted_too():
    assert "100 kW" in complaint(lambda: as_sites(Site(**BASE, power_dbm=80)))
    assert as_sites(iter([SITE])) == as_sites(SITE) == as_sites(frame({})) == [SITE]
    assert "DataFrame" in complaint(lambda: as_sites([BASE]))


def test_a_dataframe_with_an_index_and_gaps():
    table = pd.DataFrame([BASE | {"azimuth": 10}, BASE | {"name": "b"}]).convert_dtypes().set_index("name")
    assert [(site.name, site.azimuth_deg) for site in read_sites(table)] == [("a", 10), ("b", None)]
    assert "the DataFrame, row 7, column lat" in complaint(
        lambda: read_sites(frame({"lat": "x"}).set_axis([7]))
    )


@pytest.mark.parametrize(
    "value",
    [
        [BASE],
        BASE,
        {"count": 1, "data": {"nodes": [BASE]}},
        {"a": {key: value for key, value in BASE.items() if key != "name"}},
        [{"name": "a", "position": {"lat": 60.17, "lng": 24.94}, "antenna": {"height": 30}, "freq": "1815"}],
        [list(BASE), list(BASE.values())],
        frame({}).to_dict("list"),
        frame({}).to_dict(),
    ],
)
def test_json(write, value):
    assert read_sites(write(json.dumps(value), "nodes.json")) == [SITE]


def test_json_lines_and_damaged_json(write):
    lines = "\n".join(json.dumps(BASE | {"name": name}) for name in "ab")
    assert [site.name for site in read_sites(write(lines, "nodes.jsonl"))] == ["a", "b"]
    legacy = write(json.dumps(BASE | {"name": "Вети"}, ensure_ascii=False), "old.json", "cp1251")
    assert "Windows-1252" in complaint(lambda: read_sites(legacy))
    assert read_sites(legacy, encoding="cp1251")[0].name == "Вети"
    assert "line 2: this is not JSON" in complaint(lambda: read_sites(write(lines[:-3], "nodes.json")))


def test_xls(tmp_path):
    import xlwt

    book = xlwt.Workbook()
    book.add_sheet("Notes").write(0, 0, "Made up")
    sheet = book.add_sheet("Plan")
    for column, (title, value) in enumerate(BASE.items(), 1):
        sheet.write(2, column, title)
        if title == "name":
            sheet.write(3, column, "a"), sheet.write(4, column, 7)
        else:
            sheet.write_merge(3, 4, column, column, value)
    book.save(tmp_path / "plan.xls")
    sites = read_sites(tmp_path / "plan.xls")
    assert sites == [SITE, Site(**BASE | {"name": "7"})] and "sheet Plan, row 5" in sites[1].origin
    (tmp_path / "cut.xls").write_bytes((tmp_path / "plan.xls").read_bytes()[:900])
    assert "not a readable xls" in complaint(lambda: read_sites(tmp_path / "cut.xls"))


def test_ods_and_text_called_xls(tmp_path, write):
    def cell(value):
        typed = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={typed}><text:p>{value}</text:p></table:table-cell>"

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in (BASE, BASE.values())
    )
    with zipfile.ZipFile(tmp_path / "plan.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml",
            f'<office:spreadsheet><table:table table:name="S">{rows}</table:table></office:spreadsheet>',
        )
    assert read_sites(tmp_path / "plan.ods") == [SITE]
    assert read_sites(write(frame({}).to_csv(sep="\t", index=False), "export.xls")) == [SITE]


@given(
    st.integers(0, 179), st.integers(0, 59), st.integers(0, 59), st.sampled_from("EWew"), st.integers(0, 3)
)
def test_a_hemisphere_anywhere(degrees, minutes, seconds, side, place):
    parts = [f"{degrees:03}°", f"{minutes:02}'", f'{seconds:02}"']
    written = "".join([*parts[:place], side, *parts[place:]])
    forms = [written] if place == 2 else [written, re.sub("[°'\"]", "", written)]
    expected = (degrees + minutes / 60 + seconds / 3600) * (1 if side in "Ee" else -1)
    assert read_points(pd.DataFrame({"lat": 0, "lon": forms})).lon == pytest.approx(expected)


def test_the_column_of_the_sites_names_is_found(samples, write, capsys):
    log = read_measurements(samples / "ttn_mapper.csv")
    assert log.site is None and set(log.for_sites(["gw1"]).site) == {"gw1", "GW2"}
    assert "several sites, GW1, GW2" in complaint(lambda: log.for_sites(["1"]))
    assert (
        read_measurements(samples / "ttn_mapper.csv", columns={"site": "none"}).for_sites(["GW1"]).site
        is None
    )
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    args = parser.parse_args([])
    load_sites(args, frame({"name": "Base"}))
    walk = load_measurements(args, samples / "meshtastic.csv")
    assert (len(walk), walk.rx_power_dbm[0], set(walk.site)) == (60, -59, {"Base"})
    assert "sender name as site" in capsys.readouterr().out


def test_which_columns_of_points_name_sites():
    points = pd.DataFrame({"lat": [1, 2], "lon": [1, 2], "name": ["a", "b"], "floor": [1, 2]})
    assert read_points(points).for_sites(["a", "b", "1", "2"]).site is None
    assert read_points(points.assign(site=["A", ""])).for_sites(["a"]).site.tolist() == ["a", ""]
    two = read_points(points.assign(first=["c", "d"], second=["d", "c"]))
    assert "each holds names of sites" in complaint(lambda: two.for_sites(["c", "d"]))


@pytest.mark.parametrize(
    ("cells", "columns", "quantity"),
    [
        ({"SS-RSRP (dBm)": -90}, None, "rsrp"),
        ({"RSSI": -90}, None, "rx_power"),
        ({"Level": -90}, None, "rx_power"),
        ({"Level": -90}, {"rsrp_dbm": "Level"}, "rsrp"),
        ({"RSRP": -90, "RSSI": -60}, {"rx_power_dbm": "RSRP"}, "rsrp"),
        ({"Level": -90, "NetworkTech": "4G", "CellID": 1}, None, "rsrp"),
        ({"Level": -90, "NetworkTech": "2G", "CellID": 1}, None, "rx_power"),
        ({"Path loss": 90}, None, "path_loss"),
    ],
)
def test_measurements_say_what_they_hold(cells, columns, quantity):
    found = read_measurements(pd.DataFrame([{"lat": 1, "lon": 2, **cells}]), columns=columns)
    assert found.quantity == found.select([0]).quantity == quantity
    assert abs(found.to_dataframe().filter(like=quantity).iloc[0, 0]) == 90


def test_far_positions_suggest_their_crs():
    grid = Grid(100, 100, 276_000.0, 5_121_000.0, 10.0, pyproj.CRS("EPSG:32632").to_wkt())  # Geneva.
    assert '`crs="EPSG:2056"`' in crs_hint(grid, None, None, 2_500_000, 1_118_000)
    assert '`crs="EPSG:4326"`' in crs_hint(grid, None, None, 6.1, 46.2)
    assert crs_hint(grid, None, None, 9e6, 9e6).endswith("`crs`")
    assert crs_hint(grid, None, None, 300_000, 5_121_000) == crs_hint(grid, 0, 0, None, None) == ""
