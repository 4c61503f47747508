"""Find the grants that keep reservations for their whole length, or say why there are none.

Reservations that are tied by `group` or `beside` are placed as one *bundle*, leaders first.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from sledge import esp
from sledge.control.planning.calendar import RESULTS, Calendar, Reservation, peaks, problem_of
from sledge.control.planning.rejections import Rejection, reason, show_time
from sledge.esp.algorithms import place_over_time
from sledge.esp.elements import Grants
from sledge.esp.occupancy import NodeLoads, amounts_by_node
from sledge.esp.ties import Ties
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import request_faults

Bundle = Sequence[Reservation]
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
    request = replace(wanted.request, excluded_nodes=calendar.closed_to(wanted))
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


def fit_all(calendar: Calendar, bundle: Bundle, beside: Beside = ()) -> Calendar | None:
    """The calendar with a whole bundle, if each of its reservations can be `fit` in turn."""
    calendar = calendar.without([each.name for each in bundle])
    for wanted in bundle:
        if not (placed := fit(calendar, wanted, beside)):
            return None
        calendar = calendar.plus(placed)
    return calendar if all(calendar.is_usable(calendar.promised[r.name]) for r in bundle) else None


def sparing(
    calendar: Calendar, booking: Reservation, avoid: frozenset[str] = frozenset()
) -> Calendar:
    """Place a booking that is about to start where it disturbs the fewest slices that run.

    That is none if possible, and otherwise none of a higher priority. Its leader and followers move
    with it if they start with it, and otherwise it stays.
    """
    present = calendar.during(booking.start, booking.end)
    is_tied = booking.request.beside or any(r.request.beside == booking.name for r in present)
    ties = Ties({r.name: replace(r.request, group=None) for r in present if is_tied})
    bundle = [calendar.promised[name] for name in tied_to(ties, [booking.name])]
    if any(each.start != booking.start for each in bundle):
        return calendar
    bundle = [staying(each, fixed=False).asking(excluded_nodes=avoid) for each in bundle]
    choices = calendar.preemptible, calendar.above(booking.request.priority), ()
    return next(filter(None, (fit_all(calendar, bundle, beside) for beside in choices)), calendar)


def tied_to(ties: Ties, names: Iterable[str]) -> list[str]:
    """These requests and all that are tied to them, even through others. Leaders come first."""
    found = [*names]
    while len(more := ties.dependent(ties.required(found))) > len(found):
        found = more
    return sorted(found, key=lambda name: len(ties.leaders(name)))


def place(
    calendar: Calendar, bundle: Bundle, beside: Beside, budget: TimeBudget
) -> Calendar | None:
    """The calendar with a whole bundle, or None if there is no room for it.

    Bookings that have not begun are placed anew where that makes room. Raises TimeoutError if the
    budget ends before the answer is known.
    """
    for running in (calendar.preemptible, beside):
        if placed := fit_all(calendar, bundle, running):
            return placed
    before = calendar = calendar.without([each.name for each in bundle])
    for wanted in (each for each in bundle if each.request.claims):
        rivals = map(calendar.occupancy, calendar.rivals(wanted, beside))
        if any(taken.exhausted_pools(wanted.request) for taken in rivals):
            return None
    if budget.spent:
        raise TimeoutError
    grants: dict[str, tuple[esp.Grant, ...]] = {each.name: () for each in bundle}
    for cluster in sorted({cluster for each in bundle for cluster in each.request.demand}):
        here = [each for each in bundle if cluster in each.request.demand]
        if (found := _search(calendar, here, cluster, beside, budget)) is None:
            return None
        grants |= {each.name: grants[each.name] + found[each.name] for each in here}
        for name in found.keys() - grants.keys():
            old, own = calendar.promised[name], {n.name for n in calendar.problem.clusters[cluster]}
            new = (*(grant for grant in old.grants if grant.node not in own), *found[name])
            if set(new) != set(old.grants):
                calendar = calendar.plus(calendar.placed(old, new))

    # The search knows neither pools nor results, so each new placement is checked as a whole.
    moved = [r for r in calendar.promised.values() if r is not before.promised[r.name]]
    calendar = calendar.plus(*(calendar.placed(each, grants[each.name]) for each in bundle))
    checks = [(calendar.promised[name], beside) for name in grants]
    for each in moved:
        higher = calendar.above(each.request.priority)
        spared_them = before.clash(before.promised[each.name], higher) is None
        checks.append((each, higher if spared_them else ()))
    return calendar if all(fit(calendar, staying(r), others) for r, others in checks) else None


def staying(placed: Reservation, *, fixed: bool = True) -> Reservation:
    """A reservation to place again, with the grants that it has as its first or only choice."""
    request = replace(placed.request, running=placed.grants, fixed=fixed)
    return replace(placed, request=request, grants=(), load={})


def _search(
    calendar: Calendar, bundle: Bundle, cluster: str, beside: Beside, budget: TimeBudget
) -> Grants | None:
    """Search one cluster for the grants of a bundle, and of the bookings that may move for it."""
    here = [each for each in calendar.promised.values() if cluster in each.request.demand]
    tied = {name for r in here if r.request.beside for name in (r.name, r.request.beside)}
    span = _span(bundle)
    movable = [
        staying(each, fixed=False)
        for each in here
        if each.overlaps(span) and each.begins > calendar.now and each.name not in tied
        if calendar.is_usable(each)
    ]
    free = {r.name: r.asking(excluded_nodes=calendar.closed_to(r)) for r in (*bundle, *movable)}
    met = filter(_span([*free.values()]).overlaps, here)
    promised = [*free.values(), *(staying(each) for each in met if each.name not in free)]
    running = [staying(r) for r in beside if cluster in r.request.demand and r.overlaps(span)]
    moments = [*peaks(promised)]
    if running:
        moments += peaks([*filter(span.overlaps, promised), *running])

    requests = [
        r.request if r.name in free else replace(r.request, beside=None)
        for r in (*promised, *running)
    ]
    problem = problem_of(calendar.problem, [replace(each, group=None) for each in requests])
    names = [{each.name for each in present} for present in moments]
    names = [present for present in names if not present.isdisjoint(free)]
    found = place_over_time(problem.within(cluster, problem.request), names, budget.left)
    return found and {name: found[name] for name in free}


def _span(reservations: Sequence[Reservation]) -> Reservation:
    """A stand-in that lasts from the first start to the last end."""
    start, end = min(r.start for r in reservations), max(r.end for r in reservations)
    return replace(reservations[0], start=start, end=end)


def obstacle(calendar: Calendar, bundle: Bundle, beside: Beside) -> tuple[str, Rejection]:
    """The first reservation of a bundle that has no room, with what is short and who has it."""
    calendar, wanted = calendar.without([each.name for each in bundle]), bundle[0]
    for wanted in bundle:
        if not (placed := fit(calendar, wanted, beside)):
            break
        calendar = calendar.plus(placed)
    request = replace(wanted.request, excluded_nodes=calendar.closed_to(wanted))
    for present in _moments(calendar, wanted, beside):
        requests = (
            replace(r, group=None, beside=None) for r in (*(r.request for r in present), request)
        )
        problem = replace(
            calendar.problem, requests=tuple(requests), pools=calendar.in_service.pools
        )
        held = esp.Solution("o-esp", "feasible", 0, None, 0, {r.name: r.grants for r in present})
        if lack := esp.explain(problem, held, wanted.name):
            why = reason(replace(lack, outranked=False), "o-esp", fixed=request.fixed)
            time = max(each.start for each in [wanted, *present])
            if RESULTS in held.grants:
                why = replace(why, cause=f"results outlast their slices, and with them {why.cause}")
            elif present and time > calendar.now:
                why = replace(why, cause=f"at {show_time(time)}, {why.cause}")
            return wanted.name, replace(why, cause=why.cause + in_maintenance(calendar, wanted))
    return wanted.name, Rejection(
        "there is room at each moment, but on no nodes for all of its time"
    )


def in_maintenance(calendar: Calendar, wanted: Reservation) -> str:
    """Words to add to a reason, on the maintenance that is in a reservation's way."""
    return "".join(
        f", and {node} is in maintenance {each}" for node, each in calendar.windows(wanted)
    )


