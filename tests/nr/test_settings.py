"""The nr section: its checks, and the settings that it gives the gNB."""

import pytest
import yaml

from sledge.errors import InputError
from sledge.services import SERVICES
from sledge.services.nr.carrier import Channel, blocks_of, ratio_for
from sledge.services.nr.policy import SEATS
from tests.lte.lab import KEY, SUBSCRIBERS
from tests.nr.lab import VIRTUAL, X310, ask, lab, node

B210 = {"model": "b210", "serial": "31A0F2C", "roles": ["nr"], "clock": "external"}
N78 = {"band": "n78", "arfcn": 632628}


def refusal(folder, *args, **keys):
    with pytest.raises(InputError) as caught:
        lab(folder, *args, **keys)
    assert KEY[:16] not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("nr", "cause"),
    [
        ({"arfcn": None}, "nr.arfcn: is missing. NR uses licensed spectrum"),
        ({"arfcn": 361980}, "carrier in band 3. Choose from 362000 to 375000, in steps of 20"),
        ({"arfcn": 368501}, "in steps of 20"),
        ({"band": 78}, "a 20 MHz carrier in band 78. Choose from 620668 to 652664, in steps of 2"),
        ({"band": 4}, "nr.band: should be one of 1, 2, 3"),
        ({"bandwidth": "40 MHz"}, "nr.bandwidth: should be 10 or 20 MHz in band 3"),
        ({**N78, "for_srsue": True}, "nr.band: is TDD, but for_srsue is set"),
        ({"subscribers": {}}, "Put it at the top of the file"),
        ({"device_args": "addr=192.0.2.11"}, "does not match the X310"),
        ({"options": {"cell_cfg.dl_arfcn": 1}}, "could move the carrier"),
        ({"options": {"remote_control.bind_addr": "0.0.0.0"}}, "is set by sledge-ctl"),
        ({"options": {"cell_cfg": "x"}}, "should be a path in the gNB's settings"),
    ],
)
def test_a_mistake_is_named(tmp_path, nr, cause):
    assert cause in refusal(tmp_path, nr=nr)


def test_a_radio_that_cannot_carry_the_cell_is_refused(tmp_path):
    assert "which has only FDD" in refusal(tmp_path, None, VIRTUAL, nr=N78)
    assert "an N210 cannot serve nr" in refusal(tmp_path, None, X310 | {"model": "n210"})


def test_both_links_must_lie_in_the_spectrum(tmp_path):
    downlink, uplink = {"from": "1837.5 MHz", "to": "1847.5 MHz"}, {"from": 1.7e9, "to": 1.8e9}
    lab(tmp_path, spectrum=[downlink, uplink])
    cause = refusal(tmp_path, spectrum=[downlink])
    assert "nr.arfcn: the uplink of ARFCN 368500 needs 1742.5 to 1752.5 MHz" in cause
    assert "needs 3479.42 to 3499.42 MHz" in refusal(tmp_path, nr=N78, spectrum=[downlink])


@pytest.mark.parametrize(
    ("sim", "cause"),
    [
        ({"algorithm": "xor"}, "Open5GS has only Milenage"),
        ({"amf": "0001"}, "5G needs 8000 or more"),
        ({"imsi": "208930000000001"}, "another network than 00101"),
    ],
)
def test_a_sim_that_open5gs_cannot_serve_is_refused_only_in_an_nr_slice(tmp_path, sim, cause):
    sims = {"ue1": SUBSCRIBERS["ue1"] | sim}
    lab(tmp_path, {"a": ask(5)}, subscribers=sims)
    assert cause in refusal(tmp_path, {"a": ask(5, "ue1")}, subscribers=sims)


def test_lte_and_nr_are_checked_against_each_other(tmp_path):
    def warnings(earfcn, *radios):
        testbed = lab(tmp_path, None, *radios, lte={"earfcn": earfcn})
        return " ".join(map(str, SERVICES["nr"].warnings(testbed)))

    enb = X310 | {"address": "192.0.2.11", "roles": ["lte"]}
    assert "overlaps that of another radio's lte cell" in warnings(1600, X310, enb)  # 1845 MHz
    assert not warnings(1675, X310, enb)  # 1852.5 MHz, which only touches it
    assert not warnings(1600, X310 | {"roles": ["lte", "nr"]})  # never both at once
    lte = {"earfcn": 3400, "network": "10.0.0.0/8"}
    assert "nr.network: overlaps lte.network" in refusal(tmp_path, None, X310, enb, lte=lte)


@pytest.mark.parametrize(("band", "megahertz"), [(3, 10), (3, 20), (78, 20), (78, 40)])
def test_whatever_is_admitted_fits_the_data_rbs_after_rounding(band, megahertz):
    channel = Channel(band, megahertz)
    prbs, admitted = channel.prbs, channel.admitted_prbs
    given = [blocks_of(ratio_for(asked, prbs), prbs) for asked in range(admitted + 1)]
    assert all(asked <= got <= asked + 1 for asked, got in enumerate(given))
    most = [0] * (admitted + 1)  # the most RBs that slices can be given, by the total asked for
    for _ in range(SEATS):
        most = [max(most[n - k] + given[k] for k in range(n + 1)) for n in range(admitted + 1)]
    assert admitted <= most[-1] <= 0.85 * prbs


def gnb_settings(control, testbed):
    [gnb] = (c.unit for c in control.plan(testbed).changes if c.unit.name.startswith("gnb"))
    return yaml.safe_load(gnb.files["gnb.yaml"]), gnb


def test_a_b210_in_band_78_is_set_up_as_in_ocudus_example(tmp_path, control):
    options = {"cell_cfg.tdd_ul_dl_cfg.nof_dl_slots": 7}
    testbed = lab(tmp_path, {"a": ask(5)}, B210, nr=N78 | {"options": options})
    settings, gnb = gnb_settings(control, testbed)
    assert settings["ru_sdr"] == {
        "device_driver": "uhd",
        "device_args": "type=b200,serial=31A0F2C,num_recv_frames=64,num_send_frames=64",
        "srate": 23.04,
        "otw_format": "sc12",
        "tx_gain": 80,
        "rx_gain": 40,
        "clock": "external",
        "sync": "external",
    }
    cell = settings["cell_cfg"]
    assert (cell["band"], cell["common_scs"], cell["channel_bandwidth_MHz"]) == (78, 30, 20)
    assert (cell["tdd_ul_dl_cfg"], "pdcch" in cell) == ({"nof_dl_slots": "7"}, False)
    assert "3479.42" in gnb.launcher[-1]  # the radio's range is probed at each start


def test_every_slice_that_the_gnb_offers_is_capped(tmp_path, control):
    nodes = {"edge1": node(X310, nr={"bandwidth": "20 MHz"})}
    settings, _ = gnb_settings(control, lab(tmp_path, {"a": ask(5)}, nodes=nodes))
    assert settings["ru_sdr"]["srate"] == 30.72
    [area] = settings["cu_cp"]["amf"]["supported_tracking_areas"]
    offered = [each["sd"] for each in area["plmn_list"][0]["tai_slice_support_list"]]
    caps = {
        s["sd"]: s["sched_cfg"]["max_prb_policy_ratio"] for s in settings["cell_cfg"]["slicing"]
    }
    assert caps == dict.fromkeys(offered, 1)
