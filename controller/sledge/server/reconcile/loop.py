"""The control loop: notice when a decision is due, make it, and record what came of it."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Self

from sledge.control import Controller, Plan, Policy, UnavailableError, machines
from sledge.control.discovery.observation import drained
from sledge.errors import InputError, LockedError, SledgeError
from sledge.server.reconcile import events, slice_status
from sledge.server.reconcile.backoff import Backoff
from sledge.server.reconcile.config_reload import ConfigReloader
from sledge.server.reconcile.drift import DriftDetector
from sledge.server.reconcile.holds import find_holds
from sledge.server.reconcile.node_health import HealthSnapshot, NodeMonitor
from sledge.server.reconcile.outcome import outcome_of
from sledge.server.reconcile.proposal import Refusal, RoundProposal
from sledge.server.reconcile.retries import StartFailures, UnitFailures
from sledge.server.reconcile.round import ReconcileRound, StopError, slices_named_by
from sledge.server.storage.models import (
    DecisionRecord,
    Event,
    Explanation,
    SliceRequest,
    SliceStatus,
)
from sledge.server.storage.store import ServerStore
from sledge.telemetry import Sampler
from sledge.testbed import Testbed

_SAMPLE_TIMEOUT = 5
"""Seconds to wait for a round of samples that a decision depends on."""
_LONGEST_BATCH_WAIT = 1
"""The most seconds for which a decision waits for more requests."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timing:
    """The loop's intervals and delays, in seconds."""

    grace: float = 30
    """How long a machine may be silent before its slices move."""
    sample: float = 1
    tick: float = 0.25
    """Between looks at the file, the samples and the clock."""
    recheck: float = 45
    """Between decisions that nothing calls for. They run the probes, which samples do not."""
    first_retry: float = 2
    longest_retry: float = 300


@dataclass(frozen=True)
class RoundResult:
    """What came of the requests in one decision. With a `stall`, nothing was decided."""

    statuses: Mapping[str, SliceStatus] = field(default_factory=dict)
    refusals: Mapping[str, Refusal] = field(default_factory=dict)
    deferred: Mapping[str, Explanation] = field(default_factory=dict)
    stall: Explanation | None = None


