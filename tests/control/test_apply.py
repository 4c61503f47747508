"""Enforcement on the mock: what changes, what stays, and what is repaired."""

import stat
from collections import Counter

import pytest

from sledge import Controller, HostError, Policy, load_testbed
from tests.rigs.labs import ARENA, asking, hardware, identities, lab, masks, node, tasks


@pytest.fixture
def file(tmp_path):
    return tmp_path / "lab.yaml"


@pytest.fixture
def arena(control):
    testbed = load_testbed(ARENA)
    control.apply(testbed)
    return testbed


def actions(plan):
    return {(change.node, change.unit.name, change.action) for change in plan.changes}


def test_arena_carries_eleven_slices_and_a_second_apply_changes_nothing(control, mock, arena):
    before = identities(mock)
    plan = control.apply(arena)

    services = Counter(each.service for each in plan.slices.values() if each.admitted)
    assert services == {"lte": 3, "wifi": 3, "transcode": 5}
    assert Counter(control.status(arena).states.values()) == {"running": 11, "rejected": 2}
    assert plan.changes == []
    assert identities(mock) == before


def test_a_new_lte_demand_rewrites_masks_and_restarts_nothing(control, mock, arena, file):
    before = identities(mock)
    file.write_text(ARENA.read_text().replace("d4: 42 RB", "d4: 24 RB"))

    plan = control.apply(load_testbed(file))

    assert [(change.node, change.action) for change in plan.changes] == [("enb4", "update")]
    [cell] = [cell for folder, cell in masks(mock).items() if "enb4" in folder.parts]
    assert [len(groups) for groups in cell.values() if groups] == [8]
    assert identities(mock) == before


def test_a_plan_changes_nothing(control, mock):
    assert control.plan(load_testbed(ARENA)).changes
    assert not tasks(mock)
    assert not list(mock.folder.glob("[!.]*"))


def test_sim_keys_are_only_in_private_files(control, mock, arena):
    key = "5eed0001aaaabbbb"
    holders = [f for f in mock.folder.rglob("*") if f.is_file() and key in f.read_text()]
    said = [control.apply(arena), control.status(arena), control.logs(arena, "ls1"), arena]

    assert {stat.S_IMODE(file.stat().st_mode) for file in holders} == {0o600}
    assert key not in repr(said)
    assert not [unit for _, unit, _ in tasks(mock) if key in repr(unit)]


def test_destroy_leaves_nothing(control, mock, arena):
    control.destroy(arena)
    assert not tasks(mock)
    assert not list(mock.folder.glob("[!.]*"))


def test_no_process_may_use_a_reserved_core(mock, arena):
    assert {min(task.cpus) for _, _, task in tasks(mock)} == {1}


def test_a_new_setting_restarts_only_its_own_container(control, file):
    slices = {"x": asking("transcode", 1), "y": asking("transcode", 1)}
    control.apply(lab(file, {"a": node(1)}, slices))

    slices = {"x": asking("transcode", 1, size="640x360"), "y": asking("transcode", 2)}
    plan = control.apply(lab(file, {"a": node(1)}, slices))

    assert actions(plan) == {("a", "ffmpeg-x", "restart"), ("a", "ffmpeg-y", "update")}


def test_a_crash_shows_in_status_and_only_its_cell_is_restarted(control, mock, arena):
    before = identities(mock)
    mock.crash("enb4", "enb-*", "Segmentation fault")

    status = control.status(arena)
    assert not status.healthy
    assert (status.states["ls1"], status.states["ls2"]) == ("down", "running")
    assert "Segmentation fault" in "".join(control.logs(arena, "ls1").values())

    control.apply(arena)
    renewed = {unit for unit, pid in identities(mock).items() if pid != before[unit]}
    assert {unit.node for unit in renewed} == {"enb4"}
    assert {"enb", "epc"} <= {unit.name.partition("-")[0] for unit in renewed}
    assert control.status(arena).healthy


def test_a_rebooted_host_gets_its_slices_back(control, mock, arena):
    before = hardware(mock)
    mock.reboot("server5.example")
    assert hardware(mock) != before

    control.apply(arena)
    assert hardware(mock) == before


def test_a_mask_edited_on_the_host_is_put_right(control, mock, arena):
    before = hardware(mock)
    next(mock.folder.rglob("slice_allocation_mask_tenant_9.txt")).write_text("1" * 25 + "\n")

    assert not control.status(arena).healthy
    assert [change.action for change in control.apply(arena).changes] == ["update"]
    assert hardware(mock) == before


def test_another_operator_finds_the_same_state_with_nothing_stored(mock, arena, tmp_path):
    mock.state_dir = tmp_path / "another laptop"
    with Controller(mock) as other:
        assert other.apply(arena).changes == []


