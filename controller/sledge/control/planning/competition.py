"""Let the present slices compete for the room that the promises leave."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from sledge import esp
from sledge.control.planning.admission import Admission, Policy, admit
from sledge.control.planning.calendar import Reservation
from sledge.control.planning.lending import lend
from sledge.control.planning.placement import sparing
from sledge.control.planning.promises import Promises
from sledge.control.planning.rejections import Rejection
from sledge.esp.occupancy import Occupancy
from sledge.esp.verifier import request_faults
from sledge.services import Situation
from sledge.testbed.ties import lenders_of

_RESULTS_IN_THE_WAY = "its results would outlast it, and take storage that is booked"


class Competition:
    """The admission of one decision. The non-preemptible slices that win it become promises."""

    def __init__(
        self, situation: Situation, problem: esp.Problem, policy: Policy, promises: Promises
    ) -> None:
        self._situation, self._problem, self._policy = situation, problem, policy
        self._promises, self._wanted, self._owed = promises, promises.wanted, promises.commitments
        self._placed_for: dict[str, tuple[esp.Grant, ...]] = {}
        """The only grants with which a new non-preemptible slice would break no promise."""
        self._short_of_storage: dict[str, frozenset[str]] = {}
        """The nodes on which a slice's results would take storage that is booked."""
        self.guests = frozenset(n for n, each in situation.testbed.slices.items() if each.within)
        """The slices that are `within` a booking."""
        self.lenders: frozenset[str] = frozenset()
        """The bookings whose room has gone to the slices within them."""

    def run(self) -> tuple[Situation, Admission]:
        """Admit until the winners break no promise. The situation has the slices that competed."""
        promises = self._promises
        for name in filter(self.is_due, self._wanted):
            placed, owed = promises.calendar.promised[name], self._owed[name]
            if not (owed.held or set(promises.running[name]) == set(placed.grants)):
                promises.calendar = sparing(promises.calendar, placed, owed.avoid)
        while True:
            guests = [r for r in self._entrants() if r.name in self.guests] if self.guests else []
            problem = replace(self._problem, requests=tuple(self.requests()))
            loans = lend(self._situation.testbed, problem, guests, promises, self._admit)
            problem, before = self._with_guests(loans.problem), promises.calendar
            admission, self.lenders = self._admit(problem), loans.lenders
            if self._adopt(admission.solution.grants):
                break
            promises.calendar = before
        reasons = {n: why for n, why in loans.reasons.items() if n not in problem.request}
        reasons |= admission.reasons
        for name in self._short_of_storage.keys() & reasons.keys():
            reasons[name] = Rejection(_RESULTS_IN_THE_WAY)
        for name, member in self._without_their_groups().items():
            reasons[name] = Rejection(f"it is tied to {member}, which cannot run")
        return self._with(problem.request), replace(admission, reasons=reasons)

    def requests(self) -> list[esp.Request]:
        """The requests that compete for room now. Promises come first, with their own grants."""
        return self._without_clashes([r for r in self._entrants() if r.name not in self.guests])

    def _admit(self, problem: esp.Problem) -> Admission:
        return admit(self._with(problem.request), problem, self._policy)

    def _with_guests(self, problem: esp.Problem) -> esp.Problem:
        """Add the guests that are held, which stay whatever has become of their bookings."""
        if not self.guests:
            return problem
        held = [r for r in self._entrants() if r.name in self.guests and self._owed[r.name].held]
        requests = {r.name: r for r in (*problem.requests, *held)}
        return replace(problem, requests=tuple(self._without_clashes([*requests.values()])))

    def _entrants(self) -> list[esp.Request]:
        calendar, requests, incomplete = self._promises.calendar, [], self._without_their_groups()
        for request in self._problem.requests:
            name, owed = request.name, self._owed[request.name]
            placed, is_booking = calendar.promised.get(name), self._wanted[name].is_booking
            if self._is_absent(name) or name in incomplete:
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
            elif request.running and self._promises.standing(name) == "new":
                request = replace(request, pinned=False)
            is_early = self._wanted[name].start > calendar.now
            if not owed.held and (is_early or owed.takes == "free room"):
                request = self._last(request)
            requests.append(request)
        return requests

    def _is_absent(self, name: str) -> bool:
        owed, is_early = self._owed[name], self._wanted[name].is_booking and not self.is_due(name)
        return not owed.held and (
            owed.takes == "nothing" or name in self._promises.refusals or is_early
        )

    def _without_their_groups(self) -> dict[str, str]:
        """The slices that could compete if it were not for a member of their group, with that."""
        members = {n: group for n, each in self._wanted.items() if (group := each.request.group)}
        # Members that are booked for later may begin early one by one.
        due = (name for name in members if self._wanted[name].start <= self._promises.calendar.now)
        absent = {members[name]: name for name in due if self._is_absent(name)}
        present = (n for n in members if not (self._is_absent(n) or self._owed[n].held))
        return {name: absent[members[name]] for name in present if members[name] in absent}

    def _without_clashes(self, requests: list[esp.Request]) -> list[esp.Request]:
        """Put last each promise that a held slice or a shrunken pool leaves no room for now."""
        taken, last = Occupancy(self._problem), set()
        promised = [r for r in requests if r.fixed and r.pinned and not self._problem.displaced(r)]

        def rank(request: esp.Request) -> tuple[bool, ...]:
            name = request.name
            return not self._owed[name].held, name in self.guests, not self._promises.running[name]

        for each in sorted(promised, key=rank):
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
        self.note_running(admitted)
        for name in sorted(admitted, key=lambda name: len(promises.ties.leaders(name))):
            grants = admitted[name]
            wanted, calendar = self._wanted[name], promises.calendar
            known = calendar.promised.get(name)
            if wanted.is_booking or self._owed[name].held or (known and self._can_keep(known)):
                continue
            if wanted.request.pinned:
                if not self._promise_pin(wanted.asking(running=grants)):
                    return False
            elif wanted.results_last and not self._keeps_results_clear(wanted, grants):
                return False
        return True

    def _promise_pin(self, pin: Reservation) -> bool:
        """Tell whether a newly admitted non-preemptible slice is promised the grants it won."""
        promises, name = self._promises, pin.name
        choices = [[pin.asking(fixed=True)]]
        if name not in self._placed_for:
            choices.append([pin.asking(excluded_nodes=self._owed[name].avoid)])
        if not promises.add(choices, ()):
            refusal = promises.refusals[name]
            why = replace(refusal.why, cause=f"it is not preemptible, and {refusal.why.cause}")
            promises.refusals[name] = replace(refusal, why=why)
            return False
        if set(found := promises.calendar.promised[name].grants) != set(pin.request.running):
            self._placed_for[name] = found
            return False
        return True

    def _keeps_results_clear(self, wanted: Reservation, grants: tuple[esp.Grant, ...]) -> bool:
        """Tell whether a slice's results will leave the bookings their storage."""
        name, slices = wanted.name, self._situation.testbed.slices
        calendar = self._promises.calendar
        if name in self.guests:
            calendar = calendar.without(lenders_of(slices, name))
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

    def note_running(self, grants: Mapping[str, tuple[esp.Grant, ...]]) -> None:
        """Enter the preemptible slices that have these grants in the calendar.

        Guests are left out, since their bookings stand for them there.
        """
        calendar = self._promises.calendar
        wanted = (self._wanted[name] for name in grants if name not in self.guests)
        preemptible = [
            calendar.placed(each, grants[each.name]) for each in wanted if not each.is_promise
        ]
        self._promises.calendar = replace(calendar, preemptible=preemptible)

    def _can_keep(self, placed: Reservation) -> bool:
        avoided = self._owed[placed.name].avoid
        return self._promises.calendar.is_usable(placed) and avoided.isdisjoint(placed.load)

    def is_due(self, name: str) -> bool:
        """Whether a booking is promised, and it is time to start its programs."""
        placed = self._promises.calendar.promised.get(name)
        is_promised = placed and placed.is_booking and name not in self._promises.refusals
        return bool(is_promised and placed and placed.begins <= self._promises.calendar.now)

    def _with(self, names: Iterable[str]) -> Situation:
        testbed, present = self._situation.testbed, set(names)
        slices = {name: each for name, each in testbed.slices.items() if name in present}
        return replace(self._situation, testbed=replace(testbed, slices=slices))
