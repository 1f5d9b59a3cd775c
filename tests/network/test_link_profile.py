"""The Fresnel clearance of a link, and the masts that it advises."""

import math

import numpy as np
import pytest
from building import BUILDING, EARTH_RADIUS_M, TREE, place, site_at, strip

import lossmap

HILL = 40 * np.exp(-(((np.arange(301) - 170) / 25) ** 2))


def link(scene, height_m, col=300, **options):
    return lossmap.link_profile(
        scene, site_at(0, 0, height_m, 900), **place(0, col), rx_height_m=10, **options
    )


def test_the_clearance_over_one_wall():
    found = link(strip(301, (100, 100, BUILDING, 20)), 30)
    clear_m = 30 - 20 / 3 - 20 - 1000 * 2000 / (2 * EARTH_RADIUS_M)
    radius_m = math.sqrt(299.792458 / 900 * 1000 * 2000 / 3000)
    # The wall is 10 m thick, over which the ray falls 0.07 m.
    assert float(found.fresnel_clearance_at_m) == pytest.approx(1000, abs=5)
    assert float(found.fresnel_clearance_m) == pytest.approx(clear_m, abs=0.04)
    assert float(found.fresnel_clearance) == pytest.approx(clear_m / radius_m, abs=0.003)
    assert float(found.mast_for_whole_zone_m) == pytest.approx(30 + 1.5 * (radius_m - clear_m), abs=0.15)


@pytest.mark.parametrize("terrain", [None, HILL], ids=["flat", "hill"])
@pytest.mark.parametrize(("advice", "share"), [("mast_for_60_percent_m", 0.6), ("mast_for_whole_zone_m", 1)])
def test_a_mast_of_the_advised_height_just_clears(terrain, advice, share):
    scene = strip(301, (40, 44, BUILDING, 25), (200, 230, TREE, 15), terrain=terrain)
    height_m = float(link(scene, 12)[advice])
    assert float(link(scene, height_m).fresnel_clearance) == pytest.approx(share, abs=1e-4)
    assert float(link(scene, height_m - 1).fresnel_clearance) < share - 1e-3


def test_the_terms_add_up_to_what_predict_gives_and_plot_draws_it(tmp_path):
    scene = strip(301, (40, 44, BUILDING, 25), terrain=HILL)
    found = link(scene, 12, rx_gain_dbi=9)
    assert float(found.rx_power_dbm + found.path_loss_db) == pytest.approx(43 + 9)
    point = lossmap.predict(scene, site_at(0, 0, 12, 900), **place([0], [300]), rx_height_m=10)
    assert float(found.term_db.sum()) == pytest.approx(point.path_loss_db.item(), abs=1e-6)
    figure = lossmap.plot(found, tmp_path / "link.png", title="Over the hill")
    assert figure.get_suptitle() == "Over the hill" and (tmp_path / "link.png").stat().st_size
    assert "first Fresnel zone" in figure.axes[0].get_legend_handles_labels()[1]
    with pytest.raises(lossmap.InputError, match="drawn alone"):
        lossmap.plot(found, layer="sinr_db")
