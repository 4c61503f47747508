"""Hosts stop slices on time by themselves, and nothing that has expired comes back."""

import random
import time
from datetime import UTC, datetime

import pytest

from sledge import Controller, HostError, InputError, MockLab, Policy, load_testbed
from sledge.telemetry import Sampler, samples
from tests.rigs.cli import sledge
from tests.rigs.labs import ARENA, asking, assert_safe, identities, lab, masks, node, tasks

START = 1_800_000_000
NODES = {"a": node(1, "x310", storage="2 GB"), "b": node(2, "n210")}
SLICES = {
    "ls": asking("lte", 12),
    "vs": asking("wifi", 1),
    "tc": asking("transcode", 1),
    "cc": asking("cache", "100 MB", origin="http://origin.example/"),
}


def at(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


class Timed(MockLab):
    """A mock whose clock is set by the test, in seconds from START."""

    def __init__(self, folder):
        self.seconds = 0
        super().__init__(folder, clock=lambda: START + self.seconds)


@pytest.fixture
def mock(tmp_path):
    with Timed(tmp_path / "mock") as mock:
        yield mock


@pytest.fixture
def write(tmp_path):
    return lambda slices=SLICES, **keys: lab(tmp_path / "lab.yaml", NODES, slices, **keys)


def blocks(mock):
    """How many RB groups each slice number of the one cell has, without the empty ones."""
    [cell] = masks(mock).values()
    return sorted(len(groups) for groups in cell.values() if groups)


def test_hosts_that_are_out_of_reach_stop_everything_on_time(control, mock, write):
    plan = control.apply(write(), Policy(until=at(100)))
    assert plan.expires_at == at(100)
    assert {each.expires_at for each in plan.slices.values()} == {at(100)}
    for host in {host for host, _, _ in tasks(mock)}:
        mock.disconnect(host)
    running = identities(mock)

    mock.seconds = 99
    assert identities(mock) == running
    mock.seconds = 100
    assert not tasks(mock)
    assert not [*mock.folder.rglob("units/*")]


def test_nothing_expired_comes_back_until_it_is_given_more_time(control, mock, write, tmp_path):
    testbed = write()
    control.apply(testbed, Policy(until=at(100)))
    assert control.apply(testbed).changes == []
    mock.seconds = 101

    for operator in ("first", "second", "third"):
        mock.state_dir = tmp_path / operator
        plan = control.apply(testbed)
        assert (plan.changes, plan.value) == ([], 0)
        assert set(control.status(testbed).states.values()) == {"expired"}
    assert plan.slices["ls"].reason.startswith("it ended at 2027-01-15 ")

    assert control.apply(testbed, Policy(forever=True)).value == 4
    mock.seconds = 10**6
    assert control.apply(testbed).changes == []


@pytest.mark.parametrize("policy", [Policy(until=at(500)), Policy(forever=True)])
def test_extending_restarts_nothing(control, mock, write, policy):
    control.apply(write(), Policy(until=at(100)))
    running = identities(mock)

    plan = control.apply(write(), policy)
    assert {(c.action, c.why) for c in plan.changes} == {("update", "A deadline has changed.")}
    mock.seconds = 499
    assert identities(mock) == running
    mock.seconds = 500
    assert identities(mock) == (running if policy.forever else {})


def test_the_earliest_deadline_wins(control, write):
    slices = {n: SLICES["tc"] | {"end": at(end)} for n, end in (("early", 10), ("late", 90))}
    plan = control.plan(write(slices, end=at(50)), Policy(until=at(70)))
    assert {n: each.expires_at for n, each in plan.slices.items()} == {
        "early": at(10),
        "late": at(50),
    }
    assert control.plan(write(slices, end=at(50)), Policy(forever=True)).expires_at == at(50)


def test_a_slices_end_takes_its_blocks_and_the_last_ones_stops_the_cell(control, mock, write):
    ends = {6: 10, 12: 20, 24: 30}
    testbed = write({f"ls{rbs}": asking("lte", rbs, end=at(end)) for rbs, end in ends.items()})
    control.apply(testbed)
    cell = identities(mock)

    for mock.seconds, groups in ((9, [2, 4, 8]), (10, [4, 8]), (29, [8])):
        assert identities(mock) == cell
        assert blocks(mock) == groups
    assert control.apply(testbed).changes == []
    assert control.status(testbed).states == {
        "ls6": "expired",
        "ls12": "expired",
        "ls24": "running",
    }
    mock.seconds = 30
    assert not tasks(mock)


def test_a_rollback_restores_the_deadline_and_nothing_that_has_expired(mock, write):
    def pass_time(doing):
        if doing.startswith("waiting for"):
            mock.seconds = 20

    slices = {"short": SLICES["tc"] | {"end": at(10)}, "long": SLICES["tc"]}
    with Controller(mock) as control:
        control.apply(write(slices), Policy(until=at(100)))
    mock.fail("ready", unit="ffmpeg-new")
    with Controller(mock, progress=pass_time) as control:
        with pytest.raises(HostError, match="were undone"):
            control.apply(write({"long": SLICES["tc"], "new": SLICES["tc"]}), Policy(forever=True))

        assert [unit.name for _, unit, _ in tasks(mock)] == ["ffmpeg-long"]
        assert control.plan(write(slices)).expires_at == at(100)
    mock.seconds = 100
    assert not tasks(mock)


@pytest.mark.parametrize("name", ["ls", "tc"])
def test_a_slow_apply_starts_nothing_after_its_deadline(mock, write, name):
    def pass_time(doing):
        if doing.startswith("starting"):
            mock.seconds = 20

    with Controller(mock, progress=pass_time) as control:
        result = control.apply(write({name: SLICES[name]}), Policy(until=at(10))).slices[name]
    assert (result.expired, result.admitted) == (True, False)
    assert not tasks(mock)


def test_a_container_stops_on_time_although_docker_hangs(control, mock, write):
    control.apply(write({"tc": SLICES["tc"]}), Policy(until=at(10)))
    mock.hang_docker(tasks(mock)[0][0])
    mock.seconds = 13
    assert not tasks(mock)


def test_a_dead_timer_is_found_and_replaced(control, mock, write):
    testbed = write()
    control.apply(testbed, Policy(until=at(100)))
    running = identities(mock)
    with mock.world() as simulation:
        for machine in simulation.state.machines.values():
            machine.timers.clear()

    assert set(control.status(testbed).states.values()) == {"degraded"}
    control.apply(testbed)
    assert identities(mock) == running
    mock.seconds = 100
    assert not tasks(mock)


def test_destroy_forgets_only_a_deadline_that_has_passed(control, mock, write):
    testbed = write()
    control.apply(testbed, Policy(until=at(100)))
    control.destroy(testbed, purge=True)
    assert not [*mock.folder.glob("[!.]*")]
    assert control.plan(testbed).expires_at == at(100)

    mock.seconds = 100
    control.destroy(testbed)
    assert control.plan(testbed).value == 4


def test_a_radio_that_starts_with_no_deadline_is_warned_of(control, write):
    def warned(*args):
        return [each for each in control.plan(*args).warnings if "no deadline" in each]

    assert warned(write({"ls": SLICES["ls"]}))[0].startswith("radios start with no deadline on a,")
    assert not warned(write(), Policy(until=at(10)))
    assert not warned(write({"tc": SLICES["tc"]}))


def test_a_deadline_in_the_past_is_refused(control, write):
    with pytest.raises(InputError, match="has passed"):
        control.apply(write(), Policy(until=at(-1)))


@pytest.mark.parametrize("seed", range(3))
def test_no_slice_outlives_its_deadline_or_is_cut_short(control, mock, write, seed):
    rng, slices = random.Random(seed), {}
    for _ in range(8):
        for _ in range(3):
            kind = rng.choice([asking("lte", 6), asking("lte", 15), SLICES["tc"], SLICES["cc"]])
            end = rng.choice([None, at(mock.seconds + rng.randint(1, 60))])
            slices[f"s{rng.randrange(8)}"] = kind | {"end": end}
        testbed = write(slices)
        admitted = control.apply(testbed).solution.admitted
        mock.seconds += rng.randint(1, 40)

        assert_safe(mock)
        status = control.status(testbed)
        due = {n for n in admitted if (slices[n]["end"] or at(10**6)) <= at(mock.seconds)}
        assert {n for n, state in status.states.items() if state == "running"} == {*admitted} - due
        assert {status.states[name] for name in due} <= {"expired"}


@pytest.mark.slow
def test_the_command_line_sets_and_shows_the_deadline(tmp_path):
    on_mock = ARENA, "--dry-run", "--mock-state", tmp_path
    applied = sledge("apply", *on_mock, "--for", "2h", "--json").json
    left = datetime.fromisoformat(applied["slices"]["ls1"]["expires_at"]).timestamp() - time.time()

    assert 7000 < left <= 7200
    assert "(1h 5" in sledge("status", *on_mock).out.replace("2h 0m", "1h 59m")
    assert '--for: "2" needs a unit' in sledge("apply", *on_mock, "--for", "2", expect=2).err


@pytest.mark.slow
def test_destroy_has_a_preview_and_its_dry_run_points_to_it(tmp_path):
    with MockLab(tmp_path) as mock, Controller(mock) as control:
        control.apply(load_testbed(ARENA))
        running = identities(mock)

        listed = sledge(
            "destroy", ARENA, "--preview", "--dry-run", "--mock-state", tmp_path, "--json"
        )
        assert running.keys() <= {(c["node"], c["unit"]) for c in listed.json["changes"]}
        assert identities(mock) == running
    assert "not at your hosts" in sledge("destroy", ARENA, "--dry-run").err


def test_prometheus_gets_each_slices_deadline(control, write):
    testbed = write({"ls": SLICES["ls"] | {"end": at(10)}, "tc": SLICES["tc"]})
    control.apply(testbed)
    sampler = Sampler(control, lambda: testbed)
    sampler.refresh()

    found = [each for each in samples(sampler.snapshot()) if "deadline" in each.metric.name]
    assert [(each.labels, each.value) for each in found] == [({"slice": "ls"}, START + 10)]
