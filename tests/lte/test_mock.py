import configparser
import json

import pytest

from sledge.control import ApplyError
from sledge.errors import HostError
from sledge.services.lte.masks import mask_file
from tests.lte.lab import KEY, OPC, VIRTUAL, X310, actions, ask, lab, node, readings

STARTED = {"masks": "start", "epc": "start", "enb": "start"}
STOCK = {"stack": "srsran", "accept_unenforced_shares": True}


def on_node(mock, name):
    [path] = (mock.folder / "edge1").rglob(name)
    return path


def enb_conf(mock):
    config = configparser.ConfigParser()
    config.read(on_node(mock, "enb.conf"))
    return config


def test_a_changed_demand_rewrites_masks_and_restarts_nothing(tmp_path, mock, control):
    wide, narrow = (lab(tmp_path, {"a": ask(blocks, "ue1")}) for blocks in (42, 24))
    assert actions(control.apply(wide)) == STARTED
    assert not control.apply(wide).changes
    assert on_node(mock, mask_file(1)).read_text().count("1") == 14

    assert actions(control.apply(narrow)) == {"masks": "update"}
    assert on_node(mock, mask_file(1)).read_text().count("1") == 8
    assert not control.apply(narrow).changes


def test_a_new_slice_with_another_subscriber_restarts_nothing(tmp_path, control):
    control.apply(lab(tmp_path, {"a": ask(24, "ue1")}))
    both = lab(tmp_path, {"a": ask(24, "ue1"), "b": ask(24, "ue2")})
    assert actions(control.apply(both)) == {"masks": "update"}
    assert control.status(both).states == {"a": "running", "b": "running"}


def test_a_radio_with_no_slice_runs_nothing(tmp_path, control):
    assert not control.apply(lab(tmp_path)).changes
    control.apply(lab(tmp_path, {"a": ask(24)}))
    assert set(actions(control.apply(lab(tmp_path))).values()) == {"stop"}
    assert not control.status(lab(tmp_path)).units


def test_a_demand_is_rounded_up_to_whole_groups(tmp_path, control):
    plan = control.plan(lab(tmp_path, {"a": ask(22), "b": ask(25)}))
    assert sorted(each.allocation["edge1"] for each in plan.slices.values()) in ([23, 27], [24, 26])


def test_a_cell_seats_nine_slices(tmp_path, control):
    plan = control.apply(lab(tmp_path, {f"s{n}": ask(3) for n in range(10)}))
    assert sum(each.admitted for each in plan.slices.values()) == 9


def test_a_subscriber_serves_one_slice_at_a_time(tmp_path, control):
    plan = control.plan(lab(tmp_path, {"a": ask(3, "ue1"), "b": ask(3, "ue1", value=2)}))
    assert plan.slices["b"].admitted
    assert "subscriber ue1" in plan.slices["a"].reason


@pytest.mark.parametrize("part", ["epc", "enb"])
def test_the_enb_and_the_epc_restart_together(tmp_path, mock, control, part):
    testbed = lab(tmp_path, {"a": ask(24)})
    control.apply(testbed)
    mock.crash("edge1", f"{part}-*")
    assert actions(control.apply(testbed)) == {"epc": "restart", "enb": "restart"}


def test_an_emptied_mask_is_written_again(tmp_path, mock, control):
    testbed = lab(tmp_path, {"a": ask(24)})
    control.apply(testbed)
    on_node(mock, mask_file(1)).write_text("")
    assert actions(control.apply(testbed))["masks"] == "update"
    assert on_node(mock, mask_file(1)).read_text().count("1") == 8


def test_the_mock_refuses_an_empty_mask_as_scope_does(tmp_path, mock, control, monkeypatch):
    monkeypatch.setattr("sledge.services.lte.masks._mask", lambda groups: "1\n" if groups else "")
    with pytest.raises(ApplyError, match="srsenb stopped"):
        control.apply(lab(tmp_path, {"a": ask(3)}))


def test_subscribers_share_their_slices_blocks(tmp_path, control):
    testbed = lab(tmp_path, {"a": ask(24, "ue1", "ue2"), "b": ask(12, "ue3"), "idle": ask(3)})
    control.apply(testbed)
    now = readings(control.sample(testbed, "edge1").units)
    rates = [
        now["sledge_ue_throughput_bytes_per_second", "downlink", *ue]
        for ue in [("a", "ue1"), ("a", "ue2"), ("b", "ue3")]
    ]
    assert rates == pytest.approx([12 * 0.68e6 / 8] * 3)
    assert [now["sledge_slice_resource_blocks_used", name] for name in testbed.slices] == [
        24,
        12,
        0,
    ]
    assert control.status(testbed).healthy


def test_an_x310_gets_its_type_address_clock_and_gains(tmp_path, mock, control):
    own = {"tx_gain": 12.5, "device_args": "recv_frame_size=8000"}
    edge1 = node({**X310, "clock": "external"}, lte=own)
    control.apply(lab(tmp_path, {"a": ask(3)}, nodes={"edge1": edge1}))
    assert dict(enb_conf(mock)["rf"]) == {
        "device_name": "UHD",
        "device_args": "type=x300,addr=192.0.2.10,clock=external,recv_frame_size=8000",
        "tx_gain": "12.5",
        "rx_gain": "20",
    }


def test_a_stock_stack_is_marked_unenforced_in_plans_statuses_and_metrics(tmp_path, mock, control):
    testbed = lab(tmp_path, {"a": ask(24, "ue1")}, lte=STOCK)
    for result in (control.apply(testbed), control.status(testbed)):
        assert result.to_dict()["slices"]["a"]["shares"] == "unenforced on edge1"
    assert readings(control.sample(testbed, "edge1").units) == {
        ("sledge_slice_resource_blocks", "a"): 24,
        ("sledge_slice_resource_blocks_enforced", "a"): 0,
    }
    assert "rb_config" in enb_conf(mock)["enb_files"]


def test_the_wrong_stack_is_refused_before_anything_starts(tmp_path, mock, control):
    testbed = lab(tmp_path, {"a": ask(24)})
    mock.lack("lab1", "stack scope")
    with pytest.raises(HostError, match="accept_unenforced_shares: true"):
        control.apply(testbed)
    assert not control.status(testbed).units


def test_keys_reach_only_private_files(tmp_path, mock, control):
    testbed = lab(tmp_path, {"a": ask(24, "ue1")}, nodes={"edge1": node(VIRTUAL)})
    plan = control.apply(testbed)
    mock.crash("edge1", "epc-*", output=f"K: {KEY.upper()}, OPc: {OPC}")
    logs = control.logs(testbed, "a")
    shown = repr([plan, control.status(testbed), control.sample(testbed, "edge1"), logs]).lower()
    assert "k: …, opc: …" in shown
    assert KEY not in shown
    assert OPC not in shown

    files = [path for path in mock.folder.rglob("*") if path.is_file()]
    holders = [path for path in files if KEY.encode() in path.read_bytes()]
    assert {path.stat().st_mode & 0o777 for path in holders} == {0o600}
    for record in (path for path in holders if path.name == ".unit.json"):
        unit = json.loads(record.read_text())["unit"]
        assert KEY not in json.dumps([unit["command"], unit["setup"], unit["teardown"]])
