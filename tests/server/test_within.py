"""Slices that draw on the room of a booking."""

import random
from contextlib import suppress

import pytest

from sledge import Controller, InputError, load_testbed
from sledge.control.capacity import capacity_of, explain_slice
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking, assert_safe, node
from tests.server.rig import LAB, cores
from tests.server.stepped import GRACE
from tests.server.test_usage import near, transcoding

HOUR = 3600
MAY_BOOK = {"max_advance": "7d", "non_preemptible": True, "presets": ["job"]}
KEYS = {
    "container": {"presets": {"job": {"image": "lab/job:1", "storage": "30 GB"}}},
    "tenants": {
        "alpha": LAB["tenants"]["alpha"] | MAY_BOOK,
        "beta": LAB["tenants"]["beta"] | MAY_BOOK | {"priority": 5},
    },
}


@pytest.fixture
def lab(stepped):
    """From the first minute to the first hour, alpha has booked three of d2's five cores."""
    lab = stepped.start(**KEYS)
    lab.put("slot", cores(3, **during(lab, 60, HOUR)))
    return lab


def during(lab, start, end):
    return {"start": lab.at(start), "end": lab.at(end)}


def states(lab):
    return {name: each.state for name, each in lab.slices().items()}


def test_guests_take_the_place_of_the_bookings_programs_and_give_it_back(lab, mock):
    lab.step_to(60)
    assert lab.programs("slot")

    assert lab.put("one", cores(1, within="slot")).allocation == {"edge3": 1}
    assert lab.put("two", asking("container", 2, "d2", preset="job", within="slot")).admitted
    assert (lab.state("slot"), lab.programs("slot")) == ("booked", {})

    lab.delete("one")
    lab.delete("two")
    assert lab.slices()["slot"].allocation == {"edge3": 3}
    assert lab.story("slot") == ["booked", "started", "booked", "started"]
    assert_safe(mock)


def test_no_other_tenant_gets_the_room_whether_it_is_used_or_not(lab):
    lab.step_to(60)
    lab.put("guest", cores(1, within="slot"))
    programs = lab.programs("guest")

    assert capacity_of(lab.loop.plan, priority=5).clusters["d2"]["transcode"] == 2
    assert lab.put("greedy", cores(2.01, value=100), "beta").state == "rejected"
    assert lab.put("modest", cores(2, value=100), "beta").state == "running"
    with pytest.raises(ConflictError):
        lab.put("later", cores(3, **during(lab, 600, 700)), "beta")
    assert lab.put("guest", cores(3)).allocation == {"edge3": 3}

    assert lab.programs("guest") == programs
    assert (lab.story("guest"), lab.story("modest")) == (["admitted", "changed"], ["admitted"])
    assert lab.slices()["guest"].preempted_at is None


def test_guests_compete_by_value_with_each_other_and_for_nothing_outside(lab):
    lab.step_to(60)
    lab.put("cheap", cores(2, within="slot"))
    lab.put("dear", cores(2, within="slot", value=2))

    cheap = lab.slices()["cheap"]
    assert (cheap.state, lab.state("dear")) == ("evicted", "running")
    assert cheap.reason == "within slot, d2 has 1 core free and 2 are needed"
    assert "booking's room" in explain_slice(lab.loop.plan, "cheap").obstacle
    assert lab.put("afar", cores(1, "d1", within="slot")).state == "rejected"


def test_a_guest_that_is_refused_leaves_the_booking_as_it_was(lab):
    lab.step_to(60)
    programs = lab.programs("slot")
    with pytest.raises(ConflictError, match="within slot, d2 has 3 cores free"):
        lab.put("guest", cores(4, within="slot", if_it_fits=True))
    assert (states(lab), lab.programs("slot")) == ({"slot": "running"}, programs)


def test_a_guest_waits_for_its_booking_and_ends_with_it_on_the_hosts(lab):
    lab.put("squatter", cores(5, value=100), "beta")
    waiting = lab.put("guest", cores(3, within="slot", duration="5h"))
    assert waiting.reason.startswith("slot only starts at")
    assert waiting.expires_at == lab.slices()["slot"].expires_at

    lab.step_to(60)
    assert states(lab) == {"slot": "booked", "guest": "running", "squatter": "evicted"}

    lab.put("slot", cores(3, **during(lab, 60, 600)))
    assert [unit.end for unit in lab.loop.view.units] == [lab.began + 600]


