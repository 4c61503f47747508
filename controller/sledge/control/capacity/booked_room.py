"""Check a non-preemptible slice against the bookings, which cannot evict it when they start."""

import math
from collections.abc import Iterator
from dataclasses import replace

from sledge.control.capacity.room import situation_of, trial_request
from sledge.control.planning.calendar import Entry
from sledge.control.summaries.models import Plan
from sledge.testbed import Slice


def breaks_a_booking(plan: Plan, name: str, asked: Slice) -> bool:
    """Whether a slice would still hold room when one of the plan's bookings needs it."""
    calendars = plan.schedule.calendars if plan.schedule else ()
    if asked.preemptible or not any(e.booking for each in calendars for e in each.entries):
        return False
    pin = _entry(plan, name, asked)
    return any(other.booking for each in calendars for other in each.conflict(pin))


def bookings_displaced(plan: Plan, name: str, asked: Slice) -> Iterator[str]:
    """The bookings that would be refused if this slice were admitted before they were made."""
    entries = plan.calendar.entries
    present = [entry for entry in entries if not entry.booking]
    calendar = replace(plan.calendar, entries=(*present, _entry(plan, name, asked)))
    for booking in (entry for entry in entries if entry.booking):
        if calendar.conflict(booking):
            yield booking.name
        else:
            calendar = calendar.plus([booking])


def _entry(plan: Plan, name: str, asked: Slice) -> Entry:
    end = min((each.timestamp() for each in (asked.end, plan.expires_at) if each), default=math.inf)
    request = trial_request(situation_of(plan), name, asked)
    return Entry(request, asked.tenant, -math.inf, end, asked.priority, booking=False, firm=True)
