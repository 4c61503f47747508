"""A failure, a cut connection or a kill at every step of an apply, and at random."""

import contextlib
import itertools
import random
import shutil

import pytest

from sledge import Controller, HostError, MockLab
from tests.rigs.labs import asking, hardware, identities, lab, node, tasks
from tests.rigs.watched import Killed, Watched

NODES = {"a": node(1, "x310 lte wifi"), "b": node(2, "n210"), "c": node(3, "x310", cluster="d2")}
BEFORE = {
    "ls1": asking("lte", 42, "d2"),
    "ls2": asking("lte", 6, "d2"),
    "ls3": asking("lte", 12),
    "vs1": asking("wifi", 1),
    "tc1": asking("transcode", 3, "d2"),
    "tc2": asking("transcode", 0.5, "d2"),
    "tc3": asking("transcode", 1),
}
AFTER = {
    "ls1": asking("lte", 6, "d2"),
    "ls2": asking("lte", 42, "d2"),
    "vs2": asking("wifi", 2),
    "tc1": asking("transcode", 0.5, "d2"),
    "tc2": asking("transcode", 3, "d2"),
    "tc3": asking("transcode", 1, size="640x360"),
}


def apply(mock, testbed):
    with Controller(mock) as controller:
        return controller.apply(testbed)


def assert_converges(mock, testbed):
    mock.mend()
    mock.countdown = None
    plan = apply(mock, testbed)
    with Controller(mock) as controller:
        status = controller.status(testbed)
        assert controller.plan(testbed).changes == []
    assert status.healthy
    assert {n: s.allocation for n, s in status.slices.items()} == {
        n: s.allocation for n, s in plan.slices.items()
    }
    running = {unit.id for host, unit, _ in tasks(mock) if host != "server9.example"}
    assert running <= {(unit.node, unit.name) for unit in status.units}


@pytest.fixture
def transition(tmp_path):
    """Mocks that run BEFORE, as many as are wanted, and the testbed AFTER."""
    with MockLab(tmp_path / "mock") as mock:
        apply(mock, lab(tmp_path / "lab.yaml", NODES, BEFORE))
    shutil.copytree(tmp_path / "mock", tmp_path / "saved", symlinks=True)

    def mocks():
        for step in itertools.count():
            shutil.rmtree(tmp_path / "mock")
            shutil.copytree(tmp_path / "saved", tmp_path / "mock", symlinks=True)
            with Watched(tmp_path / "mock") as mock:
                yield step, mock

    return mocks(), lab(tmp_path / "lab.yaml", NODES, AFTER)


@pytest.mark.slow
def test_a_failure_at_any_step_leaves_the_hosts_as_they_were(transition):
    mocks, after = transition
    for step, mock in mocks:
        before = hardware(mock)
        mock.fail("any", skip=step, output="No space left on device")
        try:
            apply(mock, after)
        except HostError as error:
            said = str(error)
        else:
            break
        assert "No space left on device" in said
        assert hardware(mock) == before, f"step {step}: {said}"
    assert step > 25
    assert hardware(mock) != before


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["kill", "cut"])
def test_the_next_apply_converges_from_any_exchange(transition, trouble):
    mocks, after = transition
    for step, mock in mocks:
        mock.countdown, mock.trouble = 2 * step + (trouble == "cut"), trouble
        with contextlib.suppress(Killed, HostError):
            apply(mock, after)
        if mock.countdown >= 0:
            break
        assert_converges(mock, after)
    assert step > 25


def test_a_radio_that_fails_is_reported_with_its_log(control, mock, tmp_path):
    mock.fail("ready", node="c", unit="enb-*", output="Error initializing radio.")
    with pytest.raises(HostError) as raised:
        control.apply(lab(tmp_path / "lab.yaml", NODES, BEFORE))

    first, *_, last = str(raised.value).splitlines()
    assert first.startswith('c (server3.example): srsenb failed: "Error initializing radio."')
    assert "The end of its log:" in str(raised.value)
    assert last == "This run's changes were undone."
    assert not tasks(mock)


