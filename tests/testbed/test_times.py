"""Times as people type them, in a zone whose clocks change."""

import time
from datetime import datetime

import pytest

from sledge.testbed import times


@pytest.fixture(autouse=True)
def _in_berlin(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize(
    "typed",
    [
        "2027-01-31 18:00",
        "2027-01-31T18:00:00.000",
        "2027-01-31T17:00Z",
        "2027-01-31 17:00 UTC",
        "2027-01-31 12:00-05:00",
        datetime(2027, 1, 31, 18),
    ],
)
def test_one_moment_in_many_spellings(typed):
    assert times.show(times.parse(typed)) == "2027-01-31 18:00:00 CET"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("2027-01-31 9:00", "2027-01-31 09:00:00 CET"),
        ("2027-01-31T24:00Z", "2027-02-01 01:00:00 CET"),
        ("2027-03-28 24:00:00", "2027-03-29 00:00:00 CEST"),
    ],
)
def test_an_hour_may_have_one_digit_or_be_the_end_of_the_day(typed, meant):
    assert times.show(times.parse(typed)) == meant


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("2027-03-28 02:30", "a clock change skips"),
        ("2027-10-31 02:30", "a clock change repeats"),
        ("2027-01-31", "needs a time of day"),
        ("01/02/2027 18:00", "should be a date and time"),
        ("2027-01-31 18:00 EST", "should be a date and time"),
        ("2027-01-31 24:00:01", "should be a date and time"),
        ("9999-12-31 24:00", "the year 9999"),
        ("0001-01-01 00:00", "the year 1"),
    ],
)
def test_a_time_that_is_ambiguous_is_refused(typed, cause):
    with pytest.raises(ValueError, match=cause):
        times.parse(typed)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("18:00", "2027-03-27 18:00:00 CET"),
        ("9:00", "2027-03-28 09:00:00 CEST"),
        ("24:00", "2027-03-28 00:00:00 CET"),
        ("12:30Z", "2027-03-27 13:30:00 CET"),
    ],
)
def test_a_time_of_day_is_the_next_one(typed, meant):
    assert times.show(times.parse_next(typed, times.parse("2027-03-27 13:00"))) == meant
