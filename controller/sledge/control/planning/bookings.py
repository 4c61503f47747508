"""Decide which bookings can be promised, and admit the present slices around them."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from sledge import esp
from sledge.control.planning.admission import Admission, Policy, admit, build_problem
from sledge.control.planning.calendar import Calendar, Entry, earliest_start, remembered
from sledge.control.planning.deadlines import Deadlines
from sledge.control.planning.preemption import ABOVE_ALL, preemptions
from sledge.control.planning.rejections import Rejection, reason
from sledge.errors import InputError, Mistake
from sledge.services import SERVICES, Situation
from sledge.testbed import Slice, times


@dataclass(frozen=True)
class Schedule:
    """What is admitted now, and what is promised for later."""

    situation: Situation
    """With only the slices that competed for room now."""
    admission: Admission
    calendars: Sequence[Calendar]
    """That of the nodes in service, and while some are not, that of all nodes.

    A new booking must fit in both, or it could take room that a returning node owes to another.
    """
    refusals: Mapping[str, Rejection]
    """The bookings that are not promised, and the non-preemptible slices that would break one."""
    refused: Mapping[str, Entry]
    """Those of `refusals` that are new bookings, and might fit at another time."""
    booked: frozenset[str]
    """The promised bookings that have yet to start."""
    preemptions: Mapping[str, float]
    next_change: float
    """The next Unix time at which a booking is to be begun, or infinity."""

    def earliest_start(self, name: str, after: float = -math.inf) -> float | None:
        """When a refused booking of the same length could be promised, if ever."""
        if not (entry := self.refused.get(name)):
            return None
        return earliest_start(self.calendars, entry.starting(max(after, entry.start)))


def schedule(situation: Situation, policy: Policy, deadlines: Deadlines, now: float) -> Schedule:
    """Keep the earlier promises, admit around them, and then consider the new bookings."""
    testbed = deadlines.without_expired(situation.testbed, now)
    return _Scheduler(replace(situation, testbed=testbed), policy, deadlines, now).run()


@dataclass
class _Scheduler:
    situation: Situation
    policy: Policy
    deadlines: Deadlines
    now: float
    refusals: dict[str, Rejection] = field(default_factory=dict)
    settled: set[str] = field(default_factory=set)
    """The running slices that keep their room whatever is booked."""

    def run(self) -> Schedule:
        slices = self.situation.testbed.slices
        firm = {name: each for name, each in slices.items() if each.start or not each.preemptible}
        problem = build_problem(self.situation if self._has_bookings() else self._with(firm))
        running = {request.name for request in problem.requests if request.running}
        promised = running if self.policy.promised is None else self.policy.promised
        entries = [self._entry(problem.request[name]) for name in firm]
        pins = [e for e in entries if not e.booking and e.name in running and e.name in promised]
        self.settled = {*self.policy.held, *(entry.name for entry in pins)}
        bookings = [e for e in entries if e.booking and self._is_in_time(e, promised)]

        promises = self._keep(problem, pins, [e for e in bookings if e.name in promised])
        situation, admission, calendars = self._admit_around(promises)
        accepted, refused = [], {}
        for entry in (entry for entry in bookings if entry.name not in promised):
            if why := _obstacle(calendars, entry, self.now):
                self.refusals[entry.name], refused[entry.name] = why, entry
            else:
                accepted.append(entry)
                calendars = [calendar.plus([entry]) for calendar in calendars]
        if any(map(self._is_due, accepted)):
            promises = [calendar.plus(accepted) for calendar in promises]
            situation, admission, calendars = self._admit_around(promises)

        waiting = [entry for entry in calendars[0].entries if entry.start > self.now]
        begins = (e.start if self._is_due(e) else e.start - _lead_time(e) for e in waiting)
        return Schedule(
            situation,
            admission,
            calendars,
            self.refusals,
            refused,
            frozenset(entry.name for entry in waiting),
            preemptions(calendars[0], admission.solution, self.now),
            min(begins, default=math.inf),
        )

    def _has_bookings(self) -> bool:
        return any(each.start for each in self.situation.testbed.slices.values())

    def _is_in_time(self, booking: Entry, promised: Collection[str]) -> bool:
        """Refuse a booking for a time after the testbed's deadline."""
        testbed, last = self.situation.testbed, self.deadlines.testbed
        asked = testbed.slices[booking.name].end
        # A tenant cannot see that deadline, so its new booking is not silently cut short.
        is_new_rental = booking.name in (testbed.rentals or ()) and booking.name not in promised
        if booking.start >= last or (is_new_rental and asked and asked.timestamp() > last):
            self.refusals[booking.name] = Rejection(f"the testbed's time ends at {_show(last)}")
        return booking.name not in self.refusals

    def _keep(
        self, problem: esp.Problem, pins: Sequence[Entry], bookings: Sequence[Entry]
    ) -> list[Calendar]:
        """The calendars with the running non-preemptible slices and the bookings that fit."""
        in_service = Calendar(replace(problem, requests=()))
        if not self._has_bookings():
            return [in_service.plus(pins)]
        calendars, kept = [in_service], [*pins, *bookings]
        if self.situation.lost or self.situation.without_docker:
            whole = Calendar(build_problem(Situation(self._with({}).testbed))).keeping(kept)
            names = {entry.name for entry in whole.entries}
            calendars, kept = [in_service, whole], [e for e in kept if e.name in names]
        calendars[0] = in_service.keeping(kept)
        honoured = {entry.name for entry in calendars[0].entries}
        lost = self.situation.lost.union(self.situation.without_docker)
        for entry in (entry for entry in bookings if entry.name not in honoured):
            self.refusals[entry.name] = self._broken(entry, lost)
        return calendars

    def _broken(self, booking: Entry, lost: Iterable[str]) -> Rejection:
        nodes, demand = self.situation.testbed.nodes, booking.request.demand
        gone = sorted(name for name in lost if name not in nodes or nodes[name].cluster in demand)
        without = f" without {', '.join(gone)}" if gone else ""
        return Rejection(
            f"the testbed no longer has room for its booking{without}. It is promised again as "
            "soon as there is room"
        )

    def _admit_around(
        self, promises: Sequence[Calendar]
    ) -> tuple[Situation, Admission, list[Calendar]]:
        """Admit the present slices, except non-preemptible ones that would break a booking."""
        due = {e.name for e in promises[0].entries if e.booking and self._is_due(e)}
        while True:
            present = {
                name: self._as_it_competes(name, each)
                for name, each in self.situation.testbed.slices.items()
                if name in self.policy.held
                or (name in due if each.start else name not in self.refusals)
            }
            admission = admit(situation := self._with(present), self.policy)
            if calendars := self._with_admitted(promises, admission):
                return situation, admission, calendars

    def _with_admitted(self, promises: Sequence[Calendar], admission: Admission) -> list[Calendar]:
        """The calendars with the admitted slices too, or none after refusing one of those."""
        known = {entry.name for entry in promises[0].entries}
        admitted = [admission.problem.request[n] for n in admission.solution.admitted]
        new = [e for r in admitted if r.name not in known and not (e := self._entry(r)).booking]
        calendars = [calendar.plus(e for e in new if not e.firm) for calendar in promises]
        for pin in (entry for entry in new if entry.firm):
            checked = pin.name not in self.settled and self._has_bookings()
            if checked and (why := _obstacle(calendars, pin, self.now)):
                self._refuse_pin(admission.problem.request[pin.name], why)
                return []
            calendars = [calendar.plus([pin]) for calendar in calendars]
        return calendars

    def _refuse_pin(self, request: esp.Request, obstacle: Rejection) -> None:
        why = replace(obstacle, cause=f"it is not preemptible, and {obstacle.cause}")
        if request.running:
            advice = "Nothing was changed. Lower its demand, or let it end before then"
            raise InputError(Mistake(("slices", request.name), f"{why}. {advice}"))
        self.refusals[request.name] = why

    def _as_it_competes(self, name: str, asked: Slice) -> Slice:
        """A booking outranks every slice from its start on. Before, it only takes free room."""
        if asked.start:
            rank = ABOVE_ALL if asked.start.timestamp() <= self.now else -ABOVE_ALL
            asked = asked.model_copy(update={"priority": rank, "preemptible": True})
        return (
            asked.model_copy(update={"preemptible": False}) if name in self.policy.held else asked
        )

    def _is_due(self, booking: Entry) -> bool:
        return booking.start - _lead_time(booking) <= self.now

    def _entry(self, request: esp.Request) -> Entry:
        asked = self.situation.testbed.slices[request.name]
        return Entry(
            replace(
                request,
                running=(),
                excluded_nodes=frozenset(),
                pinned=not (asked.preemptible or asked.start),
            ),
            asked.tenant,
            asked.start.timestamp() if asked.start else -math.inf,
            self.deadlines.slices[request.name],
            asked.priority,
            booking=bool(asked.start),
            firm=bool(asked.start) or not asked.preemptible,
        )

    def _with(self, slices: Mapping[str, Slice]) -> Situation:
        return replace(self.situation, testbed=replace(self.situation.testbed, slices=slices))


def _obstacle(calendars: Iterable[Calendar], entry: Entry, now: float) -> Rejection | None:
    """Why an entry does not fit, at the first such moment. Only bookings' conflicts count."""
    for calendar in calendars:
        group = calendar.conflict(entry)
        if any(each.booking for each in group):
            why, time = _shortfall(calendar, group, entry), max(each.start for each in group)
            is_later = time > now and len(group) > 1
            return replace(why, cause=f"at {_show(time)}, {why.cause}") if is_later else why
    return None


def _shortfall(calendar: Calendar, group: Sequence[Entry], entry: Entry) -> Rejection:
    last = [replace(e.request, priority=-int(e is entry)) for e in group]

    def explain() -> Rejection:
        problem = replace(calendar.problem, requests=tuple(last))
        lack = esp.explain(problem, esp.solve(problem, time_limit=1), entry.name)
        if lack is None:
            return Rejection("there is no room for it")
        return reason(replace(lack, outranked=False), "o-esp")  # those priorities are not real

    return remembered((calendar.nodes_key, entry.name, repr(last)), explain)


def _lead_time(booking: Entry) -> float:
    return SERVICES[booking.request.type].lead_time


def _show(time: float) -> str:
    return times.show(datetime.fromtimestamp(time, UTC))
