"""What the eNB's files say for each radio and setting, and which settings are refused."""

import configparser
import json
import re
import subprocess

import pytest

from sledge import Controller, MockLab
from sledge.services import SERVICES
from tests.lte.lab import KEY, OPC, SUBSCRIBERS, VIRTUAL, X310, ask, lab, node
from tests.lte.test_settings import refusal

B210 = {"model": "b210", "serial": "31A0F2C"}
N310 = {"model": "n310", "address": "192.0.2.20"}
STOCK = {"stack": "srsran", "accept_unenforced_shares": True}


def on(radio, **lte):
    return {"nodes": {"edge1": node(radio)}, "lte": lte}


def enb_files(folder, radio=X310, **lte):
    with MockLab() as mock, Controller(mock) as control:
        plan = control.plan(lab(folder, {"a": ask(3)}, **on(radio, **lte)))
    [enb] = [change.unit for change in plan.changes if change.unit.name.startswith("enb")]
    return enb.files


def enb_conf(folder, radio=X310, **lte):
    """Like srsenb, the parser refuses a repeated key."""
    conf = configparser.ConfigParser()
    conf.read_string(enb_files(folder, radio, **lte)["enb.conf"])
    return {f"{section}.{key}": conf[section][key] for section in conf for key in conf[section]}


def warnings(folder, *args, **keys):
    return [
        str(each) for each in dict.fromkeys(SERVICES["lte"].warnings(lab(folder, *args, **keys)))
    ]


@pytest.mark.parametrize(
    ("radio", "device_args", "gains"),
    [
        (X310, "type=x300,addr=192.0.2.10", ("20", "20")),
        (
            {"model": "USRP X300", "address": "addr=usrp1.lab"},
            "type=x300,addr=usrp1.lab",
            ("20", "20"),
        ),
        ({"model": "x300", "serial": "30B1"}, "type=x300,serial=30B1", ("20", "20")),
        (B210, "type=b200,serial=31A0F2C", ("80", "40")),
        (
            {**B210, "model": "b200", "clock": "gpsdo"},
            "type=b200,serial=31A0F2C,clock=gpsdo",
            ("80", "40"),
        ),
        (N310, "type=n3xx,addr=192.0.2.20", ("55", "40")),
    ],
)
def test_each_model_has_its_own_arguments_and_gains(tmp_path, radio, device_args, gains):
    conf = enb_conf(tmp_path, radio)
    assert conf["rf.device_args"] == device_args
    assert (conf["rf.tx_gain"], conf["rf.rx_gain"]) == gains


@pytest.mark.parametrize(
    ("radio", "lte", "expected"),
    [
        (B210, {"tx_gain": "20 dB"}, {"rf.tx_gain": "20", "rf.rx_gain": "40"}),
        (X310, {"tx_gain": 0, "rx_gain": 0}, {"rf.tx_gain": "0.001", "rf.rx_gain": "0"}),
        (X310, {"prb": "5 MHz"}, {"enb.n_prb": "25"}),
        (X310, {"idle_timer": "5s"}, {"expert.rrc_inactivity_timer": "5000"}),
        (N310, STOCK, {"expert.lte_sample_rates": "true"}),
        (
            X310,
            {"device_args": "num_recv_frames=64, lo_offset=-1e6"},
            {"rf.device_args": "type=x300,addr=192.0.2.10,num_recv_frames=64,lo_offset=-1e6"},
        ),
        (
            X310,
            {
                "options": {
                    "rf.dl_freq": "980e6",
                    "rf": {"ul_freq": "1.02 GHz"},
                    "log.all_level": "info",
                }
            },
            {"rf.dl_freq": "980e6", "rf.ul_freq": "1020000000", "log.all_level": "info"},
        ),
        (
            VIRTUAL,
            {
                "options": {
                    "enb.p_a": "-3",
                    "channel.dl.awgn.enable": "true",
                    "expert.pusch_max_its": 4,
                }
            },
            {"enb.p_a": "-3", "channel.dl.awgn.enable": "true", "expert.pusch_max_its": "4"},
        ),
    ],
)
def test_settings_reach_enb_conf(tmp_path, radio, lte, expected):
    conf = enb_conf(tmp_path, radio, **lte)
    assert {key: conf.get(key) for key in expected} == expected


def test_no_option_can_repeat_a_line_of_the_template(tmp_path):
    for name, value in enb_conf(tmp_path).items():
        if name != "log.all_level":
            assert "is set by sledge-ctl" in refusal(tmp_path, lte={"options": {name: value}})


