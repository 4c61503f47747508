"""Foresee which running slices will lose their room to bookings, and when."""

from collections.abc import Sequence
from dataclasses import replace

from sledge import esp
from sledge.control.planning.calendar import Calendar, Entry, by_start, competitors, remembered

ABOVE_ALL = 2_000_000
"""A priority that no file can give. A booking has it from its start on."""
_TIME_LIMIT = 1


def preemptions(calendar: Calendar, solution: esp.Solution, now: float) -> dict[str, float]:
    """The time at which each admitted slice is first evicted, if no request changes until then."""
    evictions: dict[str, float] = {}
    for time, present in by_start(calendar.entries):
        if time <= now:
            continue
        for booking in (entry for entry in present if entry.start == time):
            group = competitors(booking, [e for e in present if e.name not in evictions])
            if not (all(entry.firm for entry in group) or calendar.fits(group)):
                evictions |= dict.fromkeys(_evicted(calendar, solution, group), time)
    return evictions


def _evicted(calendar: Calendar, solution: esp.Solution, group: Sequence[Entry]) -> list[str]:
    requests = tuple(
        replace(
            entry.request,
            running=solution.grants.get(entry.name, ()),
            priority=ABOVE_ALL if entry.booking else entry.priority,
        )
        for entry in sorted(group, key=lambda entry: entry.name)
    )

    def solve() -> list[str]:
        then = esp.solve(replace(calendar.problem, requests=requests), time_limit=_TIME_LIMIT)
        return [e.name for e in group if not (e.firm or e.name in then.grants)]

    return remembered((calendar.nodes_key, repr(requests)), solve)
