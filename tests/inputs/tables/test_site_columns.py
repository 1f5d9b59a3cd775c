"""What the columns of a site table mean."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lossmap import InputError, InputWarning, Site, read_sites

pytestmark = pytest.mark.filterwarnings("error::lossmap.core.errors.InputWarning")
BASE = {"name": "a", "lat": "60.1712", "lon": "24.9441", "height_m": "30", "frequency_mhz": "1800"}


@pytest.fixture(scope="module")
def one(write):
    """Read one sector, with more cells or, for None, fewer."""

    def read(cells, **options):
        row = {key: value for key, value in (BASE | cells).items() if value is not None}
        return read_sites(write("\t".join(row) + "\n" + "\t".join(row.values())), **options)[0]

    return read


def test_european_spreadsheet(samples):
    said = []
    with pytest.warns(InputWarning, match="Windows-1252"):
        sites = read_sites(samples / "sites_excel_european.csv", report=said.append)
    assert [(site.name, site.azimuth_deg) for site in sites] == [("Töölö-1", 120), ("Töölö-2", 240)]
    for site in sites:
        assert (site.lat, site.lon, site.height_m, site.frequency_mhz) == (60.1712, 24.9441, 32.5, 1800)
        assert site.power_dbm == pytest.approx(43.01, abs=0.005)
    assert "Freq [GHz] as frequency_mhz (from GHz)" in said[0]
    assert sites[1].origin.endswith("sites_excel_european.csv, line 5, columns Latitude and Longitude")


def test_degrees_minutes_seconds_and_feet(samples):
    (site,) = read_sites(samples / "sites_dms.csv")
    assert (site.lat, site.lon) == pytest.approx((60.1712, 24.9441), abs=1e-9)
    assert (site.name, site.height_m, site.frequency_mhz, site.azimuth_deg) == ("A1", 30.48, 2100, 298)


@pytest.mark.parametrize(
    ("cells", "field", "expected"),
    [
        ({"height_m": None, "ANT HEIGHT AGL in feet": "100"}, "height_m", 30.48),
        ({"height_m": None, "Height": "100 ft"}, "height_m", 30.48),
        ({"frequency_mhz": None, "freqHz": "1.805e9"}, "frequency_mhz", 1805),
        ({"frequency_mhz": None, "Frequency": "3,5 GHz"}, "frequency_mhz", 3500),
        ({"frequency_mhz": None, "Frequency": "98.5"}, "frequency_mhz", 98.5),
        ({"Tx Power (kW)": "1"}, "power_dbm", 60),
        ({"Power dBW": "−3"}, "power_dbm", 27),
        ({"power": "100 mW"}, "power_dbm", 20),
        ({"Gain (dBd)": "10"}, "gain_dbi", 12.15),
        ({"EIRP (dBm)": "60", "gain": "17"}, "power_dbm", 43),
        ({"ERP (W)": "1000", "Gain dBd": "10"}, "power_dbm", 50),
        ({"ERP (W)": "1000"}, "power_dbm", 62.15),
        ({"EIRP (dBm)": "60", "power_dbm": "43", "gain": "17"}, "power_dbm", 43),
        ({"Radius (km)": "1.5"}, "radius_m", 1500),
        ({"Azimuth": "Omni"}, "azimuth_deg", None),
        ({"lat": "33°51′54″ S"}, "lat", -33.865),
        ({"lat": "33d51m54s"}, "lat", 33.865),
        ({"lat": "-0:30"}, "lat", -0.5),
        ({"lon": "W 70 30.6"}, "lon", -70.51),
        ({"lon": "70-30-36W"}, "lon", -70.51),
        ({"lon": "24,944"}, "lon", 24.944),
    ],
)
def test_units(one, cells, field, expected):
    assert getattr(one(cells), field) == pytest.approx(expected, abs=1e-9)


def test_one_frequency_in_two_units_is_equal(one):
    assert one({"frequency_mhz": "1.001 GHz"}).frequency_mhz == 1001


@pytest.mark.parametrize(
    ("cells", "total", "electrical"),
    [
        ({"E-Tilt": "4", "M-Tilt": "2"}, 6, 4),
        ({"Electrical Tilt (°)": "4"}, 4, 4),
        ({"Mech. tilt": "-2"}, -2, None),
        ({"tilt": "3"}, 3, None),
        ({"Total tilt": "6", "mtilt": "2"}, 6, 4),
        ({"tilt_deg": "6", "electrical_tilt_deg": "4"}, 6, 4),
        ({"etilt": "", "mtilt": ""}, None, None),
        ({"Tilt": "3", "M-Tilt": "0"}, 3, 3),
        ({"Tilt": "3", "E-Tilt": ""}, 3, None),
        ({"Tilt": "", "E-Tilt": "4"}, 4, 4),
    ],
)
def test_tilts(one, cells, total, electrical):
    site = one(cells)
    assert (site.tilt_deg, site.electrical_tilt_deg) == (total, electrical)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"frequency_mhz": "1.8"}, "line 2, column frequency_mhz: '1.8' looks like GHz"),
        ({"frequency_mhz": None, "freq": "39"}, "looks like GHz"),
        ({"frequency_mhz": "1800000000"}, "looks like Hz"),
        ({"Power": "20"}, "line 2, column Power: '20' could be dBm or watts"),
        ({"ERP (MW)": "1"}, "milliwatts or megawatts"),
        ({"Power (W)": "0"}, "not a possible power_dbm"),
        ({"Power (W)": "-5"}, "not a possible power_dbm"),
        ({"Power (hp)": "20"}, r"line 1, column Power \(hp\): .* not in a known unit"),
        ({"height_m": None, "height_in": "20"}, "not in a known unit"),
        ({"Height (ft)": "100"}, r"line 1, columns height_m and Height \(ft\): each could be height_m"),
        ({"height_m": None, "Height (m ASL)": "80"}, "above sea level"),
        ({"height_m": ""}, "line 2, column height_m: .* needs a positive height_m"),
        ({"height_m": "3_0"}, "not a number"),
        ({"height_m": "20-30"}, "not a number"),
        ({"height_m": "inf"}, "not a possible"),
        ({"lat": "139.7", "lon": "35.7"}, "line 2, columns lat and lon: .* look swapped"),
        ({"lat": "24°56'E", "lon": "60°10'N"}, "line 2, column lat: .* look swapped"),
        ({"lat": "6672300", "lon": "385900"}, "cannot be degrees"),
        ({"lat": "60°61'N"}, "impossible minutes"),
        ({"lat": "33d51m54S"}, "for seconds or for south"),
        ({"lat": ""}, "half a position"),
        ({"azimuth": "400"}, "line 2, column azimuth: azimuth_deg must be between"),
        ({"Tilt": "6", "E-Tilt": "4"}, "could be the total or the other part"),
        ({"tilt": "5", "etilt": "4", "mtilt": "2"}, "do not add up"),
        ({"EIRP (dBm)": "60", "power_dbm": "43"}, "disagree"),
        ({"Radius": "5"}, "looks like km"),
        ({"antenna": "K742215"}, "line 2, column antenna: no pattern file"),
    ],
)
def test_doubt_is_an_error(one, cells, message):
    with pytest.raises(InputError, match=message):
        one(cells)


@pytest.mark.parametrize("header", ["Azimuht", "RS power per RE", "Downtilt planned", "Beam"])
def test_a_column_that_may_matter_is_not_passed_over(one, header):
    with pytest.warns(InputWarning, match=f"line 1, column {header}: not understood"):
        one({header: "5"})


def test_other_columns_and_assumed_units_are_reported(one):
    said = []
    one({"height_m": None, "Height": "30", "Owner": "x", "Built": "20"}, report=said.append)
    assert "Height as height_m (m assumed)" in said[0]
    assert said[1].endswith("other columns: Owner, Built")


def test_mapping(one):
    cells = {"height_m": None, "Masto": "100", "Teho (W)": "10", "Azimuth": "5", "Tilt": "2", "ETilt": "4"}
    columns = {"height_ft": "masto", "power_dbm": "Teho (W)", "azimuth_deg": "none", "mtilt": "Tilt"}
    site = one(cells, columns=columns)
    assert (site.height_m, site.power_dbm, site.azimuth_deg, site.tilt_deg) == (30.48, 40, None, 6)
    assert one({"Power": "20"}, columns={"power_dbm": "Power"}).power_dbm == 20
    with pytest.raises(InputError, match="unknown column 'Mast'"):
        one({}, columns={"height_m": "Mast"})
    with pytest.raises(InputError, match="did you mean height_m"):
        one({}, columns={"heigt_m": "lat"})


def test_names(write):
    rows = "\nA,1,60,25,30,900\nA,2,60,25,30,900\n"
    assert [site.name for site in read_sites(write("Site,Sector,lat,lon,height,freq" + rows))] == [
        "A-1",
        "A-2",
    ]
    with pytest.raises(InputError, match="line 3, column Site: duplicate name 'A', also in line 2"):
        read_sites(write("Site,Owner,lat,lon,height,freq" + rows))


def test_eirp_uses_the_gain_of_a_pattern_beside_the_table(one, write):
    cut = "".join(f"{angle} 0\n" for angle in range(360))
    pattern = write(f"GAIN 15 dBi\nHORIZONTAL 360\n{cut}VERTICAL 360\n{cut}", "panel.msi")
    site = one({"antenna": ".\\panel", "EIRP dBm": "58"})
    assert (site.antenna, site.power_dbm) == (str(pattern), 43)
    assert pattern.samefile(one({"antenna": f"..\\{pattern.parent.name.upper()}\\Panel.MSI"}).antenna)
    assert one({"antenna": "panel.msi", "EIRP dBm": "58", "gain_dbi": "18"}).power_dbm == 40


def test_x_and_y(one):
    cells = {"lat": None, "lon": None, "Easting": "500 000", "Northing": "0"}
    assert one(cells) == Site(name="a", x=500_000, y=0, height_m=30, frequency_mhz=1800)
    site = one(cells, crs="EPSG:32635")
    assert (site.lat, site.lon, site.x) == pytest.approx((0, 27, None), abs=1e-9)
    with pytest.warns(InputWarning, match="look like degrees"):
        one({"lat": None, "lon": None, "X": "24.9441", "Y": "60.1712"})


@pytest.mark.parametrize(("unit", "false_easting"), [("", "984250"), (" (ft)", "984250"), (" (m)", "300000")])
def test_a_crs_in_feet(one, unit, false_easting):
    site = one({"lat": None, "lon": None, f"x{unit}": false_easting, f"y{unit}": "0"}, crs="EPSG:2263")
    assert (site.lat, site.lon) == pytest.approx((40 + 1 / 6, -74), abs=1e-7)  # The zone's origin.


@given(
    st.integers(0, 89),
    st.integers(0, 59),
    st.integers(0, 5999),
    st.sampled_from("NS"),
    st.sampled_from(["{}°{}'{}\"{}", "{}º {}’ {}” {}", "{} {} {} {}", "{3}{0}:{1}:{2}", "{}d{}m{}s{}"]),
)
def test_any_latitude_in_minutes_and_seconds(one, degrees, minutes, hundredths, side, form):
    expected = (degrees * 3600 + minutes * 60 + hundredths / 100) / 3600 * (1 if side == "N" else -1)
    assert one({"lat": form.format(degrees, minutes, hundredths / 100, side)}).lat == pytest.approx(expected)


@pytest.mark.parametrize("dbm", [43, 46.02, -10])
def test_power_without_a_unit_that_can_only_be_dbm(one, dbm):
    with pytest.warns(InputWarning, match="column Power: names no unit, .* read as dBm"):
        assert one({"Power": str(dbm)}).power_dbm == dbm


def test_one_odd_wattage_does_not_make_a_column_dbm(write):
    rows = "".join(f"60.1,24.9,30,1800,{watts}\n" for watts in (20, 40, 43))
    with pytest.raises(InputError, match=r'"power_dbm": "Power"}` or `columns={"power_w": "Power"'):
        read_sites(write("lat,lon,height_m,frequency_mhz,Power\n" + rows))


def test_a_tilt_below_the_electrical_one_is_the_mechanical_part(one):
    with pytest.warns(InputWarning, match="read as mechanical_tilt_deg"):
        site = one({"Tilt": "2", "E-Tilt": "4"})
    assert (site.tilt_deg, site.electrical_tilt_deg) == (6, 4)


def test_hemispheres_in_columns_of_their_own(write):
    header = "lat,N/S,lon,E/W,height_m,frequency_mhz\n"
    sites = read_sites(write(header + "51.5,N,0.01,W,30,900\n0.5,s,0.01,E,30,900\n-3,S,-4,,30,900"))
    assert [(site.lat, site.lon) for site in sites] == [(51.5, -0.01), (-0.5, 0.01), (-3, -4)]
    with pytest.raises(InputError, match="column lat: '-3' contradicts the column N/S"):
        read_sites(write(header + "-3,N,4,E,30,900"))


def test_an_unknown_part_of_the_tilt_is_not_offered_as_the_total(one):
    with pytest.warns(InputWarning, match="if it is electrical_tilt_deg"):
        one({"M-Tilt": "2", "Additional Electrical Downtilt": "4"})
