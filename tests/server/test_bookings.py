"""A booking is a promise: what accepts one, what it displaces, and what it survives."""

import sqlite3
from contextlib import closing
from datetime import datetime

import pytest

from sledge import InputError
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.tenancy.requests import ConflictError
from tests.rigs.labs import asking, node
from tests.server.rig import LAB, cores
from tests.server.stepped import GRACE

HOUR = 3600
TENANTS = {name: keys | {"max_advance": "14d"} for name, keys in LAB["tenants"].items()}


@pytest.fixture
def lab(stepped):
    return stepped.start(tenants=TENANTS)


def book(lab, name, body, first, last, tenant="alpha"):
    """Book from the hour `first` to the hour `last`."""
    times = {"start": lab.at(first * HOUR), "duration": f"{last - first}h"}
    return lab.put(name, body | times, tenant)


def refusal(*args):
    with pytest.raises(ConflictError) as caught:
        book(*args)
    return caught.value


def moment(lab, hours):
    return datetime.fromisoformat(lab.at(hours * HOUR))


def test_a_booking_runs_from_its_start_to_its_end(lab):
    answer = book(lab, "job", cores(2), 1, 3)
    assert (answer.state, answer.admitted) == ("booked", False)
    assert (answer.starts_at, answer.expires_at) == (moment(lab, 1), moment(lab, 3))

    lab.step_to(HOUR - 1)
    assert not lab.programs("job")
    lab.step_to(HOUR)
    assert lab.programs("job")
    lab.step_to(3 * HOUR)
    assert not lab.programs("job")
    assert lab.story("job") == ["booked", "started", "expired"]


def test_a_refusal_gives_the_earliest_start_and_keeps_nothing(lab):
    book(lab, "first", cores(3), 1, 3)
    book(lab, "second", cores(3), 4, 6)

    error = refusal(lab, "late", cores(3), 2, 4, "beta")

    assert error.extra == {"earliest_start": lab.at(6 * HOUR)}
    assert "d2 has 2 cores free and 3 are needed" in str(error)
    assert "first" not in str(error)
    assert "late" not in lab.slices()
    assert lab.story("late") == ["refused"]
    assert book(lab, "gap", cores(3), 3, 4, "beta").state == "booked"
    assert book(lab, "late", cores(3), 6, 8, "beta").state == "booked"


def test_no_start_is_offered_that_could_not_be_booked(lab):
    assert refusal(lab, "huge", cores(6), 1, 2).extra == {"earliest_start": None}
    book(lab, "long", cores(5), 1, 15 * 24)
    assert refusal(lab, "job", cores(1), 2, 3, "beta").extra == {"earliest_start": None}


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (cores(10, "d1"), asking("lte", 3), "cores free"),
        (
            asking("wifi", 1, client="viewer-alpha"),
            asking("wifi", 1, "d2", client="viewer-alpha"),
            "viewer-alpha",
        ),
        (
            asking("lte", 3, subscribers=["ue-alpha"]),
            asking("lte", 3, subscribers=["ue-alpha"]),
            "ue-alpha",
        ),
    ],
    ids=["coupling", "client", "subscriber"],
)
def test_all_that_admission_counts_is_counted(lab, first, second, cause):
    book(lab, "first", first, 1, 3)
    assert cause in str(refusal(lab, "second", second, 2, 4))
    assert book(lab, "second", second, 3, 4).state == "booked"


def test_a_preemptible_slice_has_the_room_until_then_and_is_told(lab):
    book(lab, "booked", cores(4, value=1), 2, 3)
    assert lab.put("rich", cores(3, value=100), "beta").preempted_at == moment(lab, 2)
    assert lab.put("small", cores(1, value=100), "beta").preempted_at is None

    lab.step_to(2 * HOUR)
    assert [lab.state(n) for n in ("booked", "rich", "small")] == ["running", "evicted", "running"]
    lab.step_to(3 * HOUR)
    assert lab.story("rich") == ["admitted", "preemption", "evicted", "admitted"]


