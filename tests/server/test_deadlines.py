"""Rentals and the file's slices end on time, whether or not the server runs."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.rigs.labs import tasks
from tests.rigs.waiting import eventually
from tests.server.rig import LAB, cores


def later(**span):
    return (datetime.now(UTC) + timedelta(**span)).replace(microsecond=0)


def test_a_rental_ends_while_the_server_is_down(lab, mock):
    lab.alpha.put("short", cores(1, duration="1h"))
    lab.alpha.put("long", cores(1, duration="3h"))
    lab.stop()

    mock.clock = lambda: later(hours=2).timestamp()
    assert [unit.name for _, unit, _ in tasks(mock)] == ["ffmpeg-long"]


def test_the_earlier_of_end_and_duration_counts(lab):
    end = later(hours=1)
    answer = lab.alpha.put("job", cores(1, duration="2h", end=end.isoformat()))
    assert datetime.fromisoformat(answer["expires_at"]) == end

    answer = lab.alpha.put("job", cores(1, duration="5m", end=end.isoformat()))
    assert datetime.fromisoformat(answer["expires_at"]) < later(minutes=6)


@pytest.mark.parametrize(
    ("end", "code", "cause"),
    [
        ("tomorrow", 422, "should be a date and time"),
        ("2020-01-01T00:00Z", 422, "should be more than 0 s"),
        ("2099-01-01T00:00Z", 403, "is over your limit of 3600 s"),
    ],
)
def test_an_end_is_checked(server, end, code, cause):
    lab = server.start(LAB | {"tenants": {"alpha": {"max_duration": "1h"}}})
    assert f"job.end: {cause}" in lab.alpha.put("job", cores(1, end=end), code)["detail"]


def test_a_slice_of_the_file_expires_and_makes_room(server, mock):
    end, skipped = later(hours=1), {"hours": 0}
    mock.clock = lambda: later(**skipped).timestamp()
    lab = server.start(LAB | {"slices": {"filed": cores(5, value=9, end=end)}})
    assert datetime.fromisoformat(lab.operator.slice("filed")["expires_at"]) == end
    assert lab.alpha.put("job", cores(5))["state"] == "rejected"

    skipped["hours"] = 2
    lab.alpha.sees("job", "running")
    eventually(lambda: lab.operator.story("filed")[-1] == "expired")
