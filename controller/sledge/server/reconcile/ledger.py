"""Keep the stored records in step with the decisions.

A promise is stored as soon as it is made, before any host changes. A slice's status, and its
events, follow when the hosts have done their part for that slice.
"""

import logging
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime
from itertools import chain

from sledge.control import Change, Plan, served
from sledge.control.discovery.observation import drained
from sledge.control.discovery.rentals import rentals_of
from sledge.control.planning.commitments import Promise
from sledge.control.summaries.models import by_node
from sledge.server.reconcile import events, restored, slice_status
from sledge.server.reconcile.agenda import Agenda, agenda_of
from sledge.server.reconcile.decision import (
    Facts,
    Outcome,
    Refusal,
    Version,
    as_testbed,
    file_versions,
    version_of,
)
from sledge.server.reconcile.machines import MachineView
from sledge.server.storage.models import Actor, Event, Reason, SliceRequest, SliceStatus
from sledge.server.storage.store import Changes, ServerStore
from sledge.server.tenancy.budgets import Budgets, end_notice
from sledge.server.tenancy.limits import TenantLimits
from sledge.server.usage.meter import Meter
from sledge.testbed import Testbed

_ADOPTED = "the server had no record of it, and has taken it over from its hosts"
_ENDED_MEANWHILE = "the server was restored from a backup, and its hosts no longer run it"

log = logging.getLogger(__name__)


