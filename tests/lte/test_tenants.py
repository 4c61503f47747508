"""Several tenants in one cell, on the mock: nothing that one does restarts the cell."""

from collections import Counter
from datetime import UTC, datetime

import pytest

from sledge import load_testbed
from sledge.control import Policy
from sledge.services import SERVICES
from sledge.services.lte.masks import POLICIES
from tests.lte.lab import (
    KEY,
    OPC,
    SUBSCRIBERS,
    VIRTUAL,
    X310,
    ask,
    downlink,
    findings,
    lab,
    node,
    readings,
)
from tests.rigs.cli import PROJECT

UE4 = {"imsi": "001010000000004", "key": KEY, "opc": OPC}
UE_RATE = "sledge_ue_throughput_bytes_per_second"
WITH_DEADLINE = Policy(until=datetime(2999, 1, 1, tzinfo=UTC))


@pytest.fixture
def virtual(tmp_path):
    def testbed(memory=None, **slices):
        keys = {"memory": memory} if memory else {}
        return lab(tmp_path, slices, nodes={"edge1": node(VIRTUAL, **keys)})

    return testbed


def programs(plan):
    """What a plan does to each unit but the masks. A cell's units go by their part."""
    names = {
        c: c.unit.name.partition("-")[0] if c.unit.group else c.unit.name for c in plan.changes
    }
    return {name: change.action for change, name in names.items() if name != "masks"}


def on_node(mock, pattern):
    [path] = (mock.folder / "edge1").rglob(pattern)
    return path


def say(mock, part, *lines):
    with on_node(mock, f"{part}-*/log").open("a") as log:
        print(*lines, sep="\n", file=log)


def pass_time(mock, seconds):
    now = mock.clock() + seconds
    mock.clock = lambda: now


def two_clusters(**radio):
    far = node(radio or {**X310, "address": "192.0.2.11"}, cluster="d2", host="lab2")
    return {"edge1": node(radio or X310), "edge2": far | {"lte": {"earfcn": 3300}}}


def placed(**clusters):
    sims = {name: SUBSCRIBERS[name] | {"cluster": at} for name, at in clusters.items()}
    return {"subscribers": SUBSCRIBERS | sims}


def test_each_subscriber_gets_a_ue_in_its_own_namespace_and_starts_in_turn(virtual, control):
    testbed = virtual(a=ask(24, "ue1", "ue2"), b=ask(12, "ue3"))
    plan = control.apply(testbed)
    ues = [change.unit for change in plan.changes if change.unit.name.startswith("ue-")]
    assert len({ue.note["namespace"] for ue in ues}) == len({ue.stage for ue in ues}) == 3
    assert plan.slices["b"].remarks["ue"] == f"ue3 in namespace {ues[2].note['namespace']} on edge1"
    assert not control.apply(testbed).changes
    now = readings(control.sample(testbed, "edge1").units)
    assert now[UE_RATE, "downlink", "a", "ue2", "radio"] == pytest.approx(12 * 0.68e6 / 8)


def test_a_tenants_changes_touch_only_its_own_ues(virtual, control):
    steady = {"b": ask(12, "ue3", value=5)}
    control.apply(virtual(**steady))
    for slices, expected in [
        ({"a": ask(24, "ue1")}, {"ue-ue1": "start"}),
        ({"a": ask(12, "ue1", scheduler="proportional")}, {}),
        ({"a": ask(12, "ue2")}, {"ue-ue1": "stop", "ue-ue2": "start"}),
        ({"a": ask(12, "ue2", traffic="download")}, {"httpd": "start", "download-ue2": "start"}),
        ({"a": ask(12, "ue2")}, {"httpd": "stop", "download-ue2": "stop"}),
        ({"a": ask(12), "c": ask(3, "ue2")}, {"ue-ue2": "restart"}),
        ({"c": ask(3, "ue2"), "evictor": ask(38, value=4)}, {"ue-ue2": "stop"}),
        ({}, {}),
    ]:
        assert programs(control.apply(virtual(**steady, **slices))) == expected


def test_a_crashed_ue_concerns_only_its_own_slice(virtual, mock, control):
    testbed = virtual(a=ask(24, "ue1", traffic="download"), b=ask(12, "ue2"))
    control.apply(testbed)
    mock.crash("edge1", "ue-ue1")
    assert control.status(testbed).states == {"a": "down", "b": "running"}
    assert not any("ue1" in unit.name for unit in control.logs(testbed, "b"))
    assert programs(control.apply(testbed)) == {"ue-ue1": "restart", "download-ue1": "restart"}


