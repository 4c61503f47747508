"""The control loop: notice when a decision is due, make it, and have it enforced and recorded.

Surveys, samples and changes all run in other threads, and wake it, so no slow host holds it up.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any, Self

from sledge.control import Plan, Policy, machines
from sledge.control.planning.diff import compare
from sledge.control.summaries import apply_stats
from sledge.errors import InputError, LockedError, SledgeError
from sledge.hosts import UnitId
from sledge.hosts.helper.kept_results import folder_name
from sledge.server.reconcile.config_reload import ConfigReloader
from sledge.server.reconcile.decision import KEPT, EditError, Facts, Outcome, Refusal, decide
from sledge.server.reconcile.enforcer import Enforcer, Failure
from sledge.server.reconcile.failures import cause_of
from sledge.server.reconcile.ledger import Ledger
from sledge.server.reconcile.machines import MachineMonitor, MachineView
from sledge.server.reconcile.ordering import Job
from sledge.server.reconcile.pulls import booked_images
from sledge.server.reconcile.retries import Backoff, FailedStart, FailedStarts
from sledge.server.reconcile.surveys import ServingController, Surveys
from sledge.server.storage.models import (
    DecisionRecord,
    ImageStatus,
    Reason,
    SliceRequest,
    SliceStatus,
)
from sledge.server.storage.store import ServerStore
from sledge.server.tenancy.limits import TenantLimits
from sledge.telemetry import Sampler
from sledge.testbed import Testbed

_SAMPLE_TIMEOUT = 5
"""Seconds to wait for the first round of samples."""
_SETTLE_TIMEOUT = 15
"""The most seconds for which starting or stopping the server waits for changes to the hosts."""
_LONGEST_CARRY_ON = 1
"""The most seconds for which the steps of one decision hold up the next decision."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Timing:
    """The loop's intervals and delays, in seconds."""

    grace: float = 30
    """How long a machine or its Docker may be silent before its slices move."""
    sample: float = 1
    tick: float = 0.25
    """Between looks at the file, the samples and the clock."""
    recheck: float = 45
    """Between surveys of the machines. They run the probes, which samples do not."""
    first_retry: float = 2
    longest_retry: float = 300


@dataclass(frozen=True)
class Answer:
    """What came of a request. With neither field, it is kept but not enforced yet."""

    status: SliceStatus | None = None
    refusal: Refusal | None = None


@dataclass
class _Caller:
    """Someone who waits for the answer to a request."""

    request: SliceRequest
    answer: Future[Answer]
    was_starting: bool = False
    """Whether the slice was being started before this request came."""
    refusal: Refusal | None = None