def earliest_start(
    calendar: Calendar, bundle: Bundle, beside: Beside, budget: TimeBudget
) -> float | None:
    """The first time, from their own start on, at which bookings of one time are found room."""

    def has_room(calendar: Calendar, beside: Beside) -> bool:
        with suppress(TimeoutError):
            return place(calendar, bundle, beside, budget) is not None
        return False

    if not has_room(replace(calendar, promised={}, preemptible=(), maintenance=()), ()):
        return None
    # The bookings of other clusters are left out, since each step below goes over all that remain.
    places = frozenset().union(*(each.places for each in bundle))
    rivals_only = {n: r for n, r in calendar.promised.items() if not places.isdisjoint(r.places)}
    calendar = replace(calendar, promised=rivals_only)
    while not has_room(calendar, beside):
        # Any start before the first of these ends would meet all of them again.
        rivals = [
            r for each in bundle for present in calendar.rivals(each, beside) for r in present
        ]
        ends = [r.end for r in rivals] or [
            r.end + r.results_last for r in calendar.promised.values()
        ]
        ends += (window.end.timestamp() for each in bundle for _, window in calendar.windows(each))
        freed = min((end for end in ends if end > bundle[0].start), default=math.inf)
        if freed == math.inf:
            return None
        bundle = [each.starting(freed) for each in bundle]
    return bundle[0].start


def _moments(calendar: Calendar, wanted: Reservation, beside: Beside) -> list[list[Reservation]]:
    """All the sets of reservations that `wanted` has to fit beside."""
    return [*calendar.rivals(wanted, beside), *filter(None, [calendar.storage_beside(wanted)])]
