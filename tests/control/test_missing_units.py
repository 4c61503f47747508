"""A slice is `running` only if the programs that give it its grant are there."""

import contextlib
import itertools
import shutil

import pytest

from sledge import Controller, MockLab
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, identities, lab, node
from tests.rigs.watched import Killed, Watched

NODES = {"a": node(1, "x310 lte", "n210", storage="1 GB")}
SLICES = {
    "ls": asking("lte", 6),
    "vs": asking("wifi", 1, client="viewer1", video=False),
    "cc": asking("cache", "100 MB", origin="http://origin.example/"),
}
PROGRAMS = {
    "ls": {("a", "epc-192.0.2.10"), ("a", "enb-192.0.2.10")},
    "vs": {("a", "wifi-vs-ch1"), ("viewer1", "wifi-vs-ch1")},
    "cc": {("a", "cache-cc")},
}
# A slice that has lost the unit with its grant has no trace on the hosts, and is `pending`.
WITHOUT_A_GRANT = [(name, *unit) for name, units in PROGRAMS.items() for unit in sorted(units)]
WITHOUT_A_GRANT.remove(("vs", "a", "wifi-vs-ch1"))
ALL_RUNNING = dict.fromkeys(SLICES, "running")


@pytest.fixture
def testbed(tmp_path):
    return lab(tmp_path / "lab.yaml", NODES, SLICES)


def lose(mock, machine, unit):
    mock.crash(machine, unit)
    [folder] = mock.folder.glob(f"{machine}/*/units/{unit}")
    shutil.rmtree(folder)


@pytest.mark.parametrize(("name", "machine", "unit"), WITHOUT_A_GRANT)
def test_a_missing_program_is_named_and_started_again(control, mock, testbed, name, machine, unit):
    control.apply(testbed)
    lose(mock, machine, unit)

    status = control.status(testbed)
    assert status.states == ALL_RUNNING | {name: "down"}
    assert not status.healthy
    [missing] = [each for each in status.units if not each.running]
    assert (missing.node, missing.name, missing.slices) == (machine, unit, (name,))
    assert missing.findings == ("It is missing from its host.",)

    control.apply(testbed)
    assert control.status(testbed).states == ALL_RUNNING


@pytest.mark.parametrize(("name", "machine", "unit"), WITHOUT_A_GRANT)
def test_a_damaged_record_takes_its_slice_down(control, mock, testbed, name, machine, unit):
    control.apply(testbed)
    mock.corrupt(machine, unit)

    status = control.status(testbed)
    assert status.states == ALL_RUNNING | {name: "down"}
    assert [(each.node, each.name) for each in status.units if not each.healthy] == [
        (machine, unit)
    ]


def test_a_link_whose_client_is_silent_is_unknown(control, mock, testbed):
    control.apply(testbed)
    mock.disconnect("far1.example")

    status = control.status(testbed)
    assert status.states == ALL_RUNNING | {"vs": "unknown"}
    assert all(each.healthy for each in status.units)


@pytest.mark.slow
def test_the_command_shows_a_missing_program_and_exits_1(control, mock, testbed, tmp_path):
    control.apply(testbed)
    lose(mock, "a", "cache-cc")

    on_the_mock = "--dry-run", "--mock-state", mock.folder
    result = sledge("status", tmp_path / "lab.yaml", *on_the_mock, expect=1)
    assert "cache-cc  It is missing from its host." in result.out


@pytest.mark.slow
def test_a_killed_apply_never_leaves_a_half_started_slice_running(testbed, tmp_path):
    half_started = set()
    for step in itertools.count():
        with Watched(tmp_path / f"mock{step}") as mock:
            mock.countdown, mock.trouble = step, "kill"
            with contextlib.suppress(Killed), Controller(mock) as control:
                control.apply(testbed)
        with MockLab(mock.folder) as fresh, Controller(fresh) as control:
            states, started = control.status(testbed).states, identities(fresh).keys()
        for name, programs in PROGRAMS.items():
            if states[name] != "pending" and not programs <= started:
                assert states[name] == "down", f"{name} after {step} exchanges"
                half_started.add(name)
        if mock.countdown >= 0:
            break
    assert states == ALL_RUNNING
    assert half_started >= {"ls", "cc"}
