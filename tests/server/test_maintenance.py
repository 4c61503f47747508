"""No booking is promised into a node's maintenance, and what is there learns of it at once."""

import pytest

from sledge import InputError
from sledge.control.capacity.free_time import free_periods
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.labs import asking
from tests.server.crowded_lab import KEYS, NODES
from tests.server.rig import cores
from tests.server.stepped import GRACE

HOUR = 3600


def during(lab, start, end):
    return {"start": lab.at(start * HOUR), "end": lab.at(end * HOUR)}


def closing(lab, start, end):
    """In d1, node a has five cores to give and node b three. This closes a."""
    window = {"from": lab.at(start * HOUR), "to": lab.at(end * HOUR)}
    return NODES | {"a": NODES["a"] | {"maintenance": [window]}}


def container(amount, **keys):
    return asking("container", amount, preset="small", **keys)


@pytest.fixture
def lab(stepped):
    return stepped.start(**KEYS)


def test_a_booking_avoids_the_window_or_is_offered_its_end(lab):
    lab.edit(nodes=closing(lab, 2, 4))

    with pytest.raises(ConflictError, match="a is in maintenance from") as refused:
        lab.put("large", container(4, **during(lab, 1, 3)))
    assert refused.value.extra == {"earliest_start": lab.at(4 * HOUR)}
    periods = free_periods(lab.loop.plan, lab.now, lab.began + 5 * HOUR, 0)
    assert [each.clusters["d1"]["transcode"] for each in periods] == [8, 3, 8]

    lab.put("before", container(4, **during(lab, 1, 2)))
    lab.put("across", container(2, **during(lab, 1, 3)))
    for hours in (1, 2.5):
        lab.step_to(hours * HOUR)
    assert lab.slices()["across"].allocation == {"b": 2}
    assert lab.story("across") == ["booked", "started"]


def test_bookings_that_are_there_are_placed_elsewhere_or_told_at_once(lab):
    lab.put("large", container(4, **during(lab, 2, 3)))
    lab.edit(nodes={"a": NODES["a"]})
    lab.put("spread", cores(3, "d1", **during(lab, 5, 6)))

    lab.edit(nodes=closing(lab, 1, 7))

    assert lab.story("large") == ["booked", "evicted"]
    assert "a is in maintenance from" in lab.slices()["large"].reason
    assert lab.story("spread") == ["booked"]
    assert {grant.node for grant in lab.loop.store.promises["spread"].grants} == {"b"}
    lab.edit(nodes=NODES)
    assert lab.state("large") == "booked"


@pytest.mark.parametrize("kind", ["preemptible", "pinned", "booking"])
def test_what_runs_is_told_stays_until_the_window_and_comes_back_after_it(lab, kind):
    keys = {"preemptible": {}, "pinned": {"preemptible": False}, "booking": during(lab, 0.01, 9)}
    lab.put("large", container(4, **keys[kind]))
    lab.step_to(60)
    lab.put("other", container(3), "beta")
    programs = lab.programs("large")

    lab.edit(nodes=closing(lab, 1, 2))
    assert lab.slices()["large"].maintenance_at.isoformat() == lab.at(HOUR)
    assert lab.story("large")[-1] == "maintenance"
    assert lab.slices()["other"].maintenance_at is None
    lab.step_to(HOUR - 1)
    assert lab.programs("large") == programs

    lab.step_to(HOUR)
    assert (lab.state("large"), lab.programs("large")) == ("evicted", {})
    lab.step_to(2 * HOUR)
    assert (lab.state("large"), lab.slices()["large"].maintenance_at) == ("running", None)


def test_a_slice_moves_when_the_window_begins(lab):
    lab.edit(nodes={"a": NODES["a"]})
    lab.put("mover", container(2))
    lab.edit(nodes=closing(lab, 1, 2))
    assert lab.slices()["mover"].allocation == {"a": 2}

    lab.step_to(HOUR)

    assert lab.slices()["mover"].allocation == {"b": 2}
    assert lab.story("mover")[-2:] == ["maintenance", "moved"]


def test_a_node_that_is_off_for_its_maintenance_keeps_and_takes_later_bookings(lab, mock):
    lab.edit(nodes=closing(lab, 1, 2))
    lab.put("early", container(4, **during(lab, 3, 4)))
    lab.step_to(HOUR)
    mock.disconnect(NODES["a"]["host"])
    lab.step()
    lab.step(2 * GRACE)

    assert lab.put("late", container(4, **during(lab, 4, 5))).state == "booked"
    assert lab.status().status == "ok"
    lab.mend()
    lab.step_to(3 * HOUR)
    assert lab.story("early") == ["booked", "started"]


def test_the_calendar_lists_the_window_and_a_backward_one_is_refused(server, stepped):
    with pytest.raises(InputError, match=r"nodes\.a\.maintenance.*should have a `to`"):
        stepped.start(**KEYS | {"nodes": closing(stepped, 2, 1)})
    stepped.stop()

    lab = server.start(KEYS | {"nodes": closing(stepped, -1, 2)})

    [window] = lab.alpha.get("calendar")["maintenance"]
    assert (window["node"], window["cluster"]) == ("a", "d1")
    assert lab.alpha.get("nodes")["nodes"]["a"]["out_of_service"]