class ControlLoop:
    """Keeps the hosts in line with the file and the requests, in a thread of its own.

    Entering it makes the first decision and starts the thread. Leaving it changes no host.
    """

    def __init__(
        self,
        controller: Controller,
        reloader: ConfigReloader,
        store: ServerStore,
        policy: Policy,
        timing: Timing,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.controller = controller
        self.reloader = reloader
        self.store = store
        self.timing = timing
        self.plan: Plan | None = None
        self.stall: Explanation | None = None
        self.deferred: Mapping[str, Explanation] = {}
        """The held slices whose changes wait, with the reasons."""
        self.unstoppable: Mapping[str, str] = {}
        """The error of each unit that could not be stopped, by node and unit."""
        self.policy = policy
        self._clock = clock
        self._asked = reloader.in_force.testbed
        self._running = self._last_running()
        self.sampler = Sampler(controller, lambda: self._asked, timing.sample)
        first, longest, recheck = timing.first_retry, timing.longest_retry, timing.recheck
        self._monitor = NodeMonitor(timing.grace, Backoff(first, recheck), machines(self._asked))
        self._drift = DriftDetector()
        self._units = UnitFailures(first, longest, recheck)
        self._starts = StartFailures(Backoff(first, longest), clock)
        self._stalls = Backoff[None](first, recheck)
        self._due = 0.0
        self._next_booking = math.inf
        self._expired: set[SliceRequest] = set()
        self._waiting: list[tuple[str, Future[RoundResult]]] = []
        self._callers = 0
        self._during_repair: Mapping[str, SliceStatus] | None = None
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="control loop", daemon=True)

    def __enter__(self) -> Self:
        self.sampler.refresh(_SAMPLE_TIMEOUT)
        if isinstance(error := self.step(), LockedError | InputError):
            raise error
        self.sampler.__enter__()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join()
        self.sampler.__exit__()

    def now(self) -> datetime:
        return datetime.fromtimestamp(self.controller.now(), UTC)

    @property
    def health(self) -> HealthSnapshot:
        return self._monitor.health

    @property
    def statuses(self) -> Mapping[str, SliceStatus]:
        """The stored statuses, except that a slice is `down` while a decision repairs it."""
        return self._during_repair or self.store.statuses

    def submit(self, request: SliceRequest) -> Future[RoundResult]:
        """Keep a request on disk. All that arrive during one decision share the next."""
        answer: Future[RoundResult] = Future()
        answer.set_running_or_notify_cancel()  # a caller that gives up cancels nothing
        with self._lock:
            self.store.put(request)
            self._waiting.append((request.name, answer))
        self._wake.set()
        return answer

    def step(self) -> Exception | None:
        """Read the samples, decide if anything calls for it, and return the error if that fails."""
        with self._lock:
            waiting, self._waiting, requests = self._waiting, [], self.store.requests
        self._starts.reset([name for name, _ in waiting])
        result, failure, began = RoundResult(), None, self._clock()
        causes = ["request"] if waiting else []
        try:
            earlier = self.health
            causes += self._causes(requests)
            if causes:
                if self.health.broken:
                    self._during_repair = self._with_health(self.store.statuses)
                result = self._decide(causes, requests, began)
            elif self.health != earlier:
                self._update_statuses()
        except Exception as error:  # a testbed left alone overnight needs its loop to go on
            result, failure = self._stalled_by(error), error
            with suppress(Exception):  # the stall itself may lie in the store, or in a sample
                self._update_statuses(self._entry(causes, began, [str(error)]))
        self._during_repair = None
        self._callers = len(waiting) + len(self._waiting)
        for _, answer in waiting:
            answer.set_result(result)
        return failure

    def _run(self) -> None:
        batch_deadline = 0.0
        while not self._stopping:
            self._wake.wait(self.timing.tick)
            self._await_batch(batch_deadline)
            self._wake.clear()
            began = time.monotonic()
            self.step()
            ended = time.monotonic()
            several = self._callers > 1
            batch_deadline = ended + min((ended - began) / 2, _LONGEST_BATCH_WAIT) if several else 0

    def _await_batch(self, deadline: float) -> None:
        """Give all the callers of the last decision a moment to join the next one.

        Otherwise busy callers fall into two groups that take turns, and each call waits for two
        decisions.
        """
        while len(self._waiting) < self._callers and time.monotonic() < deadline:
            time.sleep(0.005)

    def _last_running(self) -> Testbed:
        """The testbed with the slices that an earlier run may have left running."""
        limits, statuses = self.reloader.in_force, self.store.statuses
        rented = [s.as_request() for s in statuses.values() if s.admitted and s.source == "api"]
        filed = {
            name: each
            for name, each in limits.testbed.slices.items()
            if name not in statuses or statuses[name].admitted
        }
        return replace(limits.testbed, slices={**limits.partition(rented)[0], **filed})

    def _causes(self, requests: Mapping[str, SliceRequest]) -> list[str]:
        if edited := self.reloader.poll(self._clock()):
            self._asked = replace(self.reloader.latest.testbed, slices=self._asked.slices)
            self.sampler.refresh(_SAMPLE_TIMEOUT)
        old, new, moment = self.health, self._look(), self._clock()
        if edited or new.returned - old.returned:
            self._starts.reset([*self._starts.reasons])
        at, noted = self.now(), self._expired
        if starting := at.timestamp() >= self._next_booking:
            self._next_booking = math.inf
        self._expired = {each for each in requests.values() if each.ending(at) == "expired"}
        drifted = self._drift.update(new, self._units.restarts.waiting(moment))
        causes = {
            "file": edited,
            "expiry": self._expired - noted,
            "booking": starting,
            "nodes": _availability(old) != _availability(new),
            # A rollback that fails looks like drift, and must not set off the next attempt.
            "drift": drifted and not self._stalls.waiting(moment),
            "timer": moment >= self._due,
        }
        return [cause for cause, holds in causes.items() if holds]

    def _look(self) -> HealthSnapshot:
        return self._monitor.update(self.sampler.snapshot(), self._clock())

    def _enforce(
        self, requests: Mapping[str, SliceRequest], began: float, errors: list[str]
    ) -> tuple[RoundProposal, Plan]:
        """Make rounds until one succeeds, each without the machines and units that have failed."""
        misfits: set[str] = set()
        while True:
            stuck = self._units.stops.waiting(began)
            frozen = self._units.machines.waiting(began)
            unrepaired = frozenset({*self._units.restarts.waiting(began), *stuck})
            proposal = RoundProposal(
                replace(self.policy, unrepaired=unrepaired),
                self.health,
                find_holds(self._running, self.health, stuck, frozen, misfits),
                self._starts,
                self.store.statuses,
                self._running.slices,
                self.reloader.in_force,
                self.reloader.latest,
                dict(requests),
            )
            try:
                round = ReconcileRound(self.controller, proposal, errors)
                return proposal, round.enforce(began, self.now())
            except UnavailableError as error:
                if error.errors.keys() <= self.health.errors.keys():
                    raise
                for machine, why in error.errors.items():
                    self._monitor.retries.record_failure(machine, self._clock(), why)
            except StopError as error:
                if all(unit.node in frozen for unit in error.units):
                    raise
                for unit in error.units:
                    self._units.record_failed_stop(unit, str(error), began, self._clock())
            except InputError as error:
                if not (named := slices_named_by(error) & proposal.holds.pinned.keys()):
                    raise
                misfits |= named
            finally:
                if errors:
                    self._monitor.ignore_samples_so_far(self.health.reports)
            self._monitor.update(self.sampler.snapshot(), began)

    def _decide(
        self, causes: list[str], requests: Mapping[str, SliceRequest], began: float
    ) -> RoundResult:
        at, before = self.now(), self.store.statuses
        endings = {name: how for name, each in requests.items() if (how := each.ending(at))}
        current = {name: each for name, each in requests.items() if name not in endings}
        errors: list[str] = []
        proposal, plan = self._enforce(current, began, errors)
        self._adopt(proposal, plan, began)

        outcome = outcome_of(proposal, plan, requests, endings)
        after = self._with_health(outcome.statuses)
        happened = events.between(
            before,
            after,
            ended=outcome.ended,
            refusals=proposal.refusals,
            restarted=events.restarted(plan, self.health),
            lost=drained(self._asked).union(self.health.faults),
            at=at,
        )
        if proposal.edit_error:
            errors.append(proposal.edit_error)
        self._record(outcome.replaced, after, [*happened], self._entry(causes, began, errors, plan))
        self.stall = None
        self._stalls.reset([None])
        return RoundResult({**after, **outcome.ended}, proposal.refusals, self.deferred)

    def _adopt(self, proposal: RoundProposal, plan: Plan, began: float) -> None:
        """Make an enforced round the starting point of the next."""
        for warning in plan.warnings:
            if not (self.plan and warning in self.plan.warnings):
                log.warning("%s", warning)
        self.plan, self._asked, self.deferred = plan, proposal.asked(), proposal.deferred()
        held = {name: self._running.slices[name] for name in proposal.holds.slices}
        admitted = {n: self._asked.slices[n] for n in plan.solution.admitted if n not in held}
        self._running = replace(self._asked, slices=admitted | held)
        self._units.record_changes(plan.changes, self._clock())
        # A unit that was just restarted is no longer broken, so its next crash is new drift.
        self._drift.update(self._monitor.record_decision(plan.changes), proposal.policy.unrepaired)
        self._starts.reset(self._starts.reasons.keys() - proposal.aside)
        stuck = self._units.stops.waiting(began).items()
        self.unstoppable = {f"{unit.node} {unit.name}": error for unit, error in stuck}
        retries = self._units.next_stop_due(began), self._starts.backoff.next_due(began)
        self._due = min(self._clock() + self.timing.recheck, *retries)
        self._next_booking = plan.schedule.next_change if plan.schedule else math.inf

        if not proposal.edit_error:
            self.reloader.accept()
        elif proposal.edit_postponed:
            self.reloader.postpone(proposal.edit_error)
        else:
            self.reloader.refuse(proposal.edit_error)

    def _with_health(self, statuses: Mapping[str, SliceStatus]) -> dict[str, SliceStatus]:
        return slice_status.with_health(statuses, self._running, self.health)

    def _update_statuses(self, failure: DecisionRecord | None = None) -> None:
        """Give the slices the states that the samples show, between decisions or in a stall."""
        before = self.store.statuses
        after = self._with_health(before)
        if failure or after != before:
            happened = events.between(
                before, after, ended={}, refusals={}, restarted={}, lost=(), at=self.now()
            )
            self._record({}, after, [*happened], failure)

    def _stalled_by(self, error: Exception) -> RoundResult:
        if not (self.stall and self.stall.detail == str(error)):
            unexpected = not isinstance(error, SledgeError)
            log.warning("nothing can be decided: %s", error, exc_info=unexpected)
        self._stalls.record_failure(None, self._clock())
        self._due = self._stalls.next_due(-1)
        self.stall = Explanation("the testbed cannot be changed at the moment", str(error))
        return RoundResult(stall=self.stall)

    def _record(
        self,
        replaced: Mapping[SliceRequest, SliceRequest | None],
        after: Mapping[str, SliceStatus],
        happened: list[Event],
        decision: DecisionRecord | None,
    ) -> None:
        eventful = decision and (happened or decision.changes or decision.errors)
        self._during_repair = None
        self.store.commit(replaced, after, happened, decision if eventful else None)
        for event in happened:
            what = filter(None, [event.event, event.detail or event.why])
            log.info("%s of %s: %s", event.slice.name, event.slice.tenant, ": ".join(what))

    def _entry(
        self, causes: list[str], began: float, errors: list[str], plan: Plan | None = None
    ) -> DecisionRecord:
        return DecisionRecord(
            at=self.now(),
            causes=causes,
            seconds=round(self._clock() - began, 3),
            value=plan.value if plan else None,
            status=plan.solution.status if plan else None,
            changes=[change.to_dict() for change in plan.changes] if plan else [],
            errors=errors,
        )


def _availability(health: HealthSnapshot) -> object:
    return health.silent, health.lost, health.docker_errors.keys()
