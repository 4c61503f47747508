"""The control loop: when to decide, and keeping the record of each decision."""

import logging
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Self

from sledge.control import Controller, Plan, Policy
from sledge.errors import InputError, LockedError, SledgeError
from sledge.hosts import UnitId
from sledge.server.reconcile import events, slice_status
from sledge.server.reconcile.backoff import Backoff
from sledge.server.reconcile.config_reload import Edits
from sledge.server.reconcile.drift import Drift
from sledge.server.reconcile.node_health import Sighting, Watch, broken_units
from sledge.server.reconcile.round import Decider, Setbacks
from sledge.server.storage.models import Decision, Event, Request, Standing, Trouble, now
from sledge.server.storage.store import Store
from sledge.telemetry import Sampler

_GLANCE = 5
"""Seconds to wait for a round of samples that a decision depends on."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timing:
    """In seconds."""

    grace: float = 30
    """How long a machine may be silent before its slices move."""
    sample: float = 1
    tick: float = 0.25
    """Between looks at the file, the samples and the clock."""
    recheck: float = 60
    """Between decisions that nothing calls for. They run the probes, which samples do not."""
    first_retry: float = 2
    longest_retry: float = 300


@dataclass(frozen=True)
class Outcome:
    """What came of the requests in one decision. With a `stall`, nothing was decided."""

    standings: Mapping[str, Standing] = field(default_factory=dict)
    refusals: Mapping[str, Trouble] = field(default_factory=dict)
    stall: Trouble | None = None


class ControlLoop:
    """Entering it makes the first decision and starts its thread. Leaving it changes no host."""

    def __init__(
        self, controller: Controller, edits: Edits, store: Store, policy: Policy, timing: Timing
    ) -> None:
        self.controller = controller
        self.edits = edits
        self.store = store
        self.timing = timing
        self.plan: Plan | None = None
        self.sighting = Sighting({}, frozenset(), {}, {})
        self.stall: Trouble | None = None
        self._policy = policy
        self._asked = edits.in_force.testbed
        self.sampler = Sampler(controller, lambda: self._asked, timing.sample)
        self._watch = Watch(timing.grace)
        self._drift = Drift(lag=3 * timing.sample)
        self._repairs = Backoff[UnitId](timing.first_retry, timing.longest_retry)
        self._setbacks = Setbacks(Backoff(timing.first_retry, timing.longest_retry))
        self._stalls = Backoff[None](timing.first_retry, timing.recheck)
        self._due = 0.0
        self._expired: set[Request] = set()
        self._tickets: list[tuple[str, Future[Outcome]]] = []
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="control loop", daemon=True)

    def __enter__(self) -> Self:
        self.sampler.refresh(_GLANCE)
        if isinstance(error := self._step(), LockedError | InputError):
            raise error
        self.sampler.__enter__()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join()
        self.sampler.__exit__()

    def submit(self, request: Request) -> Future[Outcome]:
        """Keep a request on disk. All that arrive during one decision share the next."""
        answer: Future[Outcome] = Future()
        answer.set_running_or_notify_cancel()  # a caller that gives up cancels nothing
        with self._lock:
            self.store.put(request)
            self._tickets.append((request.name, answer))
        self._wake.set()
        return answer

    def _run(self) -> None:
        while not self._stopping:
            self._wake.wait(self.timing.tick)
            self._wake.clear()
            self._step()

    def _step(self) -> Exception | None:
        with self._lock:
            tickets, self._tickets, requests = self._tickets, [], self.store.requests
        self._setbacks.forgive(name for name, _ in tickets)
        outcome, failure = Outcome(), None
        try:
            if causes := ["request"] * bool(tickets) + self._causes(requests):
                outcome = self._decide_or_wait(causes, requests)
                self.stall = outcome.stall
        except Exception as error:  # a testbed left alone overnight needs its loop to go on
            outcome, failure = self._stalled_by(error), error
        for _, answer in tickets:
            answer.set_result(outcome)
        return failure

    def _causes(self, requests: Mapping[str, Request]) -> list[str]:
        if edited := self.edits.poll(time.monotonic()):
            self._asked = replace(self.edits.latest.testbed, slices=self._asked.slices)
            self.sampler.refresh(_GLANCE)
        old, new = self.sighting, self._look()
        if edited or old.lost - new.lost:
            self._setbacks.forgive([*self._setbacks.troubles])
        at, noted = now(), self._expired
        self._expired = {each for each in requests.values() if each.ending(at) == "expired"}
        drifted = self._drift.between(old, new, time.monotonic())
        causes = {
            "file": edited,
            "expiry": self._expired - noted,
            "nodes": (old.errors.keys(), old.lost) != (new.errors.keys(), new.lost),
            # A rollback looks like drift, and must not set off the next attempt.
            "drift": drifted and not self._stalls.waiting(time.monotonic()),
            "timer": time.monotonic() >= self._due,
        }
        return [cause for cause, holds in causes.items() if holds]

    def _look(self) -> Sighting:
        in_use = {node for each in self.store.standings.values() for node in each.allocation}
        self.sighting = self._watch.sighting(self.sampler.snapshot(), in_use, time.monotonic())
        return self.sighting

    def _decide_or_wait(self, causes: list[str], requests: Mapping[str, Request]) -> Outcome:
        began = time.monotonic()
        while not (silent := self.sighting.silent):
            try:
                return self._decide(causes, requests, began)
            except SledgeError as error:
                known = self.sighting.errors.keys()
                self.sampler.refresh(_GLANCE)
                if self._look().errors.keys() <= known:
                    self._note_health(_entry(causes, began, [str(error)]))
                    raise
        self._due = began + self.timing.recheck
        self._note_health()
        reason = (
            f"{', '.join(silent)} does not answer. Decisions wait until it does, "
            f"for {self.timing.grace:g} s at most"
        )
        return Outcome(stall=Trouble(reason, "\n".join(self.sighting.errors[n] for n in silent)))

    def _decide(self, causes: list[str], requests: Mapping[str, Request], began: float) -> Outcome:
        at, before, simulated = now(), self.store.standings, self.controller.simulated
        endings = {each: ending for each in requests.values() if (ending := each.ending(at))}
        unrepaired = self._repairs.waiting(began)
        decider = Decider(
            self.controller,
            replace(self._policy, unrepaired=unrepaired),
            self.sighting,
            self._setbacks,
            before,
            self.edits.in_force,
            self.edits.latest,
            {name: each for name, each in requests.items() if each not in endings},
        )
        plan = decider.enforce()
        self._drift.expect(plan.changes, time.monotonic())
        if decider.edit_error:
            self.edits.refuse(decider.edit_error)
        self.edits.accept()
        self.plan, self._asked = plan, decider.asked()

        after = slice_status.with_health(
            slice_status.decided(decider, plan), self._down(unrepaired), {}
        )
        for name in decider.requests.keys() & decider.terms.testbed.slices.keys():
            endings[requests[name]] = "superseded"
        ended = {each.name: Standing.of(each, how, simulated) for each, how in endings.items()}
        self._count_repairs(plan)
        happened = events.between(
            before,
            after,
            ended=ended,
            refusals=decider.refusals,
            restarted=events.restarted(plan, self.sighting),
            lost=self.sighting.lost,
        )
        replaced: dict[Request, Request | None] = dict.fromkeys(endings)
        replaced |= {requests[name]: decider.requests[name] for name in decider.refusals}
        errors = [*decider.errors, *filter(None, [decider.edit_error])]
        self._record(replaced, after, [*happened], _entry(causes, began, errors, plan))

        self._stalls.forgive_all()
        self._setbacks.forgive(self._setbacks.troubles.keys() - decider.aside)
        retries = self._repairs.next_due(began), self._setbacks.backoff.next_due(began)
        self._due = min(time.monotonic() + self.timing.recheck, *retries)
        return Outcome(after | ended, decider.refusals)

    def _count_repairs(self, plan: Plan) -> None:
        """Make each unit that was restarted as it was wait longer for its next restart."""
        for change in plan.changes:
            if not (change.old and change.new and change.old.digest == change.new.digest):
                self._repairs.forgive(change.unit.id)
            elif change.action == "restart":
                self._repairs.strike(change.unit.id, time.monotonic())

    def _down(self, unrepaired: frozenset[UnitId]) -> dict[str, Trouble]:
        if unrepaired.isdisjoint(self.sighting.broken):
            return {}
        # The last sample may be older than the last restart.
        sampler = Sampler(self.controller, lambda: self._asked)
        sampler.refresh(_GLANCE)
        broken = broken_units(sampler.snapshot(), self.sighting.lost)
        return replace(self.sighting, broken=broken).down(unrepaired)

    def _note_health(self, failure: Decision | None = None) -> None:
        """While nothing can be decided, slices are still said to be what they are seen to be."""
        before, seen = self.store.standings, self.sighting
        unheard = seen.unheard({name: each.allocation for name, each in before.items()})
        after = slice_status.with_health(before, seen.down(seen.broken), unheard)
        happened = events.between(before, after, ended={}, refusals={}, restarted={}, lost=())
        self._record({}, after, [*happened], failure)

    def _stalled_by(self, error: Exception) -> Outcome:
        if not (self.stall and self.stall.detail == str(error)):
            unexpected = not isinstance(error, SledgeError)
            log.warning("nothing can be decided: %s", error, exc_info=unexpected)
        self._stalls.strike(None, time.monotonic())
        self._due = self._stalls.next_due(0)
        self.stall = Trouble("the testbed cannot be changed at the moment", str(error))
        return Outcome(stall=self.stall)

    def _record(
        self,
        replaced: Mapping[Request, Request | None],
        after: Mapping[str, Standing],
        happened: list[Event],
        decision: Decision | None,
    ) -> None:
        eventful = decision and (happened or decision.changes or decision.errors)
        self.store.commit(replaced, after, happened, decision if eventful else None)
        for event in happened:
            what = filter(None, [event.event, event.detail or event.why])
            log.info("%s of %s: %s", event.slice.name, event.slice.tenant, ": ".join(what))


def _entry(
    causes: list[str], began: float, errors: list[str], plan: Plan | None = None
) -> Decision:
    return Decision(
        at=now(),
        causes=causes,
        seconds=round(time.monotonic() - began, 3),
        value=plan.value if plan else None,
        status=plan.solution.status if plan else None,
        changes=[change.to_dict() for change in plan.changes] if plan else [],
        errors=errors,
    )