@pytest.mark.parametrize(
    ("radio", "lte", "cause"),
    [
        ({"model": "b210"}, {}, "needs a serial"),
        (
            {"model": "b210", "address": "192.0.2.1"},
            {},
            "address: does not apply to a radio on USB",
        ),
        *(
            ({**X310, "address": typo}, {}, "should be an IP address or a host name")
            for typo in ["192.0.2.1000", "192.0.2", "192.0.010.2", "192.0.2.1O", "a..b", "RIO0"]
        ),
        *(
            (X310, {"device_args": other}, f"{other} does not match the X310 at 192.0.2.10")
            for other in ["addr=192.0.2.99", "addr0=192.0.2.99", "type=b200", "resource=RIO0"]
        ),
        (B210, {"device_args": "serial=1"}, "does not match the B210 with serial 31A0F2C"),
        ({**X310, "clock": "gpsdo"}, {"device_args": "clock=external"}, "set the radio's clock"),
        (X310, {"mnc": "001"}, "lte.mnc: is broadcast as three digits"),
        (N310, {"prb": 75, "earfcn": 3100}, "lte.prb: needs a sample rate that an N310's clock"),
        (X310, {"dl_freq": 980e6}, "Put it under options, as rf.dl_freq"),
        (X310, {"options": {"dl_freq": 980e6}}, "should be a section and a key"),
        (X310, {"options": {"exprt.tx_amplitude": 1}}, 'Did you mean "expert"?'),
        (X310, {"options": {"rf.dl_freq": 980}}, 'rf.dl_freq: "980" needs a unit'),
        (X310, {"options": {"rf.time_adv_nsamples": "1e2"}}, "a whole number of samples"),
        (X310, {"options": {"enb.name": "a\n[rf]"}}, "should be one line"),
        (X310, {"options": {"enb.name": "cell #1"}}, "starts a comment"),
        (X310, {**STOCK, "options": {"rf.time_adv_nsamples": "colosseum"}}, "only SCOPE knows"),
        (X310, {"idle_timer": 5, "options": {"expert.rrc_inactivity_timer": 9}}, "Keep one"),
        ({**B210, "model": "b200"}, {"options": {"enb.nof_ports": 2}}, "has one port"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, radio, lte, cause):
    assert cause in refusal(tmp_path, **on(radio, **lte))


@pytest.mark.parametrize(
    ("radio", "lte", "cause"),
    [
        (X310, {"tx_gain": 80}, "lte.tx_gain: is above the X310's range"),
        (X310, {"device_args": "clock=external"}, "belongs in each radio's own clock key"),
        (X310, {"device_args": "addr=192.0.2.10"}, "belongs in each radio's own address key"),
        (X310, {"options": {"rf.ul_freq": 1e9}}, "SCOPE ignores rf.ul_freq"),
        (N310, {}, "Set rf.time_adv_nsamples"),
        (VIRTUAL, {"mnc": "010"}, "is broadcast as three digits"),
        (
            X310,
            {"mcc": "999"},
            "ue1.imsi: the IMSI, like those of 2 more SIMs, does not begin with 99901",
        ),
    ],
)
def test_a_doubtful_setting_loads_with_a_warning(tmp_path, radio, lte, cause):
    [warning] = warnings(tmp_path, **on(radio, **lte))
    assert cause in warning


@pytest.mark.parametrize(
    ("second", "shared"),
    [
        ({}, True),
        ({"earfcn": 3301}, True),
        ({"earfcn": 3300}, False),
        ({"earfcn": 3300, "prb": 75}, True),
        ({"options": {"rf.dl_freq": "980 MHz"}}, False),
    ],
)
def test_cells_that_share_a_carrier_are_named(tmp_path, second, shared):
    found = warnings(tmp_path, nodes={"edge1": node(), "edge2": node(host="lab2", lte=second)})
    assert ["cells of edge1, edge2 share a carrier" in each for each in found] == [True] * shared


@pytest.mark.parametrize(
    ("cluster", "causes"),
    [
        (None, ["slices.a.demand: has no RBs in d2. If ue1 picks a cell there, it is stranded"]),
        ("d2", ["slices.a.demand: has no RBs in d2, so ue1 gets no service"]),
        ("d1", []),
    ],
)
def test_a_phone_that_may_meet_a_cell_without_its_slice_is_named(tmp_path, cluster, causes):
    nodes = {"edge1": node(), "edge2": node(host="lab2", cluster="d2", lte={"earfcn": 3300})}
    lte = {"subscribers": {"ue1": SUBSCRIBERS["ue1"] | {"cluster": cluster}}}
    found = warnings(tmp_path, {"a": ask(3, "ue1")}, nodes=nodes, lte=lte)
    assert all(map(str.startswith, found, causes))
    assert len(found) == len(causes)


def test_a_subscribers_cluster_must_exist(tmp_path):
    ue1 = {"imsi": "001010000000001", "key": KEY, "opc": OPC, "cluster": "d7"}
    assert 'no cluster "d7". Did you mean "d1"?' in refusal(
        tmp_path, lte={"subscribers": {"ue1": ue1}}
    )


def test_twenty_ues_get_control_subframes_of_their_own(tmp_path):
    text = enb_files(tmp_path)["rr.conf"]
    requests, reports = (
        {subframe + start for subframe in json.loads(listed) for start in range(0, 40, int(period))}
        for listed, period in re.findall(r"subframe = (.*);\s+period = (\d+);", text)
    )
    assert len(requests) == len(reports) == 20
    assert not requests & reports


@pytest.mark.slow
@pytest.mark.parametrize(
    ("binary", "need", "complaint"),
    [
        (None, "stack scope", "there is no"),
        (b"\x7fELF\0rf.dl_freq\0", "lte.options", "has no option rf.dl_fre\n"),
        (b"\x7fELF\0rf.dl_fre\0", "lte.options", ""),
    ],
)
def test_doctor_looks_into_the_binary(tmp_path, binary, need, complaint):
    srsenb = tmp_path / "srsenb"
    if binary:
        srsenb.write_bytes(binary)
        srsenb.chmod(0o755)
    testbed = lab(tmp_path, lte={"srsenb": str(srsenb), "options": {"rf.dl_fre": "1"}})
    [check] = [
        each.command for each in SERVICES["lte"].needs(testbed, "edge1") if each.name == need
    ]
    done = subprocess.run(check.argv, capture_output=True, text=True)
    assert bool(done.returncode) == bool(complaint)
    assert complaint in done.stderr
