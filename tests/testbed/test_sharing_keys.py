"""The keys for priorities, bookings, drained nodes and tenants' services."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from sledge import InputError, load_testbed, with_slices
from sledge.loading.testbed_file import write_starter
from sledge.services import SERVICES
from tests.rigs.cli import write_testbed
from tests.rigs.labs import ARENA

NODES = {"a": {"cluster": "d1", "host": "a.example", "cores": 6}}
JOB = {"service": "transcode", "demand": {"d1": 1}}
NOON = "2030-01-31T12:00Z"


@pytest.fixture
def load(tmp_path):
    def load(job=None, **keys):
        slices = {"job": JOB | (job or {})}
        file = write_testbed(tmp_path / "lab.yaml", name="lab", nodes=NODES, slices=slices, **keys)
        return load_testbed(file)

    return load


@pytest.mark.parametrize(
    ("keys", "hour"),
    [
        ({"duration": "2h"}, 14),
        ({"duration": "2h", "end": "2030-01-31T13:00Z"}, 13),
        ({"duration": "2h", "end": "2030-01-31T15:00Z"}, 14),
    ],
)
def test_a_booking_ends_at_the_earlier_of_its_duration_and_its_end(load, keys, hour):
    end = load({"start": NOON} | keys).slices["job"].end
    assert end == datetime(2030, 1, 31, hour, tzinfo=UTC)


def test_a_duration_is_elapsed_time_across_a_clock_change(load):
    start = datetime(2030, 3, 31, 1, tzinfo=ZoneInfo("Europe/Berlin"))
    booked = with_slices(load(), {"job": JOB | {"start": start, "duration": "3h"}}).slices["job"]
    assert booked.end.timestamp() - start.timestamp() == 3 * 3600


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"duration": "2h"}, "job.duration: needs a start"),
        ({"start": NOON, "duration": 0}, "job.duration: should be greater than 0"),
        ({"start": NOON, "duration": "1e9 weeks"}, "job.duration: should be at most ten years"),
        ({"start": NOON, "end": NOON}, "job.end: should be after the start"),
        ({"start": "noon", "duration": "2h"}, "job.start: should be a date and time"),
        ({"priority": 1.5}, 'job.priority: "1.5" is not a whole number'),
        ({"priority": -1_000_001}, "job.priority: should be greater than or equal to -1000000"),
    ],
)
def test_a_bad_time_or_priority_is_the_only_error(load, keys, cause):
    with pytest.raises(InputError, match=cause) as raised:
        load(keys)
    assert len(raised.value.mistakes) == 1


def test_a_tenant_has_every_service_unless_some_are_listed(load):
    listed = {"a": {"priority": -2}, "b": {"services": "LTE, cache"}, "c": {"services": []}}
    tenants = load(tenants=listed).tenants
    assert [each.services for each in tenants.values()] == [None, ("lte", "cache"), ()]
    assert tenants["a"].priority == -2


def test_a_misspelt_service_gets_a_suggestion(load):
    with pytest.raises(InputError, match=r'no service "cashe"\. Did you mean "cache"'):
        load(tenants={"*": {"services": ["cashe"]}})


@pytest.mark.parametrize("example", ["arena", "starter"])
def test_in_the_examples_a_stranger_starts_no_radio_and_displaces_nothing(tmp_path, example):
    write_starter(tmp_path / "lab.yaml")
    testbed = load_testbed(ARENA if example == "arena" else tmp_path / "lab.yaml")
    stranger = testbed.tenants["*"]
    assert all(SERVICES[name].step for name in stranger.services)
    assert stranger.priority < min(each.priority for each in testbed.slices.values())
