"""Cut a range of time where slices start and end, and find the largest booking in each period."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise

from sledge.control.capacity.free import plain_slice
from sledge.control.capacity.room import NEWCOMER, last_true, situation_of, trial_request
from sledge.control.planning.calendar import Calendar, Reservation
from sledge.control.planning.decision import reservation
from sledge.control.planning.placement import FreeRoom, fit, place
from sledge.control.summaries.models import Plan
from sledge.esp.occupancy import NodeLoads, total_amount
from sledge.esp.problem import multiple
from sledge.esp.time_budget import TimeBudget
from sledge.services import SERVICES

MOST_PERIODS = 1000
SEARCHED_PERIODS = 24
"""In a range of up to so many periods, the room that moving other bookings would make counts."""
_SEARCH_SECONDS = 2
"""For all searches in one range. After that, the figures may be too low, but never too high."""
_UNLIMITED = 1e12


@dataclass(frozen=True)
class FreePeriod:
    """The largest booking that fits in each cluster, from `start` up to `end` in Unix time."""

    start: float
    end: float
    clusters: Mapping[str, Mapping[str, float]]
    """By cluster and service."""


def blocking(calendar: Calendar, start: float, end: float, priority: int) -> list[Reservation]:
    """What a booking of this priority has to fit beside, at some time in the range."""
    higher = (each for each in calendar.above(priority) if start < each.end)
    return [*calendar.during(start, end), *higher]


def free_periods(plan: Plan, start: float, end: float, priority: int) -> list[FreePeriod]:
    """Consecutive periods from `start` on. In a very crowded range they stop short of `end`."""
    deadline = plan.expires_at.timestamp() if plan.expires_at else math.inf
    held = blocking(plan.decision.calendar, start, end, priority)
    changes = {deadline, *(time for each in held for time in (each.start, each.end))}
    for _, window in plan.decision.calendar.maintenance:
        changes |= {window.start.timestamp(), window.end.timestamp()}
    cuts = [start, *sorted(t for t in changes if start < t < end), end][: MOST_PERIODS + 1]
    sizer = _Sizer(plan, priority, searching=len(cuts) <= SEARCHED_PERIODS + 1)
    periods = []
    for begin, finish in pairwise(cuts):
        present = [each for each in held if each.start <= begin < each.end]
        clusters = {
            cluster: sizer.largest(cluster, begin, finish, present)
            if begin < deadline
            else dict.fromkeys(SERVICES, 0.0)
            for cluster in sorted(plan.decision.calendar.problem.clusters)
        }
        periods.append(FreePeriod(begin, finish, clusters))
    return periods


class _Sizer:
    """Finds the largest booking of each service in one cluster and period."""

    def __init__(self, plan: Plan, priority: int, *, searching: bool) -> None:
        self._calendar, self._situation = plan.decision.calendar, situation_of(plan)
        self._higher = plan.decision.calendar.above(priority)
        self._budget = TimeBudget.of(_SEARCH_SECONDS if searching else 0)
        self._keepers = {
            n: each for n, each in plan.decision.calendar.promised.items() if each.results_last
        }
        self._trial = cache(self._new_trial)
        self._last: dict[str, tuple[object, dict[str, float]]] = {}

    def largest(
        self, cluster: str, start: float, end: float, present: Sequence[Reservation]
    ) -> dict[str, float]:
        here = [each for each in present if cluster in each.request.demand or each.request.claims]
        closed = [node for node, each in self._calendar.maintenance if each.meets(start, end)]
        last, found = self._last.get(cluster, (None, {}))
        if last != (here, closed) or self._keepers or not self._budget.spent:
            # Only these can matter unless bookings are moved, and they are far quicker to go over.
            near = {each.name: each for each in here if each.name in self._calendar.promised}
            calendar = replace(self._calendar, promised=self._keepers | near)
            found = {name: self._largest(calendar, name, cluster, start, end) for name in SERVICES}
            self._last[cluster] = (here, closed), found
        return found

    def _largest(
        self, near: Calendar, service: str, cluster: str, start: float, end: float
    ) -> float:
        problem = near.problem
        step = problem.step(service) or 1

        def booking(steps: int) -> Reservation:
            return replace(
                self._trial(service, cluster, multiple(steps, step)), start=start, end=end
            )

        request = replace((smallest := booking(1)).request, excluded_nodes=near.closed_to(smallest))
        if not problem.servers(cluster, service, request.excluded_nodes):
            return 0

        def offered(loads: NodeLoads) -> int:
            amount = min(_UNLIMITED, total_amount(loads.offers(cluster, request, _UNLIMITED)))
            return math.floor(amount / step + 1e-6)

        def fits_after_moves(more: int) -> bool:
            with suppress(TimeoutError):
                return bool(
                    place(self._calendar, [booking(steps + more)], self._higher, self._budget)
                )
            return False

        steps = offered(FreeRoom(near, smallest, self._higher))
        if steps and request.claims:  # its pools may run out before its nodes do
            steps = last_true(
                lambda n: bool(fit(near, booking(n), self._higher)), steps, most=steps
            )
        if not self._budget.spent:
            steps += last_true(fits_after_moves, guess=1, most=offered(NodeLoads(problem)) - steps)
        return multiple(steps, step)

    def _new_trial(self, service: str, cluster: str, amount: float) -> Reservation:
        asked = plain_slice(service).model_copy(update={"demand": {cluster: amount}})
        return reservation(
            self._situation.testbed, trial_request(self._situation, NEWCOMER, asked), asked
        )
