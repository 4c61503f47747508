"""Make the hosts carry the latest decision: check, pull, take steps and tidy, each in a thread."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from sledge.control import Change, served
from sledge.control.discovery import roster
from sledge.control.discovery.observation import Observation
from sledge.control.discovery.roster import Roster
from sledge.control.enforce import is_untidy, tidy
from sledge.control.executor import Step, peer_logs, steps_of
from sledge.control.preflight import preflight
from sledge.errors import ExitedError, HostError
from sledge.hosts import (
    Cpus,
    Files,
    Observed,
    Report,
    Site,
    UnitId,
    in_background,
)
from sledge.server.reconcile.decision import Outcome
from sledge.server.reconcile.machines import MachineMonitor
from sledge.server.reconcile.ordering import Job, Ordering
from sledge.server.reconcile.pulls import BookedImages, Pull
from sledge.server.reconcile.surveys import ServingController

_MOST_TASKS = 64
"""At a time. A task that is older than a second does not count, so slow ones block no other."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Failure:
    """A job that failed, or whose host lacks what it needs, in which case nothing was changed."""

    job: Job
    error: str
    in_check: bool = False
    exit_code: int | None = None
    """Of a program that has ended at its start."""
    cause: str | None = None
    """What of the error its slices' tenants may read."""


