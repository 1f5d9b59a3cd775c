"""Vendors' pattern files, against their own headers and an independent reading of their numbers."""

import numpy as np
import pytest

from lossmap.inputs.antennas.pattern_files import read_pattern


@pytest.mark.parametrize(
    ("name", "gain_dbi"),
    [("aw3939_3600_T0.msi", 11.1), ("anonymous.msi", 7.69 + 2.15), ("2J0102.msi", 3.35 + 2.15)],
)
def test_msi(data, name, gain_dbi):
    path = data / "antennas" / name
    pattern = read_pattern(path)
    rows = np.loadtxt([line for line in path.read_text().splitlines() if line[:1].isdigit()])
    assert pattern.gain_dbi == pytest.approx(gain_dbi)
    for cut, listed in zip(
        (pattern.horizontal_db, pattern.vertical_db), np.split(rows[:, 1], 2), strict=True
    ):
        np.testing.assert_allclose(cut[::10], listed - listed.min(), atol=1e-4)


def test_vertical_beamwidth_is_that_of_the_header(data):
    front = np.roll(read_pattern(data / "antennas" / "aw3939_3600_T0.msi").vertical_db, 900)[:1800]
    assert np.count_nonzero(front <= 3) / 10 == pytest.approx(7, abs=0.5)


def test_radio_mobile_beam_faces_the_front_horizon(data):
    pattern = read_pattern(data / "antennas" / "generic_antenna.ant")
    assert pattern.gain_dbi is None
    assert pattern.horizontal_db[0] == 0 and pattern.horizontal_db[1800] > 15
    assert pattern.vertical_db[0] < 3 and pattern.vertical_db[[900, 1800, 2700]].min() > 15
