import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lossmap import InputError, InputWarning, Site, read_sites
from lossmap.inputs.antennas.mounting import mounted
from lossmap.inputs.antennas.pattern_files import read_pattern

DEGREES = np.arange(360)
# Lopsided, so that a mirrored or shifted reading shows: the vertical peak is 6 degrees down.
HORIZONTAL = np.minimum(DEGREES / 4, (360 - DEGREES) / 8)
VERTICAL = np.minimum((DEGREES - 6) % 360 / 2, (6 - DEGREES) % 360 / 8)


def pairs(angles, values):
    return "".join(f"{angle:g} {value:.8g}\n" for angle, value in zip(angles, values, strict=True))


MSI = f"NAME x\nGAIN 10\nHORIZONTAL 360\n{pairs(DEGREES, HORIZONTAL)}VERTICAL 360\n{pairs(DEGREES, VERTICAL)}"
ANT = "".join(f"{-value:g}\n" for value in [*HORIZONTAL, *VERTICAL[270:], *VERTICAL[:270]])
AZ = "130\n" + pairs(range(361), 10 ** (-np.append(HORIZONTAL, 0) / 20))
EL = "2 130\n" + pairs(range(-10, 91), 10 ** (-VERTICAL[np.arange(-10, 91)] / 20))
ROUND = np.arange(-179, 181)


def nsma_cut(plane, polarisations, gains):
    points = pairs(ROUND, gains).replace(" ", ",")
    return f"PATCUT:,{plane}\nPOLARI:,{polarisations}\nNUPOIN:,360\nFSTLST:,-179,180\n{points}"


def nsma(units="DBD/DBR", convert=lambda db: db, before=""):
    """Its elevations count upward."""
    cuts = nsma_cut("H", "V/V", convert(-HORIZONTAL[ROUND])) + nsma_cut(
        "V", "V/V", convert(-VERTICAL[-ROUND])
    )
    return f"GUNITS:,{units}\nMDGAIN:,12.0\n{before}{cuts}ENDFIL:,EOF\n"


ADF = nsma()
FILES = {"a.msi": MSI, "a.ant": ANT, "alone.az": AZ, "only.el": EL, "a.adf": ADF}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.msi", MSI),
        ("a.PLN", "\r\n" + MSI.lower().replace("\n", "\r\n").replace(" ", "\t")),
        ("a.txt", MSI.replace(".", ",")),
        ("negative.msi", re.sub(r"(?m)^(\d+) ", r"\1 -", MSI)),
        ("closed.msi", MSI.replace("VERTICAL", "360 0\nVERTICAL")),
        ("a.ant", ANT),
        ("a.adf", nsma()),
        (
            "nsma.txt",
            nsma()
            .replace("PATCUT:,H", "PATCUT:,AZ")
            .replace("PATCUT:,V", "patcut:,EL")
            .replace("\n", ",\r\n"),
        ),
        ("linear.adf", nsma("DBI/LIN", lambda db: 10 ** (db / 20))),
        ("absolute.adf", nsma("DBI/DBI", lambda db: db + 12)),
        ("cross.adf", nsma(before=nsma_cut("H", "V/H", np.full(360, -30)))),
    ],
    ids=lambda value: value[:12],
)
def test_cuts(write, name, text):
    pattern = read_pattern(write(text, name))
    assert (pattern.horizontal_db.shape, pattern.vertical_db.dtype) == ((3600,), np.float32)
    np.testing.assert_allclose(pattern.horizontal_db[::10], HORIZONTAL, atol=1e-4)
    np.testing.assert_allclose(pattern.vertical_db[::10], VERTICAL, atol=1e-4)
    assert pattern.horizontal_db[[5, 3595]].tolist() == pytest.approx([0.125, 0.0625], abs=1e-6)


@pytest.mark.parametrize(
    ("line", "dbi"),
    [
        ("GAIN 10", 12.15),
        ("GAIN 10 dBd", 12.15),
        ("Gain 10dBi", 10),
        ("GAIN (dBi): 9,5", 9.5),
        ("GAIN", None),
    ],
)
def test_gain(write, line, dbi):
    assert read_pattern(write(MSI.replace("GAIN 10", line), "a.msi")).gain_dbi == pytest.approx(dbi)


def test_splat_pair(write):
    for path in (write(AZ, "pair.az"), write(EL, "pair.el")):
        pattern = read_pattern(path)
        assert (pattern.azimuth_deg, pattern.mechanical_tilt_deg, pattern.gain_dbi) == (130, 2, None)
        np.testing.assert_allclose(pattern.horizontal_db[::10], HORIZONTAL, atol=1e-4)
        # Front: the peak, the horizon, 10 up and, held from there, 60 up. Then the same at the back.
        found = pattern.vertical_db[[60, 0, 3500, 3000, 1740, 1800, 1900]]
        np.testing.assert_allclose(found, [0, 0.75, 2, 2, 0, 0.75, 2], atol=1e-4)