def test_guests_lose_their_room_with_a_booking_that_is_withdrawn(lab):
    lab.step_to(60)
    lab.put("guest", cores(1, within="slot"))
    lab.delete("slot")
    assert (states(lab), lab.programs("guest")) == ({"guest": "evicted"}, {})


def test_a_booked_group_lends_its_cell_and_its_cores(stepped, mock):
    lab, times = stepped.start(**KEYS), during(stepped, 60, HOUR)
    slot = {"cell": asking("lte", 30, **times), "cpu": cores(1, "d1", **times)}
    lab.put_group("slot", slot)
    lab.put("neighbour", asking("lte", 20), "beta")
    lab.step_to(60)

    first = lab.put("first", asking("lte", 12, within="slot", subscribers=["ue-alpha"]))
    assert lab.put("outside", asking("lte", 3, value=0.5), "beta").state == "rejected"
    second = lab.put("second", asking("lte", 18, within="slot"))
    video = lab.put("video", cores(1, "d1", within="cpu"))

    assert [each.state for each in (first, second, video)] == ["running"] * 3
    assert lab.put("third", asking("lte", 3, within="slot", value=0.5)).state == "rejected"
    assert lab.put("more", cores(0.01, "d1", within="slot", value=0.5)).state == "rejected"
    assert lab.story("neighbour") == ["admitted"]
    assert_safe(mock)


def test_guests_may_have_storage_that_is_free_and_then_keep_it(stepped):
    lab = stepped.start(**KEYS)
    job = asking("container", 0.1, preset="job")
    lab.put("slot", job | {"demand": {"d1": 1}} | during(lab, 60, HOUR))
    lab.edit(nodes={"edge1": LAB["nodes"]["edge1"]})
    lab.step_to(60)
    lab.put("theirs", job, "beta")

    guests = [lab.put(name, job | {"within": "slot"}).state for name in ("a", "b", "c")]

    assert guests == ["running", "running", "rejected"]
    assert lab.put("newcomer", job | {"value": 100}, "beta").state == "running"
    assert lab.state("theirs") == "evicted"
    assert lab.story("a") == lab.story("b") == ["admitted"]


def test_guests_outlast_a_restart_a_silent_node_and_an_operators_plan(lab, mock):
    lab.step_to(60)
    lab.put("guest", cores(2, within="slot"))
    lab.put("greedy", cores(3, value=100), "beta")
    programs = lab.programs("guest")

    lab.stop()
    with Controller(mock) as operator:
        assert operator.plan(load_testbed(lab.file)).changes == []
        assert operator.status(load_testbed(lab.file)).states["guest"] == "running"
    lab.start()
    mock.disconnect("server3.example")
    lab.step()
    assert lab.state("guest") == "unknown"
    lab.mend()

    assert states(lab) == {"slot": "booked", "guest": "running", "greedy": "rejected"}
    assert lab.programs("guest") == programs


def test_guests_follow_a_booking_that_has_lost_its_node(stepped, mock):
    lab = stepped.start(**KEYS | {"nodes": {"a": node(1), "b": node(2)}})
    lab.put("slot", cores(3, "d1", **during(lab, 60, HOUR)))
    lab.step_to(60)
    [home] = lab.put("guest", cores(2, "d1", within="slot")).allocation

    mock.disconnect({"a": "server1.example", "b": "server2.example"}[home])
    lab.step()
    lab.step(GRACE + 1)

    assert lab.slices()["guest"].allocation == {({"a", "b"} - {home}).pop(): 2}


def test_guests_do_not_count_against_the_quota_a_second_time(lab):
    limits = KEYS["tenants"]["alpha"] | {"max_demand": {"transcode": 3}}
    lab.edit(tenants={"alpha": limits})
    lab.step_to(60)
    assert lab.put("guest", cores(3, within="slot")).state == "running"
    with pytest.raises(InputError, match="over your limit"):
        lab.put("outside", cores(1))


def test_a_booking_and_its_guests_are_counted_once_in_usage_and_budget(stepped):
    budget = {"budget": {"period": "1d", "transcode": 5}, "max_advance": "1d"}
    lab = stepped.start(tenants={"alpha": budget})
    lab.put("slot", cores(5, **during(lab, 0, HOUR)))

    assert lab.put("too-large", cores(6, within="slot")).state == "rejected"
    lab.step_to(HOUR / 2)
    assert lab.put("guest", cores(2, within="slot", duration="1h")).state == "running"
    lab.step_to(2 * HOUR)

    slices = transcoding(lab, by_slice=True).slices
    assert {name: each.granted for name, each in slices.items()} == {
        "slot": near(4),
        "guest": near(1),
    }


