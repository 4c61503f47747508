"""One slice's slow or failed start delays, undoes and stalls no other."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from sledge.control.planning import decision as planning
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.labs import asking, lab, node, tasks
from tests.rigs.waiting import eventually
from tests.server.crowded_lab import KEYS, NODES, RecordingLab
from tests.server.stepped import owner

HOUR = 3600


@pytest.fixture
def mock(tmp_path):
    with RecordingLab(tmp_path / "mock") as recording:
        yield recording


@pytest.fixture
def served(stepped, mock):
    yield stepped.start(**KEYS)
    mock.mend()


def container(cluster="d1", preset="small", **keys):
    return asking("container", 1, cluster, preset=preset, **keys)


def test_a_rental_that_fails_and_then_expires_is_forgotten(served, mock):
    mock.fail("start", unit="*-broken", times=None)
    assert served.put("broken", container(duration="5s")).state == "failed"

    for _ in range(4):
        served.step(5)

    assert "broken" not in served.slices()
    assert served.story("broken") == ["failed", "expired"]
    assert served.put("next", container(), "beta").state == "running"
    assert served.status().status == "ok"


@pytest.mark.parametrize("cluster", ["d1", "d2"])
def test_a_failed_start_undoes_no_booking_that_begins_with_it(served, mock, cluster):
    times = {"start": served.at(HOUR), "duration": "1h"}
    served.put("good", container(**times))
    served.put("bad", container(cluster, **times), "beta")
    mock.fail("ready", unit="*-bad", times=None)

    served.step_to(HOUR)

    assert (served.state("good"), served.state("bad")) == ("running", "failed")
    assert mock.starts["good"] == 1


@pytest.fixture
def slow_neighbour(served, mock):
    """Begin a start that takes a minute, on the one node of d1 that is in service."""
    served.edit(nodes=NODES | {"b": NODES["b"] | {"out_of_service": True}})

    def begin():
        mock.delay("ready", unit="*-slow", seconds=60)
        assert served.put("slow", container(), "low").state != "running"
        assert mock.delayed == 1

    return begin


def test_a_renewal_waits_for_no_other_slices_start(served, slow_neighbour):
    served.put("rental", container(end=served.at(10)))
    programs = served.programs("rental")
    slow_neighbour()

    assert served.put("rental", container(duration="1h")).state == "running"

    served.step(30)
    assert served.programs("rental") == programs
    served.step(30)
    assert (served.state("slow"), served.programs("rental")) == ("running", programs)


def test_withdrawals_repairs_and_bookings_wait_for_no_other_slices_start(
    served, mock, slow_neighbour
):
    served.put("ending", container())
    served.put("crashing", container())
    served.put("booked", container(start=served.at(20), duration="1h"))
    slow_neighbour()

    assert served.delete("ending").state == "withdrawn"
    mock.crash("a", "*-crashing")
    served.step_to(20)

    assert mock.delayed == 1
    assert not served.programs("ending")
    assert (served.state("crashing"), mock.starts["crashing"]) == ("running", 2)
    assert (served.state("booked"), mock.starts["booked"]) == ("running", 1)


def test_one_end_of_a_link_is_not_awaited_before_the_other_has_started(served, mock):
    mock.delay("start", node="viewer-alpha", seconds=300)
    assert served.put("link", asking("wifi", 1, "d2", client="viewer-alpha")).state == "pending"
    [access_point] = served.programs("link").values()

    served.step(300)

    assert served.state("link") == "running"
    assert access_point in served.programs("link").values()


def test_a_stream_of_requests_puts_no_decision_between_the_steps_of_a_start(served):
    def send(name):
        return served.requests.put(owner("alpha"), name, asking("transcode", 0.5))

    first = send("first")
    served.loop.step()
    decided = served.loop.outcome
    send("second")

    served.loop.carry_on(60)

    assert served.requests.answer(owner("alpha"), first)["first"].state == "running"
    assert served.loop.outcome is decided
    served.step(0)
    assert served.state("second") == "running"


def test_a_slice_that_ends_while_an_apply_starts_it_has_simply_expired(mock, control, tmp_path):
    mock.clock = lambda: 1_800_000_000
    end = datetime.fromtimestamp(1_800_000_001, UTC)
    slices = {"brief": asking("transcode", 1, end=end), "lasting": asking("transcode", 1)}
    testbed = lab(tmp_path / "lab.yaml", {"a": node(1)}, slices)
    mock.delay("check", seconds=2)

    with ThreadPoolExecutor(1) as pool:
        applying = pool.submit(control.apply, testbed)
        try:
            eventually(lambda: mock.delayed)
        finally:
            mock.clock = lambda: 1_800_000_002
        applying.result()

    assert [unit.shares[0].slice for _, unit, _ in tasks(mock)] == ["lasting"]
    assert control.status(testbed).states == {"brief": "expired", "lasting": "running"}


def test_a_job_that_finishes_as_another_start_fails_is_not_said_to_have_moved(served, mock):
    served.put("job", container(preset="job"))
    mock.fail("ready", unit="*-bad", times=None)
    served.now += 10  # the job ends, and no sample has shown that yet

    assert served.put("bad", container(), "beta").state == "failed"

    served.step()
    assert served.story("job") == ["admitted", "done"]


def test_a_request_that_comes_as_a_decision_begins_gets_that_decisions_answer(served, monkeypatch):
    served.put("ending", container())
    poll, late = served.loop.reloader.poll, []

    def poll_while_requests_come(moment):
        if not late:
            huge = asking("transcode", 99, start=served.at(HOUR), duration="1h")
            late.append(served.requests.put(owner("alpha"), "huge", huge))
            late.append(served.requests.withdraw(owner("alpha"), "ending"))
        return poll(moment)

    monkeypatch.setattr(served.loop.reloader, "poll", poll_while_requests_come)
    served.put("first", container())

    with pytest.raises(ConflictError, match="cannot be promised"):
        served.requests.answer(owner("alpha"), late[0])
    assert served.requests.answer(owner("alpha"), late[1])["ending"].state == "withdrawn"


def test_a_request_that_breaks_planning_only_beside_another_stalls_no_one(served, monkeypatch):
    served.put("first", container())
    decide = planning.decide

    def faulty(situation, *rest):
        if {"first", "second"} <= situation.testbed.slices.keys():
            raise ZeroDivisionError
        return decide(situation, *rest)

    monkeypatch.setattr(planning, "decide", faulty)

    assert served.put("second", container(), "beta").state == "failed"
    assert served.put("third", container(), "high").state == "running"
    served.step(10)
    assert (served.state("first"), served.state("second")) == ("running", "failed")
