"""A promise holds against bids, results, timeouts, losses and refused edits."""

import random

import pytest

from sledge import InputError, Policy
from sledge.control.planning import preemption
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.labs import asking, assert_safe, node
from tests.server.crowded_lab import KEYS, NODES
from tests.server.rig import cores
from tests.server.stepped import GRACE

HOUR = 3600
DAY = 24 * HOUR


@pytest.fixture
def lab(stepped):
    """In d1, node a has five cores to give and node b three."""
    return stepped.start(**KEYS)


def container(preset, amount=1, **keys):
    return asking("container", amount, preset=preset, **keys)


def during(lab, start, end):
    return {"start": lab.at(start), "end": lab.at(end)}


@pytest.fixture(params=["booking", "non-preemptible"])
def promise(request, stepped):
    """The keys of a slice that runs on a promise from the first minute on."""
    return during(stepped, 60, DAY) if request.param == "booking" else {"preemptible": False}


def test_a_job_waits_if_its_results_would_take_a_bookings_room(stepped):
    lab = stepped.start(**KEYS | {"nodes": {"b": NODES["b"]}})
    lab.put("booked", container("large", **during(lab, HOUR, 2 * HOUR)), "high")

    assert lab.put("job", container("job", duration="10m"), "low").state == "rejected"

    lab.step_to(HOUR)
    assert lab.state("booked") == "running"


def test_a_job_runs_if_its_results_go_before_a_booking_needs_their_room(stepped, mock):
    lab = stepped.start(**KEYS | {"nodes": {"b": NODES["b"]}, "keep_results": "20m"})
    lab.put("booked", container("large", **during(lab, HOUR, 2 * HOUR)), "high")

    assert lab.put("job", container("job", duration="10m"), "low").state == "running"
    mock.fill("b", megabytes=50)
    lab.step_to(15 * 60)
    assert [*mock.folder.rglob("filler")]
    lab.step_to(HOUR)

    assert not [*mock.folder.rglob("filler")]
    assert lab.story("booked") == ["booked", "started"]


def test_a_tenant_frees_the_room_of_its_results_by_deleting_them(server, mock):
    lab = server.start(KEYS | {"nodes": {"b": NODES["b"]}})
    lab.alpha.put("first", container("large"))
    mock.fill("b", megabytes=50)
    lab.alpha.delete("first")
    assert lab.beta.put("second", container("large"))["state"] == "rejected"

    lab.beta.call("DELETE", "slices/first/results", 404)
    assert lab.alpha.call("DELETE", "slices/first/results").ok

    lab.beta.sees("second", "running")
    lab.alpha.get("slices/first/results", 404)


def test_bookings_that_fill_a_cluster_all_start_however_little_time_the_solver_has(stepped, mock):
    nodes = {f"n{n}": node(n, cores=9, memory="16 GB") for n in range(1, 5)}
    presets = {f"{gb}gb": {"image": "lab/x", "memory": f"{gb} GB"} for gb in range(1, 9)}
    tenants = {"alpha": {"max_advance": "1d", "presets": [*presets]}}
    lab = stepped.start(nodes=nodes, container={"presets": presets}, tenants=tenants)
    rng, accepted = random.Random(1), []
    for number in range(20):
        body = container(rng.choice([*presets]), rng.randint(2, 16) / 4)
        try:
            accepted.append(lab.put(f"c{number}", body | during(lab, HOUR, 2 * HOUR)).name)
        except ConflictError:
            continue
    assert 10 <= len(accepted) < 20

    lab.policy = Policy(time_limit=0)
    lab.start().step_to(HOUR)

    assert {name: lab.story(name) for name in accepted} == {
        name: ["booked", "started"] for name in accepted
    }
    assert all(lab.programs(name) for name in accepted)
    assert_safe(mock, cores=8)


@pytest.mark.parametrize("bidder", ["low", "high"])
def test_no_bid_moves_a_slice_that_runs_on_a_promise(stepped, promise, bidder):
    lab = stepped.start(**KEYS | {"nodes": NODES | {"b": NODES["b"] | {"out_of_service": True}}})
    lab.put("kept", container("small", 2, **promise))
    lab.step_to(60)
    lab.edit(nodes=NODES)
    programs = lab.programs("kept")

    bid = lab.put("bid", container("small", 4.5, value=0.01), bidder)

    assert lab.programs("kept") == programs
    assert (lab.slices()["kept"].allocation, bid.state) == ({"a": 2}, "rejected")


