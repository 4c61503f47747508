"""A file's bookings and drained nodes, under one-off applies."""

import time
from datetime import UTC, datetime

import pytest

from sledge import HostError
from tests.rigs.labs import asking, identities, lab, node


def in_hours(hours):
    return datetime.fromtimestamp(int(time.time()) + hours * 3600, UTC)


def test_a_booking_waits_for_an_apply_after_its_start(tmp_path, mock, control):
    start = in_hours(1)
    slices = {
        "booked": asking("transcode", 4, start=start, duration="2h"),
        "clash": asking("transcode", 4, start=in_hours(2), duration="1h"),
        "filler": asking("transcode", 4, value=9),
    }
    testbed = lab(tmp_path / "lab.yaml", {"edge1": node(1)}, slices)

    shown = control.apply(testbed).to_dict()["slices"]
    assert datetime.fromisoformat(shown["booked"]["starts_at"]) == start
    assert shown["filler"]["preempted_at"] == shown["booked"]["starts_at"]
    assert "(booked takes 4). The earliest start with room is" in shown["clash"]["reason"]
    states = {"booked": "booked", "clash": "rejected", "filler": "running"}
    assert control.status(testbed).states == states

    mock.clock = lambda: time.time() + 1.5 * 3600
    assert control.status(testbed).states["booked"] == "pending"
    assert control.apply(testbed).solution.admitted == ("booked",)
    assert not control.apply(testbed).changes


def test_a_drain_lasts_and_the_node_may_then_be_switched_off(tmp_path, mock, control):
    def testbed(**keys):
        slices = {name: asking("transcode", 5) for name in ("one", "two")}
        return lab(tmp_path / "lab.yaml", {"edge1": node(1), "edge2": node(2, **keys)}, slices)

    control.apply(testbed())
    drained = testbed(out_of_service=True)
    for _ in range(2):
        control.apply(drained)
        assert {unit.node for unit in identities(mock)} == {"edge1"}
    assert sorted(control.status(drained).states.values()) == ["rejected", "running"]

    mock.disconnect("server2.example")
    assert not control.apply(drained).changes
    assert control.status(drained).healthy
    assert len(control.destroy(drained)) == 1


def test_a_drained_node_that_could_not_be_emptied_is_still_reported(tmp_path, mock, control):
    slices = {"one": asking("transcode", 1)}
    control.apply(lab(tmp_path / "lab.yaml", {"edge1": node(1)}, slices))
    mock.disconnect("server1.example")
    drained = lab(tmp_path / "lab.yaml", {"edge1": node(1, out_of_service=True)}, slices)

    assert not control.status(drained).healthy
    with pytest.raises(HostError, match="edge1"):
        control.destroy(drained)
