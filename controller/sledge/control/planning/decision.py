"""Decide what is promised and what runs now. `plan`, `apply`, `status` and `serve` all use this.

A booking or a non-preemptible slice is promised its grants for its whole length. Earlier promises
are kept first, then changed ones are placed, then the other slices compete for what is left, and
last new bookings are considered.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from sledge import esp
from sledge.control.planning.admission import Admission, Policy, build_problem, idle_results
from sledge.control.planning.calendar import Calendar, Reservation
from sledge.control.planning.commitments import Commitment, Promise
from sledge.control.planning.competition import Competition
from sledge.control.planning.deadlines import Deadlines
from sledge.control.planning.growth import Growth
from sledge.control.planning.nodes import can_serve
from sledge.control.planning.placement import earliest_start
from sledge.control.planning.preemption import preemptions
from sledge.control.planning.promises import SEARCH_SECONDS, Promises, Refusal
from sledge.control.planning.rejections import Rejection, show_time
from sledge.control.planning.released import Entry, Timetable
from sledge.control.planning.ties import group_of, leader_of
from sledge.errors import InputError, Mistake
from sledge.esp.time_budget import TimeBudget
from sledge.services import SERVICES, Situation
from sledge.testbed import Slice, Testbed
from sledge.testbed.ties import lenders_of

_EARLIEST_START_SECONDS = 1


@dataclass(frozen=True)
class Decision:
    """What is admitted now, and what is promised for later."""

    situation: Situation
    """With only the slices that competed for room now."""
    admission: Admission
    calendar: Calendar
    refusals: Mapping[str, Refusal]
    ran: frozenset[str]
    """The slices that had grants before this decision."""
    preemptions: Mapping[str, float]
    """The time at which each admitted slice will lose its room to a booking, if it will."""
    guests: frozenset[str] = frozenset()
    """The slices that are `within` a booking."""
    lenders: frozenset[str] = frozenset()
    """The bookings that run nothing of their own, since their room has gone to guests."""

    def is_booked(self, name: str) -> bool:
        """Whether a slice is promised for later, or has lent its room."""
        placed = self.calendar.promised.get(name)
        is_early = placed and placed.start > self.calendar.now and name not in self.refusals
        return bool(is_early) or name in self.lenders

    def earliest_start(self, name: str, after: float = -math.inf) -> float | None:
        """When a refused booking of the same length could be promised, if ever."""
        bundle = self.refusals[name].bundle if name in self.refusals else ()
        if not (bundle and bundle[0].is_booking):
            return None
        bundle = [each.starting(max(after, each.start)) for each in bundle]
        higher = self.calendar.above(bundle[0].request.priority)
        return earliest_start(self.calendar, bundle, higher, TimeBudget.of(_EARLIEST_START_SECONDS))

    # The rest is released, as part of `Plan.schedule`.

    @property
    def booked(self) -> frozenset[str]:
        """The promised bookings that have yet to start."""
        return frozenset(filter(self.is_booked, self.calendar.promised))

    @property
    def calendars(self) -> list[Timetable]:
        """That of the nodes in service, and while some are not, that of all nodes."""
        in_service, whole = self.calendar.in_service, self.calendar.problem
        nodes = [in_service] if in_service == whole else [in_service, whole]
        return [Timetable.of(self.calendar, each) for each in nodes]

    @property
    def next_change(self) -> float:
        """The next Unix time at which a booking is to be begun, or infinity."""
        times = (
            time for each in self.calendar.promised.values() for time in (each.begins, each.start)
        )
        return min((time for time in times if time > self.calendar.now), default=math.inf)

    @property
    def refused(self) -> dict[str, Entry]:
        """The refused bookings that might fit at another time."""
        bundles = (refusal.bundle for refusal in self.refusals.values())
        return {
            each.name: Entry.of(each) for bundle in bundles for each in bundle if each.is_booking
        }


def refuse_evicting_pinned(decision: Decision, spared: Collection[str] = ()) -> None:
    """Raise if a running, non-preemptible slice is evicted although it has lost no machine.

    That is no error for the slices in `spared`.
    """
    mistakes = [
        Mistake(
            ("slices", name),
            f"is running and not preemptible, but no longer fits: {refusal.why}. Nothing was "
            "changed. Lower its demand, let it end sooner, or make it preemptible",
        )
        for name, refusal in decision.refusals.items()
        if refusal.kind == "unfit" and name not in spared
    ]
    if mistakes:
        raise InputError(*mistakes)


def decide(
    situation: Situation,
    policy: Policy,
    deadlines: Deadlines,
    now: float,
    commitments: Mapping[str, Commitment],
    earlier: Calendar | None = None,
) -> Decision:
    """Decide on the situation's slices, each of which has a commitment.

    The `earlier` calendar may hold further bookings, if the testbed's nodes are as they were.
    Those stay promised, and cost this decision almost nothing.
    """
    testbed = deadlines.without_expired(situation.testbed, now)
    expired = situation.testbed.slices.keys() - testbed.slices.keys()
    situation = replace(situation, testbed=testbed)
    problem = whole = build_problem(situation)
    commitments = {**commitments} | {
        r.name: replace(commitments[r.name], avoid=commitments[r.name].avoid | r.excluded_nodes)
        for r in problem.requests
        if r.excluded_nodes
    }
    if situation.lost or situation.without_docker or situation.occupied:
        unhurt = replace(situation, lost=frozenset(), without_docker={}, occupied=frozenset())
        whole = build_problem(unhurt)
        # A promise tells where its slice runs, so no part of it is taken to be out of sight.
        requests = (
            replace(r, running=whole.request[r.name].running)
            if _is_at_hand(problem, r, commitments[r.name])
            else r
            for r in problem.requests
        )
        problem = replace(problem, requests=tuple(requests))
    calendar = _empty_calendar(situation, whole, problem, now)
    if earlier and earlier.problem == calendar.problem:
        calendar = replace(calendar, promised=earlier.promised).without(expired)

    wanted = {name: reservation(testbed, whole.request[name]) for name in testbed.slices}
    running = {request.name: request.running for request in problem.requests}
    # A booking's promise must not move from under the guests that run on it.
    for lender in {
        n for guest in running if running[guest] for n in lenders_of(testbed.slices, guest)
    }:
        owed = commitments[lender]
        if owed.promise and _is_at_hand(problem, problem.request[lender], owed):
            running[lender] = owed.promise.grants
    time_limit = SEARCH_SECONDS if policy.time_limit is None else policy.time_limit
    calendar = replace(calendar, results=idle_results(situation))
    promises = Promises(calendar, wanted, running, commitments, time_limit)
    return _decide(situation, problem, policy, deadlines.testbed, promises)


def _empty_calendar(
    situation: Situation, whole: esp.Problem, usable: esp.Problem, now: float
) -> Calendar:
    """A node in maintenance may well be switched off, and is still expected back afterwards."""
    nodes = situation.testbed.nodes
    windows = [(name, each) for name, node in nodes.items() for each in node.maintenance]
    windows = [(name, each) for name, each in windows if now < each.end.timestamp()]
    if back := {n for n, each in windows if each.meets(now, now) and not nodes[n].out_of_service}:
        without_docker = {
            n: cores for n, cores in situation.without_docker.items() if n not in back
        }
        later = replace(situation, lost=situation.lost - back, without_docker=without_docker)
        usable = build_problem(later)
    whole, usable = replace(whole, requests=()), replace(usable, requests=())
    return Calendar(whole, usable, now, maintenance=windows)


def _is_at_hand(problem: esp.Problem, request: esp.Request, owed: Commitment) -> bool:
    """Whether a slice has a promise, and all the nodes of that are in service."""
    return bool(
        owed.promise and all(problem.may_serve(g.node, request) for g in owed.promise.grants)
    )


def decide_offline(situation: Situation, policy: Policy) -> Decision:
    """Decide as `plan` would at a time before any slice starts or ends."""
    deadlines = Deadlines(math.inf, dict.fromkeys(situation.testbed.slices, math.inf), frozenset())
    return decide(situation, policy, deadlines, 0, commitments_of(situation, policy))


def commitments_of(
    situation: Situation, policy: Policy, stored: Mapping[str, Promise] = {}
) -> dict[str, Commitment]:
    """What a command owes to each slice: what hosts run, and what `serve` has `stored`."""
    running = {share.slice for unit in situation.running for share in unit.shares}
    stored = {n: each for n, each in stored.items() if n in running or each.start > -math.inf}
    promised = policy.promised if policy.promised is not None else stored.keys() or running
    avoided = defaultdict(set)
    for name, node in policy.avoid:
        avoided[name].add(node)
    return {
        name: Commitment(
            "granted" if name in promised else "changed" if name in running else "new",
            stored.get(name),
            name in policy.held,
            frozenset(avoided[name]),
        )
        for name in situation.testbed.slices
    }


def reservation(testbed: Testbed, request: esp.Request, asked: Slice | None = None) -> Reservation:
    """What one of the testbed's slices asks for over time. `asked` can stand in for that slice."""
    leader = asked.beside if asked else leader_of(testbed, request.name)
    asked = asked or testbed.slices[request.name]
    keeps = SERVICES[asked.service].keeps_results and any(
        "storage" in amounts for amounts in request.reserves.values()
    )
    lifetime = testbed.keep_results
    return Reservation(
        replace(
            request,
            running=(),
            group=group_of(asked),
            beside=leader,
            pinned=request.pinned and not asked.within,  # its booking is its promise
        ),
        asked.tenant,
        asked.start.timestamp() if asked.start else -math.inf,
        asked.end.timestamp() if asked.end else math.inf,
        (math.inf if lifetime is None else lifetime) if keeps else 0,
    )