class Enforcer:
    """Runs each step in a thread, and calls `wake` when one ends. Only the loop may call it."""

    def __init__(
        self, controller: ServingController, monitor: MachineMonitor, wake: Callable[[], None]
    ) -> None:
        self._controller, self._monitor, self._wake = controller, monitor, wake
        self.tasks: dict[Future[Any], tuple[float, Callable[[Future[Any]], Iterable[Failure]]]] = {}
        """The threads that are yet to be collected, with their starts and what to do then."""
        self._todo: list[Job] = []
        self._busy: set[Job] = set()
        self._checked: dict[tuple[Site, str, str], bool] = {}
        """Whether the host's checks for a start have passed, or are still running."""
        self._pulls: dict[tuple[Site, str, str], Pull] = {}
        """For each start that has passed its checks, the getting of its image if it needs that."""
        self.booked_images = BookedImages(wake)
        self._begun: set[str] = set()
        """The slices that are halfway between two decisions."""
        self._untidy: set[Site] = set()
        self._tidying: set[Site] = set()
        self._roster = Roster()
        self._ordering: Ordering | None = None

    @property
    def jobs(self) -> list[Job]:
        return [*self._busy, *self._todo]

    def pulls(self) -> list[Pull]:
        """Those for bookings, and then those for starts. Any thread may ask."""
        return [*self.booked_images.pulls(), *self._pulls.values()]

    def under_way(self) -> list[Change]:
        """The rest of the changes that have begun. A new decision takes those as made."""
        begun = self._ordering.sharing_units_with(self._begun, self._todo) if self._ordering else []
        return [job.change for job in begun if job.step.kind != "await"]

    def starting(self) -> frozenset[UnitId]:
        """The units whose start is yet to be made."""
        return frozenset(job.change.unit.id for job in self.jobs if job.step.kind == "start")

    def pursue(self, outcome: Outcome, results: Collection[str]) -> None:
        """Drop the steps that have not begun, for those that lead to a new decision.

        `results` are the folders of results that belong to current slices.
        """
        self._outcome, self._results, observation = outcome, results, outcome.observation
        before = served([*chain(*observation.units.values())])
        after = served([*chain(*outcome.wanted.values())])
        jobs = [
            Job(
                step,
                frozenset(
                    [*before.get(step.change.unit.id, ()), *after.get(step.change.unit.id, ())]
                ),
            )
            for step in steps_of(outcome.plan.changes)
        ]
        replaced = {job.key for job in jobs if job.step.kind in ("stop", "start")}
        unstarted = {job.key for job in self._todo if job.step.kind == "start"}
        awaited = [job for job in self.jobs if job.step.kind == "await"]
        for job in (job for job in awaited if job.key in replaced | unstarted):
            self._busy.discard(job)
            self._note(job, self._monitor.unit(*job.key))
        waits = set(self._todo).intersection(awaited)
        self._todo = [*(job for job in waits if job.key not in replaced | unstarted), *jobs]
        targets = {job.target for job in jobs if job.step.kind == "start"}
        self._checked = {each: passed for each, passed in self._checked.items() if each in targets}
        for target in self._pulls.keys() - targets:
            self._pulls.pop(target).abandon()

        self._ordering = Ordering(outcome.plan, self.jobs, [*before.values(), *after.values()])
        self._record_roster()
        self._untidy.update(
            site
            for site in self._reachable()
            if is_untidy(observation, site, outcome.wanted[site], self._roster, self._results)
        )

    def collect(self) -> list[Failure]:
        """Take in the tasks that have ended."""
        ended = [task for task in self.tasks if task.done()]
        failures = [failure for task in ended for failure in self.tasks.pop(task)[1](task)]
        self._begun &= {name for job in self.jobs for name in job.slices}
        return failures

    def launch(self) -> list[Job]:
        """Begin every step that waits for nothing, and return those."""
        if not self._ordering:
            return []
        self.booked_images.launch()
        starts = [job for job in self._todo if job.step.kind == "start"]
        for job in starts:
            if (
                job.change.source
                and self._checked.get(job.target)
                and job.target not in self._pulls
            ):
                self._pull(job)
        pulls = {job: self._pulls[job.target] for job in starts if job.target in self._pulls}
        checking = [
            job
            for job in starts
            if not self._checked.get(job.target) or (job in pulls and pulls[job].is_in_doubt)
        ]
        pulling = {job.key for job, pull in pulls.items() if not pull.progress.ready}
        unchecked = defaultdict(list)
        for job in (job for job in checking if job.target not in self._checked):
            unchecked[job.change.site].append(job)
        for site in unchecked.keys() - self._tidying:
            self._check(site, unchecked[site])

        now = time.monotonic()
        room = _MOST_TASKS - sum(now - began < 1 for began, _ in self.tasks.values())
        unblocked = self._ordering.ready(
            self._todo, busy=self._busy, checking=checking, pulling=pulling, tidying=self._tidying
        )
        ready = [*unblocked][: max(0, room)]
        for job in ready:
            self._take(job)
        changing = {job.change.site for job in self.jobs if job.step.kind != "await"}
        if idle := self._untidy - changing - self._tidying:
            self._record_roster()
            for site in idle.intersection(self._reachable()):
                self._tidy(site)
            self._untidy -= idle
        return ready

    def _start(
        self, work: Callable[[], object], at_end: Callable[[Future[Any]], Iterable[Failure]]
    ) -> None:
        task = in_background(lambda _: work(), None)
        self.tasks[task] = time.monotonic(), at_end
        task.add_done_callback(lambda _: self._wake())

    def _check(self, site: Site, jobs: list[Job]) -> None:
        observation, copy = self._outcome.observation, self._roster

        def check() -> Mapping[Change, list[str]]:
            self._copy_roster(observation, site, copy)  # so that no unit is unaccounted for
            return preflight(observation, [job.change for job in jobs])

        def at_end(task: Future[Mapping[Change, list[str]]]) -> Iterator[Failure]:
            error = _error_of(task)
            for job in (job for job in jobs if job.target in self._checked):
                lacks = [error] if error else task.result().get(job.change)
                self._checked[job.target] = not lacks
                if lacks:
                    del self._checked[job.target]
                    yield Failure(job, "\n".join(lacks), in_check=True)

        self._checked |= dict.fromkeys((job.target for job in jobs), False)
        self._start(check, at_end)

    def _pull(self, job: Job) -> None:
        site, source, hosts = job.change.site, job.change.source, self._outcome.observation.hosts
        assert source
        pull = Pull(site, self.booked_images.fixed(source), job.slices)

        def at_end(task: Future[None]) -> Iterator[Failure]:
            if (error := _error_of(task)) and self._pulls.get(job.target) is pull:
                del self._pulls[job.target], self._checked[job.target]
                yield Failure(job, error, in_check=True, cause=pull.error)

        self._pulls[job.target] = pull
        self._start(lambda: pull.run(hosts.get(site)), at_end)

    def _take(self, job: Job) -> None:
        hosts, changes = self._outcome.observation.hosts, self._outcome.plan.changes
        site, before = job.change.site, self._monitor.unit(*job.key)

        def take() -> Report | None:
            if site not in hosts or not self._controller.pool.is_locked(site):
                raise HostError(f"{site}: the connection was lost")
            try:
                job.step.take(hosts[site], self._controller.now)
            except ExitedError:  # only containers raise it, and they have no peers
                raise
            except HostError as error:
                raise HostError(
                    "\n".join([str(error), *peer_logs(hosts, [job.change], changes)])
                ) from None
            if job.step.kind == "stop" and getattr(job.change.old, "results", None):
                with suppress(HostError):  # it may have written more since the last sample
                    return hosts[site].observe(sample=Cpus(), docker=False)
            return None

        def at_end(task: Future[Report | None]) -> Iterator[Failure]:
            error, seen = _error_of(task), self._monitor.unit(*job.key)
            if job not in self._busy:  # it waited for a unit that has since been stopped
                return
            self._busy.remove(job)
            self._untidy.add(site)
            if error and job.is_start:
                seen = Observed(job.change.unit, running=False)
                self._todo = [each for each in self._todo if each.key != job.key]
            self._note(job, before if error and not job.is_start else seen)
            if error:
                yield Failure(job, error, exit_code=getattr(task.exception(), "exit_code", None))
            elif report := task.result():
                self._monitor.add_results(site, report.results)

        if job.step.kind == "start":
            self._pulls.pop(job.target, None)
        self._todo.remove(job)
        self._busy.add(job)
        self._begun |= job.slices
        self._monitor.add_step(*job.key, _after(job.step, before), ended=False)
        self._start(take, at_end)

    def _note(self, job: Job, seen: Observed | None) -> None:
        """Enter a unit in the view once a job has ended. No sample counts while it is awaited."""
        others = (each for each in self.jobs if each is not job and each.key == job.key)
        ended = not any(each in self._busy or job.step.kind == "start" for each in others)
        self._monitor.add_step(*job.key, seen, ended=ended)

    def _reachable(self) -> set[Site]:
        observation = self._outcome.observation
        return (observation.reports.keys() & observation.hosts.keys()) - observation.frozen.keys()

    def _record_roster(self) -> None:
        """Record every site that has units or is about to, and mark those with an outdated copy."""
        observation, pool = self._outcome.observation, self._controller.pool
        units = {site: [*wanted] for site, wanted in self._outcome.wanted.items()}
        for job in self.jobs:
            units.setdefault(job.change.site, []).append(job.change.old or job.change.unit)
        for change in self._outcome.blocked:
            units[change.site].append(change.unit)
        if (new := pool.record_roster(observation, units, observation.until)) != self._roster:
            self._roster = new
            self._untidy |= {s for s in self._reachable() if pool.needs_roster(observation, s, new)}
            self._monitor.note_roster(
                roster.read_own(self._controller.state_dir, observation.testbed)
            )

    def _copy_roster(self, observation: Observation, site: Site, copy: Roster) -> None:
        if self._controller.pool.needs_roster(observation, site, copy):
            self._controller.pool.copy_roster(observation, site, copy)

    def _tidy(self, site: Site) -> None:
        outcome, copy = self._outcome, self._roster

        def work() -> None:
            self._copy_roster(outcome.observation, site, copy)
            tidy(outcome.observation, site, outcome.wanted[site], copy, self._results)

        def at_end(task: Future[None]) -> Iterable[Failure]:
            _error_of(task)  # if it failed, the next decision finds the site untidy again
            self._tidying.remove(site)
            return ()

        self._tidying.add(site)
        self._start(work, at_end)


def _error_of(task: Future[Any]) -> str | None:
    error = task.exception()
    if error and not isinstance(error, HostError):
        log.warning("a step failed: %r", error, exc_info=error)
        return repr(error)
    return str(error) if error else None


def _after(step: Step, before: Observed | None) -> Observed | None:
    """What a unit is once a step has succeeded."""
    unit = step.change.shrunk if step.kind == "shrink" else step.change.new
    if step.kind == "stop" or not unit:
        return None
    if step.kind == "await":
        return before
    if before and step.kind != "start" and not isinstance(unit, Files):
        return replace(before, unit=unit, timer_lost=False)
    return Observed(unit, running=True)
