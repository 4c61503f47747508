"""A dead Docker, a lost node or a damaged record stops nothing else, and never stops `destroy`."""

import json
import random

import pytest

from sledge import Controller, HostError, MockLab, Policy, load_testbed
from sledge.control import machines, served
from tests.rigs.cli import sledge
from tests.rigs.labs import ARENA, asking, assert_safe, identities, lab, node, tasks
from tests.rigs.waiting import eventually

CACHE = asking("cache", "100 MB", origin="http://origin.example/")
UNIT_FAULTS = "crash", "hang", "suspend", "corrupt"
CAPACITY_FAULTS = "disconnect", "lack", "hang_docker"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "lab.yaml"


@pytest.fixture(params=["does not answer", "hangs"])
def break_docker(request, mock):
    def act(host):
        mock.hang_docker(host) if request.param == "hangs" else mock.lack(host, "Docker")
        return f"Docker {request.param}"

    return act


def test_other_changes_go_ahead_without_docker(control, mock, file, break_docker):
    nodes = {"a": node(1, "x310", storage="1 GB")}
    slices = {"ls": asking("lte", 12), "tc": asking("transcode", 1)}
    control.apply(lab(file, nodes, slices))
    before = identities(mock)
    words = break_docker("server1.example")
    testbed = lab(file, nodes, slices | {"cc": CACHE})

    plan = control.apply(testbed)
    assert {change.unit.service for change in plan.changes} == {"cache"}
    assert words in plan.warnings[0]
    assert control.status(testbed).states == {"ls": "running", "tc": "unknown", "cc": "running"}

    mock.mend()
    assert control.apply(testbed).changes == []
    assert before.items() <= identities(mock).items()


def test_unseen_containers_keep_their_cpu_and_their_slices_move(control, mock, file, break_docker):
    control.apply(lab(file, {"a": node(1, "x310")}, {"tc": asking("transcode", 5)}))
    break_docker("server1.example")
    slices = {"tc": asking("transcode", 5), "ls": asking("lte", 12)}
    testbed = lab(file, {"a": node(1, "x310"), "b": node(2)}, slices)

    plan = control.apply(testbed)
    assert plan.slices["tc"].allocation == {"b": 5}
    assert "0 cores free" in plan.slices["ls"].reason

    mock.mend()
    assert control.apply(testbed).slices["ls"].admitted
    assert_safe(mock)


def test_a_removed_node_without_docker_is_remembered(control, mock, file, break_docker):
    control.apply(lab(file, {"a": node(1)}, {"tc": asking("transcode", 1)}))
    break_docker("server1.example")
    other = lab(file, {"b": node(2)}, {})
    control.apply(other)

    mock.mend()
    control.apply(other)
    assert not tasks(mock)


def test_a_quota_that_docker_drops_fails_the_start(control, mock, file, monkeypatch):
    monkeypatch.setattr("sledge.control.enforce.preflight", lambda *_: {})
    mock.lack("server1.example", "CPU quotas")
    with pytest.raises(HostError, match=r"cannot enforce the CPU quota: .*quota discarded"):
        control.apply(lab(file, {"a": node(1)}, {"tc": asking("transcode", 1)}))
    assert not tasks(mock)


@pytest.mark.parametrize("answers", [True, False])
@pytest.mark.parametrize("cores", [5, 7])
def test_a_pin_that_loses_its_node_waits_for_one_that_has_not(control, mock, file, answers, cores):
    nodes = {"a": node(1), "b": node(2), "c": node(3, cores=3)}
    slices = {"low": asking("transcode", 5, preemptible=False)}
    control.apply(lab(file, {"a": nodes["a"]}, slices))
    slices["high"] = asking("transcode", cores, value=9, preemptible=False)
    testbed = lab(file, nodes, slices)
    assert "b" in control.apply(testbed).slices["high"].allocation
    low = identities(mock)["a", "ffmpeg-low"]
    if not answers:
        mock.disconnect("server2.example")

    plan = control.apply(testbed, Policy(without=frozenset("b")))
    assert not plan.slices["high"].admitted
    assert identities(mock)["a", "ffmpeg-low"] == low


