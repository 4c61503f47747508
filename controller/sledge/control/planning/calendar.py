"""The calendar: which slices hold which grants at which times, and whether another fits there."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, groupby
from operator import attrgetter, itemgetter
from typing import Any, Self

from sledge import esp
from sledge.esp.occupancy import NodeLoads, Occupancy
from sledge.services import SERVICES
from sledge.testbed.maintenance import Window

RESULTS = "results and other slices"
"""The name of the reservation that stands for all other use of storage. No slice can have it."""


@dataclass(frozen=True)
class Reservation:
    """The room that a slice holds from `start` up to `end`, in Unix time.

    Only a booking has a finite `start`. Until a reservation is placed, it has no `grants`.
    """

    request: esp.Request
    tenant: str
    start: float
    end: float
    results_last: float = 0
    """Seconds after its end for which its results may still fill its storage."""
    grants: tuple[esp.Grant, ...] = ()
    load: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """By node and resource, what its grants would take if it were alone there."""
    promised_end: float | None = None
    """The end that it was promised, if a loss of nodes has brought `end` forward."""

    @property
    def name(self) -> str:
        return self.request.name

    @property
    def is_booking(self) -> bool:
        return self.start > -math.inf

    @property
    def is_promise(self) -> bool:
        """Whether it is for a booking or a non-preemptible slice."""
        return self.is_booking or self.request.pinned

    @property
    def begins(self) -> float:
        """When its programs are started if there is room, so that they are ready at its start."""
        return self.start - SERVICES[self.request.type].lead_time

    @cached_property
    def places(self) -> frozenset[tuple[str, str]]:
        """Where it competes with other slices: in its clusters and pools, and on its nodes."""
        kinds = {"cluster": self.request.demand, "pool": self.request.claims, "node": self.load}
        return frozenset((kind, name) for kind, names in kinds.items() for name in names)

    def asking(self, **changes: Any) -> Self:
        """The same reservation, with these changes to its request."""
        return replace(self, request=replace(self.request, **changes))

    def overlaps(self, other: "Reservation") -> bool:
        return self.start < other.end and other.start < self.end

    def starting(self, start: float) -> Self:
        return replace(self, start=start, end=start + (self.end - self.start))

    def cut_at(self, end: float) -> Self:
        return replace(self, end=end, promised_end=self.promised_end or self.end)

    def in_full(self) -> Self:
        return replace(self, end=self.promised_end or self.end, promised_end=None)


@dataclass(frozen=True)
class Calendar:
    """The promised reservations, whose grants fit together at every moment."""

    problem: esp.Problem
    """All of the testbed's nodes, with no requests."""
    in_service: esp.Problem
    """The nodes and pools that can be used now, or after the maintenance that they are in."""
    now: float
    promised: Mapping[str, Reservation] = field(default_factory=dict)
    """The bookings, and the non-preemptible slices that have been admitted, by name."""
    preemptible: Sequence[Reservation] = ()
    """The other slices that run. A promise takes their room when it needs it."""
    results: Mapping[str, float] = field(default_factory=dict)
    """By node, the megabytes of the results of slices that no longer run."""
    maintenance: Sequence[tuple[str, Window]] = ()
    """The windows that have not ended, each with its node."""

    def plus(self, *placed: Reservation) -> Self:
        return replace(self, promised={**self.promised, **{each.name: each for each in placed}})

    def without(self, names: Collection[str]) -> Self:
        promised = dict(self.promised)
        for name in names:
            promised.pop(name, None)
        return replace(self, promised=promised)

    def during(self, start: float, end: float) -> list[Reservation]:
        return [each for each in self.promised.values() if each.start < end and start < each.end]

    def above(self, priority: int) -> list[Reservation]:
        """The preemptible slices that a new promise of this priority must leave alone."""
        return [each for each in self.preemptible if each.request.priority > priority]

    def placed(self, wanted: Reservation, grants: tuple[esp.Grant, ...]) -> Reservation:
        """A reservation with these grants, whether or not they fit."""
        alone = NodeLoads(self.problem)
        alone.take(wanted.request, grants)
        request = replace(wanted.request, running=(), fixed=False, excluded_nodes=frozenset())
        load = {grant.node: tuple(alone.load(grant.node)) for grant in grants}
        return replace(wanted, request=request, grants=grants, load=load)

    def windows(self, wanted: Reservation) -> list[tuple[str, Window]]:
        """The maintenance in a reservation's clusters now, or for a booking during its time."""
        start = max(self.now, wanted.start)
        return [
            (node, window)
            for node, window in self.maintenance
            if window.meets(start, wanted.end if wanted.is_booking else start)
            if self.problem.node[node].cluster in wanted.request.demand
        ]

    def closed_to(self, wanted: Reservation) -> frozenset[str]:
        """The nodes that are excluded or in maintenance, cannot serve it, or lack its leader."""
        request = wanted.request
        usable, leader = self.in_service.node, self.promised.get(request.beside or "")
        return request.excluded_nodes.union(node for node, _ in self.windows(wanted)).union(
            node.name
            for cluster in request.demand
            for node in self.problem.clusters[cluster]
            if node.name not in usable
            or request.type in usable[node.name].barred
            or (leader and leader.grants and node.name not in leader.load)
        )

    def is_usable(self, placed: Reservation) -> bool:
        """Whether all the nodes and pools of a reservation are in service.

        One that has started stays where it is until maintenance really begins.
        """
        if self.maintenance and placed.start <= self.now:
            placed = replace(placed, end=self.now)
        request, pools = placed.request, self.in_service.pools
        has_pools = all(count <= pools.get(pool, 0) for pool, count in request.claims.items())
        return has_pools and self.closed_to(placed).isdisjoint(placed.load)

    def rivals(
        self, wanted: Reservation, beside: Iterable[Reservation] = ()
    ) -> Iterator[list[Reservation]]:
        """The largest sets of simultaneous reservations that `wanted` has to fit beside."""
        request, places = wanted.request, set(wanted.places)
        if grants := wanted.grants or (request.running if request.fixed else ()):
            places = {*(("pool", p) for p in request.claims), *(("node", g.node) for g in grants)}
        others = [*self.during(wanted.start, wanted.end), *filter(wanted.overlaps, beside)]
        return peaks(r for r in others if not places.isdisjoint(r.places) and r.name != wanted.name)

    def clash(self, placed: Reservation, beside: Iterable[Reservation] = ()) -> float | None:
        """The first time at which a reservation's grants do not fit, if there is one."""
        for present in self.rivals(placed, beside):
            if not self.occupancy(present).accepts(placed.request, placed.grants):
                return self._first_misfit(placed, present)
        return None

    def _first_misfit(self, placed: Reservation, present: Iterable[Reservation]) -> float:
        taken, time = self.occupancy([]), placed.start
        for other in sorted(present, key=attrgetter("start")):
            if not taken.accepts(placed.request, placed.grants):
                break
            taken.add(other.request, other.grants)
            time = max(time, other.start)
        return time

    def occupancy(self, present: Iterable[Reservation]) -> Occupancy:
        taken = Occupancy(self.problem)
        for each in present:
            taken.add(each.request, each.grants)
        return taken

    def storage_beside(self, wanted: Reservation) -> list[Reservation]:
        """The most storage that others use while `wanted` or its results do, as one reservation.

        Results outlast their slices, so they are counted against bookings at later times too.
        The list is empty if no results and no bookings can meet.
        """
        if not (wanted.is_booking or any(each.is_booking for each in self.promised.values())):
            return []
        z, end = self.problem.resources.index("storage"), wanted.end + wanted.results_last
        holders = (*self.promised.values(), *(r for r in self.preemptible if r.results_last))
        near = [r for r in holders if r.start < end and wanted.start < r.end + r.results_last]
        most = {}
        for node in (n.name for k in wanted.request.demand for n in self.problem.clusters[k]):
            others = [
                r for r in near if node in r.load and r.load[node][z] if r.name != wanted.name
            ]
            meeting = [wanted, *others]
            has_results = self.results.get(node) or any(each.results_last for each in meeting)
            if has_results and any(each.is_booking for each in meeting):
                spans = ((r.start, r.end + r.results_last, r.load[node][z]) for r in others)
                used = peak(spans)[0] + self.results.get(node, 0)
                most[node] = {"storage": min(used, self.problem.node[node].capacity[z])}
        request = esp.Request(RESULTS, wanted.request.type, 0, {}, reserves=most)
        grants = tuple(esp.Grant(node, 0) for node in most)
        return [Reservation(request, "", -math.inf, math.inf, grants=grants)] if most else []