@pytest.mark.parametrize("witness", ["the other host", "the controller"])
def test_a_node_removed_from_the_file_is_cleared(control, mock, file, tmp_path, witness):
    slices = {"ls": asking("lte", 24), "tc": asking("transcode", 8)}
    control.apply(lab(file, {"a": node(1, "x310"), "b": node(2)}, slices))
    if witness == "the other host":
        mock.state_dir = tmp_path / "another laptop"
    left = {"b": node(2)} if witness == "the other host" else {"c": node(3)}

    with Controller(mock, visit=["a"] if witness == "the other host" else []) as later:
        later.apply(lab(file, left, {"tc": asking("transcode", 2)}))

    assert set(identities(mock)) == {(*left, "ffmpeg-tc")}
    assert [folder.name for folder in mock.folder.glob("[!.]*")] == [*left]


def test_a_node_given_another_host_leaves_the_first(control, mock, file):
    slices = {"ls": asking("lte", 24)}
    control.apply(lab(file, {"a": node(1, "x310")}, slices))
    control.apply(lab(file, {"a": node(1, "x310", host="other.example")}, slices))
    assert {host for host, _, _ in tasks(mock)} == {"other.example"}


def test_a_removed_node_that_is_down_is_cleared_on_its_return(control, mock, file, caplog):
    control.apply(lab(file, {"a": node(1, "x310"), "b": node(2)}, {"ls": asking("lte", 24)}))
    mock.disconnect("server1.example")
    smaller = lab(file, {"b": node(2)}, {})

    control.apply(smaller)
    assert "apply --forget a" in caplog.text
    assert tasks(mock)

    mock.mend()
    with Controller(mock) as later:
        later.apply(smaller)
    assert not tasks(mock)


def test_a_forgotten_node_is_not_looked_for(control, mock, file, caplog):
    control.apply(lab(file, {"a": node(1), "b": node(2)}, {"tc": asking("transcode", 8)}))
    mock.disconnect("server1.example")
    smaller = lab(file, {"b": node(2)}, {"tc": asking("transcode", 2)})
    control.apply(smaller, forget=["a"])
    caplog.clear()

    with Controller(mock) as later:
        later.destroy(smaller)
    assert not caplog.text


def test_a_silent_node_keeps_its_channel_until_it_is_heard_from(control, mock, file):
    nodes = {"a": node(1, "n210"), "b": node(2, "n210")}
    testbed = lab(file, nodes, {"vs": asking("wifi", 1)}, channels=[6])
    [first] = control.apply(testbed).slices["vs"].allocation
    without = Policy(without=frozenset({first}))

    mock.disconnect(nodes[first]["host"])
    assert "WiFi channels: 0 free" in control.apply(testbed, without).slices["vs"].reason

    mock.mend()
    with Controller(mock) as later:
        assert later.apply(testbed, without).slices["vs"].allocation.keys() == nodes.keys() - {
            first
        }


def test_destroy_clears_the_hosts_that_answer_and_names_the_rest(control, mock, arena):
    mock.disconnect("server1.example")
    with pytest.raises(HostError, match=r"enb1 \(server1\.example\)"):
        control.destroy(arena)
    assert {host for host, _, _ in tasks(mock)} == {"server1.example"}


def test_a_dead_docker_does_not_keep_radios_on(control, mock, arena):
    mock.lack("server5.example", "Docker")
    with pytest.raises(HostError, match=r"ap1 .* it has containers, and Docker does not answer"):
        control.destroy(arena)
    assert set(identities(mock)) == {("ap1", "ffmpeg-tc1")}


def test_status_tells_a_silent_host_from_a_rejection(control, mock, arena):
    mock.disconnect("server5.example")
    status = control.status(arena)

    assert (status.states["tc1"], status.states["tc2"]) == ("unknown", "running")
    assert [name for name, error in status.nodes.items() if error] == ["ap1"]


def test_a_radio_of_another_testbed_is_refused_and_left_alone(control, mock, file):
    nodes, slices = {"a": node(1, "x310")}, {"ls": asking("lte", 24), "tc": asking("transcode", 1)}
    control.apply(lab(file, nodes, slices, name="theirs"))
    before = identities(mock)
    ours = lab(file, nodes, slices, name="ours")

    with pytest.raises(HostError, match=r"radio 192\.0\.2\.10: It is in use .* testbed theirs"):
        control.apply(ours)
    control.destroy(ours)
    assert identities(mock) == before


def test_the_lock_names_its_holder_and_ends_with_it(control, mock, file):
    testbed = lab(file, {"a": node(1)}, {"tc": asking("transcode", 1)})
    with Controller(mock, hold="serve") as holder:
        holder.apply(testbed)
        with pytest.raises(HostError, match="held by `serve` of "):
            control.destroy(testbed)
        assert control.status(testbed).healthy
    assert control.destroy(testbed)


def test_doctor_gives_each_lack_its_remedy(control, mock):
    arena = load_testbed(ARENA)
    assert all(check.passed for check in control.doctor(arena))

    mock.lack("server1.example", "sudo")
    mock.lack("server5.example", "image sledge-ffmpeg")
    mock.disconnect("server12.example")
    failed = {(c.node, c.name): c.remedy for c in control.doctor(arena) if not c.passed}

    assert failed.keys() == {("enb1", "sudo"), ("ap1", "image sledge-ffmpeg"), ("viewer5", "login")}
    assert "docker build -t sledge-ffmpeg" in failed["ap1", "image sledge-ffmpeg"]
    assert not list(mock.folder.glob("[!.]*"))