def test_an_unreachable_node_keeps_its_units_and_caches_for_its_return(control, mock, file):
    testbed = lab(
        file, {"a": node(1, "x310", storage="1 GB")}, {"ls": asking("lte", 6), "cc": CACHE}
    )
    control.apply(testbed)
    before = identities(mock)

    assert control.apply(testbed, Policy(unreachable=frozenset("a"))).value == 0
    assert control.apply(testbed).changes == []
    assert identities(mock) == before


@pytest.mark.parametrize("unit", ["enb-*", "ffmpeg-*"])
@pytest.mark.parametrize(("fault", "words"), [("suspend", "is suspended"), ("reboot", "rebooted")])
def test_status_names_a_suspended_program_and_a_reboot(control, mock, file, unit, fault, words):
    slices = {"ls": asking("lte", 6), "tc": asking("transcode", 1)}
    testbed = lab(file, {"a": node(1, "x310")}, slices)
    control.apply(testbed)
    mock.suspend("a", unit) if fault == "suspend" else mock.reboot("server1.example")

    [seen] = [each for each in control.status(testbed).units if each.name.startswith(unit[:-1])]
    assert not seen.healthy
    assert words in " ".join(seen.findings)


def without(*path):
    def damage(text):
        record = part = json.loads(text)
        for key in path[:-1]:
            part = part[key]
        del part[path[-1]]
        return json.dumps(record)

    return damage


