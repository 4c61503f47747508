"""NR slices on the mock: admission, changes, deadlines, repairs and what is reported."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from sledge import Controller, MockLab
from sledge.errors import HostError
from sledge.hosts import Tail
from sledge.services import SERVICES
from sledge.services.nr.findings import agent_findings, failed_attaches
from sledge.services.nr.policy import Policy, SlicePolicy
from sledge.services.nr.programs.files import Status
from sledge.services.nr.units import PARTS
from tests.lte import lab as lte
from tests.lte.lab import KEY, SUBSCRIBERS, actions, findings
from tests.nr.lab import VIRTUAL, X310, ask, lab

CAPTURED = Path(__file__).with_name("captured")
THREE = {"a": ask(26, "ue1"), "b": ask(13, "ue2"), "c": ask(5, "ue3")}


def policy(mock):
    """Each slice's SD, percentage and IMSIs' last digits, as the agent would read them."""
    [path] = (mock.folder / "edge1").rglob("policy.json")
    return {
        part["slice"]: (part["sd"], part["ratio"], "".join(imsi[-1] for imsi in part["sims"]))
        for part in json.loads(path.read_text())
    }


def programs(plan):
    """The programs that a plan starts, stops or restarts."""
    return {c.unit.name: c.action for c in plan.changes if c.action != "update"}


def test_each_slice_gets_an_s_nssai_and_at_least_its_demand(tmp_path, mock, control):
    plan = control.apply(testbed := lab(tmp_path, THREE | {"d": ask(1, value=0.5)}))
    assert actions(plan) == dict.fromkeys(["policy", *PARTS], "start")
    assert policy(mock) == {"a": (1, 50, "1"), "b": (2, 25, "2"), "c": (3, 10, "3")}
    assert not plan.slices["d"].admitted  # 44 of the 52 RBs carry data
    assert plan.slices["b"].remarks["s_nssai"] == "1-000002"
    assert not control.apply(testbed).changes
    assert control.status(testbed).healthy
    assert KEY not in json.dumps([plan.to_dict(), control.status(testbed).to_dict()])


def test_nothing_that_a_tenant_does_restarts_the_cell(tmp_path, mock, control):
    control.apply(lab(tmp_path, THREE))
    sims = SUBSCRIBERS | {"ue4": SUBSCRIBERS["ue1"] | {"imsi": "001010000000004"}}
    for a in (ask(13, "ue1"), None, ask(26, "ue1"), ask(26, "ue1", "ue4")):
        slices = {"b": THREE["b"], "c": THREE["c"], **({"a": a} if a else {})}
        assert not programs(control.apply(lab(tmp_path, slices, subscribers=sims)))
    assert policy(mock) == {"a": (4, 50, "14"), "b": (2, 25, "2"), "c": (3, 10, "3")}


def test_an_s_nssai_is_used_again_only_after_all_the_others(tmp_path, mock, control):
    sds = []
    for turn in range(17):
        control.apply(lab(tmp_path, {f"s{turn}": ask(44, "ue1")}))
        sds.append(policy(mock)[f"s{turn}"][0])
    assert sds == [*range(1, 17), 1]


def test_slices_shrink_and_lose_subscribers_before_others_gain(tmp_path, control):
    control.apply(lab(tmp_path, {"a": ask(26, "ue1", "ue3"), "b": ask(13, "ue2")}))
    swapped = lab(tmp_path, {"a": ask(13, "ue1"), "b": ask(26, "ue2", "ue3"), "c": ask(5)})
    [change] = control.plan(swapped).changes
    between = [(p.slice, p.blocks, [*p.subscribers]) for p in Policy.of(change.shrunk).slices]
    assert between == [("a", 13, ["ue1"]), ("b", 13, ["ue2"])]


def test_a_deadline_takes_a_slice_and_its_keys_with_no_controller(tmp_path):
    now = [datetime.now(UTC)]
    end = now[0] + timedelta(hours=1)
    with MockLab(tmp_path / "mock", clock=lambda: now[0].timestamp()) as mock:
        with Controller(mock) as control:
            control.apply(lab(tmp_path, THREE | {"a": ask(26, "ue1", end=end)}))
        now[0] = end + timedelta(seconds=1)
        with mock.world():
            assert policy(mock) == {"b": (2, 25, "2"), "c": (3, 10, "3")}


@pytest.mark.parametrize("part", ["gnb", "amf", "db", "agent"])
def test_a_crash_restarts_the_whole_cell_with_its_policy(tmp_path, mock, control, part):
    control.apply(testbed := lab(tmp_path, THREE))
    mock.crash("edge1", f"{part}-*")
    assert set(control.status(testbed).states.values()) == {"down"}
    assert actions(control.apply(testbed)) == dict.fromkeys(PARTS, "restart")
    assert control.status(testbed).healthy


def test_a_radio_is_an_enb_or_a_gnb_as_admission_decides(tmp_path, control):
    def apply(lte_value):
        slices = {"five": ask(26, "ue1", value=2), "four": lte.ask(24, "ue2", value=lte_value)}
        radio = X310 | {"roles": ["lte", "nr"]}
        return control.apply(lab(tmp_path, slices, radio, lte={"earfcn": 3400}))

    assert actions(apply(1))["gnb"] == "start"
    changed = actions(apply(3))
    assert (changed["gnb"], changed["enb"]) == ("stop", "start")


def test_a_subscriber_is_in_one_slice_of_either_service(tmp_path, control):
    slices = {"five": ask(26, "ue1", value=2), "four": lte.ask(24, "ue1")}
    enb = lte.X310 | {"address": "192.0.2.11"}
    plan = control.plan(lab(tmp_path, slices, X310, enb, lte={"earfcn": 3400}))
    assert [name for name, each in plan.slices.items() if each.admitted] == ["five"]


def test_a_software_ue_comes_and_goes_alone_and_its_traffic_is_measured(tmp_path, control):
    b = {"b": ask(13, "ue2", traffic="download")}
    control.apply(lab(tmp_path, b, VIRTUAL))
    testbed = lab(tmp_path, b | {"a": ask(26, "ue1", traffic="upload")}, VIRTUAL)
    assert programs(control.apply(testbed)) == {"ue-ue1": "start", "upload-ue1": "start"}
    rates = {
        (each.labels["subscriber"], each.labels["direction"]): each.value
        for each in SERVICES["nr"].samples(control.sample(testbed, "edge1").units)
        if each.metric.name == "sledge_ue_throughput_bytes_per_second"
    }
    assert rates["ue1", "uplink"] > rates["ue2", "downlink"] > rates["ue1", "downlink"] > 0


def test_a_libcurl_that_breaks_the_core_stops_the_apply(tmp_path, mock, control):
    mock.lack("lab1", "a libcurl that suits Open5GS")
    with pytest.raises(HostError, match=r"libcurl 7\.88, which Debian 12 has"):
        control.apply(lab(tmp_path, THREE))


def test_a_wrong_key_is_reported_to_its_slice_alone(tmp_path, mock, control):
    control.apply(testbed := lab(tmp_path, THREE))
    wrong_key = (CAPTURED / "attach-failures.txt").read_text().partition("# unknown IMSI")[0]
    [log] = mock.folder.glob("edge1/*/units/amf-*/log")
    log.write_text(log.read_text() + wrong_key)
    status = control.status(testbed)
    assert findings(status).startswith("ue3 cannot attach: authentication failed")
    assert status.states == {"a": "running", "b": "running", "c": "degraded"}


ONE = Policy(0, "x", 52, (SlicePolicy(1, "a", 26, {"ue1": "001010000000001"}),))


def test_the_captured_refusals_are_read_and_a_good_attach_clears_them():
    log = (CAPTURED / "attach-failures.txt").read_text().partition("# subscribed to")[0]
    assert [each.message for each in failed_attaches(Tail(log, 1), ONE)][1] == (
        "IMSI 001010000000005, which no slice of this cell lists, was refused: "
        "its SIM is unknown to the cell."
    )
    own = log.partition("# unknown IMSI")[0].replace("0000000003", "0000000001")
    assert [each.slice for each in failed_attaches(Tail(own, 1), ONE)] == ["a"]
    attached = own + (CAPTURED / "core-start-and-attach.txt").read_text()
    assert not [*failed_attaches(Tail(attached, 1), ONE)]


def test_a_subscriber_that_was_deregistered_is_not_reported_as_refused():
    log = (
        "[amf] INFO: Deregistration notify reason: imsi-001010000000002:REREGISTRATION_REQUIRED\n"
        "[gmm] WARNING: [suci-0-001-01-0000-0-0-0000000002] Cannot find SUCI [404]\n"
        "[gmm] WARNING: [imsi-001010000000002] Explicit De-registered\n"
    )
    assert not [*failed_attaches(Tail(log, 1), ONE)]


def test_a_tenant_hears_of_its_share_but_not_of_another_tenants_imsi():
    status = Status(doubts=[(1, "it uses 40.0 RBs, and has 26")], strangers=[("00101999", 1)])
    doubt, stranger = agent_findings(status, 0, ONE)
    assert doubt.message == "The share of a is not in force: it uses 40.0 RBs, and has 26."
    assert (doubt.slice, stranger.slice, doubt.fatal or stranger.fatal) == ("a", "a", False)
    assert "00101999" not in stranger.message
