"""Foresee which running slices will lose their room to bookings, and when."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, takewhile
from operator import le

from sledge import esp
from sledge.control.planning.calendar import Calendar, Reservation, by_start, problem_of
from sledge.control.planning.placement import sparing, staying
from sledge.esp.occupancy import Occupancy
from sledge.esp.time_budget import TimeBudget

_SOLVER_SECONDS = 1
FORESIGHT_SECONDS, FORESIGHT_BOOKINGS = 86_400, 50
"""We look ahead as far as the larger of these, so that a full calendar slows no decision."""


def preemptions(calendar: Calendar) -> dict[str, float]:
    """The time at which each preemptible slice is first evicted, if no request changes."""
    horizon, calendar = _near_future(calendar)
    running = {each.name: each for each in calendar.preemptible}
    places = {p for each in running.values() for p in each.places if p[0] != "cluster"}
    promised = defaultdict(list)
    for each in calendar.promised.values():
        for place in each.places & places:
            promised[place].append(each)
    crowded = (_crowded(calendar, place, held, running) for place, held in promised.items())

    evictions: dict[str, float] = {}
    budget = TimeBudget.of(_SOLVER_SECONDS)
    for time, _ in groupby(takewhile(lambda time: time <= horizon, heapq.merge(*crowded))):
        left = [each for each in running.values() if each.end > time]
        calendar = replace(calendar, preemptible=left)
        present = [each for each in calendar.promised.values() if each.start <= time < each.end]
        closed = frozenset(node for node, each in calendar.maintenance if each.meets(time, time))
        if _all_fit(calendar, present, closed):
            continue
        # A booking that starts goes to other nodes if that spares the slices that run.
        for booking in (each for each in present if each.start == time):
            calendar = sparing(calendar, calendar.promised[booking.name])
        present = [calendar.promised[each.name] for each in present]
        for name in (
            ()
            if _all_fit(calendar, present, closed)
            else _evicted(calendar, present, closed, budget)
        ):
            evictions[name] = time
            del running[name]
    return evictions


def _near_future(calendar: Calendar) -> tuple[float, Calendar]:
    """The last start to look at, and a calendar with all that meets the bookings up to that."""
    promised = calendar.promised.values()
    starts = heapq.nsmallest(
        FORESIGHT_BOOKINGS, (r.start for r in promised if r.start > calendar.now)
    )
    horizon = max([calendar.now + FORESIGHT_SECONDS, *starts])
    ends = (r.end + r.results_last for r in promised if r.is_booking and r.start <= horizon)
    last = max(ends, default=horizon)
    return horizon, replace(calendar, promised={r.name: r for r in promised if r.start <= last})


def _crowded(
    calendar: Calendar,
    place: tuple[str, str],
    promised: Sequence[Reservation],
    running: Mapping[str, Reservation],
) -> Iterator[float]:
    """The starts at which a node or pool cannot hold its bookings and what is still `running`."""
    here = [each for each in running.values() if place in each.places]
    for time, present in by_start(promised):
        if not (here := [each for each in here if each.end > time and each.name in running]):
            return
        if time > calendar.now and not _holds(calendar, place, present, here):
            yield time


def _holds(
    calendar: Calendar,
    place: tuple[str, str],
    promised: Sequence[Reservation],
    running: Sequence[Reservation],
) -> bool:
    (kind, name), everyone = place, [*promised, *running]
    if kind == "pool":
        return sum(r.request.claims[name] for r in everyone) <= calendar.problem.pools.get(name, 0)
    node, radios = calendar.problem.node[name], calendar.problem.device_types
    sides = promised, running
    if node.curves or all(any(r.request.type in radios for r in side) for side in sides):
        return not _displaced(calendar.occupancy(promised), running)
    # With no curve and no shared radio, loads add up, which is far quicker to check.
    totals = map(sum, zip(*(each.load[name] for each in everyone), strict=True))
    return all(map(le, totals, node.capacity))


def _displaced(taken: Occupancy, running: Iterable[Reservation]) -> list[Reservation]:
    """Add the slices whose grants still fit to `taken`, and return the others."""
    displaced = []
    for each in running:
        if taken.accepts(each.request, each.grants):
            taken.add(each.request, each.grants)
        else:
            displaced.append(each)
    return displaced


def _all_fit(calendar: Calendar, present: Collection[Reservation], closed: frozenset[str]) -> bool:
    """Whether every preemptible slice keeps its grants beside these, or finds others."""
    taken = calendar.occupancy(present)
    for each in _displaced(taken, calendar.preemptible):
        request = replace(each.request, excluded_nodes=calendar.closed_to(each) | closed)
        is_tied = any(
            r.request.beside and each.name in (r.name, r.request.beside)
            for r in calendar.preemptible
        )
        if is_tied or (grants := taken.find_room(request)) is None:
            return False
        taken.add(request, grants)
    return True


def _evicted(
    calendar: Calendar, present: Collection[Reservation], closed: frozenset[str], budget: TimeBudget
) -> list[str]:
    requests = [replace(staying(r).request, pinned=True) for r in present if calendar.is_usable(r)]
    for each in calendar.preemptible:
        requests.append(
            staying(each, fixed=False).asking(steady=True, excluded_nodes=closed).request
        )
    problem = problem_of(calendar.in_service, sorted(requests, key=lambda r: r.name))
    admitted = esp.solve(problem, time_limit=budget.left).grants
    return [each.name for each in calendar.preemptible if each.name not in admitted]
