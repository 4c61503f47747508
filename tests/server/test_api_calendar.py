"""The calendar's route: what it tells whom, and that what it shows as free can be booked."""

import json
import random
from datetime import UTC, datetime, timedelta

import pytest

from sledge.control.capacity import free_time
from tests.rigs.labs import asking
from tests.server.rig import LAB, cores

BOOKABLE = LAB | {
    "tenants": {name: each | {"max_advance": "3d"} for name, each in LAB["tenants"].items()}
}
MIDNIGHT = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)


def hour(number):
    """An hour of the day after tomorrow, as the API writes it."""
    return f"{MIDNIGHT + timedelta(days=2, hours=number):%Y-%m-%dT%H:%M:%SZ}"


def hours(start, end):
    return {"start": hour(start), "end": hour(end)}


def calendar(caller, start=0, end=12):
    return caller.get(f"calendar?from={hour(start)}&to={hour(end)}")


def free_cores(shown):
    return [(each["from"], each["clusters"]["d2"]["transcode"]) for each in shown["free"]]


def test_others_bookings_show_amounts_and_nothing_else(server):
    lab = server.start(BOOKABLE)
    lab.beta.put("secret", cores(3, value=7.25, **hours(2, 5)))
    lab.alpha.put("mine", cores(1.5, **hours(4, 6)))
    lab.beta.put("preemptible", cores(5))

    shown = calendar(lab.alpha)

    theirs, mine = shown["entries"]
    assert theirs == {"service": "transcode", "demand": {"d2": 3}, "booking": True, **hours(2, 5)}
    assert (mine["name"], mine["tenant"], mine["value"]) == ("mine", "alpha", 1)
    assert not any(word in json.dumps(shown) for word in ("secret", "beta", "7.25"))
    assert free_cores(shown) == [
        (hour(n), free) for n, free in [(0, 5), (2, 2), (4, 0.5), (5, 3.5), (6, 5)]
    ]
    assert [each["name"] for each in calendar(lab.operator)["entries"]] == ["secret", "mine"]
    assert calendar(lab.alpha, 6, 12)["entries"] == []


def test_free_time_depends_on_priority_and_ends_with_the_testbed(server):
    tenants = {"alpha": {"max_advance": "3d", "priority": -1}, "beta": {"max_advance": "3d"}}
    lab = server.start(LAB | {"tenants": tenants, "end": hour(8)})
    lab.beta.put("higher", cores(4, end=hour(3)))

    assert free_cores(calendar(lab.alpha)) == [(hour(0), 1), (hour(3), 5), (hour(8), 0)]
    assert free_cores(calendar(lab.beta)) == [(hour(0), 5), (hour(8), 0)]
    assert lab.alpha.put("low", cores(2, **hours(1, 2)), 409)["earliest_start"].startswith(
        hour(3)[:-1]
    )
    assert lab.alpha.put("low", cores(6, **hours(1, 2)), 409)["earliest_start"] is None


@pytest.mark.slow
def test_what_is_shown_as_free_can_be_booked_and_a_step_more_cannot(server):
    lab, rng = server.start(BOOKABLE | {"wifi": LAB["wifi"] | {"channels": [1]}}), random.Random(3)
    lab.beta.put("link", asking("wifi", 1, "d2", client="viewer-beta", **hours(3, 6)))
    for number in range(8):
        start = rng.randrange(8)
        body = rng.choice(
            [asking("lte", rng.randint(3, 24)), cores(rng.randint(20, 45) / 10, "d1")]
        )
        lab.beta.call("PUT", f"slices/b{number}", json=body | hours(start, start + 3))

    seen = set()
    for start in range(0, 10, 2):
        periods = calendar(lab.alpha, start, start + 2)["free"]
        for service, step, keys in [
            ("lte", 1, {}),
            ("transcode", 0.01, {}),
            ("wifi", 1, {"client": "viewer-alpha"}),
        ]:
            free = min(each["clusters"]["d1"][service] for each in periods)
            seen.add((service, free))
            when = hours(start, start + 2) | keys
            if (service, free) != ("wifi", 1):  # a request names one client, so it is for one link
                lab.alpha.put("try", asking(service, round(free + step, 2), **when), 409)
            if free:
                assert lab.alpha.put("try", asking(service, free, **when))["state"] == "booked"
                lab.alpha.delete("try")
    assert len(seen) > 8
    assert {("wifi", 0), ("wifi", 1)} <= seen


def test_a_long_range_shows_what_is_free_with_the_bookings_as_they_are_placed(server, monkeypatch):
    lab = server.start(BOOKABLE)
    lab.beta.put("job", cores(5, "d1", **hours(0, 2)))
    assert calendar(lab.alpha, 0, 2)["free"][0]["clusters"]["d1"]["lte"] == 50

    monkeypatch.setattr(free_time, "SEARCHED_PERIODS", 0)
    [period] = calendar(lab.alpha, 0, 2)["free"]
    assert (period["clusters"]["d1"]["lte"], period["clusters"]["d1"]["transcode"]) == (0, 5)
    assert lab.alpha.put("cell", asking("lte", 50, **hours(0, 2)))["state"] == "booked"


def test_a_crowded_range_comes_in_parts(server, monkeypatch):
    booked = {f"b{n}": cores(n + 1, **hours(2 * n, 2 * n + 1)) for n in range(4)}
    lab = server.start(BOOKABLE | {"slices": booked})
    whole = calendar(lab.alpha)
    assert len(whole["free"]) == 8

    lab.beta.put("unrelated", cores(1))
    monkeypatch.setattr(free_time, "MOST_PERIODS", 5)
    first, rest = calendar(lab.alpha), calendar(lab.alpha, 5)

    assert (first["to"], len(first["entries"])) == (hour(5), 3)
    assert first["free"] + rest["free"] == whole["free"]


def test_the_range_has_defaults_and_its_mistakes_are_named(server):
    lab = server.start(LAB | {"tenants": {"alpha": {"max_advance": "14d"}}})
    asked = datetime.now(UTC)

    for caller, days in [(lab.alpha, 14), (lab.beta, 7)]:
        shown = caller.get("calendar?from=2020-01-01T00:00Z")
        start, end = (datetime.fromisoformat(shown[key]) for key in ("from", "to"))
        assert (start >= asked, end - start) == (True, timedelta(days=days))
    for query, complaint in {
        "from=soon": "from: should be a date and time",
        "to=2040-01-31T17:00+01:00": "%2B",
        "to=9999-12-31T00:00Z": "to: is in the year 9999",
        f"from={hour(2)}&to={hour(1)}": "to: should be after",
    }.items():
        assert complaint in lab.alpha.get(f"calendar?{query}", 422)["detail"]


def test_a_tenant_is_offered_only_what_its_limit_leaves(server):
    limits = {"max_advance": "3d", "max_demand": {"transcode": 2}}
    lab = server.start(LAB | {"tenants": {"alpha": limits, "*": limits}})
    lab.alpha.put("booked", cores(0.5, "d1", **hours(2, 5)))
    lab.alpha.put("preemptible", cores(1, "d1", end=hour(3)))

    offered = free_cores(calendar(lab.alpha))

    assert offered == [(hour(n), free) for n, free in [(0, 1), (2, 0.5), (3, 1.5), (5, 2)]]
    lab.alpha.put("more", cores(1.51, **hours(3, 5)), 403)
    lab.alpha.put("more", cores(1.5, **hours(3, 5)))
    assert free_cores(calendar(lab.operator))[0] == (hour(0), 5)