@pytest.mark.parametrize("part", ["enb", "epc", "broker"])
@pytest.mark.parametrize("fault", ["crash", "hang"])
def test_a_failed_part_of_a_virtual_cell_restarts_it_with_every_ue(
    virtual, mock, control, part, fault
):
    testbed = virtual(a=ask(24, "ue1"), b=ask(12, "ue2"))
    control.apply(testbed)
    getattr(mock, fault)("edge1", f"{part}-*")
    pass_time(mock, 45)
    everything = ["epc", "broker", "enb", "ue-ue1", "ue-ue2"]
    assert programs(control.apply(testbed)) == dict.fromkeys(everything, "restart")


def test_a_hung_ue_is_found_within_a_minute_and_restarted_alone(virtual, mock, control):
    testbed = virtual(a=ask(24, "ue1"), b=ask(12, "ue2"))
    control.apply(testbed)
    mock.hang("edge1", "ue-ue1")
    pass_time(mock, 10)
    assert control.status(testbed).healthy
    pass_time(mock, 35)
    assert "srsue hangs" in findings(control.status(testbed))
    assert programs(control.apply(testbed)) == {"ue-ue1": "restart"}


def test_admission_and_doctor_count_the_memory_of_software_ues(virtual, mock, control):
    slices = {"a": ask(3, "ue1", "ue2", value=2), "b": ask(3, "ue3")}
    assert control.plan(virtual("7.3 GB", **slices)).slices["b"].admitted
    plan = control.plan(virtual("7.2 GB", **slices))
    assert plan.slices["a"].admitted
    assert "1600 MB of memory free and 1700 are needed" in plan.slices["b"].reason
    assert not control.plan(virtual("1 GB", **slices)).slices["a"].admitted

    mock.lack("lab1", "memory for virtual cells")
    [lack] = (check for check in control.doctor(virtual(**slices)) if not check.passed)
    assert "each of the 3 software UEs 1700 MB" in lack.remedy


def test_doctor_notes_that_a_virtual_cell_lacks_numpy_and_it_still_starts(virtual, mock, control):
    testbed = virtual(a=ask(3, "ue1"))
    mock.lack("lab1", "NumPy")
    [note] = (check for check in control.doctor(testbed) if "python3-numpy" in check.remedy)
    assert note.passed
    control.apply(testbed)
    assert control.status(testbed).healthy


@pytest.mark.parametrize("radio", [{}, VIRTUAL], ids=["USRP", "virtual"])
def test_a_phone_uses_one_cell_in_its_own_cluster(tmp_path, control, radio):
    both = ask(12, "ue1", "ue2", "ue3") | {"demand": {"d1": 12, "d2": 12}}
    keys = {"nodes": two_clusters(**radio), "lte": placed(ue1="d2", ue2="d2")}

    def phones(testbed, at):
        return {key[3] for key in readings(control.sample(testbed, at).units) if key[0] == UE_RATE}

    control.apply(testbed := lab(tmp_path, {"a": both}, **keys))
    assert [phones(testbed, at) for at in testbed.nodes] == [{"ue3"}, {"ue1", "ue2"}]

    plan = control.apply(testbed := lab(tmp_path, {"a": ask(12, "ue1", "ue3")}, **keys))
    assert plan.slices["a"].remarks["no_service"] == "ue1 lies in d2, where the slice has no RBs"
    assert phones(testbed, "edge1") == {"ue3"}


def test_arenas_phones_each_download_from_one_cell_and_nothing_is_warned_of(control):
    arena = load_testbed(PROJECT / "testbed.yaml")
    assert not control.apply(arena, WITH_DEADLINE).warnings
    units = [
        unit for name in arena.nodes if "enb" in name for unit in control.sample(arena, name).units
    ]
    lte = [each for each in units if each.unit.service == "lte"]
    cells = Counter(
        s.labels["subscriber"]
        for s in SERVICES["lte"].samples(lte)
        if s.metric.name == UE_RATE and s.labels["direction"] == "downlink"
    )
    assert cells == {f"ue{n}": 1 for n in range(1, 10)}


def test_a_phones_move_is_pending_until_the_operator_restarts_the_cell(tmp_path, control):
    control.apply(lab(tmp_path, {"a": ask(24, "ue1"), "b": ask(12)}))
    moved = lab(tmp_path, {"a": ask(24), "b": ask(12, "ue1")})
    for run in (control.plan, control.apply, control.apply):
        plan = run(moved)
        [warning] = plan.warnings
        assert warning.startswith("The move of ue1 to b on edge1 is pending")
        assert "flight mode" in warning
        assert not programs(plan)
    assert "The move of ue1 to b is pending" in findings(control.status(moved))
    assert downlink(control, moved, "b") == pytest.approx(24 * 0.68)

    plan = control.apply(moved, Policy(restart=frozenset({"b"})))
    assert (programs(plan), plan.warnings) == ({"epc": "restart", "enb": "restart"}, ())
    assert downlink(control, moved, "b") == pytest.approx(12 * 0.68)
    assert findings(control.status(moved)) == ""


