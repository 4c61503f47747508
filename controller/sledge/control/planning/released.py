"""The calendar in the form that `Plan.calendar` has been released with, for users' programs.

It judges each moment alone, and knows no placements. The controller itself uses `Calendar`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

from sledge import esp
from sledge.control.planning.calendar import Calendar, Reservation, peaks, problem_of

_TIME_LIMIT = 5
"""Seconds to prove that a set of slices fits. If that is not enough, it is taken not to."""


class Entry(Reservation):
    """A slice that holds room from `start` up to `end`."""

    @classmethod
    def of(cls, reservation: Reservation) -> Self:
        return cls(*(getattr(reservation, each.name) for each in fields(reservation)))

    @property
    def priority(self) -> int:
        return self.request.priority

    @property
    def booking(self) -> bool:
        return self.is_booking

    @property
    def firm(self) -> bool:
        return self.is_promise

    def blocks(self, priority: int) -> bool:
        """Whether a booking of that priority must leave it its room."""
        return self.firm or self.priority > priority


@dataclass(frozen=True)
class Timetable:
    """The nodes, as a problem with no requests, and the slices that hold room on them."""

    problem: esp.Problem
    entries: tuple[Entry, ...] = ()

    @classmethod
    def of(cls, calendar: Calendar, nodes: esp.Problem) -> Self:
        return cls(nodes, (*map(Entry.of, [*calendar.promised.values(), *calendar.preemptible]),))

    def plus(self, entries: Iterable[Entry]) -> Self:
        return replace(self, entries=(*self.entries, *entries))

    def keeping(self, entries: Sequence[Entry]) -> Self:
        """The timetable with all of these entries that fit together. Earlier ones come first."""
        kept = self
        for entry in entries:
            kept = kept if kept.conflict(entry) else kept.plus([entry])
        return kept

    def conflict(self, entry: Entry) -> list[Entry]:
        """The first set of simultaneous entries, `entry` included, that does not fit, or none."""
        others = [
            other
            for other in self.entries
            if other.overlaps(entry) and other.name != entry.name
            if (other.blocks(entry.priority) if entry.booking else other.firm)
        ]
        sets = ([entry, *map(Entry.of, peak)] for peak in peaks(others))
        return next((each for each in sets if not self.fits(each)), [])

    def fits(self, entries: Sequence[Entry]) -> bool:
        return esp.fits(self.problem_of(entries), _TIME_LIMIT)

    def problem_of(self, entries: Iterable[Entry]) -> esp.Problem:
        return problem_of(self.problem, [entry.request for entry in entries])

    @property
    def nodes_key(self) -> int:
        """The same for two timetables whose nodes are the same."""
        return hash(repr(self.problem))
