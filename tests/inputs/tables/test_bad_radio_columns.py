"""A bad value in a radio column costs only the layers that need it."""

from dataclasses import replace

import pandas as pd
import pytest
from network.fields import X, Y, assert_same_layers, field, free

import lossmap
from lossmap import InputError, InputWarning, read_sites

BASE = {"name": "a", "x": X, "y": Y, "height_m": 30, "frequency_mhz": 1815, "power_dbm": 46}
LTE = {"Technology": "LTE", "Bandwidth": 10}


def loaded(cells, warning):
    with pytest.warns(InputWarning, match=warning):
        return read_sites(pd.DataFrame([BASE | cells]))


@pytest.mark.parametrize(
    ("cells", "warning"),
    [
        ({"Technology": "LTE", "Bandwidth": 7}, "must be one of .* bandwidth_mhz is left out there"),
        ({"EARFCN": 6300}, "name different frequencies"),
        ({"EARFCN": 5000}, "lies in no LTE band"),
        ({"EARFCN": 1300.5}, "whole number"),
        ({"EARFCN": "1300/1325"}, "earfcn is left out"),
        ({"Technology": "WiMAX"}, "not one of LTE, NR and LoRa"),
        ({"Technology": "LTE/NR"}, "not one of LTE, NR and LoRa"),
        ({"Bandwidth": "10+10"}, "bandwidth_mhz is left out"),
        ({"Bandwidth": 10, "Channel width": 20}, "each could be bandwidth_mhz"),
        ({"BW": 65}, "could be a beamwidth"),
        ({"Load": "high"}, "load is left out"),
        ({"Load": 350}, "load is left out"),
        ({"Load (kg)": 35}, "(?i)load"),
        ({"Technology": "LTE", "SCS": 30}, "subcarrier_khz is left out"),
        ({"RS power": 152}, "rs_power_dbm is left out"),
        ({"Cable loss": -3}, "write a loss as positive"),
        ({"Active": "maybe"}, "neither yes nor no"),
    ],
    ids=str,
)
def test_the_map_is_that_of_the_table_without_the_columns(cells, warning):
    scene = field(21)
    assert_same_layers(free(scene, loaded(cells, warning)), free(scene, pd.DataFrame([BASE])))


@pytest.mark.parametrize(
    ("cells", "fine", "refused", "reason"),
    [
        (LTE | {"Bandwidth": 7}, "sinr_db", "rsrp_dbm", "bandwidth_mhz must be one of .* got 7"),
        (LTE | {"Bandwidth": 7, "rs_power_dbm": 15}, "rsrp_dbm", "throughput_mbps", "got 7"),
        (LTE | {"Load": "high"}, "rsrp_dbm", "rsrq_db", "needs load.*'high'"),
        (LTE | {"rs_power_dbm": 152}, "uplink_margin_db", "rsrp_dbm", "needs rs_power_dbm.*152"),
        ({"EARFCN": 6300, "Bandwidth": 10}, "field_dbuv_m", "rsrp_dbm", "different frequencies"),
        (
            {"Technology": "LoRa", "Bandwidth": "wide"},
            "rx_power_dbm",
            "spreading_factor",
            "needs bandwidth_mhz.*wide",
        ),
    ],
    ids=str,
)
def test_only_a_layer_that_needs_the_value_is_refused(cells, fine, refused, reason):
    sites = loaded(cells, "left out")
    assert free(field(21), sites, layers=[fine])[fine].notnull().all()
    with pytest.raises(InputError, match=reason):
        lossmap.coverage(field(21), sites, layers=[refused])


def test_a_mended_site_gives_the_layer():
    (site,) = loaded(LTE | {"Bandwidth": 7}, "left out")
    assert free(field(21), replace(site, bandwidth_mhz=5), layers=["rsrp_dbm"]).rsrp_dbm.notnull().all()


def test_a_column_that_the_user_chose_is_refused_at_once():
    with pytest.raises(InputError, match="got 7"):
        read_sites(pd.DataFrame([BASE | LTE | {"Bandwidth": 7}]), columns={"bandwidth_mhz": "Bandwidth"})


def test_an_eirp_that_leaves_out_the_feeder_still_loads():
    (site,) = loaded({"gain_dbi": 17, "EIRP (dBm)": 63, "Cable loss": 3}, "leaves out the feeder loss")
    assert (site.power_dbm, site.feeder_loss_db) == (46, 3)