def test_a_phone_whose_slice_has_gone_moves_after_the_idle_timer(tmp_path, mock, control):
    lte = {"idle_timer": "10s"}
    control.apply(lab(tmp_path, {"a": ask(24, "ue1"), "b": ask(12)}, lte=lte))
    moved = lab(tmp_path, {"b": ask(12, "ue1")}, lte=lte)
    assert "meanwhile it gets no RBs" in control.apply(moved).warnings[0]
    assert downlink(control, moved, "b") == 0
    pass_time(mock, 11)
    assert downlink(control, moved, "b") == pytest.approx(12 * 0.68)


@pytest.mark.parametrize(
    "sims", [{"ue4": UE4}, {"ue3": SUBSCRIBERS["ue3"] | {"key": OPC}}], ids=["new", "changed"]
)
def test_a_sim_restarts_a_cell_only_once_the_cell_must_serve_it(tmp_path, control, sims):
    control.apply(lab(tmp_path, {"a": ask(24, "ue1")}))
    lte, [name] = {"subscribers": SUBSCRIBERS | sims}, sims
    assert not control.apply(lab(tmp_path, {"a": ask(24, "ue1")}, lte=lte)).changes

    serving = lab(tmp_path, {"a": ask(24, "ue1", name)}, lte=lte)
    plan = control.apply(serving)
    assert programs(plan) == {"epc": "restart", "enb": "restart"}
    assert f"restarts to load the SIM of {name}" in plan.warnings[0]
    assert not control.apply(serving).changes


@pytest.mark.parametrize("cause", ["crash", "request"])
def test_any_restart_loads_the_sims_that_were_put_off(tmp_path, mock, control, cause):
    control.apply(lab(tmp_path, {"a": ask(24, "ue1")}))
    lte = {"subscribers": SUBSCRIBERS | {"ue4": UE4}}
    if cause == "crash":
        mock.crash("edge1", "enb-*")
    policy = Policy(restart=frozenset({"a"} if cause == "request" else ()))
    control.apply(lab(tmp_path, {"a": ask(24, "ue1")}, lte=lte), policy)
    assert not programs(control.apply(lab(tmp_path, {"a": ask(24, "ue1", "ue4")}, lte=lte)))


def test_a_new_cell_restarts_no_other(tmp_path, control):
    control.apply(lab(tmp_path, {"a": ask(24)}))
    plan = control.apply(lab(tmp_path, {"a": ask(24)}, nodes=two_clusters()))
    assert programs(plan) == {"epc": "update"}  # it may now wait longer at its next start


@pytest.mark.parametrize(("count", "distinct"), [(253, 253), (254, 1)])
def test_each_sim_has_a_fixed_address_while_the_subnet_has_enough(
    tmp_path, mock, control, count, distinct
):
    sims = {f"s{n}": UE4 | {"imsi": f"00101{n:010}"} for n in range(count)}
    plan = control.apply(lab(tmp_path, {"a": ask(3)}, lte={"subscribers": sims}))
    rows = on_node(mock, "subscribers.csv").read_text().split()
    hosts = {row.rpartition(",")[2].rpartition(".")[2] for row in rows}
    assert (len(rows), len(hosts)) == (count, distinct)
    assert hosts in ({"dynamic"}, {str(n) for n in range(2, 255)})
    assert plan.slices["a"].admitted


@pytest.mark.parametrize(
    ("part", "lines", "fatal"),
    [
        ("epc", ["[GTPC] [E] SPGW: ue address pool is empty"], "no addresses left"),
        ("enb", ["[RF  ] [E] Fatal radio error occured."], "Check its power"),
        ("enb", ["Error timed out while receiving samples from UHD."] * 3, "Check its power"),
        ("enb", ["Error timed out while receiving samples from UHD."], None),
    ],
)
def test_a_dead_radio_or_a_dry_address_pool_is_fatal(tmp_path, mock, control, part, lines, fatal):
    control.apply(testbed := lab(tmp_path, {"a": ask(24)}))
    say(mock, part, *lines)
    status = control.status(testbed)
    assert status.healthy == (fatal is None)
    assert (fatal or "") in findings(status)


def test_a_scheduler_is_changed_live_and_an_edit_of_it_is_undone(tmp_path, mock, control):
    control.apply(lab(tmp_path, {"a": ask(24), "b": ask(3)}))
    slices = {"a": ask(24, scheduler="waterfilling"), "b": ask(3, scheduler="proportional")}
    for _ in range(2):
        assert not programs(control.apply(lab(tmp_path, slices)))
        assert on_node(mock, POLICIES).read_text().split()[:4] == ["0::0", "1::1", "2::2", "3::0"]
        on_node(mock, POLICIES).write_text("1::2\n")