def test_no_lower_priority_moves_a_higher_one(stepped):
    lab = stepped.start(**KEYS | {"nodes": NODES | {"b": NODES["b"] | {"out_of_service": True}}})
    lab.put("kept", container("small", 2), "high")
    lab.edit(nodes=NODES)
    programs = lab.programs("kept")

    bid = lab.put("bid", container("small", 4.5, value=100), "low")

    assert (lab.programs("kept"), bid.state) == (programs, "rejected")


@pytest.mark.parametrize("loss", ["drained", "silent"])
def test_after_a_loss_a_running_booking_is_warned_and_goes_on_until_the_clash(lab, mock, loss):
    lab.put("later", asking("transcode", 4, "d2", **during(lab, 6 * DAY, 6 * DAY + 2 * HOUR)))
    lab.put("long", asking("container", 4, "d2", preset="small", **during(lab, 60, 7 * DAY)))
    lab.step_to(60)
    programs = lab.programs("long")
    [idle] = {"c", "d"} - lab.slices()["long"].allocation.keys()

    if loss == "drained":
        lab.edit(nodes=NODES | {idle: NODES[idle] | {"out_of_service": True}})
    else:
        mock.disconnect(NODES[idle]["host"])
    lab.step()
    lab.step(GRACE)

    assert (lab.state("long"), lab.programs("long")) == ("running", programs)
    assert lab.slices()["long"].preempted_at.isoformat() == lab.at(6 * DAY)
    assert lab.story("long")[-1] == "preemption"
    lab.step_to(6 * DAY - 1)
    assert lab.programs("long") == programs
    lab.step_to(6 * DAY)
    assert (lab.state("later"), lab.state("long")) == ("running", "evicted")


def test_a_pause_of_docker_costs_a_promised_slice_nothing(lab, mock, promise):
    lab.put("kept", container("small", 4, **promise))
    lab.step_to(60)
    assert lab.put("bid", container("small", 4, value=100), "beta").state == "rejected"
    programs = lab.programs("kept")

    mock.hang_docker(NODES["a"]["host"])
    lab.step()
    lab.step(GRACE - 2)
    assert lab.state("kept") == "unknown"
    lab.mend()

    assert (lab.state("kept"), lab.programs("kept")) == ("running", programs)
    assert "evicted" not in lab.story("kept")
    assert not lab.programs("bid")


def test_an_edit_that_was_refused_for_a_booking_is_refused_at_the_next_start_too(stepped):
    nodes, own = {"a": NODES["a"]}, cores(4, "d1")
    lab = stepped.start(**KEYS | {"nodes": nodes, "slices": {"own": own}})
    lab.put("booked", cores(4, "d1", **during(lab, HOUR, 2 * HOUR)))
    lab.edit(slices={"own": own | {"preemptible": False}})
    assert lab.status().file_error

    with pytest.raises(InputError, match="own"):
        lab.start()

    lab.start(slices={"own": own}).step_to(HOUR)
    assert lab.story("booked") == ["booked", "started"]


def test_a_slice_learns_of_a_booking_once_that_is_among_the_next(stepped, monkeypatch):
    monkeypatch.setattr(preemption, "FORESIGHT_BOOKINGS", 1)
    lab = stepped.start(**KEYS)
    lab.put("runs", cores(8, "d1"))
    lab.put("elsewhere", cores(1, **during(lab, 2 * DAY, 2 * DAY + HOUR)), "beta")
    lab.put("takes", cores(8, "d1", **during(lab, 5 * DAY, 6 * DAY)), "beta")
    assert lab.slices()["runs"].preempted_at is None

    lab.step_to(3 * DAY)

    assert lab.slices()["runs"].preempted_at.isoformat() == lab.at(5 * DAY)


def test_a_booking_that_earlier_results_leave_no_room_for_is_refused(stepped):
    lab = stepped.start(**KEYS | {"nodes": {"b": NODES["b"]}})
    lab.put("job", container("job", **during(lab, HOUR, 2 * HOUR)))

    with pytest.raises(ConflictError, match="results outlast their slices"):
        lab.put("later", container("large", **during(lab, 3 * HOUR, 4 * HOUR)), "beta")
