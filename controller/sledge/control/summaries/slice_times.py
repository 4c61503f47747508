"""Add to slices' results when they start, end and lose their room."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from sledge.control.planning.deadlines import Deadlines, as_datetime
from sledge.control.planning.decision import Decision
from sledge.control.planning.rejections import show_time
from sledge.control.summaries.models import Plan, SliceResult
from sledge.testbed import Testbed, times


def with_times(
    slices: Mapping[str, SliceResult],
    testbed: Testbed,
    deadlines: Deadlines,
    decision: Decision | None,
    now: float,
) -> dict[str, SliceResult]:
    def timed(name: str, result: SliceResult) -> SliceResult:
        if not (asked := testbed.slices.get(name)):
            return result
        if decision and (asked.start or name in decision.refusals or name in decision.preemptions):
            result = _scheduled(replace(result, starts_at=asked.start), name, decision)
        if result.admitted:
            nodes = (
                testbed.nodes.get(node) for node, amount in result.allocation.items() if amount
            )
            windows = (each for node in nodes if node for each in node.maintenance)
            starts = (each.start for each in windows if each.meets(now, deadlines.slices[name]))
            result = replace(result, maintenance_at=min(starts, default=None))
        # For a slice that runs, only the deadline that its hosts have counts.
        if result.admitted or (end := as_datetime(deadlines.slices[name])) is None:
            return result
        if end.timestamp() > now:
            return replace(result, expires_at=end)
        return _expired(result, end, destroyed=name in deadlines.destroyed)

    return {name: timed(name, result) for name, result in slices.items()}


def with_expired(plan: Plan, now: float) -> Plan:
    """An applied plan, in which the slices that have ended while it was applied are expired."""
    ended = {
        name: _expired(replace(each, admitted=False, allocation={}), each.expires_at)
        for name, each in plan.slices.items()
        if each.admitted and each.expires_at and each.expires_at.timestamp() <= now
    }
    return replace(plan, slices={**plan.slices, **ended})


def _expired(result: SliceResult, end: datetime, *, destroyed: bool = False) -> SliceResult:
    how = "the operator ended it with `destroy`" if destroyed else "it ended"
    why = f"{how} at {times.show(end)}"
    return replace(result, expires_at=end, expired=True, destroyed=destroyed, reason=why, cause=why)


def with_earliest_starts(
    slices: Mapping[str, SliceResult], decision: Decision
) -> dict[str, SliceResult]:
    """Add to the reason of each refused booking when there would be room for it."""
    advised = dict(slices)
    for name in decision.refusals:
        if start := decision.earliest_start(name):
            reason = f"{slices[name].reason}. The earliest start with room is {show_time(start)}"
            advised[name] = replace(slices[name], reason=reason)
    return advised


def _scheduled(result: SliceResult, name: str, decision: Decision) -> SliceResult:
    if decision.is_booked(name):  # it may have found no room to begin early, which is no rejection
        return replace(result, booked=True, reason=None, cause=None, evicted=False)
    if refusal := decision.refusals.get(name):
        why = refusal.why
        return replace(result, reason=str(why), cause=why.cause, evicted=name in decision.ran)
    return replace(result, preempted_at=as_datetime(decision.preemptions.get(name, math.inf)))