def _decide(
    situation: Situation, problem: esp.Problem, policy: Policy, deadline: float, promises: Promises
) -> Decision:
    wanted, rentals = promises.wanted, situation.testbed.rentals or {}
    competition = Competition(situation, problem, policy, promises)
    competition.note_running(_intact(problem))
    standings = {name: promises.standing(name) for name, each in wanted.items() if each.is_promise}
    promises.keep([name for name, standing in standings.items() if standing == "kept"])
    for name in (name for name in standings if wanted[name].is_booking):
        # A tenant cannot see the testbed's deadline, so its new booking is not silently cut short.
        is_cut = (
            name in rentals and standings[name] != "kept" and deadline < wanted[name].end < math.inf
        )
        if wanted[name].start >= deadline or is_cut:
            why = Rejection(f"the testbed's time ends at {show_time(deadline)}")
            promises.refuse(name, Refusal("too late", why))

    def is_unplaced(name: str) -> bool:
        return name not in promises.calendar.promised and name not in promises.refusals

    changed = [
        name for name in standings if is_unplaced(name) and _has_claim(problem, promises, name)
    ]
    Growth(problem, promises, competition, rentals).place_all(changed)
    promises.refuse_orphans()
    competed, admission = competition.run()

    new = [name for name in standings if wanted[name].is_booking and is_unplaced(name)]
    for name in sorted(new, key=lambda name: len(promises.ties.leaders(name))):
        if is_unplaced(name):
            members = [wanted[member] for member in promises.group_of(name)]
            promises.add([members], promises.calendar.above(wanted[name].request.priority))
    promises.refuse_orphans()
    if any(map(competition.is_due, new)):
        competed, admission = competition.run()

    refused = [name for name, refusal in promises.refusals.items() if standings.get(name) != "kept"]
    calendar = promises.calendar.without(refused)
    cut = {
        member: r.end
        for r in calendar.promised.values()
        if r.promised_end and r.name in wanted
        for member in promises.group_of(r.name)
    }
    ran = frozenset(name for name, grants in promises.running.items() if grants)
    cut |= {
        guest: cut[lender]
        for guest in competition.guests & admission.solution.grants.keys()
        for lender in cut.keys() & lenders_of(situation.testbed.slices, guest)
    }
    return Decision(
        competed,
        admission,
        calendar,
        promises.refusals,
        ran,
        preemptions(calendar) | cut,
        competition.guests,
        competition.lenders,
    )


def _has_claim(problem: esp.Problem, promises: Promises, name: str) -> bool:
    """Whether a slice's group has been given room that it can go on from.

    A non-preemptible slice that has lost a node has not: it competes anew.
    """

    def runs_intact(member: str) -> bool:
        owed = promises.commitments[member]
        request = replace(problem.request[member], excluded_nodes=owed.avoid)
        return not (owed.held or problem.displaced(request))

    members = promises.group_of(name)
    earlier = [member for member in members if promises.standing(member) != "new"]
    if promises.wanted[name].is_booking:
        return bool(earlier)
    return any(promises.running[member] for member in earlier) and all(map(runs_intact, members))


def _intact(problem: esp.Problem) -> dict[str, tuple[esp.Grant, ...]]:
    """The grants that slices now have on nodes and radios that are in service."""
    return {
        request.name: grants
        for request in problem.requests
        if (grants := tuple(g for g in request.running if can_serve(problem, request.type, g)))
    }