class Ledger:
    """What has been decided for each slice, and how much of that the store shows yet."""

    def __init__(self, store: ServerStore, limits: TenantLimits, simulated: bool) -> None:
        """Go on from the store, as it was left by an earlier run or by a decision that failed."""
        self._store, self._limits, self._simulated = store, limits, simulated
        self.changes = Changes()
        self.last: Plan | None = None
        """The last decision's plan. Without it, the next decision goes over every request."""
        self.decided: dict[str, SliceRequest] = {}
        """The version of each request that was last decided on."""
        self.running: dict[str, Version] = {}
        """The slices that should have units, each as it was last enforced."""
        self.answers: dict[str, SliceStatus] = {}
        """The statuses that the last commit has settled, including those of ended requests."""
        self._due: dict[str, SliceStatus] = {}
        self._ended: dict[str, tuple[SliceRequest | None, SliceStatus]] = {}
        self._admitted: dict[str, Version] = {}
        self._restarts: dict[str, Reason] = {}
        self._waiting: set[str] = set()
        """The bookings that have lost their room, or that the file no longer allows."""
        self._over_quota: set[str] = set()
        """The tenants that have a request which the file no longer allows."""
        self.meter = Meter(store.open_usage())
        statuses = store.statuses
        for name, request in store.requests.items():
            if (
                (status := statuses.get(name))
                and status.is_of(request)
                and status.state != "pending"
            ):
                self.decided[name] = (
                    request if status.answers(request) else status.as_request(request.id)
                )
                if status.admitted and not limits.barred([self.decided[name]], statuses):
                    self.running[name] = version_of(limits, self.decided[name], simulated)
        for name, version in file_versions(limits.testbed, simulated).items():
            if name not in statuses or statuses[name].admitted:
                self.running[name] = version

    @property
    def unsettled(self) -> set[str]:
        return {*self._due, *self._ended}

    def agenda(self, limits: TenantLimits, now: datetime, *, retry: bool) -> Agenda:
        """With `retry`, or when a promise ends, the bookings that wait for room are on it."""
        requests, statuses = self._store.requests, self._store.statuses
        if not self.last:
            tenants = {each.tenant for each in requests.values()}
            return agenda_of(requests, statuses, limits, now, {}, tenants)
        at_rest = dict(self.decided)
        for name in self.unsettled.union(self._waiting if retry else ()):
            at_rest.pop(name, None)
        agenda = agenda_of(requests, statuses, limits, now, at_rest, self._over_quota)
        frees_room = any(name in self._store.promises for name in agenda.ended)
        return (
            self.agenda(limits, now, retry=True)
            if frees_room and self._waiting and not retry
            else agenda
        )

    def enter(self, facts: Facts, outcome: Outcome, at: datetime) -> None:
        before, plan, agenda = facts.statuses, outcome.plan, facts.agenda
        self._enter_promises(facts, outcome)
        self._due = slice_status.decided(outcome, before, facts.view)
        invalid = {name: (outcome.requests[name], error) for name, error in outcome.invalid.items()}
        self._over_quota = {request.tenant for request, _ in agenda.barred.values()}
        for name, (request, error) in {**agenda.barred, **invalid}.items():
            why = Reason(f"the testbed has changed: {error}")
            if name not in outcome.deferred:
                self._due[name] = self._blank(request).with_state("invalid", why)

        self._ended = {
            name: (r, self._blank(r).with_state(how)) for name, (r, how) in agenda.ended.items()
        }
        for name in (name for name, result in plan.slices.items() if result.destroyed):
            self._ended[name] = agenda.allowed[name], self._due.pop(name)
        for name in (self.running if self.last else before).keys() - self._due.keys():
            if (old := before.get(name)) and old.source == "file":
                gone = old.model_copy(update={"admitted": False, "allocation": {}})
                self._ended[name] = None, gone.with_state("withdrawn")
        for name in outcome.deferred.keys() & self._ended.keys():
            del self._ended[name]
        for name, refusal in outcome.refusals.items():
            self.refuse(agenda.allowed[name], outcome.requests.get(name), refusal, at)

        self._waiting -= {*self._due, *self._ended}
        self._waiting |= {
            n for n, each in self._due.items() if each.starts_at and not each.has_room
        }
        for name in self._ended:
            self.decided.pop(name, None)
        waiting = {*outcome.deferred, *self._ended}
        self.decided |= {
            name: each for name, each in outcome.requests.items() if name not in waiting
        }
        self._admitted = {
            n: each for n, each in outcome.versions.items() if n in plan.solution.grants
        }
        self._admitted |= {name: self.running[name] for name in outcome.holds.slices}
        self.running = self._admitted | self.running
        self._restarts = {name: why for name, why in self._restarts.items() if name in self._due}
        self._note_repairs(facts, outcome)
        self.last, self._limits = plan, facts.limits

    def note_start(self, change: Change, slices: Collection[str]) -> None:
        """Note why a unit is being started, for the events of those of its slices that ran."""
        self._restarts = dict.fromkeys(slices, events.why_restarted(change)) | self._restarts

    def refuse(
        self, request: SliceRequest, earlier: SliceRequest | None, refusal: Refusal, at: datetime
    ) -> None:
        """Put an earlier version in the place of a request, or drop it if there is none."""
        self.changes.requests[request] = earlier
        rejected = self._blank(request).with_state("rejected", refusal.why)
        status = (earlier and self._store.statuses.get(request.name)) or rejected
        why, detail = refusal.why
        self.changes.events.append(
            Event(at=at, event="refused", why=why, detail=detail, by=request.by, slice=status)
        )
        if not earlier and request.name in self._store.statuses:
            self.changes.statuses[request.name] = None

    def settle(
        self, busy: Collection[str], testbed: Testbed, view: MachineView, at: datetime
    ) -> None:
        """Give each slice that is not `busy` with changes the status that it now has."""
        before, changes = self._store.statuses, self.changes
        for name in self._ended.keys() - busy:
            request, status = self._ended.pop(name)
            self.answers[name], changes.statuses[name] = status, None
            self.running.pop(name, None)
            if request:
                changes.requests[request] = None
            # A plan can find a rental expired a moment before its request is ended.
            if not ((old := status.earlier_in(before)) and old.state == status.state):
                why = status.reason if request else "it has left the testbed file"
                by = request.by if request and request.withdrawn else None
                changes.events.append(
                    Event(at=at, event=status.state, why=why, by=by, slice=status)
                )

        settled = {name: self._due.pop(name) for name in self._due.keys() - busy}
        for name in settled:
            self.running.pop(name, None)
        self.running |= {
            name: self._admitted[name] for name in settled.keys() & self._admitted.keys()
        }
        others = {
            n: before[n]
            for n in self.running.keys() - self.unsettled - settled.keys()
            if n in before
        }
        after = slice_status.with_health(others | settled, as_testbed(testbed, self.running), view)
        lost = drained(testbed, at.timestamp()).union(view.faults)
        for name, new in sorted(after.items()):
            old, restart = new.earlier_in(before), self._restarts.pop(name, None)
            news = [*events.between(old, new, restart, lost, at)]
            if news and (by := self._sender(old, new)):
                news[0] = news[0].model_copy(update={"by": by})
            changes.events += news
            has_new_end = new.expires_at != (old and old.expires_at)
            if has_new_end and (notice := end_notice(new, self._limits.of(new.tenant))):
                changes.events.append(Event(at=at, event="budget", why=notice, slice=new))
            if new != old:
                changes.statuses[name] = new
            if name in settled:
                self.answers.setdefault(name, new)
        if self.last:
            held = (changes.statuses.get(name, before.get(name)) for name in self.running)
            changes.metered = self.meter.take(filter(None, held), self.last, view, at.timestamp())

    def follow_budgets(self, limits: TenantLimits, at: datetime) -> None:
        """Move the ends of the rentals that last as long as their tenants' budgets."""
        stored = self._store.requests if limits.has_budgets else {}
        decided = [each for name, each in stored.items() if self.decided.get(name) is each]
        if moved := Budgets(limits, self._store, at).moved_ends(decided):
            self._store.commit(Changes({old: replace(new, by=None) for old, new in moved.items()}))

    def adopt(self, view: MachineView, testbed: Testbed, at: datetime) -> None:
        """Take over the tenants' slices that hosts run, and that the store has lost."""
        review = restored.review(self._store, view, at)
        for name in sorted(review.ended):
            self._drop_outdated(self._store.requests[name], at)
        known = (self._store.requests.keys() - review.changed) | testbed.slices.keys()
        strays = [unit for unit in view.units if not unit.rentals.keys() <= known]
        adopted = []
        for name, rental in rentals_of(strays).items():
            request = restored.as_request(name, rental)
            if name in known or request.ending(at) or self._store.has_ended(rental.id):
                continue
            held = by_node((u.node, s.amount) for u in strays for s in u.shares if s.slice == name)
            status = (
                self._blank(request)
                .with_state("running")
                .model_copy(update={"admitted": True, "allocation": held})
            )
            self._store.put(request)
            event = Event(at=at, event="recovered", why=_ADOPTED, slice=status)
            self._store.commit(Changes(statuses={name: status}, events=[event]))
            self.decided[name] = request
            self.running.pop(name, None)
            adopted.append(name)
        if review.checked:
            self._store.note_compared(review.checked)
        if adopted:
            self.last = None
            log.warning(
                "requests.db has no record of %s, which the hosts run. They are kept. Any bookings "
                "and waiting requests that were stored with them are lost, and must be made again",
                ", ".join(adopted),
            )

    def commit(self) -> dict[str, SliceStatus]:
        """Store all that has been entered, and return the `answers`."""
        changes, answers = self.changes, self.answers
        self.changes, self.answers = Changes(), {}
        if (record := changes.decision) and not (changes.events or record.changes or record.errors):
            changes.decision = None
        if changes != Changes():
            self._store.commit(changes)
        for event in changes.events:
            _log_event(event)
        return answers

    def _sender(self, old: SliceStatus | None, new: SliceStatus) -> Actor | None:
        """Who sent the request, if `new` is the first status to answer that version of it."""
        request = self.decided.get(new.name)
        is_first = request and new.answers(request) and not (old and old.answers(request))
        return request.by if request and is_first else None

    def _drop_outdated(self, request: SliceRequest, at: datetime) -> None:
        """End a request from a backup that had ended by the time of the restore."""
        name, status = request.name, self._blank(request).with_state("withdrawn")
        event = Event(at=at, event="withdrawn", why=_ENDED_MEANWHILE, slice=status)
        self._store.commit(Changes({request: None}, {name: None}, {name: None}, [event]))
        _log_event(event)
        self.meter.cut_short([name])
        for records in (self.decided, self.running, self._due, self._ended):
            records.pop(name, None)
        self.last = None

    def _enter_promises(self, facts: Facts, outcome: Outcome) -> None:
        old = facts.last.decision.calendar.promised if facts.last else {}
        new, stored = outcome.plan.decision.calendar.promised, facts.promises
        for name, placed in new.items():
            if placed is not old.get(name) and (promise := Promise.of(placed)) != stored.get(name):
                self.changes.promises[name] = promise
        # A promise waits for a slice that is held, or that could not be planned.
        waiting = {*outcome.holds.slices, *(n for n, each in outcome.failed.items() if each.is_bug)}
        self.changes.promises |= dict.fromkeys(stored.keys() - new.keys() - waiting)

    def _note_repairs(self, facts: Facts, outcome: Outcome) -> None:
        """Show the slices that are about to be repaired as `down`, with no event of its own."""
        started = [c.unit.id for c in outcome.plan.changes if c.action in ("start", "restart")]
        names = served([*chain(*outcome.wanted.values())]) if started else {}
        repaired = facts.running.keys() & {name for unit in started for name in names[unit]}
        if before := {name: facts.statuses[name] for name in repaired & facts.statuses.keys()}:
            testbed = as_testbed(facts.limits.testbed, facts.running)
            for name, status in slice_status.with_health(before, testbed, facts.view).items():
                if status.state == "down":
                    self.changes.statuses[name] = status

    def _blank(self, request: SliceRequest) -> SliceStatus:
        return SliceStatus.of(request, "pending", self._simulated)


def _log_event(event: Event) -> None:
    what = ": ".join(filter(None, [event.event, event.detail or event.why]))
    who = f", at the request of {event.by}" if event.by else ""
    log.info("%s of %s: %s%s", event.slice.name, event.slice.tenant, what, who)