DAMAGE = {
    "empty": lambda text: "",
    "cut short": lambda text: text[:-40],
    "a list": lambda text: "[]",
    "version 0": lambda text: text.replace('"version": 1', '"version": 0', 1),
    "no health": without("unit", "health"),
    "no command": without("unit", "command"),
    "another name": lambda text: text.replace('"name": "epc-', '"name": "../epc-', 1),
    "a bad teardown": lambda text: text.replace('"teardown": [', '"teardown": [7, ', 1),
    "version 2": lambda text: text.replace('"version": 1', '"version": 2', 1),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_record_is_named_never_quoted_and_still_stopped(mock, file, damage):
    sims = {"ue1": {"imsi": "001010000000001", "key": "ab" * 16, "opc": "cd" * 16}}
    slices = {"ls": asking("lte", 6, subscribers=["ue1"]), "tc": asking("transcode", 1)}
    testbed = lab(file, {"a": node(1, "x310")}, slices, lte={"earfcn": 3400, "subscribers": sims})
    with Controller(mock) as control:
        control.apply(testbed)
    container = identities(mock)["a", "ffmpeg-tc"]
    [record] = mock.folder.rglob("epc-*/.unit.json")

    def damaged():
        """A mock that has not read the record while it was whole."""
        record.write_text(DAMAGE[damage](record.read_text()))
        return MockLab(mock.folder)

    with damaged() as fresh, Controller(fresh) as control:
        said = json.dumps(control.status(testbed).to_dict())
        assert f"{record} is {'from a newer' if damage == 'version 2' else 'damaged'}" in said
        assert "abab" not in said
        assert "cdcd" not in said
        if damage == "version 2":
            with pytest.raises(HostError, match="a newer sledge-ctl has made units here"):
                control.apply(testbed)
        else:
            control.apply(testbed)
            assert control.status(testbed).healthy
        assert identities(fresh)["a", "ffmpeg-tc"] == container

    with damaged() as fresh, Controller(fresh) as control:
        control.destroy(testbed)
        assert not tasks(fresh)
    assert not [*mock.folder.rglob("units/*")]


def test_destroy_clears_each_host_without_waiting_for_a_silent_one(mock, file, monkeypatch):
    nodes = {"a": node(1, "x310"), "b": node(2, "x310", cluster="d2")}
    testbed = lab(file, nodes, {"ls1": asking("lte", 6), "ls2": asking("lte", 6, "d2")})
    with Controller(mock) as control:
        control.apply(testbed)
    connect = mock.connect

    def connect_slowly(endpoint):
        if endpoint.host == "server1.example":
            eventually(lambda: {host for host, _, _ in tasks(mock)} == {"server1.example"}, 20)
        return connect(endpoint)

    monkeypatch.setattr(mock, "connect", connect_slowly)
    with Controller(mock) as control:
        control.destroy(testbed)
    assert not tasks(mock)


def test_destroy_stops_radios_before_it_asks_docker(control, mock, file, monkeypatch):
    slices = {"ls": asking("lte", 6), "tc": asking("transcode", 1)}
    testbed = lab(file, {"a": node(1, "x310")}, slices)
    control.apply(testbed)
    radios_on = []

    def hang(system, *_, **__):
        radios_on.append(any(task.running for task in system.machine.processes.values()))
        raise TimeoutError

    monkeypatch.setattr("sledge.hosts.mock.system.MockSystem.docker", hang)
    with pytest.raises(
        HostError, match=r"a \(server1.example\): it has containers, and Docker hangs"
    ):
        control.destroy(testbed)
    assert set(radios_on) == {False}


@pytest.mark.slow
def test_destroy_works_from_a_file_with_mistakes(control, mock, tmp_path):
    file = tmp_path / "testbed.yaml"
    file.write_text(ARENA.read_text())
    control.apply(load_testbed(file))
    file.write_text(ARENA.read_text().replace("earfcn", "erfcn").replace("transcode,", "trnscode,"))

    outcome = sledge("destroy", file, "--dry-run", "--mock-state", mock.folder)
    assert "erfcn: is not a known key" in outcome.err
    assert not tasks(mock)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_slice_that_a_fault_did_not_touch_is_neither_restarted_nor_moved(tmp_path, seed):
    rng, now = random.Random(seed), [1000.0]
    nodes = {
        name: node(number, radio, cluster=cluster, storage="1 GB")
        for number, (name, radio, cluster) in enumerate(
            zip("abcde", ["x310", "n210"] * 3, ["d1", "d1", "d2", "d2", "d1"], strict=False), 1
        )
    }
    kinds = [("lte", 12), ("lte", 24), ("wifi", 1), ("transcode", 1), ("transcode", 2.5)]
    slices = {
        f"s{n}": asking(*rng.choice(kinds), rng.choice(["d1", "d2"]), value=rng.randint(1, 5))
        for n in range(10)
    }
    testbed = lab(tmp_path / "lab.yaml", nodes, slices | {"cc": CACHE})
    with MockLab(tmp_path / "mock", clock=lambda: now[0]) as mock, Controller(mock) as control:
        if seed % 2:
            mock.share_home(*(each["host"] for each in nodes.values()))
        for _ in range(12):
            mock.mend()
            before = control.apply(testbed)
            pids, running = identities(mock), tasks(mock)
            names = served([seen.unit for seen in units_of(control, testbed)])

            host, unit, _ = rng.choice(running)
            fault = rng.choice([*UNIT_FAULTS, "reboot", *CAPACITY_FAULTS])
            if fault in UNIT_FAULTS:
                getattr(mock, fault)(*unit.id)
                hit = [unit]
            else:
                getattr(mock, fault)(host, *["Docker"] * (fault == "lack"))
                docker_only = fault in ("lack", "hang_docker")
                hit = [
                    each
                    for where, each, _ in running
                    if where == host and (each.kind == "container" or not docker_only)
                ]
            touched = {name for each in hit for name in names[each.id]}
            now[0] += 60
            lost = frozenset([unit.node] if fault == "disconnect" else [])
            after = control.apply(testbed, Policy(unreachable=lost))
            assert_safe(mock)

            # A slice that has lost its place competes for another by its value, as a new one does.
            gains = (n for n in after.solution.admitted if moved(n, before, after) and n in touched)
            placed = any(gains) or any(change.action == "start" for change in after.changes)
            if placed and fault in CAPACITY_FAULTS:
                continue
            for name in testbed.slices.keys() - touched:
                if before.slices[name].admitted:
                    assert not moved(name, before, after), (fault, unit.id, name)
            untouched = {id: pid for id, pid in pids.items() if touched.isdisjoint(names[id])}
            assert untouched.items() <= identities(mock).items(), (fault, unit.id)
            if fault not in CAPACITY_FAULTS:
                assert control.status(testbed).healthy
                assert identities(mock).get(unit.id) != pids[unit.id], (fault, unit.id)


def units_of(control, testbed):
    return [seen for name in machines(testbed) for seen in control.sample(testbed, name).units]


def moved(name, before, after):
    return before.slices[name].allocation != after.slices[name].allocation
