"""The control loop: notice when a decision is due, make it, and record what came of it."""

import logging
import threading
import time
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from typing import Self

from sledge.control import Controller, Plan, Policy
from sledge.control.results.slice_state import SliceState, slice_states
from sledge.errors import InputError, LockedError, SledgeError
from sledge.hosts import UnitId
from sledge.server.reconcile import events, slice_status
from sledge.server.reconcile.backoff import Backoff
from sledge.server.reconcile.config_reload import ConfigReloader
from sledge.server.reconcile.drift import DriftDetector
from sledge.server.reconcile.node_health import HealthSnapshot, NodeMonitor
from sledge.server.reconcile.round import ReconcileRound, StartFailures
from sledge.server.storage.models import (
    DecisionRecord,
    Event,
    Explanation,
    SliceRequest,
    SliceStatus,
    now,
)
from sledge.server.storage.store import ServerStore
from sledge.telemetry import Sampler

_SAMPLE_TIMEOUT = 5
"""Seconds to wait for a round of samples that a decision depends on."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timing:
    """The loop's intervals and delays, in seconds."""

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
class RoundResult:
    """What came of the requests in one decision. With a `stall`, nothing was decided."""

    statuses: Mapping[str, SliceStatus] = field(default_factory=dict)
    refusals: Mapping[str, Explanation] = field(default_factory=dict)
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
    ) -> None:
        self.controller = controller
        self.reloader = reloader
        self.store = store
        self.timing = timing
        self.plan: Plan | None = None
        self.health = HealthSnapshot({}, frozenset(), {}, ())
        self.stall: Explanation | None = None
        self._policy = policy
        self._asked = reloader.in_force.testbed
        self.sampler = Sampler(controller, lambda: self._asked, timing.sample)
        self._monitor = NodeMonitor(timing.grace)
        self._drift = DriftDetector(lag=3 * timing.sample)
        self._repairs = Backoff[UnitId](timing.first_retry, timing.longest_retry)
        self._failures = StartFailures(Backoff(timing.first_retry, timing.longest_retry))
        self._stalls = Backoff[None](timing.first_retry, timing.recheck)
        self._due = 0.0
        self._expired: set[SliceRequest] = set()
        self._waiting: list[tuple[str, Future[RoundResult]]] = []
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="control loop", daemon=True)

    def __enter__(self) -> Self:
        self.sampler.refresh(_SAMPLE_TIMEOUT)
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

    def submit(self, request: SliceRequest) -> Future[RoundResult]:
        """Keep a request on disk. All that arrive during one decision share the next."""
        answer: Future[RoundResult] = Future()
        answer.set_running_or_notify_cancel()  # a caller that gives up cancels nothing
        with self._lock:
            self.store.put(request)
            self._waiting.append((request.name, answer))
        self._wake.set()
        return answer

    def _run(self) -> None:
        while not self._stopping:
            self._wake.wait(self.timing.tick)
            self._wake.clear()
            self._step()

    def _step(self) -> Exception | None:
        with self._lock:
            waiting, self._waiting, requests = self._waiting, [], self.store.requests
        self._failures.reset(name for name, _ in waiting)
        result, failure = RoundResult(), None
        try:
            causes = self._causes(requests)
            if waiting:
                causes.insert(0, "request")
            if causes:
                result = self._decide_or_wait(causes, requests)
                self.stall = result.stall
        except Exception as error:  # a testbed left alone overnight needs its loop to go on
            result, failure = self._stalled_by(error), error
        for _, answer in waiting:
            answer.set_result(result)
        return failure

    def _causes(self, requests: Mapping[str, SliceRequest]) -> list[str]:
        if edited := self.reloader.poll(time.monotonic()):
            self._asked = replace(self.reloader.latest.testbed, slices=self._asked.slices)
            self.sampler.refresh(_SAMPLE_TIMEOUT)
        old, new = self.health, self._look()
        if edited or old.lost - new.lost:
            self._failures.reset([*self._failures.reasons])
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

    def _look(self) -> HealthSnapshot:
        in_use = {node for each in self.store.statuses.values() for node in each.allocation}
        self.health = self._monitor.health(self.sampler.snapshot(), in_use, time.monotonic())
        return self.health

    def _decide_or_wait(
        self, causes: list[str], requests: Mapping[str, SliceRequest]
    ) -> RoundResult:
        began = time.monotonic()
        while not (silent := self.health.silent):
            try:
                return self._decide(causes, requests, began)
            except SledgeError as error:
                known = self.health.errors.keys()
                self.sampler.refresh(_SAMPLE_TIMEOUT)
                if self._look().errors.keys() <= known:
                    self._note_health(_entry(causes, began, [str(error)]))
                    raise
        self._due = began + self.timing.recheck
        self._note_health()
        reason = (
            f"{', '.join(silent)} does not answer. Decisions wait until it does, "
            f"for {self.timing.grace:g} s at most"
        )
        return RoundResult(
            stall=Explanation(reason, "\n".join(self.health.errors[n] for n in silent))
        )

    def _decide(
        self, causes: list[str], requests: Mapping[str, SliceRequest], began: float
    ) -> RoundResult:
        at, before, simulated = now(), self.store.statuses, self.controller.simulated
        endings = {each: ending for each in requests.values() if (ending := each.ending(at))}
        unrepaired = self._repairs.waiting(began)
        round_ = ReconcileRound(
            self.controller,
            replace(self._policy, unrepaired=unrepaired),
            self.health,
            self._failures,
            before,
            self.reloader.in_force,
            self.reloader.latest,
            {name: each for name, each in requests.items() if each not in endings},
        )
        plan = round_.enforce()
        self._drift.expect(plan.changes, time.monotonic())
        if round_.edit_error:
            self.reloader.refuse(round_.edit_error)
        self.reloader.accept()
        self.plan, self._asked = plan, round_.asked()

        after = slice_status.with_health(
            slice_status.decided(round_, plan), self._unrepaired_states(unrepaired), {}
        )
        for name in round_.requests.keys() & round_.limits.testbed.slices.keys():
            endings[requests[name]] = "superseded"
        ended = {each.name: SliceStatus.of(each, how, simulated) for each, how in endings.items()}
        self._count_repairs(plan)
        happened = events.between(
            before,
            after,
            ended=ended,
            refusals=round_.refusals,
            restarted=events.restarted(plan, self.health),
            lost=self.health.lost,
        )
        replaced: dict[SliceRequest, SliceRequest | None] = dict.fromkeys(endings)
        replaced |= {requests[name]: round_.requests[name] for name in round_.refusals}
        errors = [*round_.errors, *filter(None, [round_.edit_error])]
        self._record(replaced, after, [*happened], _entry(causes, began, errors, plan))

        self._stalls.reset_all()
        self._failures.reset(self._failures.reasons.keys() - round_.aside)
        retries = self._repairs.next_due(began), self._failures.backoff.next_due(began)
        self._due = min(time.monotonic() + self.timing.recheck, *retries)
        return RoundResult(after | ended, round_.refusals)

    def _count_repairs(self, plan: Plan) -> None:
        """Make each unit that was restarted as it was wait longer for its next restart."""
        for change in plan.changes:
            if not (change.old and change.new and change.old.digest == change.new.digest):
                self._repairs.reset(change.unit.id)
            elif change.action == "restart":
                self._repairs.record_failure(change.unit.id, time.monotonic())

    def _unrepaired_states(self, unrepaired: frozenset[UnitId]) -> dict[str, SliceState]:
        """The slices' states after a decision that restarted every broken unit but these."""
        if unrepaired.isdisjoint(self.health.broken):
            return {}
        # The last sample may be older than the last restart.
        sampler = Sampler(self.controller, lambda: self._asked)
        sampler.refresh(_SAMPLE_TIMEOUT)
        seen = sampler.snapshot().assessed
        return slice_states(
            self._asked, [s for s in seen if s.healthy or s.unit.id in unrepaired], {}
        )

    def _note_health(self, failure: DecisionRecord | None = None) -> None:
        """Update the slices' states from the samples while nothing can be decided."""
        before, seen = self.store.statuses, self.health
        after = slice_status.with_health(before, seen.states(self._asked), seen.errors)
        happened = events.between(before, after, ended={}, refusals={}, restarted={}, lost=())
        self._record({}, after, [*happened], failure)

    def _stalled_by(self, error: Exception) -> RoundResult:
        if not (self.stall and self.stall.detail == str(error)):
            unexpected = not isinstance(error, SledgeError)
            log.warning("nothing can be decided: %s", error, exc_info=unexpected)
        self._stalls.record_failure(None, time.monotonic())
        self._due = self._stalls.next_due(0)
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
        self.store.commit(replaced, after, happened, decision if eventful else None)
        for event in happened:
            what = filter(None, [event.event, event.detail or event.why])
            log.info("%s of %s: %s", event.slice.name, event.slice.tenant, ": ".join(what))


def _entry(
    causes: list[str], began: float, errors: list[str], plan: Plan | None = None
) -> DecisionRecord:
    return DecisionRecord(
        at=now(),
        causes=causes,
        seconds=round(time.monotonic() - began, 3),
        value=plan.value if plan else None,
        status=plan.solution.status if plan else None,
        changes=[change.to_dict() for change in plan.changes] if plan else [],
        errors=errors,
    )