def test_a_notice_is_lifted_with_its_booking(lab):
    lab.put("job", cores(3), "beta")
    book(lab, "booked", cores(4), 2, 3)
    assert lab.slices()["job"].preempted_at == moment(lab, 2)

    lab.delete("booked")
    assert lab.slices()["job"].preempted_at is None
    assert lab.story("job") == ["admitted", "preemption", "preemption"]


def test_a_booking_must_fit_beside_what_cannot_be_evicted(stepped):
    slices = {"own": cores(3, priority=1, end=stepped.at(5 * HOUR))}
    lab = stepped.start(tenants=TENANTS, slices=slices)
    lab.put("pin", cores(1, preemptible=False, end=lab.at(7 * HOUR)), "beta")

    assert refusal(lab, "job", cores(2), 1, 2).extra["earliest_start"] == lab.at(5 * HOUR)
    assert refusal(lab, "job", cores(5), 1, 2).extra["earliest_start"] == lab.at(7 * HOUR)


def test_no_later_slice_breaks_a_booking(lab):
    book(lab, "booked", cores(4), 2, 3)

    pin = lab.put("pin", cores(2, preemptible=False), "beta")
    assert (pin.state, pin.reason[:25]) == ("rejected", "it is not preemptible, an")
    brief = cores(2, preemptible=False, end=lab.at(2 * HOUR))
    assert lab.put("pin", brief, "beta").state == "running"
    with pytest.raises(ConflictError, match="runs on as before"):
        lab.put("pin", brief | {"end": lab.at(3 * HOUR)}, "beta")
    lab.edit(slices={"own": cores(3, priority=9, value=1000)})

    lab.step_to(2 * HOUR)
    assert (lab.state("booked"), lab.state("own")) == ("running", "evicted")


def test_a_refused_change_keeps_the_booking(lab):
    book(lab, "first", cores(3), 1, 2)
    book(lab, "second", cores(3), 2, 3, "beta")

    refusal(lab, "first", cores(3), 1, 3)

    first = lab.slices()["first"]
    assert (first.state, first.expires_at) == ("booked", moment(lab, 2))
    assert lab.state("second") == "booked"


def test_a_running_booking_is_extended_with_no_restart(lab):
    book(lab, "job", cores(3), 1, 2)
    lab.step_to(1.5 * HOUR)
    programs = lab.programs("job")

    assert book(lab, "job", cores(3), 1, 4).state == "running"
    lab.step_to(3 * HOUR)
    assert lab.programs("job") == programs


def test_quotas_count_over_time(stepped):
    limits = {"max_advance": "1d", "max_demand": {"transcode": 2}}
    lab = stepped.start(tenants={"alpha": limits, "beta": {"max_advance": "1d"}})
    book(lab, "first", cores(2), 1, 2)
    book(lab, "second", cores(2, "d1"), 4, 5)

    with pytest.raises(ForbiddenError, match=r"to 3 cores at .* over your limit of 2"):
        book(lab, "third", cores(1), 3, 6)
    with pytest.raises(ForbiddenError):
        lab.put("open-ended", cores(1))
    assert lab.put("brief", cores(2, duration="30m")).state == "running"

    book(lab, "other", cores(5), 2, 4, "beta")
    assert refusal(lab, "third", cores(1), 2, 3).extra["earliest_start"] == lab.at(5 * HOUR)


@pytest.mark.parametrize(
    ("tenant", "keys", "error", "cause"),
    [
        ("gamma", {"start": HOUR}, ForbiddenError, "start: is for bookings"),
        ("alpha", {"start": 15 * 24 * HOUR}, ForbiddenError, "than your limit of 14d"),
        ("alpha", {"start": -HOUR}, InputError, "start: has passed"),
        ("alpha", {"start": HOUR, "end": 60}, InputError, "end: should be more than 0 s"),
    ],
)
def test_times_are_checked(lab, tenant, keys, error, cause):
    with pytest.raises(error, match=cause):
        lab.put("job", cores(1) | {key: lab.at(time) for key, time in keys.items()}, tenant)


def test_a_booking_cannot_outlast_the_testbed(stepped):
    lab = stepped.start(tenants=TENANTS, end=stepped.at(2 * HOUR))
    assert "the testbed's time ends at" in str(refusal(lab, "job", cores(1), 1, 3))


