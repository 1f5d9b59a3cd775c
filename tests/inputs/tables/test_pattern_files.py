import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lossmap import InputError, InputWarning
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
FILES = {"a.msi": MSI, "a.ant": ANT, "alone.az": AZ, "only.el": EL}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.msi", MSI),
        ("a.PLN", "\r\n" + MSI.lower().replace("\n", "\r\n").replace(" ", "\t")),
        ("a.txt", MSI.replace(".", ",")),
        ("negative.msi", re.sub(r"(?m)^(\d+) ", r"\1 -", MSI)),
        ("closed.msi", MSI.replace("VERTICAL", "360 0\nVERTICAL")),
        ("a.ant", ANT),
    ],
    ids=lambda value: value[:12],
)
def test_cuts(write, name, text):
    pattern = read_pattern(write(text, name))
    assert (pattern.horizontal_db.shape, pattern.vertical_db.dtype) == ((3600,), np.float32)
    np.testing.assert_allclose(pattern.horizontal_db[::10], HORIZONTAL, atol=1e-4)
    np.testing.assert_allclose(pattern.vertical_db[::10], VERTICAL, atol=1e-4)
    assert pattern.horizontal_db[[5, 3595]].tolist() == [0.125, 0.0625]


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
    with pytest.raises(InputError, match=r"pair\.el, line 1: the tilt is towards 40"):
        read_pattern(write(EL.replace("2 130", "2 40"), "pair.el"))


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
    kept += (name, kept) == ("a.ant", 360)  # A whole file of the older kind.
    with pytest.raises(InputError, match=f"{name}, line {kept}:"):
        read_pattern(write("\n".join(lines[:kept]), name))


@pytest.mark.parametrize("name", FILES)
@given(st.integers(3, 100), st.sampled_from(["nan", "1 inf", "1 2 3", "x", "1e99", "5 1e99", "1_0"]))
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
