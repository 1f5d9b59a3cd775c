import pytest

from lossmap import InputError, InputWarning
from lossmap.inputs.tables.measurements import read_measurements

pytestmark = pytest.mark.filterwarnings("error::lossmap.core.errors.InputWarning")


def test_gnettrack(samples):
    with pytest.warns(InputWarning, match=r"1 row has no level, left out \(line 4\)"):
        log = read_measurements(samples / "gnettrack_log.txt")
    assert log.rx_power_dbm.tolist() == [-83, -87, -95]
    assert (log.lat.tolist(), log.lines.tolist()) == ([60.17, 60.1701, 60.1703], [2, 3, 5])
    assert log.site.tolist() == ["7-1"] * 3
    assert log.column("operator").tolist() == ["00101"] * 3
    assert log.path_loss_db is None and log.distance_m is None


def test_gnettrack_with_named_cells_and_two_technologies(samples, write):
    text = (samples / "gnettrack_log.txt").read_text().replace("4G\t-\t", "3G\t-90\t")
    with pytest.warns(InputWarning, match="3G, 4G are on different scales"):
        log = read_measurements(write(text.replace("\t\t7", "\tKamppi\t7", 1)))
    assert log.site.tolist() == ["Kamppi", "7-1", "7-1", "7-1"]


def test_opencellid(samples):
    export = read_measurements(samples / "opencellid_measurements.csv")
    assert export.rx_power_dbm.tolist() == [-83, -87, -91, -95]
    assert export.site.tolist() == ["1793"] * 4
    assert export.has_positions


def test_distances_alone(write):
    table = read_measurements(write("d_km;Loss (dB)\n0,125;101\n1,250;124\n"))
    assert (table.distance_m.tolist(), table.path_loss_db.tolist()) == ([125, 1250], [101, 124])
    assert not table.has_positions and table.site is None


def test_ground_and_clutter(write):
    header = "longitude,latitude,elevation,altitude,clutterheight,distance,loss"
    table = read_measurements(write(f"{header}\n25,60,11,14,7,250,110\n"))
    assert (table.rx_terrain_m[0], table.clutter_height_m[0], table.distance_m[0]) == (11, 7, 250)
    assert table.tx_terrain_m is None


def test_every_row_left_out_is_named(write):
    rows = ["60,25,-80,a", "60,25,2147483647,b", "60,25,-200,c", "60,25,n/a,d", "0,0,-81,e", ",25,-82,f"]
    with pytest.warns(InputWarning) as caught:
        table = read_measurements(write("\n".join(["lat,lon,RSRP,phone", *rows, "61,25,-83,g"])))
    assert [str(each.message).rpartition("(")[2] for each in caught] == [
        "line 5)",
        "line 3, 4)",
        "line 6, 7)",
    ]
    assert (table.rx_power_dbm.tolist(), table.column("Phone").tolist()) == ([-80, -83], ["a", "g"])
    assert table.origin(1).endswith("line 8, columns lat and lon")


def test_loss_and_level_together(write):
    path = write("lat,lon,path_loss_db,rx_power_dbm\n60,25,120,-77\n")
    with pytest.warns(InputWarning, match="path_loss_db is taken"):
        assert read_measurements(path).rx_power_dbm is None
    assert read_measurements(path, columns={"rx_power_dbm": "rx_power_dbm"}).path_loss_db is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon,rsrp,rssi\n60,25,-90,-60", "columns rsrp and rssi: each could be"),
        ("lat,lon,level\n60,25,55", "check the column's sign and unit"),
        ("lat,lon,loss\n60,25,-120", "check the column's sign and unit"),
        ("lat,lon,Level (dBµV/m)\n60,25,55", "not in a known unit"),
        ("distance,loss\n0.5,110\n2,130", "could be km"),
        ("lat,lon\n60,25", "no column for path_loss_db or rx_power_dbm"),
        ("site,loss\na,120", "no column for lat and lon, x and y, or distance_m"),
        ("radio,mcc,net,cell,lon,lat,averageSignal\nLTE,1,1,5,25,60,0", "list of cells"),
    ],
)
def test_doubt_is_an_error(write, text, message):
    with pytest.raises(InputError, match=message):
        read_measurements(write(text))