class ControlLoop:
    """Keeps the hosts in line with the file and the requests, in a thread of its own.

    Entering it makes the first decision and starts the thread. Leaving it stops no slice.
    """

    def __init__(
        self,
        controller: ServingController,
        reloader: ConfigReloader,
        store: ServerStore,
        policy: Policy,
        timing: Timing,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.controller, self.reloader, self.store = controller, reloader, store
        self.policy, self.timing, self._clock = policy, timing, clock
        self.outcome: Outcome | None = None
        self.stall: Reason | None = None
        self._limits = reloader.in_force
        """The version of the file that the last decision was made for."""
        self._asked = self._limits.testbed
        self.sampler = Sampler(controller, lambda: self._asked, timing.sample)
        self._wake = threading.Event()
        self._monitor = MachineMonitor(timing.grace, machines(self._asked))
        self._enforcer = Enforcer(controller, self._monitor, self._wake.set)
        self._ledger = Ledger(store, self._limits, controller.simulated)
        self._edited: set[str] = set()
        """The running slices that an edit is changing. If one of them fails, it is refused."""

        first, longest, recheck = timing.first_retry, timing.longest_retry, timing.recheck
        self._surveys = Surveys(controller, self._monitor, self._wake.set, first, recheck)
        self._failed = FailedStarts(first, longest)
        self._restarts = Backoff[UnitId](first, longest)
        self._stuck = Backoff[UnitId](first, recheck)
        self._stalls = Backoff[None](first, recheck)
        self._next_start = self._next_end = self._next_retry = math.inf
        self._causes = {"timer"}
        """Why a decision is due. While there are any, no step is begun."""
        self._errors: list[str] = []

        self._arrived: list[_Caller] = []
        self._callers: list[_Caller] = []
        self._lock = threading.Lock()
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="control loop", daemon=True)

    def __enter__(self) -> Self:
        self.sampler.refresh(_SAMPLE_TIMEOUT)
        self.step()
        wait(self.tasks)
        deadline = time.monotonic() + _SETTLE_TIMEOUT
        while (error := self.step()) is None and self.tasks and time.monotonic() < deadline:
            self._pause()
        if isinstance(error, LockedError | InputError):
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
    def plan(self) -> Plan | None:
        return self.outcome.plan if self.outcome else None

    @property
    def view(self) -> MachineView:
        return self._monitor.view

    @property
    def tasks(self) -> list[Future[Any]]:
        """The work in other threads that a later step is yet to take in."""
        return [*self._enforcer.tasks, *filter(None, [self._surveys.task])]

    def images(self, name: str) -> dict[str, ImageStatus]:
        """How far each node has come in getting a slice's image."""
        pulls = (pull for pull in self._enforcer.pulls() if name in pull.slices)
        return {pull.site.node: pull.status() for pull in pulls}

    def submit(self, *requests: SliceRequest) -> list[Future[Answer]]:
        """Keep requests on disk as one. All that arrive during one decision share the next."""
        callers = [_Caller(request, Future()) for request in requests]
        for caller in callers:
            caller.answer.set_running_or_notify_cancel()  # a caller that gives up cancels nothing
        with self._lock:
            self.store.put(*requests)
            self._arrived += callers
        self._wake.set()
        return [caller.answer for caller in callers]

    def look_again(self) -> None:
        """Decide anew after something has changed on the hosts that no unit shows."""
        self._surveys.due = -math.inf
        self._wake.set()

    def step(self) -> Exception | None:
        """Take in all news, decide if anything calls for it, and return the error if that fails."""
        return self._act_on(self._take_in_news)

    def carry_on(self, seconds: float) -> None:
        """Take the last decision's next steps for at most so long, while other news waits.

        A start is several steps. On a busy server, a whole decision would come between each two.
        """
        deadline = time.monotonic() + seconds
        while not self._causes and (left := deadline - time.monotonic()) > 0:
            if not wait(self._enforcer.tasks, left, FIRST_COMPLETED).done:
                return
            self._act_on(self._take_in_steps)

    def _act_on(self, take_in: Callable[[], bool]) -> Exception | None:
        try:
            has_news = take_in()
            while self._causes and self._decide_if_possible():
                pass
            if has_news:
                self._record()
            if self.stall:
                self._put_off_callers()
            self._surveys.begin_if_due(self._file_to_try(), self._clock())
            for job in () if self._causes else self._enforcer.launch():
                self._note_launch(job)
        except Exception as error:  # a testbed left alone overnight needs its loop to go on
            self._stall(error)
            return error
        return None

    def _run(self) -> None:
        while not self._stopping:
            self._pause()
            began = time.monotonic()
            self.step()
            self.carry_on(min(time.monotonic() - began, _LONGEST_CARRY_ON))
        # Finish the changes that are under way, but leave a slow start to go on by itself.
        deadline = time.monotonic() + _SETTLE_TIMEOUT
        while not self.stall and time.monotonic() < deadline:
            if all(job.step.kind == "await" for job in self._enforcer.jobs):
                break
            self._pause()
            self.step()

    def _pause(self) -> None:
        self._wake.wait(self.timing.tick)
        self._wake.clear()

    def _take_in_news(self) -> bool:
        """Add the causes of a decision that have come up, and tell whether anything has changed."""
        with self._lock:
            arrived = self._take_in_callers()
        moment, now = self._clock(), self.controller.now()
        if survey := self._surveys.collect(moment):
            self._asked = replace(survey.testbed, slices=self._asked.slices)
            if not (survey.absent or self.view.docker_errors):
                running = (rental for unit in self.view.units for rental in unit.rentals.values())
                self.store.forget_ended(but=[str(rental.get("id")) for rental in running])
        snapshot = self.sampler.snapshot()
        is_sampled, self._ledger.meter.samples = self._monitor.add_samples(snapshot), snapshot.live
        has_ended = self._take_in_steps()
        if edited := self.reloader.poll(moment):
            self._failed.keep_only(())
        causes = {
            "request": arrived,
            "file": edited,
            "expiry": now >= self._next_end,
            "booking": now >= self._next_start,
            "drift": is_sampled and self._has_drifted(),
            "timer": survey or moment >= self._next_retry,
        }
        self._causes.update(cause for cause, holds in causes.items() if holds)
        return bool(self._causes or has_ended or is_sampled)

    def _take_in_steps(self) -> bool:
        """Collect the steps that have ended and renew the view. Tell whether there were any."""
        has_ended = any(task.done() for task in self._enforcer.tasks)
        failures = self._enforcer.collect()
        old, new = self.view, self._monitor.update(self._clock())
        for failure in failures:
            self._take_in_failure(failure)
            self._causes.add("failure")
        if new.returned - old.returned:
            self._failed.keep_only(())
        if _availability(old) != _availability(new):
            self._causes.add("nodes")
        return has_ended

    def _take_in_callers(self) -> list[_Caller]:
        """Move the callers that have arrived to those that wait. This needs the lock."""
        arrived, self._arrived = self._arrived, []
        starting = {n for job in self._enforcer.jobs if job.is_start for n in job.slices}
        self._callers += (replace(c, was_starting=c.request.name in starting) for c in arrived)
        self._failed.forget([caller.request.name for caller in arrived])
        return arrived

    def _has_drifted(self) -> bool:
        """Whether a host needs a change that is neither under way nor held up."""
        if not (outcome := self.outcome):
            return False
        sites = outcome.wanted.keys() & self.view.reports.keys() - outcome.observation.frozen.keys()
        changes = compare(
            {site: self.view.observed[site] for site in sites},
            {site: outcome.wanted[site] for site in sites},
            self._restarts.waiting(self._clock()),
            self._enforcer.starting(),
        )
        under_way = {job.key for job in self._enforcer.jobs}
        return any(
            (c.site, c.unit.name) not in under_way
            and not (outcome.holds.obstacle_to(c) or self.view.hides(c.unit))
            for c in changes
        )

    def _take_in_failure(self, failure: Failure) -> None:
        assert self.outcome
        change, error, moment = failure.job.change, failure.error, self._clock()
        cause = cause_of(failure, self.outcome, self.store.statuses, self._edited)
        what = f"could not be started on {change.node}"
        what += f" ({failure.cause})" if failure.cause else ""
        if failure.exit_code is not None:
            what += f", where its program ended with exit code {failure.exit_code}"
        self._errors.append(error)
        if cause.kind == "edit":
            self.reloader.refuse(error)
        elif cause.kind == "unit":
            self._stuck.record_failure(change.unit.id, moment, error)
        for name in cause.slices:
            failed = FailedStart(
                self.outcome.versions[name].status.version,
                Reason(f"it {what}, and will be tried again", error),
                frozenset({change.node} & self._limits.testbed.nodes.keys()),
                runs_on=cause.kind == "move",
                exit_code=failure.exit_code,
            )
            self._failed.add(name, failed, moment)
            if cause.kind == "change":
                request = self._ledger.decided[name]
                refusal = Refusal("failed", Reason(f"the change {what}. {KEPT}", error))
                earlier = self.store.statuses[name].as_request(request.id)
                self._ledger.refuse(request, earlier, refusal, self.now())
                for caller in (caller for caller in self._callers if caller.request is request):
                    caller.refusal = refusal
        self._ledger.commit()

    def _note_launch(self, job: Job) -> None:
        kind, change = job.step
        if change.action in ("start", "restart"):
            self._ledger.note_start(change, job.slices)
        if kind == "stop" and change.is_repair:
            self._restarts.record_failure(change.unit.id, self._clock())
        elif kind == "stop":
            self._restarts.reset([change.unit.id])

    def _file_to_try(self) -> TenantLimits:
        """The latest version of the file, unless it changes machines while some are waited for."""
        latest, in_force, silent = self.reloader.latest, self.reloader.in_force, self.view.in_grace
        if latest is self._limits or not silent or latest.sites == in_force.sites:
            return latest
        self.reloader.postpone(f"{min(silent)} does not answer")
        return in_force

    def _decide_if_possible(self) -> bool:
        """Decide on the latest version of the file that is surveyed and does no harm, if any."""
        if self._stalls.waiting(self._clock()) and not self._callers:
            return False
        for limits in dict.fromkeys([self._file_to_try(), self.reloader.in_force]):
            try:
                if limits.sites == self._surveys.sites:
                    self._decide(limits)
                    return True
            except EditError as error:
                if limits is self.reloader.in_force:
                    raise
                (self.reloader.postpone if error.may_wait else self.reloader.refuse)(str(error))
                self._errors.append(str(error))
        return False

    def _decide(self, limits: TenantLimits) -> None:
        began, at, ledger = self._clock(), self.now(), self._ledger
        is_edit = limits not in (self._limits, self.reloader.in_force)
        if limits is not self._limits or "nodes" in self._causes:
            ledger.last = None
        ledger.adopt(self.view, limits.testbed, at)
        if not is_edit:  # which may yet be refused
            ledger.follow_budgets(limits, at)
        with self._lock:  # so that no request is decided on before its caller is known
            if self._take_in_callers():
                self._causes.add("request")
            agenda = ledger.agenda(limits, at, retry="timer" in self._causes)
        facts = Facts(
            limits,
            "edit" if is_edit else None if self.outcome else "first",
            agenda,
            ledger.decided,
            self.store.statuses,
            self.store.promises,
            ledger.last,
            self.plan.solution.allocation if self.plan else {},
            ledger.running,
            self.view,
            self._enforcer.under_way(),
            self._enforcer.starting(),
            self._failed.at(began),
            self._stuck.waiting(began),
            replace(self.policy, unrepaired=frozenset(self._restarts.waiting(began))),
            at.timestamp(),
            self.controller.simulated,
        )
        outcome = decide(facts)
        plan, under_way = outcome.plan, {job.key for job in self._enforcer.jobs}
        ledger.enter(facts, outcome, at)
        ledger.changes.decision = DecisionRecord(
            at=at,
            causes=sorted(self._causes),
            seconds=round(self._clock() - began, 3),
            value=plan.value,
            status=plan.solution.status,
            changes=[c.to_dict() for c in plan.changes if (c.site, c.unit.name) not in under_way],
            errors=self._errors,
        )
        self._adopt(facts, outcome, began)
        if is_edit:
            self._edited = {name for name in self._busy() if name in facts.running}
        self._record()

    def _adopt(self, facts: Facts, outcome: Outcome, began: float) -> None:
        """Make a decision the one that the hosts are to carry."""
        plan, agenda = outcome.plan, facts.agenda
        for warning in plan.warnings:
            if not (self.plan and warning in self.plan.warnings):
                log.warning("%s", warning)
        seconds, failed = self._clock() - began, bool(self._errors)
        apply_stats.add(
            self.controller.state_dir, self._asked, plan.solution.seconds, seconds, failed
        )
        self.outcome, self._limits, self.stall = outcome, facts.limits, None
        self._causes, self._errors = set(), []
        self._stalls.reset([None])

        slices = dict(self._asked.slices if facts.last else {})
        for name in (*agenda.ended, *agenda.barred, *agenda.allowed):
            slices.pop(name, None)
        slices |= {name: each.asked for name, each in outcome.versions.items()}
        self._asked = replace(facts.limits.testbed, slices=slices)
        self._enforcer.pursue(outcome, _results_in_use(self._asked, outcome))
        booked = booked_images(self._asked, self.store.requests, outcome)
        self._enforcer.booked_images.pursue(*booked, outcome.observation.hosts)

        if self._failed.note_decision(outcome.failed, plan.solution.grants, began):
            self._causes.add("timer")
        self._next_retry = min(self._failed.backoff.next_due(began), self._stuck.next_due(began))
        deadline = plan.expires_at.timestamp() if plan.expires_at else math.inf
        self._next_start = agenda.next_start
        self._next_end = min(agenda.next_end, deadline if deadline > facts.now else math.inf)
        for caller in self._callers:
            name = caller.request.name
            if name in outcome.refusals and agenda.allowed[name] is caller.request:
                caller.refusal = outcome.refusals[name]

    def _busy(self) -> set[str]:
        """The slices that are being changed, and the rest of their groups."""
        changing, outcome = {n for job in self._enforcer.jobs for n in job.slices}, self.outcome
        return {member for name in changing if outcome for member in outcome.group_of(name)}

    def _record(self) -> None:
        """Store what has become of the slices, and answer the callers whose slices are settled."""
        ledger, busy = self._ledger, self._busy()
        if self._causes:  # what the last decision said may no longer come true
            busy |= ledger.unsettled
        if self.view.survey:
            ledger.settle(busy, self._limits.testbed, self.view, self.now())
        settled = ledger.commit()
        if self._causes:
            return
        self._failed.forget([name for name, status in settled.items() if status.admitted])
        self._monitor.note_settled({job.change.node for job in self._enforcer.jobs})
        self._edited &= busy
        if self._limits is self.reloader.latest and not self._edited:
            self.reloader.accept()
        changing = {n for job in self._enforcer.jobs if not job.is_start for n in job.slices}
        for caller in [*self._callers]:
            name, refusal = caller.request.name, caller.refusal
            is_final = refusal and refusal.kind != "failed"
            if name not in busy or is_final or (caller.was_starting and name not in changing):
                self._callers.remove(caller)
                is_deferred = self.outcome and name in self.outcome.deferred
                caller.answer.set_result(
                    Answer(None if is_deferred else settled.get(name), refusal)
                )

    def _put_off_callers(self) -> None:
        while self._callers:
            self._callers.pop().answer.set_result(Answer())

    def _stall(self, error: Exception) -> None:
        """Start again from the store at the next try, since it may lack what was decided."""
        if not (self.stall and self.stall.detail == str(error)):
            unexpected = not isinstance(error, SledgeError)
            log.warning("nothing can be decided: %s", error, exc_info=unexpected)
        self.stall = Reason("the testbed cannot be changed at the moment", str(error))
        self._stalls.record_failure(None, self._clock())
        self._causes.add("timer")
        self._put_off_callers()
        with suppress(Exception):  # the stall itself may lie in the store
            self._ledger = Ledger(self.store, self._limits, self.controller.simulated)
            self._ledger.changes.decision = DecisionRecord(
                at=self.now(), causes=sorted(self._causes), seconds=0, errors=[str(error)]
            )
            self._record()


def _availability(view: MachineView) -> object:
    return view.errors.keys(), view.docker_errors.keys(), view.in_grace


def _results_in_use(asked: Testbed, outcome: Outcome) -> set[str]:
    """The folders of results that belong to slices which have not ended."""
    reports, results = outcome.observation.reports.values(), outcome.plan.slices
    names = {folder.partition("@")[0] for report in reports for folder in report.results}
    return {
        folder_name(name, asked.slices[name].tenant)
        for name in names.union(outcome.versions) & asked.slices.keys()
        if not (name in results and results[name].expired)
    } | {folder_name(name, results[name].tenant) for name in outcome.holds.slices}