def test_a_cell_is_begun_early_only_in_free_room(lab):
    book(lab, "cell", asking("lte", 24), 1, 2)
    book(lab, "next", asking("lte", 48), 2, 3, "beta")

    lab.step_to(HOUR - 120)
    assert (early := lab.programs("cell"))
    assert lab.state("cell") == "booked"
    lab.step_to(HOUR)
    assert (lab.state("cell"), lab.programs("cell")) == ("running", early)

    lab.step_to(2 * HOUR - 1)
    assert (lab.state("cell"), lab.state("next")) == ("running", "booked")
    assert not lab.slices()["next"].admitted
    lab.step_to(2 * HOUR)
    assert lab.story("next") == ["booked", "started"]


def test_tenants_are_told_at_once_when_a_node_is_lost(lab):
    book(lab, "first", cores(4, "d1"), 5, 6)
    book(lab, "second", cores(4, "d1"), 5, 6, "beta")

    lab.mock.disconnect("server2.example")
    lab.step()
    lab.step(GRACE)
    assert (lab.state("first"), lab.state("second")) == ("booked", "evicted")
    assert "no longer has room for its booking without edge2" in lab.slices()["second"].reason

    lab.mend()
    assert lab.story("second") == ["booked", "evicted", "booked"]


def test_room_that_a_lost_node_owes_is_not_booked_again(lab):
    book(lab, "first", cores(8, "d1"), 5, 6)
    lab.mock.disconnect("server2.example")
    lab.step()
    lab.step(GRACE)

    refusal(lab, "second", cores(4, "d1"), 5, 6, "beta")


def test_a_silent_node_breaks_no_booking(lab):
    lab.put("job", cores(5), "beta")
    book(lab, "booked", cores(5), 5, 6)

    lab.mock.disconnect("server3.example")
    lab.step()
    assert lab.story("booked") == ["booked"]


@pytest.mark.parametrize("change", [{"cores": 4}, {"out_of_service": True}])
def test_tenants_are_told_at_once_when_the_file_shrinks(lab, change):
    book(lab, "job", cores(4), 5, 6)

    lab.edit(nodes=LAB["nodes"] | {"edge3": node(3, cluster="d2", **change)})
    assert lab.story("job") == ["booked", "evicted"]
    lab.edit(nodes=LAB["nodes"])
    assert lab.state("job") == "booked"


def test_a_booking_that_fails_to_start_keeps_its_room(lab):
    book(lab, "job", cores(4), 1, 5)
    lab.mock.fail("start", node="edge3", unit="ffmpeg-job", times=None)
    lab.step_to(HOUR)
    assert lab.state("job") == "failed"

    refusal(lab, "other", cores(4), 2, 3, "beta")
    lab.mock.mend()
    lab.step(600)
    assert lab.state("job") == "running"


def test_bookings_survive_a_start_that_passes_while_the_server_is_down(lab):
    lab.put("rich", cores(5, value=100), "beta")
    for name, first in (("missed", 1), ("begun", 2), ("later", 5)):
        book(lab, name, cores(5), first, first + 1)
    lab.stop()

    lab.now += 2.5 * HOUR
    lab.start()
    states = {name: each.state for name, each in lab.slices().items()}
    assert states == {"begun": "running", "later": "booked", "rich": "evicted"}
    assert lab.story("missed") == ["booked", "expired"]


def test_a_database_of_version_1_is_migrated(lab):
    lab.put("one", cores(1))
    lab.put("two", cores(1, duration="1h"))
    programs, before = lab.programs("one"), lab.slices()
    lab.stop()
    with closing(sqlite3.connect(lab.mock.state_dir / "serve/lab/requests.db")) as database:
        for column in ("starts_at", "if_it_fits", "id", "actor"):
            database.execute(f"ALTER TABLE requests DROP COLUMN {column}")
        database.execute("PRAGMA user_version = 1")

    lab.start()
    assert (lab.programs("one"), lab.slices()) == (programs, before)
    assert len({request.id for request in lab.loop.store.requests.values()}) == 2
    book(lab, "job", cores(1), 1, 2)
    assert lab.start().state("job") == "booked"
