"""Add to slices' results when they start, end and lose their room."""

import math
from collections.abc import Mapping
from dataclasses import replace

from sledge.control.planning.bookings import Schedule
from sledge.control.planning.deadlines import Deadlines, as_datetime
from sledge.control.summaries.models import SliceResult
from sledge.testbed import Testbed, times


def with_times(
    slices: Mapping[str, SliceResult],
    testbed: Testbed,
    deadlines: Deadlines,
    schedule: Schedule | None,
    now: float,
) -> dict[str, SliceResult]:
    def timed(name: str, result: SliceResult) -> SliceResult:
        if not (asked := testbed.slices.get(name)):
            return result
        if schedule and (asked.start or name in schedule.refusals or name in schedule.preemptions):
            result = _scheduled(replace(result, starts_at=asked.start), name, schedule)
        # For a slice that runs, only the deadline that its hosts have counts.
        if result.admitted or (end := as_datetime(deadlines.slices[name])) is None:
            return result
        if end.timestamp() > now:
            return replace(result, expires_at=end)
        destroyed = name in deadlines.destroyed
        why = f"{'the operator ended it with `destroy`' if destroyed else 'it ended'} at "
        why += times.show(end)
        return replace(
            result, expires_at=end, expired=True, destroyed=destroyed, reason=why, cause=why
        )

    return {name: timed(name, result) for name, result in slices.items()}


def _scheduled(result: SliceResult, name: str, schedule: Schedule) -> SliceResult:
    if name in schedule.booked:  # it may have found no room to begin early, which is no rejection
        return replace(result, booked=True, reason=None, cause=None, evicted=False)
    if why := schedule.refusals.get(name):
        start = as_datetime(schedule.earliest_start(name) or math.inf)
        advice = f". The earliest start with room is {times.show(start)}" if start else ""
        return replace(result, reason=f"{why}{advice}", cause=why.cause)
    return replace(result, preempted_at=as_datetime(schedule.preemptions.get(name, math.inf)))
