"""`capacity` and `explain` on small testbeds whose answers can be worked out by hand."""

import json
import re
from dataclasses import replace

import pytest

from sledge import InputError, Policy, with_slices
from sledge.control.capacity import (
    ResourceUse,
    capacity_of,
    explain_slice,
    largest_demand,
)
from tests.rigs.cli import sledge
from tests.rigs.labs import asking, lab, node

BOOKED = {"start": "2090-01-01 12:00", "duration": "2h"}
COSTS = {"lte": {"cores": 0.02, "idle_cores": 0.5}, "transcode": {"cores": 0.25}}


@pytest.fixture
def make(tmp_path):
    return lambda nodes, slices, **keys: lab(tmp_path / "lab.yaml", nodes, slices, **keys)


@pytest.fixture
def crowded(make):
    """A cell's node is full, and its transcoder could move to the other node of the cluster."""

    def crowded(control):
        slices = {"job": asking("transcode", 5)}
        control.apply(make({"a": node(1, "x310")}, slices))
        return make({"a": node(1, "x310"), "b": node(2)}, slices)

    return crowded


def test_cpu_is_split_into_own_collateral_idle_and_free(control, make):
    slices = {"one": asking("lte", 12), "two": asking("lte", 3), "job": asking("transcode", 2)}
    capacity = control.capacity(make({"a": node(1, "x310", collateral=COSTS)}, slices))
    assert capacity.nodes["a"].resources == {"compute": ResourceUse(5, 2, 0.8, 0.5, 1.7)}
    assert capacity.nodes["a"].available == {"compute": 1.7, "lte": 35}
    assert capacity.clusters["d1"]["transcode"] == 1.36


def test_a_cell_on_a_full_node_has_no_blocks_free(control, make):
    capacity = control.capacity(make({"a": node(1, "x310")}, {"job": asking("transcode", 5)}))
    assert capacity.nodes["a"].available["lte"] == capacity.clusters["d1"]["lte"] == 0


def test_a_radio_with_no_channel_left_has_no_link_free(control, make):
    nodes = {"a": node(1, "n210"), "b": node(2, "n210"), "c": node(3, "n210")}
    for channels, links in ([1], 0), ([1, 6], 1):
        capacity = control.capacity(make(nodes, {"link": asking("wifi", 1)}, channels=channels))
        assert capacity.clusters["d1"]["wifi"] == links
        by_node = sorted(each.available["wifi"] for each in capacity.nodes.values())
        assert by_node == [0, links, links]


def test_room_that_a_move_makes_is_counted(control, crowded):
    testbed = crowded(control)
    capacity = control.capacity(testbed)
    assert (capacity.clusters["d1"]["lte"], capacity.exact) == (50, True)
    plan = control.plan(with_slices(testbed, {**testbed.slices, "cell": asking("lte", 50)}))
    assert set(plan.solution.admitted) == {"job", "cell"}


def test_with_no_time_no_move_is_counted_and_that_is_said(control, crowded):
    plan = control.plan(crowded(control))
    hurried = capacity_of(plan, Policy(time_limit=0))
    assert (hurried.clusters["d1"]["lte"], hurried.exact) == (0, False)


@pytest.mark.parametrize(("silent", "cores"), [("a", 5), ("b", 0)])
def test_no_slice_moves_onto_an_excluded_node_or_off_it(control, crowded, silent, cores):
    capacity = capacity_of(control.plan(crowded(control)), excluded=frozenset(silent))
    assert (capacity.clusters["d1"]["lte"], capacity.clusters["d1"]["transcode"]) == (0, cores)
    assert not any(capacity.nodes[silent].available.values())