def problem_of(nodes: esp.Problem, requests: Collection[esp.Request]) -> esp.Problem:
    """A problem with these requests, and without their ties to any that are not among them."""
    names = {request.name for request in requests}
    untied = (r if r.beside in names else replace(r, beside=None) for r in requests)
    return replace(nodes, requests=tuple(untied))


def by_start(reservations: Iterable[Reservation]) -> Iterator[tuple[float, list[Reservation]]]:
    """Each time at which a reservation starts, in order, with all of those that hold room then."""
    present: list[Reservation] = []
    start = attrgetter("start")
    for time, starting in groupby(sorted(reservations, key=start), start):
        present = [each for each in present if each.end > time]
        present += starting
        yield time, present


def peaks(reservations: Iterable[Reservation]) -> Iterator[list[Reservation]]:
    """The largest sets of simultaneous reservations. If each of these fits, every moment does."""
    last: list[Reservation] = []
    for time, present in by_start(reservations):
        if any(each.end <= time for each in last):
            yield last
        last = present
    yield last


def peak(spans: Iterable[tuple[float, float, float]]) -> tuple[float, float]:
    """The largest total of (start, end, amount) spans at one time, and the first such time."""
    steps = sorted(step for start, end, size in spans for step in ((start, size), (end, -size)))
    totals = zip(accumulate(size for _, size in steps), (time for time, _ in steps), strict=True)
    return max(totals, key=itemgetter(0), default=(0, -math.inf))
