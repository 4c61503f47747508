"""Cut a range of time where slices start and end, and find the largest booking in each period."""

import math
import time
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from sledge import esp
from sledge.control import Plan
from sledge.control.capacity import largest_requests
from sledge.control.planning.calendar import Calendar, Entry
from sledge.esp.algorithms import place_all
from sledge.services import SERVICES
from sledge.testbed import Testbed

MOST_PERIODS = 500
_ANSWER_SECONDS = 1
"""After this long, an answer ends with the period that is being worked out."""
_SEARCH_SECONDS = 1
"""For one cluster in one period. A search that is cut short shows too little, never too much."""
_ANSWERS_KEPT = 20_000

Largest = Mapping[str, float]  # by service


@dataclass(frozen=True)
class FreePeriod:
    """The largest booking that fits in each cluster, from `start` up to `end` in Unix time."""

    start: float
    end: float
    clusters: Mapping[str, Largest]


class FreeTime:
    """Free time on one version of the testbed file.

    Answers are kept by the sizes of what a cluster holds. So a new booking costs a search only in
    its own clusters, and none if the cluster holds the same at another time.
    """

    def __init__(self, testbed: Testbed) -> None:
        self.testbed = testbed
        self._clusters = sorted({node.cluster for node in testbed.nodes.values()})
        self._known: dict[Hashable, Largest] = {}

    def periods(self, plan: Plan, start: float, end: float, priority: int) -> list[FreePeriod]:
        """Consecutive periods from `start` on. In a crowded range they stop short of `end`."""
        assert plan.schedule
        calendars, stop = plan.schedule.calendars, time.monotonic() + _ANSWER_SECONDS
        deadline = plan.expires_at.timestamp() if plan.expires_at else math.inf
        held = [blocking(each, start, end, priority) for each in calendars]
        changes = {deadline, *(t for entries in held for e in entries for t in (e.start, e.end))}
        cuts = [start, *sorted(t for t in changes if start < t < end), end][: MOST_PERIODS + 1]
        periods: list[FreePeriod] = []
        for begin, finish in pairwise(cuts):
            found = [
                dict(self._beside(calendar, [e for e in entries if e.start <= begin < e.end]))
                for calendar, entries in zip(calendars, held, strict=True)
            ]
            clusters = {
                cluster: _least([each[cluster] for each in found] if begin < deadline else [])
                for cluster in self._clusters
            }
            if periods and periods[-1].clusters == clusters:
                begin = periods.pop().start
            periods.append(FreePeriod(begin, finish, clusters))
            if time.monotonic() > stop:
                break
        return periods

    def _beside(self, calendar: Calendar, held: Sequence[Entry]) -> Iterator[tuple[str, Largest]]:
        """Clusters share nothing but pools, such as WiFi channels, so each is searched alone."""
        claimed: Counter[str] = Counter()
        for entry in held:
            claimed.update(entry.request.claims)
        for cluster in self._clusters:
            here = [entry for entry in held if cluster in entry.request.demand]
            sizes = tuple(sorted(entry.size for entry in here))
            question = calendar.nodes_key, cluster, sizes, frozenset(claimed.items())
            if question not in self._known:
                if len(self._known) >= _ANSWERS_KEPT:
                    self._known.clear()
                self._known[question] = self._search(calendar.problem_of(here), cluster, claimed)
            yield cluster, self._known[question]

    def _search(self, whole: esp.Problem, cluster: str, claimed: Counter[str]) -> Largest:
        if not whole.clusters.get(cluster):
            return _least([])
        pools = {pool: max(0, size - claimed[pool]) for pool, size in whole.pools.items()}
        problem = replace(whole.within(cluster, whole.request), pools=pools)
        if (grants := place_all(problem, _SEARCH_SECONDS)) is None:
            return _least([])
        return largest_requests(self.testbed, problem, grants, _SEARCH_SECONDS)[cluster]


def blocking(calendar: Calendar, start: float, end: float, priority: int) -> list[Entry]:
    """What a booking of this priority has to fit beside, at some time in the range."""
    return [e for e in calendar.entries if e.start < end and start < e.end and e.blocks(priority)]


def _least(figures: Sequence[Largest]) -> Largest:
    if len(figures) == 1:
        return figures[0]
    return {name: min((each[name] for each in figures), default=0) for name in SERVICES}