def test_mistakes_in_within_are_named(lab):
    lab.put("plain", cores(1))
    lab.put("theirs", cores(1, **during(lab, 60, HOUR)), "beta")
    for keys, message in [
        ({"within": "slop"}, 'within: there is no booking or booked group "slop". Did you mean'),
        ({"within": "plain"}, "there is no booking"),
        ({"within": "theirs"}, 'there is no booking or booked group "theirs". Choose from: slot.'),
        ({"within": "slot", **during(lab, 60, 90)}, "has a start of its own"),
        ({"within": "slot", "beside": "plain"}, "is within slot, and plain is not"),
        ({"within": ["slot"]}, "guest.within"),
    ]:
        with pytest.raises(InputError, match=message):
            lab.put("guest", cores(1, **keys))
    with pytest.raises(InputError, match=r"b\.within: should be slot, as in a"):
        lab.put_group("pair", {"a": cores(1, within="slot"), "b": cores(1)})


def test_a_files_slices_can_be_within_its_booking(control, mock, tmp_path, stepped):
    slices = {
        "slot": cores(3, **during(stepped, 0, HOUR)),
        "guest": cores(1, within="slot"),
        "greedy": cores(3, value=100),
    }
    testbed = load_testbed(
        write_testbed(tmp_path / "file.yaml", nodes={"a": node(1, cluster="d2")}, slices=slices)
    )
    control.apply(testbed)
    assert control.status(testbed).states["guest"] == "running"
    assert control.plan(testbed).changes == []


def test_in_any_order_guests_that_fit_run_and_others_get_only_the_rest(lab, mock):
    pick = random.Random(0)
    lab.step_to(60)
    for _ in range(25):
        tenant = pick.choice(["alpha", "beta"])
        name, amount = f"{tenant}{pick.randrange(3)}", pick.choice([0.5, 1, 1.5, 2.5])
        keys = {"value": pick.randint(1, 9), "within": "slot" if tenant == "alpha" else None}
        if name in lab.slices() and pick.random() < 0.3:
            lab.delete(name, tenant)
        else:
            lab.put(name, cores(amount, **keys), tenant)

        for prefix, room in (("alpha", 3), ("beta", 2)):
            own = [each for name, each in lab.slices().items() if name.startswith(prefix)]
            free = room - sum(sum(each.allocation.values()) for each in own)
            waiting = [each.request["demand"]["d2"] for each in own if not each.admitted]
            assert 0 <= free < min(waiting, default=99), states(lab)
    assert_safe(mock)


def test_whatever_others_ask_for_no_guest_loses_what_was_booked(stepped, mock, caplog):
    lab, pick, times = stepped.start(**KEYS), random.Random(0), during(stepped, 60, HOUR)
    slot = {
        "cell": asking("lte", pick.choice([18, 50]), **times),
        "link": asking("wifi", 1, client="viewer-alpha", **times),
        "cpu": cores(1, "d1", **times),
    }
    lab.put_group("slot", slot)
    lab.step_to(60)

    def any_slice(tenant):
        return pick.choice(
            [
                asking("lte", pick.choice([3, 9, 18, 30])),
                asking("wifi", 1, client=f"viewer-{tenant}"),
                cores(pick.choice([0.5, 1, 3, 4]), "d1", once=pick.random() < 0.3),
            ]
        ) | {"value": pick.randint(1, 9), "preemptible": pick.random() < 0.8}

    for _ in range(20):
        tenant = pick.choice(["alpha", "beta"])
        name, before = f"{tenant}{pick.randrange(4)}", states(lab)
        with suppress(ConflictError):
            if name in before:
                lab.delete(name, tenant)
            else:
                within = "slot" if tenant == "alpha" else None
                lab.put(name, any_slice(tenant) | {"within": within}, tenant)
        lab.step(pick.choice([1, 30]))

        after = states(lab)
        others = "beta" if tenant == "alpha" else "alpha"
        ran = [n for n, state in before.items() if n.startswith(others) and state == "running"]
        assert {after[name] for name in ran} <= {"running", "done"}, (before, after)
        assert {after[name] for name in slot} in ({"running"}, {"booked"})
    assert "a decision failed" not in caplog.text
    assert_safe(mock)
