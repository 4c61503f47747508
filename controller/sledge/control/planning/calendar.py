"""The calendar: which slices hold room when, and whether another would fit beside them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import Any, Self, TypeVar, cast

from sledge import esp

Answer = TypeVar("Answer")

_TIME_LIMIT = 5
"""Seconds to prove that a set of slices fits. If that is not enough, it is taken not to."""
_ANSWERS_KEPT = 20_000
_answers: dict[int, Any] = {}


def remembered(question: Hashable, work_out: Callable[[], Answer]) -> Answer:
    """Reuse the solver's answer, since one decision asks nearly all that the last one did."""
    if (answer := _answers.get(key := hash(question))) is None:
        if len(_answers) >= _ANSWERS_KEPT:
            _answers.clear()
        answer = _answers[key] = work_out()
    return cast(Answer, answer)


@dataclass(frozen=True)
class Entry:
    """A slice that holds room from `start` up to `end`, in Unix time. Either may be infinite."""

    request: esp.Request
    tenant: str
    start: float
    end: float
    priority: int
    booking: bool
    firm: bool
    """Whether nothing can evict it: it is a booking, or not preemptible."""

    @property
    def name(self) -> str:
        return self.request.name

    @cached_property
    def uses(self) -> frozenset[tuple[str, str]]:
        """The clusters and pools in which it competes with other slices."""
        clusters = (("cluster", name) for name in self.request.demand)
        return frozenset([*clusters, *(("pool", name) for name in self.request.claims)])

    @cached_property
    def size(self) -> str:
        """All that decides whether it fits. Slices that ask for the same have the same."""
        return repr(replace(self.request, name="", value=1, priority=0, pinned=False))

    def blocks(self, priority: int) -> bool:
        """Whether a booking of that priority must leave it its room."""
        return self.firm or self.priority > priority

    def starting(self, start: float) -> Self:
        return replace(self, start=start, end=start + (self.end - self.start))


@dataclass(frozen=True)
class Calendar:
    """The nodes, as a problem with no requests, and the slices that hold room on them.

    Each moment is judged alone, so a slice may have to change nodes when a booking starts.
    """

    problem: esp.Problem
    entries: tuple[Entry, ...] = ()

    def plus(self, entries: Iterable[Entry]) -> Self:
        return replace(self, entries=(*self.entries, *entries))

    def keeping(self, entries: Sequence[Entry]) -> Self:
        """The calendar with all of these entries that fit together. Earlier ones come first."""
        crowded = {
            entry.name
            for peak in _peaks(entries)
            for group in _groups(peak)
            if not self.fits(group)
            for entry in group
        }
        calendar = self.plus(entry for entry in entries if entry.name not in crowded)
        for entry in entries:
            if entry.name in crowded and not calendar.conflict(entry):
                calendar = calendar.plus([entry])
        return calendar

    def conflict(self, entry: Entry) -> list[Entry]:
        """The first set of simultaneous entries, `entry` included, that does not fit, or none."""
        others = [
            other
            for other in self.entries
            if other.start < entry.end and entry.start < other.end and other.name != entry.name
            if (other.blocks(entry.priority) if entry.booking else other.firm)
        ]
        groups = (competitors(entry, peak) for peak in _peaks([entry, *others]))
        return next((group for group in groups if not self.fits(group)), [])

    def fits(self, entries: Sequence[Entry]) -> bool:
        question = self.nodes_key, tuple(sorted(entry.size for entry in entries))
        return remembered(question, lambda: esp.fits(self.problem_of(entries), _TIME_LIMIT))

    def problem_of(self, entries: Iterable[Entry]) -> esp.Problem:
        return replace(self.problem, requests=tuple(entry.request for entry in entries))

    @cached_property
    def nodes_key(self) -> int:
        return hash(repr(self.problem))


def earliest_start(calendars: Sequence[Calendar], entry: Entry) -> float | None:
    """The first time, from its own start on, at which a booking fits in all these calendars."""
    if not all(calendar.fits([entry]) for calendar in calendars):
        return None
    while conflict := next(filter(None, (each.conflict(entry) for each in calendars)), None):
        # Any start before the first of these ends would meet them all again.
        freed = min(other.end for other in conflict if other is not entry)
        if freed == float("inf"):
            return None
        entry = entry.starting(freed)
    return entry.start


def by_start(entries: Iterable[Entry]) -> Iterator[tuple[float, list[Entry]]]:
    """Each time at which an entry starts, in order, with all the entries that hold room then."""
    present: list[Entry] = []
    for time, starting in groupby(sorted(entries, key=attrgetter("start")), attrgetter("start")):
        present = [*(entry for entry in present if entry.end > time), *starting]
        yield time, present


def competitors(entry: Entry, entries: Sequence[Entry]) -> list[Entry]:
    """Those of `entries` that share a cluster or pool with one of them, even through others."""
    uses, group = entry.uses, list[Entry]()
    while len(wider := [other for other in entries if uses & other.uses]) > len(group):
        uses, group = uses.union(*(other.uses for other in wider)), wider
    return group


def _groups(entries: Sequence[Entry]) -> Iterator[list[Entry]]:
    """Split entries into groups that do not compete with each other."""
    while entries:
        yield (group := competitors(entries[0], entries))
        names = {entries[0].name, *(entry.name for entry in group)}
        entries = [entry for entry in entries if entry.name not in names]


def _peaks(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """The largest sets of simultaneous entries. If these fit, every moment does."""
    last: list[Entry] = []
    for time, present in by_start(entries):
        if any(entry.end <= time for entry in last):
            yield last
        last = present
    yield last