def test_a_cell_that_lacks_a_slice_of_its_own_cluster_is_warned_of(tmp_path, control):
    nodes = two_clusters()
    nodes["edge2"]["cluster"] = "d1"
    testbed = lab(tmp_path, {"a": ask(48, "ue1"), "b": ask(48)}, nodes=nodes)
    plan = control.plan(testbed, WITH_DEADLINE)
    [other], [warning] = plan.slices["b"].allocation, plan.warnings
    assert warning.startswith(f"a is missing from a cell on {other}, where ue1 would be stranded")


def test_a_6_rb_cell_never_gives_its_two_lowest_groups(tmp_path, mock, control):
    plan = control.apply(lab(tmp_path, {n: ask(2) for n in "abc"}, lte={"prb": 6}))
    assert sum(each.admitted for each in plan.slices.values()) == 2
    masks = [path.read_text() for path in mock.folder.rglob("slice_allocation_mask_*")]
    assert {mask[:6] for mask in masks} == {"000000", "001100", "000011"}


def test_the_lowest_groups_go_to_the_largest_slice_which_is_told(tmp_path, control):
    plan = control.plan(lab(tmp_path, {"a": ask(24), "b": ask(12), "c": ask(12)}))
    low = {name: each.remarks.get("low_rbs") for name, each in plan.slices.items()}
    assert low["a"] in ("9 on edge1", "6 on edge1")
    assert low["b"] is low["c"] is None


@pytest.mark.parametrize(("lte", "warned"), [({}, True), ({"use_low_rbs": True}, False)])
def test_a_slice_that_is_left_with_the_lowest_groups_is_warned_of(tmp_path, control, lte, warned):
    def warnings(**slices):
        plan = control.apply(lab(tmp_path, slices, lte=lte))
        return [each.partition(", ")[0] for each in plan.warnings if "lowest" in each]

    assert warnings(a=ask(50)) == warnings(a=ask(41)) == []
    expected = ["9 of the 9 RBs of b on edge1 are the cell's lowest"]
    assert warnings(a=ask(41), b=ask(9)) == (expected if warned else [])


def test_a_running_cell_can_stop_giving_out_its_lowest_groups(tmp_path, control):
    slices = {"a": ask(30, value=2), "b": ask(9, value=2), "c": ask(9)}
    assert "low_rbs" in control.apply(lab(tmp_path, slices)).slices["a"].remarks
    testbed = lab(tmp_path, slices, lte={"use_low_rbs": False})
    plan = control.apply(testbed)
    assert {name for name, each in plan.slices.items() if each.admitted} == {"a", "b"}
    assert not any("low_rbs" in each.remarks for each in plan.slices.values())
    assert [change.action for change in plan.changes] == ["update"]


class TestWhyAPhoneHasNoService:
    @pytest.fixture
    def told(self, tmp_path, mock, control):
        """What each slice is told once the EPC has printed some lines. ue3 is never seen."""
        slices = {"a": ask(3, "ue1"), "b": ask(3, "ue2", "ue3")}
        testbed = lab(tmp_path, slices, nodes=two_clusters(), lte=placed(ue3="d2"))
        control.apply(testbed)

        def after(*lines):
            say(mock, "epc", *lines)
            assert control.status(testbed).healthy
            units = control.sample(testbed, "edge1").units
            return {f.slice: f.message for u in units for f in SERVICES["lte"].findings(u, units)}

        return after

    @pytest.mark.parametrize("line", ["MAC code failure", "UE Authentication Rejected."])
    def test_a_wrong_key_until_an_attach_succeeds(self, told, line):
        attach = "Attach request -- IMSI: 001010000000002"
        [(name, message)] = told(attach, line).items()
        assert (name, message[:40]) == ("b", "ue2 cannot attach: authentication failed")
        assert told(attach, "UE Authentication Accepted.") == {}

    def test_an_unknown_sim_whose_imsi_only_the_operator_learns(self, told):
        messages = told("User not found at HSS. IMSI: 310260123456789")
        assert messages.keys() == {"", "b"}
        assert "310260123456789" in messages[""]
        assert messages["b"].startswith("ue3 has never connected, and an unknown SIM was refused")
        assert "310260" not in messages["b"]

    def test_a_foreign_network_or_a_slice_that_is_not_admitted(self, tmp_path, control):
        lte = {"subscribers": SUBSCRIBERS | {"ue4": UE4 | {"imsi": "208930000000004"}}}
        testbed = lab(tmp_path, {"a": ask(48, "ue1", "ue4", value=2), "b": ask(12, "ue2")}, lte=lte)
        for result in (control.apply(testbed), control.status(testbed)):
            a, b = (result.to_dict()["slices"][name]["no_service"] for name in "ab")
            assert a.startswith("ue4 sees 001/01 as a foreign network")
            assert b == "ue2 until the slice is admitted"