def test_a_stream_is_not_parted_from_its_transcoder_to_make_room(control, make):
    slices = {
        "film": asking("transcode", 2, value=9, output="dash"),
        "link": asking("wifi", 1, value=4, source="film"),
    }
    costs = {"lte": {"cores": 0.1, "idle_cores": 0}, "wifi": {"cores": 1, "idle_cores": 0}}
    nodes = {"a": node(1, "x310", "n210", collateral=costs), "b": node(2)}
    control.apply(testbed := make(nodes, slices))
    assert control.capacity(testbed).clusters["d1"]["lte"] == 20
    assert control.explain(testbed, "film").largest_demand == {"d1": 4}

    def with_cell(value):
        return with_slices(testbed, slices | {"cell": asking("lte", 30, value=value)})

    explained = control.explain(with_cell(1), "cell")
    winner = control.plan(with_cell(explained.value_to_beat + 0.01))
    assert winner.slices["cell"].admitted
    assert {n for n, each in winner.slices.items() if each.evicted} == set(explained.would_evict)


def test_a_drained_cluster_is_listed_with_nothing_free(control, make):
    testbed = make(
        {"a": node(1), "b": node(2, cluster="d2")}, {"job": asking("transcode", 1, "d2")}
    )
    drained = Policy(without=frozenset("b"))
    capacity = control.capacity(testbed, drained)
    assert (capacity.out_of_service, list(capacity.nodes)) == (("b",), ["a"])
    assert set(capacity.clusters["d2"].values()) == {0}
    assert control.explain(testbed, "job", drained).largest_demand == {"d2": 0}


def test_capacity_says_whether_its_figures_are_in_force(control, make):
    testbed = make({"a": node(1)}, {"job": asking("transcode", 2)})
    before = control.capacity(testbed)
    control.apply(testbed)
    assert control.capacity(testbed) == replace(before, applied=True) != before


def test_the_price_is_what_the_others_lose_together(control, make):
    slices = {name: asking("transcode", 2, value=v) for name, v in [("x", 0.1), ("y", 0.2)]}
    testbed = make({"a": node(1)}, slices | {"big": asking("transcode", 4, value=0.05)})
    explained = control.explain(testbed, "big")
    assert (explained.value_to_beat, explained.would_evict) == (0.3, ("x", "y"))
    assert explained.largest_demand == {"d1": 1}
    assert control.explain(testbed, "x").value_to_beat == 0


@pytest.mark.parametrize(
    ("holder", "waiter", "policy", "obstacle"),
    [
        ({"priority": 1}, {}, Policy(), "higher priority"),
        ({"preemptible": False}, {"priority": 1}, Policy(), "not preemptible"),
        ({}, {"demand": {"d1": 5.01}}, Policy(), "even if it were the only slice"),
        ({}, {}, Policy(count=True), "ignores their values"),
        ({}, {"end": "2020-01-01 12:00"}, Policy(), "it has ended"),
    ],
)
def test_when_no_value_wins_the_obstacle_is_named(control, make, holder, waiter, policy, obstacle):
    slices = {"holder": asking("transcode", 4, **holder)}
    control.apply(make({"a": node(1)}, slices))
    testbed = make({"a": node(1)}, slices | {"waiter": asking("transcode", 4) | waiter})
    explained = control.explain(testbed, "waiter", policy)
    assert (explained.value_to_beat, explained.would_evict) == (None, ())
    assert obstacle in explained.obstacle


def test_a_pin_counts_only_once_its_plan_is_applied(control, make):
    pin = asking("transcode", 4, value=3, preemptible=False)
    plan = control.plan(make({"a": node(1)}, {"pin": pin, "late": asking("transcode", 4)}))
    assert explain_slice(plan, "late").value_to_beat == 3
    assert explain_slice(plan, "late", applied=True).value_to_beat is None


def test_values_do_not_decide_bookings(control, make):
    slices = {name: asking("transcode", 4, **BOOKED) for name in ("first", "second")}
    plan = control.plan(make({"a": node(1)}, slices))
    first, second = (explain_slice(plan, name) for name in slices)
    assert (first.booked, first.value_to_beat) == (True, 0)
    assert (second.booked, second.value_to_beat) == (False, None)
    assert capacity_of(plan).clusters["d1"]["transcode"] == 5