@pytest.mark.parametrize("trouble", ["down", "lacks the image"])
def test_one_bad_host_stops_the_run_before_any_is_changed(mock, tmp_path, trouble):
    apply(mock, lab(tmp_path / "lab.yaml", NODES, {"tc1": BEFORE["tc1"]}))
    before = identities(mock)
    if trouble == "down":
        mock.disconnect("server2.example")
    else:
        mock.lack("server2.example", "image sledge-ffmpeg")

    with pytest.raises(HostError, match=r"^b \(server2\.example\): "):
        apply(mock, lab(tmp_path / "lab.yaml", NODES, {"big": asking("transcode", 9)}))
    assert identities(mock) == before


def test_an_undo_that_fails_says_so_and_leaves_no_radio_half_on(control, mock, tmp_path):
    control.apply(lab(tmp_path / "lab.yaml", NODES, {"ls": asking("lte", 24, "d2")}))
    mock.fail("ready", unit="enb-*", output="Error initializing radio.", times=None)
    retuned = lab(
        tmp_path / "lab.yaml", NODES, {"ls": asking("lte", 24, "d2")}, lte={"earfcn": 3000}
    )

    with pytest.raises(HostError, match="Undoing this run's changes failed in part"):
        control.apply(retuned)
    assert not [task for _, _, task in tasks(mock) if "radio 192.0.2.30" in task.claims]


def test_an_interrupt_undoes_the_run(mock, tmp_path):
    def interrupt(doing):
        if doing.startswith("waiting for"):
            assert tasks(mock)
            raise KeyboardInterrupt

    with Controller(mock, progress=interrupt) as control, pytest.raises(KeyboardInterrupt):
        control.apply(lab(tmp_path / "lab.yaml", NODES, BEFORE))
    assert not tasks(mock)


def random_slice(rng):
    service, amounts = rng.choice([("lte", [5, 24, 42]), ("wifi", [1]), ("transcode", [0.5, 3, 6])])
    return asking(service, rng.choice(amounts), rng.choice(["d1", "d2"]), value=rng.randint(1, 5))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_edits_faults_and_applies_keep_every_guarantee(tmp_path, seed):
    rng = random.Random(seed)
    spare = {"d": node(4, "n210", cluster="d2"), "e": node(5, "x310 lte wifi")}
    nodes, slices = NODES | spare, {}
    hosts = [each["host"] for each in nodes.values()] + ["far1.example"]
    with Watched(tmp_path / "mock") as mock:
        apply(
            mock, lab(tmp_path / "x.yaml", {"z": node(9, "x310")}, {"z": BEFORE["ls3"]}, name="x")
        )
        foreign = identities(mock)
        for _ in range(20):
            for _ in range(rng.randint(1, 3)):
                slices[f"s{rng.randrange(8)}"] = random_slice(rng)
            slices.pop(f"s{rng.randrange(16)}", None)
            if rng.random() < 0.3:
                nodes = NODES | dict(rng.sample(sorted(spare.items()), rng.randint(0, 2)))
            testbed = lab(tmp_path / "lab.yaml", nodes, slices)

            match rng.choice(["fail", "reboot", "crash", "disconnect", "kill", "cut", None]):
                case "fail":
                    mock.fail("any", skip=rng.randrange(20), times=rng.choice([1, 3]))
                case "reboot":
                    mock.reboot(rng.choice(hosts))
                case "crash" if ours := sorted(identities(mock).keys() - foreign.keys()):
                    mock.crash(*rng.choice(ours))
                case "disconnect":
                    mock.disconnect(rng.choice(hosts))
                case "kill" | "cut" as trouble:
                    mock.countdown, mock.trouble = rng.randrange(40), trouble
            with contextlib.suppress(Killed, HostError):
                apply(mock, testbed)
            mock.countdown = None
            if rng.random() < 0.6:
                assert_converges(mock, testbed)

        assert_converges(mock, testbed)
        with Controller(mock) as controller:
            controller.destroy(testbed)
        assert identities(mock) == foreign
