"""Site tables written back as their owners keep them."""

import json
from dataclasses import asdict, replace

import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lossmap import InputError, InputWarning, Site, read_sites
from lossmap.inputs.tables.writing import write_sites

FEATURES = [
    {
        "type": "Feature",
        "properties": {"name": name, "lat": 0, "height": 30.125, "freq": 900},
        "geometry": {"type": "Point", "coordinates": [24.9, 60.1]},
    }
    for name in "abc"
]
LAYOUTS = {
    "european.csv": "Site;Sector;Lat;Lon;Height (ft);Freq [GHz];Power (W);E-Tilt;M-Tilt;Owner\n"
    + "".join(f"Töölö;{n};60,17;24,94;100;1,8;20;4;1;007\n" for n in (1, 2, 3)),
    "register.csv": "LAT_DEG,LAT_MIN,LAT_SEC,LAT_DIR,LON,E/W,HEIGHT,FREQ,EIRP,EIRP_UNIT,GAIN,TILT,Status\n"
    + "33,48,0,S,151.1,E,30,1815,1000,W,17,6,Active\n" * 3,
    "bare.tsv": "name\tlat\tlon\theight\tEARFCN\tPower\tLoad\tTilt\tRET\n"
    + "".join(f"{name}\t60.1\t24.9\t30\t1300\t43\t50\t1\t4\n" for name in "abc"),
    "layer.geojson": json.dumps({"type": "FeatureCollection", "features": FEATURES}),
}
CHANGES = st.fixed_dictionaries(
    {},
    optional={
        "tilt_deg": st.integers(0, 120).map(lambda n: n / 8),
        "electrical_tilt_deg": st.integers(0, 8),
        "azimuth_deg": st.none() | st.integers(0, 359),
        "power_dbm": st.floats(10, 50),
        "gain_dbi": st.integers(0, 18),
        "height_m": st.floats(1, 200),
        "lat": st.floats(-80, 80),
        "lon": st.floats(-180, 180),
        "load": st.floats(0, 1),
        "active": st.booleans(),
        "frequency_mhz": st.sampled_from([50, 868.125, 3500]),
    },
)


def assert_same(found, sites):
    for one, other in zip(found, sites, strict=True):
        other = replace(other, origin=one.origin)
        if other.tilt_deg is None:
            other = replace(other, tilt_deg=other.electrical_tilt_deg)
        assert asdict(one) == pytest.approx(asdict(other), abs=1e-7)


@pytest.mark.filterwarnings("ignore::lossmap.InputWarning")
@pytest.mark.parametrize("name", LAYOUTS)
@settings(max_examples=25, derandomize=True, deadline=None, phases=[Phase.generate])
@given(CHANGES, st.booleans(), st.booleans(), st.sampled_from([".csv", ".csv", ".xlsx", ".json"]))
def test_any_change_reads_back_from_the_same_columns(write, name, changes, drop, add, suffix):
    like = write(LAYOUTS[name], name)
    old = read_sites(like)
    changed = replace(old[2], **changes, **{"earfcn": None} if "frequency_mhz" in changes else {})
    sites = [*old[: 2 * (not drop)], changed, *[replace(changed, name="=new")] * add]
    path = like.with_name(f"new{suffix}")
    write_sites(sites, path, like=like, overwrite=True)
    assert_same(read_sites(path), sites)
    said = []
    read_sites(path, report=said.append)
    assert " as height_m" in said[0]


def test_only_what_has_changed_is_written_anew(write, tmp_path):
    like = write(LAYOUTS["european.csv"], "plan.csv", "utf-16")
    first, second, _ = read_sites(like)
    sites = [first, replace(second, power_dbm=40, tilt_deg=6.5, azimuth_deg=90)]
    write_sites(sites, tmp_path / "new.csv", like=like)
    assert (tmp_path / "new.csv").read_text("utf-8").splitlines() == [
        "\ufeffSite;Sector;Lat;Lon;Height (ft);Freq [GHz];Power (W);E-Tilt;M-Tilt;Owner;azimuth_deg",
        "Töölö;1;60,17;24,94;100;1,8;20;4;1;007;",
        "Töölö;2;60,17;24,94;100;1,8;10;4;2,5;007;90",
    ]
    with pytest.raises(InputError, match="would replace the input"):
        write_sites(sites, like, like=like, overwrite=True)


@pytest.mark.filterwarnings("error::lossmap.InputWarning")
def test_chosen_columns_a_crs_and_patterns_in_another_folder(write, tmp_path):
    pattern = write("GAIN 15 dBi\nHORIZONTAL\n0 0\n180 9\nVERTICAL\n0 0\n180 9\n", "p.msi")
    like = write("id,x (ft),y (ft),Masto,freq,T,ERP (W),antenna\n1,984250,200000,100,900,-6,100,p\n")
    options = {"columns": {"height_ft": "Masto", "tilt_up": "T"}, "crs": "EPSG:2263"}
    sites = [replace(read_sites(like, **options)[0], lat=40.75, tilt_deg=3, power_dbm=30)]
    write_sites(sites, tmp_path / "new.csv", like=like, **options)
    assert_same(read_sites(tmp_path / "new.csv", **options), sites)
    row = pd.read_csv(tmp_path / "new.csv").iloc[0]
    assert (row["T"], row["antenna"], row["ERP (W)"]) == (-3, str(pattern), pytest.approx(10**1.285))


def test_lossmaps_own_columns_without_a_model_or_where_it_cannot_hold_the_sites(write, tmp_path):
    sites = [Site(name="=A", x=385.125, y=2, height_m=30, nrarfcn=636666, bandwidth_mhz=100, active=False)]
    write_sites(sites, tmp_path / "own.csv")
    assert read_sites(tmp_path / "own.csv") == sites and "\n'=A," in (tmp_path / "own.csv").read_text()
    like = write("x,y,height,freq\n500000,0,30,900\n")
    with pytest.warns(InputWarning, match="own columns"):
        write_sites(sites, tmp_path / "new.csv", like=like, crs="EPSG:32635")
    assert read_sites(tmp_path / "new.csv") == sites