@pytest.mark.parametrize(("end", "cores"), [(None, 2), ("2089-01-01 12:00", 4)])
def test_a_pin_is_offered_no_room_that_is_booked_before_it_ends(control, make, end, cores):
    slices = {
        "booking": asking("transcode", 3, **BOOKED),
        "holder": asking("transcode", 1, value=9),
        "pin": asking("transcode", 5, preemptible=False, end=end),
    }
    testbed, promised = make({"a": node(1)}, slices), Policy(promised=frozenset({"booking"}))

    def losers(policy=None, **keys):
        plan = control.plan(with_slices(testbed, slices | {"pin": slices["pin"] | keys}), policy)
        return {name for name, each in plan.slices.items() if not (each.admitted or each.booked)}

    explained = control.explain(testbed, "pin")
    assert (explained.largest_demand, explained.value_to_beat) == ({"d1": cores}, 9)
    assert not losers(demand={"d1": cores})
    assert losers(demand={"d1": cores + 0.01})
    assert losers(value=10) == set(explained.would_evict)
    cannot_win = control.explain(testbed, "pin", promised).value_to_beat is None
    assert cannot_win == ("pin" in losers(promised, value=10)) == (end is None)


@pytest.mark.slow
def test_the_commands_say_when_a_booking_starts_and_whose_room_it_takes(make, tmp_path):
    make({"a": node(1)}, {"later": asking("transcode", 4, **BOOKED), "now": asking("transcode", 4)})
    on_mock = tmp_path / "lab.yaml", "--dry-run"
    table = sledge("plan", *on_mock).out
    assert re.search(r"booked +from 2090-01-01 12:00:00 \S+ to 2090-01-01 14:00:00", table)
    assert re.search(
        r"4 cores \(until 2090-01-01 12:00:00 \S+, when a booking takes its room", table
    )
    assert sledge("explain", *on_mock, "later").out.startswith("later is booked.\nSimulated")


def test_a_tenant_sees_no_others_name_or_value(control, make):
    values = {"secret1": 1.125, "secret2": 2.375, "mine": 1}
    slices = {name: asking("transcode", 1.5, value=value) for name, value in values.items()}
    testbed = make({"a": node(1)}, slices | {"big": asking("transcode", 5)})
    explained = control.explain(testbed, "big")
    assert "secret1" in explained.reason
    seen = explained.for_tenant({"mine", "big"})
    assert (seen.value_to_beat, seen.would_evict, seen.would_evict_others) == (4.5, ("mine",), True)
    for secret in "secret", "1.125", "2.375":
        assert secret not in json.dumps(seen.to_dict()) + repr(seen)


def test_clusters_that_share_the_channels_each_get_what_was_asked_first(control, make):
    nodes = {"a": node(1, "n210", "n210"), "b": node(2, "n210", cluster="d2")}
    testbed = make(nodes, {"links": {"service": "wifi", "demand": {"d1": 1, "d2": 1}}})
    assert control.explain(testbed, "links").largest_demand == {"d1": 1, "d2": 1}


def test_a_slice_may_grow_into_its_own_place_and_into_new_clusters(control, make):
    nodes = {"a": node(1), "b": node(2, cluster="d2")}
    testbed = make(nodes, {"job": asking("transcode", 2), "other": asking("transcode", 1)})
    grown = {"job": {"service": "transcode", "demand": {"d1": 9, "d2": 9}}}
    wanted = with_slices(testbed, grown).slices["job"]
    assert largest_demand(control.apply(testbed), "job", wanted) == {"d1": 4, "d2": 5}


def test_an_unknown_slice_gets_a_suggestion(control, make):
    with pytest.raises(InputError, match=r'there is no slice "jbo"\. Did you mean "job"'):
        control.explain(make({"a": node(1)}, {"job": asking("transcode", 1)}), "jbo")
