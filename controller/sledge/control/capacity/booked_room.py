"""Check a non-preemptible slice against the bookings, which cannot evict it when they start."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from sledge.control.capacity.room import situation_of, trial_request
from sledge.control.planning.calendar import Calendar, Reservation
from sledge.control.planning.decision import reservation
from sledge.control.planning.placement import place
from sledge.control.summaries.models import Plan
from sledge.esp.time_budget import TimeBudget
from sledge.testbed import Slice

_SEARCH_SECONDS = 1


def breaks_a_booking(plan: Plan, name: str, asked: Slice) -> bool:
    """Whether a slice would still hold room when one of the plan's bookings needs it."""
    if asked.preemptible or not _bookings(plan):
        return False
    pin = _reservation(plan, name, asked)
    return not _with(plan.decision.calendar, pin) and bool(_with(_unbooked(plan), pin))


def bookings_displaced(plan: Plan, name: str, asked: Slice) -> Iterator[str]:
    """The bookings that would be refused if this slice were admitted before they were made."""
    calendar = _with(_unbooked(plan), _reservation(plan, name, asked)) or _unbooked(plan)
    for booking in _bookings(plan):
        if not (larger := _with(calendar, replace(booking, grants=(), load={}))):
            yield booking.name
        calendar = larger or calendar


def _bookings(plan: Plan) -> list[Reservation]:
    return [each for each in plan.decision.calendar.promised.values() if each.is_booking]


def _unbooked(plan: Plan) -> Calendar:
    return plan.decision.calendar.without([each.name for each in _bookings(plan)])


def _with(calendar: Calendar, wanted: Reservation) -> Calendar | None:
    with suppress(TimeoutError):
        return place(calendar, [wanted], (), TimeBudget.of(_SEARCH_SECONDS))
    return None


def _reservation(plan: Plan, name: str, asked: Slice) -> Reservation:
    situation = situation_of(plan)
    return reservation(situation.testbed, trial_request(situation, name, asked), asked)
