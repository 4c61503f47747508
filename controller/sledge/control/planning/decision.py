"""Decide what is promised and what runs now. `plan`, `apply`, `status` and `serve` all use this.

A booking or a non-preemptible slice is promised its grants for its whole length. Earlier promises
are kept first, then changed ones are placed, then the other slices compete for what is left, and
last new bookings are considered.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace

from sledge import esp
from sledge.control.planning.admission import Admission, Policy, admit, build_problem, idle_results
from sledge.control.planning.calendar import Calendar, Reservation
from sledge.control.planning.commitments import Commitment, Promise
from sledge.control.planning.deadlines import Deadlines
from sledge.control.planning.nodes import can_serve
from sledge.control.planning.placement import earliest_start, sparing, staying
from sledge.control.planning.preemption import preemptions
from sledge.control.planning.promises import SEARCH_SECONDS, Promises, Refusal
from sledge.control.planning.rejections import Rejection, show_time
from sledge.errors import InputError, Mistake
from sledge.esp.occupancy import Occupancy
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import request_faults
from sledge.services import SERVICES, Situation
from sledge.testbed import Slice, Testbed

_EARLIEST_START_SECONDS = 1
_RESULTS_IN_THE_WAY = "its results would outlast it, and take storage that is booked"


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

    def is_booked(self, name: str) -> bool:
        """Whether a slice is promised for later."""
        placed = self.calendar.promised.get(name)
        return bool(placed and placed.start > self.calendar.now and name not in self.refusals)

    def earliest_start(self, name: str, after: float = -math.inf) -> float | None:
        """When a refused booking of the same length could be promised, if ever."""
        refusal = self.refusals.get(name)
        if not (
            refusal and refusal.wanted.is_booking and refusal.kind in ("no room", "out of time")
        ):
            return None
        wanted = refusal.wanted.starting(max(after, refusal.wanted.start))
        higher = self.calendar.above(wanted.request.priority)
        return earliest_start(self.calendar, wanted, higher, TimeBudget.of(_EARLIEST_START_SECONDS))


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
    calendar = Calendar(replace(whole, requests=()), replace(problem, requests=()), now)
    if earlier and earlier.problem == calendar.problem:
        calendar = replace(calendar, promised=earlier.promised).without(expired)

    wanted = {name: reservation(testbed, whole.request[name]) for name in testbed.slices}
    running = {request.name: request.running for request in problem.requests}
    time_limit = SEARCH_SECONDS if policy.time_limit is None else policy.time_limit
    calendar = replace(calendar, results=idle_results(situation))
    promises = Promises(calendar, wanted, running, commitments, time_limit)
    return _Decider(situation, problem, policy, deadlines.testbed, promises).run()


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
    asked = asked or testbed.slices[request.name]
    keeps = SERVICES[asked.service].keeps_results and any(
        "storage" in amounts for amounts in request.reserves.values()
    )
    lifetime = testbed.keep_results
    return Reservation(
        replace(request, running=()),
        asked.tenant,
        asked.start.timestamp() if asked.start else -math.inf,
        asked.end.timestamp() if asked.end else math.inf,
        (math.inf if lifetime is None else lifetime) if keeps else 0,
    )


class _Decider:
    def __init__(
        self,
        situation: Situation,
        problem: esp.Problem,
        policy: Policy,
        deadline: float,
        promises: Promises,
    ) -> None:
        self._situation, self._problem, self._policy = situation, problem, policy
        self._deadline, self._promises = deadline, promises
        self._wanted, self._owed = promises.wanted, promises.commitments
        self._placed_for: dict[str, tuple[esp.Grant, ...]] = {}
        """The only grants with which a new non-preemptible slice would break no promise."""
        self._short_of_storage: dict[str, frozenset[str]] = {}
        """The nodes on which a slice's results would take storage that is booked."""

    def run(self) -> Decision:
        promises, standings = self._promises, defaultdict(list)
        for name, each in self._wanted.items():
            if each.is_booking or each.request.pinned:
                standings[self._standing(name)].append(name)
        self._note_running(self._intact())
        promises.keep(standings["kept"])
        late = {name for name in self._wanted if self._is_too_late(name, name in standings["kept"])}

        # A kept slice may have outgrown its grants, or a node may have shrunk under it.
        lacking = [n for n in standings["kept"] if n not in promises.calendar.promised]
        changed = [n for n in (*standings["changed"], *lacking) if self._needs_placing(n)]
        for name in sorted(set(changed) - late, key=self._growth):
            self._change(name)
        admission = self._admit()
        new = [n for n in standings["new"] if self._wanted[n].is_booking and n not in late]
        for wanted in map(self._wanted.__getitem__, new):
            promises.add([wanted], promises.calendar.above(wanted.request.priority))
        if any(self._is_due(name) for name in new):
            admission = self._admit()

        cut = {r.name: r.end for r in promises.calendar.promised.values() if r.promised_end}
        return Decision(
            self._with(admission.problem.request),
            admission,
            promises.calendar,
            promises.refusals,
            frozenset(name for name, grants in promises.running.items() if grants),
            preemptions(promises.calendar) | cut,
        )

    def _standing(self, name: str) -> str:
        owed = self._owed[name]
        if owed.promise:
            return "kept" if owed.promise.covers(self._wanted[name]) else "changed"
        if owed.standing == "evicted" and not self._wanted[name].is_booking:
            return "new"
        return "kept" if owed.standing in ("granted", "evicted") else owed.standing

    def _is_too_late(self, name: str, is_promised: bool) -> bool:
        """Refuse a booking for a time after the testbed's deadline."""
        wanted, last = self._wanted[name], self._deadline
        # A tenant cannot see that deadline, so its new booking is not silently cut short.
        is_cut = self._is_rental(name) and not is_promised and last < wanted.end < math.inf
        if not (wanted.is_booking and (wanted.start >= last or is_cut)):
            return False
        why = Rejection(f"the testbed's time ends at {show_time(last)}")
        self._promises.refusals[name] = Refusal("too late", why, wanted)
        return True

    def _needs_placing(self, name: str) -> bool:
        """A non-preemptible slice that has lost a node is not placed here: it competes anew."""
        if self._wanted[name].is_booking:
            return name not in self._promises.refusals
        request = replace(self._problem.request[name], excluded_nodes=self._owed[name].avoid)
        return bool(request.running) and not (
            self._owed[name].held or self._problem.displaced(request)
        )

    def _growth(self, name: str) -> tuple[float, str]:
        return sum(self._wanted[name].request.demand.values()) - sum(self._had(name).values()), name

    def _change(self, name: str) -> None:
        """Place a promise that asks for more than it has. A tenant's keeps the nodes it runs on."""
        promises, wanted, owed = self._promises, self._wanted[name], self._owed[name]
        request, runs = wanted.request, promises.running[name]
        is_rental = self._is_rental(name)
        higher = promises.calendar.above(request.priority) if is_rental or wanted.is_booking else ()
        stays = bool(runs) and wanted.start <= promises.calendar.now
        stays = stays and not self._problem.displaced(self._problem.request[name])
        choices = [replace(request, running=owed.promise.grants if owed.promise else runs)]
        if stays:
            home = self._at_home(replace(request, running=runs), higher)
            choices = [home] if is_rental else [home, *choices]
        before = promises.calendar
        if promises.add([replace(wanted, request=each) for each in choices], higher):
            left = {grant.node for grant in runs} - promises.calendar.promised[name].load.keys()
            shrinks = not all(request.demand.get(k, 0) >= n for k, n in self._had(name).items())
            if not (stays and is_rental and left) or shrinks:
                return
            promises.calendar = before
            why = Rejection(f"it would have to leave {', '.join(sorted(left))}")
            promises.refusals[name] = Refusal("no room", why, wanted)
        if stays and not wanted.is_booking:
            promises.refusals[name] = replace(promises.refusals[name], kind="unfit")

    def _had(self, name: str) -> dict[str, float]:
        """What a slice runs with, by cluster."""
        had: defaultdict[str, float] = defaultdict(float)
        for grant in self._promises.running[name]:
            if node := self._problem.node.get(grant.node):
                had[node.cluster] += grant.amount
        return had

    def _at_home(self, request: esp.Request, higher: Iterable[Reservation]) -> esp.Request:
        """A running request, with the grants that meet its new demand and change the least."""
        problem, homes = self._problem, {grant.node for grant in request.running}
        if not any(request_faults(problem, request, request.running)):
            return replace(request, fixed=True)
        if request.whole:
            clusters = {problem.node[node].cluster for node in homes}
            others = {node.name for k in clusters for node in problem.clusters[k]} - homes
            return replace(request, excluded_nodes=frozenset(others))
        staying_put = {each.name for each in higher}
        rivals = [
            replace(each, pinned=True, fixed=True) if each.name in staying_put else each
            for each in self._competing()
            if each.name != request.name and each.running
        ]
        trial = replace(problem, requests=(*rivals, replace(request, pinned=True)))
        grants = esp.solve(trial, time_limit=self._promises.time_limit).grants
        return replace(request, running=grants.get(request.name, request.running))

    def _admit(self) -> Admission:
        """Let the present slices compete, until those that win break no promise."""
        promises = self._promises
        for name in filter(self._is_due, self._wanted):
            placed, owed = promises.calendar.promised[name], self._owed[name]
            if not (owed.held or set(promises.running[name]) == set(placed.grants)):
                free = staying(placed, fixed=False)
                free = replace(free, request=replace(free.request, excluded_nodes=owed.avoid))
                promises.calendar = promises.calendar.plus(
                    sparing(promises.calendar, free) or placed
                )
        while True:
            problem = replace(self._problem, requests=tuple(self._competing()))
            admission = admit(self._with(problem.request), problem, self._policy)
            before = promises.calendar
            if self._adopt(admission.solution.grants):
                break
            promises.calendar = before
        blamed = {
            name: Rejection(_RESULTS_IN_THE_WAY)
            for name in self._short_of_storage.keys() & admission.reasons.keys()
        }
        return replace(admission, reasons={**admission.reasons, **blamed})

    def _competing(self) -> list[esp.Request]:
        """The requests that compete for room now. Promises come first, with their own grants."""
        calendar, requests = self._promises.calendar, []
        for request in self._problem.requests:
            name, owed = request.name, self._owed[request.name]
            placed, is_booking = calendar.promised.get(name), self._wanted[name].is_booking
            absent = owed.takes == "nothing" or name in self._promises.refusals
            if not owed.held and (absent or (is_booking and not self._is_due(name))):
                continue
            excluded = owed.avoid.union(self._short_of_storage.get(name, ()))
            request = replace(request, excluded_nodes=excluded, steady=True)
            if owed.held:
                intact = not any(request_faults(self._problem, request, request.running))
                request = replace(request, pinned=True, fixed=intact)
            elif placed and (is_booking or self._can_keep(placed)):
                request = replace(request, running=placed.grants, pinned=True, fixed=True)
            elif name in self._placed_for:
                request = replace(request, running=self._placed_for[name], pinned=False, fixed=True)
            elif request.running and self._standing(name) == "new":
                request = replace(request, pinned=False)
            is_early = self._wanted[name].start > calendar.now
            if not owed.held and (is_early or owed.takes == "free room"):
                request = self._last(request)
            requests.append(request)
        return self._without_clashes(requests)

    def _without_clashes(self, requests: list[esp.Request]) -> list[esp.Request]:
        """Put last each promise that a held slice or a shrunken pool leaves no room for now."""
        taken, last = Occupancy(self._problem), set()
        promised = [r for r in requests if r.fixed and r.pinned and not self._problem.displaced(r)]
        runs = self._promises.running
        for each in sorted(promised, key=lambda r: (not self._owed[r.name].held, not runs[r.name])):
            if taken.accepts(each, each.running):
                taken.add(each, each.running)
            else:
                last.add(each.name)
        return [self._last(each) if each.name in last else each for each in requests]

    def _last(self, request: esp.Request) -> esp.Request:
        """The request, such that it gets only what no other wants."""
        return replace(request, priority=min(self._problem.priorities) - 1, pinned=False)

    def _adopt(self, admitted: Mapping[str, tuple[esp.Grant, ...]]) -> bool:
        """Enter an admission in the calendar, or else limit a slice that would break a promise."""
        promises = self._promises
        self._note_running(admitted)
        for name, grants in admitted.items():
            wanted, calendar = self._wanted[name], promises.calendar
            known = calendar.promised.get(name)
            if wanted.is_booking or self._owed[name].held or (known and self._can_keep(known)):
                continue
            if wanted.request.pinned:
                first = replace(wanted, request=replace(wanted.request, running=grants))
                if not self._promise_pin(first):
                    return False
            elif wanted.results_last and not self._keeps_results_clear(wanted, grants):
                return False
        return True

    def _promise_pin(self, pin: Reservation) -> bool:
        """Tell whether a newly admitted non-preemptible slice is promised the grants it won."""
        promises, name, grants = self._promises, pin.name, pin.request.running
        exact = replace(pin, request=replace(pin.request, fixed=True))
        choices = [exact]
        if name not in self._placed_for:
            choices.append(
                replace(pin, request=replace(pin.request, excluded_nodes=self._owed[name].avoid))
            )
        if not promises.add(choices, ()):
            refusal = promises.refusals[name]
            why = replace(refusal.why, cause=f"it is not preemptible, and {refusal.why.cause}")
            promises.refusals[name] = replace(refusal, why=why)
            return False
        if set(found := promises.calendar.promised[name].grants) != set(grants):
            self._placed_for[name] = found
            return False
        return True

    def _keeps_results_clear(self, wanted: Reservation, grants: tuple[esp.Grant, ...]) -> bool:
        """Tell whether a slice's results will leave the bookings their storage."""
        name, calendar = wanted.name, self._promises.calendar
        had = {grant.node for grant in self._promises.running[name]}
        if self._owed[name].standing == "granted" and had.issuperset(g.node for g in grants):
            return True
        if not (others := calendar.storage_beside(wanted)):
            return True
        taken, request = calendar.occupancy(others), wanted.request
        full = {node for node in request.reserves if not taken.fits(request, [esp.Grant(node, 0)])}
        if full.isdisjoint(grant.node for grant in grants):
            return True
        self._short_of_storage[name] = self._short_of_storage.get(name, frozenset()) | full
        return False

    def _intact(self) -> dict[str, tuple[esp.Grant, ...]]:
        """The grants that slices now have on nodes and radios that are in service."""
        problem = self._problem
        return {
            request.name: grants
            for request in problem.requests
            if (grants := tuple(g for g in request.running if can_serve(problem, request.type, g)))
        }

    def _note_running(self, grants: Mapping[str, tuple[esp.Grant, ...]]) -> None:
        calendar = self._promises.calendar
        wanted = (self._wanted[name] for name in grants)
        preemptible = [
            calendar.placed(each, grants[each.name])
            for each in wanted
            if not (each.is_booking or each.request.pinned)
        ]
        self._promises.calendar = replace(calendar, preemptible=preemptible)

    def _can_keep(self, placed: Reservation) -> bool:
        avoided = self._owed[placed.name].avoid
        return self._promises.calendar.is_usable(placed) and avoided.isdisjoint(placed.load)

    def _is_due(self, name: str) -> bool:
        """Whether a booking is promised, and it is time to start its programs."""
        placed = self._promises.calendar.promised.get(name)
        is_promised = placed and placed.is_booking and name not in self._promises.refusals
        return bool(is_promised and placed and placed.begins <= self._promises.calendar.now)

    def _is_rental(self, name: str) -> bool:
        return name in (self._situation.testbed.rentals or ())

    def _with(self, names: Iterable[str]) -> Situation:
        testbed, present = self._situation.testbed, set(names)
        slices = {name: each for name, each in testbed.slices.items() if name in present}
        return replace(self._situation, testbed=replace(testbed, slices=slices))
