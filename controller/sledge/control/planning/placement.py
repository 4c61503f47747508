"""Find the grants that keep a reservation for its whole length, or say why there are none."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from sledge import esp
from sledge.control.planning.calendar import RESULTS, Calendar, Reservation, peaks
from sledge.control.planning.rejections import Rejection, reason, show_time
from sledge.esp.algorithms import place_over_time
from sledge.esp.occupancy import NodeLoads, amounts_by_node
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import request_faults

Beside = Sequence[Reservation]
"""The preemptible slices that a reservation must leave where they are."""


class FreeRoom(NodeLoads):
    """What is free at every moment of a reservation, if no other reservation moves."""

    def __init__(self, calendar: Calendar, wanted: Reservation, beside: Beside) -> None:
        super().__init__(calendar.problem)
        self.moments = [*map(calendar.occupancy, _moments(calendar, wanted, beside))]

    def node_offers(self, cluster: str, request: esp.Request, need: float) -> list[esp.Grant]:
        """What each node offers at the moment when that is least."""
        offers = [moment.node_offers(cluster, request, need) for moment in self.moments]
        amounts = [*map(amounts_by_node, offers)]
        tightest = {
            node: min(range(len(offers)), key=lambda index: amounts[index].get(node, 0))
            for node in amounts[0]
        }
        return [g for node, index in tightest.items() for g in offers[index] if g.node == node]


def fit(calendar: Calendar, wanted: Reservation, beside: Beside = ()) -> Reservation | None:
    """Place a reservation where there is room, with no search and with nothing else moved.

    The `running` grants of its request are tried first, and are the only choice if it is `fixed`.
    """
    request = replace(wanted.request, excluded_nodes=calendar.closed_to(wanted.request))
    room = FreeRoom(calendar, wanted, beside)
    for grants in _candidates(room, request):
        if not any(request_faults(calendar.problem, request, grants)) and all(
            moment.accepts(request, grants) for moment in room.moments
        ):
            placed = calendar.placed(wanted, grants)
            return placed if calendar.is_usable(placed) else None
    return None


def _candidates(room: FreeRoom, request: esp.Request) -> Iterator[tuple[esp.Grant, ...]]:
    yield request.running
    if request.fixed:
        return
    # A radio needs its node's CPU, so slices without a radio try the other nodes first.
    spared = {node.name for node in room.problem.nodes if node.devices}
    choices = [request]
    if spared and request.type not in room.problem.device_types and not request.running:
        choices.insert(0, replace(request, excluded_nodes=request.excluded_nodes | spared))
    yield tuple(
        grant
        for cluster, need in room.problem.needs(request).items()
        for grant in next(filter(None, (room.room_in(cluster, each, need) for each in choices)), ())
    )


def sparing(calendar: Calendar, booking: Reservation) -> Reservation | None:
    """Place a booking so that it disturbs no slice that runs, or else none of higher priority."""
    choices = calendar.preemptible, calendar.above(booking.request.priority), ()
    return next(filter(None, (fit(calendar, booking, beside) for beside in choices)), None)


def place(
    calendar: Calendar, wanted: Reservation, beside: Beside, budget: TimeBudget
) -> Calendar | None:
    """The calendar with this reservation, or None if there is no room for it.

    Bookings that have not begun are placed anew where that makes room. Raises TimeoutError if the
    budget ends before the answer is known.
    """
    if placed := fit(calendar, wanted, calendar.preemptible) or fit(calendar, wanted, beside):
        return calendar.plus(placed)
    if any(calendar.occupancy(r).exhausted_pools(wanted.request) for r in calendar.rivals(wanted)):
        return None
    if budget.spent:
        raise TimeoutError
    before, calendar = calendar, calendar.without([wanted.name])
    grants: tuple[esp.Grant, ...] = ()
    for cluster in wanted.request.demand:
        if (found := _rearranged(calendar, wanted, cluster, beside, budget)) is None:
            return None
        grants += found[0]
        calendar = calendar.plus(*found[1])

    # The search knows neither pools nor results, so each new placement is checked as a whole.
    moved = [r for r in calendar.promised.values() if r is not before.promised[r.name]]
    calendar = calendar.plus(calendar.placed(wanted, grants))
    checks = [(calendar.promised[wanted.name], beside)]
    for each in moved:
        higher = calendar.above(each.request.priority)
        spared_them = before.clash(before.promised[each.name], higher) is None
        checks.append((each, higher if spared_them else ()))
    return calendar if all(fit(calendar, staying(r), others) for r, others in checks) else None


def staying(placed: Reservation, *, fixed: bool = True) -> Reservation:
    """A reservation to place again, with the grants that it has as its first or only choice."""
    request = replace(placed.request, running=placed.grants, fixed=fixed)
    return replace(placed, request=request, grants=(), load={})


def _rearranged(
    calendar: Calendar, wanted: Reservation, cluster: str, beside: Beside, budget: TimeBudget
) -> tuple[tuple[esp.Grant, ...], list[Reservation]] | None:
    """Search one cluster for the grants of `wanted`, and for the bookings that have to move."""
    here = [each for each in calendar.promised.values() if cluster in each.request.demand]
    movable = {
        each.name: each
        for each in here
        if each.overlaps(wanted) and each.begins > calendar.now and calendar.is_usable(each)
    }
    free = [wanted, *movable.values()]
    span = replace(wanted, start=min(r.start for r in free), end=max(r.end for r in free))
    promised = [wanted, *filter(span.overlaps, here)]
    running = [r for r in beside if cluster in r.request.demand and r.overlaps(wanted)]
    moments = [*peaks(promised)]
    if running:
        moments += peaks([*filter(wanted.overlaps, promised), *running])

    def request_of(each: Reservation) -> esp.Request:
        is_free = each is wanted or each.name in movable
        request = each.request if each is wanted else staying(each, fixed=not is_free).request
        closed = calendar.closed_to(request) if is_free else frozenset()
        return replace(request, excluded_nodes=closed)

    problem = replace(calendar.problem, requests=tuple(map(request_of, [*promised, *running])))
    names = [{each.name for each in present} for present in moments]
    found = place_over_time(problem.within(cluster, problem.request), names, budget.left)
    if found is None:
        return None
    moved = []
    for name, each in movable.items():
        elsewhere = (g for g in each.grants if problem.node[g.node].cluster != cluster)
        if set(grants := (*elsewhere, *found[name])) != set(each.grants):
            moved.append(calendar.placed(each, grants))
    return found[wanted.name], moved


def obstacle(calendar: Calendar, wanted: Reservation, beside: Beside) -> Rejection:
    """Why a reservation has no room: what is short at the first such moment, and who has it."""
    request = replace(wanted.request, excluded_nodes=calendar.closed_to(wanted.request))
    for present in _moments(calendar, wanted, beside):
        requests = (*(each.request for each in present), request)
        problem = replace(calendar.problem, requests=requests, pools=calendar.in_service.pools)
        held = esp.Solution("o-esp", "feasible", 0, None, 0, {r.name: r.grants for r in present})
        if lack := esp.explain(problem, held, wanted.name):
            why = reason(replace(lack, outranked=False), "o-esp")
            time = max(each.start for each in [wanted, *present])
            if RESULTS in held.grants:
                return replace(
                    why, cause=f"results outlast their slices, and with them {why.cause}"
                )
            if present and time > calendar.now:
                return replace(why, cause=f"at {show_time(time)}, {why.cause}")
            return why
    return Rejection("there is room at each moment, but on no nodes for all of its time")


def earliest_start(
    calendar: Calendar, wanted: Reservation, beside: Beside, budget: TimeBudget
) -> float | None:
    """The first time, from its own start on, at which a booking is found to have room."""
    if not fit(replace(calendar, promised={}, preemptible=()), wanted):
        return None
    while True:
        with suppress(TimeoutError):
            if place(calendar, wanted, beside, budget):
                return wanted.start
        # Any start before the first of these ends would meet all of them again.
        rivals = [*calendar.rivals(wanted, beside)]
        ends = [each.end for present in rivals for each in present]
        if not any(rivals):
            ends = [each.end + each.results_last for each in calendar.promised.values()]
        freed = min((end for end in ends if end > wanted.start), default=math.inf)
        if freed == math.inf:
            return None
        wanted = wanted.starting(freed)


def _moments(calendar: Calendar, wanted: Reservation, beside: Beside) -> list[list[Reservation]]:
    """All the sets of reservations that `wanted` has to fit beside."""
    return [*calendar.rivals(wanted, beside), *filter(None, [calendar.storage_beside(wanted)])]