def test_a_missing_cut_is_flat(write):
    assert not read_pattern(write(AZ, "alone.az")).vertical_db.any()
    assert not read_pattern(write(EL, "only.el")).horizontal_db.any()
    with pytest.warns(InputWarning, match="without a vertical cut"):
        assert not read_pattern(write("\n".join(ANT.split()[:360]), "a.ant")).vertical_db.any()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msi", MSI.replace("\n7 1.75", "\n7 -1.75"), "line 11: values of both signs"),
        ("a.msi", MSI.replace("\n7 1.75", "\n6 1.75"), "line 11: angle 6 is out of order"),
        ("a.msi", MSI.replace("\n7 1.75", ""), "line 362: the cut has 359 values"),
        ("a.msi", MSI.replace("GAIN 10", "GAIN high"), "line 2: expected a gain"),
        ("a.msi", MSI + MSI.partition("10\n")[2], "line 725: a second HORIZONTAL"),
        ("alone.az", AZ.replace("\n0 1\n", "\n0 -3\n"), "line 2: a relative field must be between 0 and"),
        ("a.xyz", ANT, "not a known kind"),
        ("a.msi", " " * (5 << 20), "more than 4 MiB"),
    ],
    ids=lambda value: value[:12],
)
def test_malformed(write, name, text, message):
    with pytest.raises(InputError, match=message):
        read_pattern(write(text, name))


@pytest.mark.parametrize("name", FILES)
@given(st.floats(0, 1))
def test_truncation_names_the_last_line(write, name, share):
    lines = FILES[name].splitlines()
    kept = 1 + int(share * (len(lines) - 3))
    kept += 2 * (name == "a.ant" and kept in (360, 540, 541))  # Whole files of the older kinds.
    with pytest.raises(InputError, match=f"{name}, line {kept}:"):
        read_pattern(write("\n".join(lines[:kept]), name))


@pytest.mark.parametrize("name", FILES)
@given(st.integers(6, 100), st.sampled_from(["nan", "1 inf", "1 2 3 4", "x", "1e99", "5 1e99", "1_0"]))
def test_a_bad_line_is_named(write, name, index, junk):
    lines = FILES[name].splitlines()
    lines[index] = junk
    with pytest.raises(InputError, match=f"{name}, line {index + 1}:"):
        read_pattern(write("\n".join(lines), name))


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.binary(max_size=3) | st.sampled_from([b"-", b"9", b"\n"])), max_size=3
    )
)
def test_damage_gives_a_sound_pattern_or_a_line(write, name, edits):
    raw = FILES[name].encode()
    for share, new in edits:
        position = int(share * len(raw))
        raw = raw[:position] + new + raw[position + 1 :]
    try:
        pattern = read_pattern(write(raw, name))
    except InputError as error:
        assert re.search(rf"{name}, line \d+: ", str(error))
    else:
        for cut in (pattern.horizontal_db, pattern.vertical_db):
            assert cut.min() == 0 and np.isfinite(cut).all()


@pytest.mark.parametrize(
    ("units", "shift", "dbi"), [("DBD/DBR", 0, 14.15), ("DBI/DBR", 0, 12), ("DBD/DBD", 12, 14.15)]
)
def test_gain_of_nsma(write, units, shift, dbi):
    assert read_pattern(write(nsma(units, lambda db: db + shift), "a.adf")).gain_dbi == pytest.approx(dbi)


def test_nsma_at_several_frequencies_gives_the_middle_one(write):
    flat = nsma_cut("H", "V/V", np.zeros(360)) + nsma_cut("V", "V/V", np.zeros(360))
    text = nsma(before=f"PATFRE:,800\n{flat}PATFRE:,900\n{flat}PATFRE:,850\n")
    with pytest.warns(InputWarning, match="850 MHz is used"):
        assert read_pattern(write(text, "a.adf")).horizontal_db[900] == 22.5


@pytest.mark.parametrize("count", [180, 181])
def test_radio_mobile_version_2(write, count):
    gains = [*-HORIZONTAL, *(-abs(up + 6) / 3 for up in range(90, 90 - count, -1))]
    pattern = read_pattern(write("\n".join(map(str, gains)), "a.ant"))
    # 6 and 36 down, and 24 up; then the same behind.
    np.testing.assert_allclose(
        pattern.vertical_db[[60, 360, 3360, 1740, 1440, 2040]], [0, 10, 10] * 2, atol=1e-4
    )


PLACE = {"name": "a", "lat": 60, "lon": 25, "height_m": 30, "frequency_mhz": 900}


@pytest.mark.parametrize(("azimuth", "boresight"), [(None, 130), (200, 200)])
def test_splat_leans_toward_its_bearing_and_keeps_its_boresight(write, azimuth, boresight):
    write(EL.replace("2 130", "2 40"), "lean.el")
    pattern = mounted(read_pattern(write(AZ, "lean.az")), Site(**PLACE, azimuth_deg=azimuth))
    assert (pattern.azimuth_deg % 360, pattern.mechanical_tilt_deg) == (boresight - 90, 2)
    by_compass = np.roll(pattern.horizontal_db[::10], round(pattern.azimuth_deg))
    np.testing.assert_allclose(by_compass, np.roll(HORIZONTAL, boresight), atol=1e-4)


def test_mirrored_cuts_for_a_run_and_for_a_site(write):
    write(MSI, "m.msi"), write(ANT, "r.ant")
    rows = ("m.msi,", "m.msi,no", "m.msi,both", "r.ant,", "r.ant,ccw")
    table = write(
        "lat,lon,height_m,frequency_mhz,antenna,mirror_pattern\n"
        + "".join(f"60,25,30,900,{row}\n" for row in rows)
    )
    sites = read_sites(table, mirror_pattern="horizontal")
    assert [site.mirror_pattern for site in sites] == ["horizontal", None, "both", None, "horizontal"]
    one, both = (mounted(read_pattern(site.antenna), site) for site in sites[:3:2])
    np.testing.assert_allclose(one.horizontal_db[::10], HORIZONTAL[-DEGREES], atol=1e-4)
    np.testing.assert_allclose(one.vertical_db[::10], VERTICAL, atol=1e-4)
    np.testing.assert_allclose(both.vertical_db[::10], VERTICAL[-DEGREES], atol=1e-4)
