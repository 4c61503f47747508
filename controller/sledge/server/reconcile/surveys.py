"""Survey the machines in the background: take their locks, run the probes, and read the rosters."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace

from sledge.control import Controller, Policy
from sledge.control.access.sessions import AccessSessions
from sledge.control.discovery.connections import HostPool
from sledge.control.discovery.observation import Observation
from sledge.hosts import Site, in_background
from sledge.server.reconcile.machines import MachineMonitor
from sledge.server.reconcile.retries import Backoff
from sledge.server.tenancy.limits import TenantLimits
from sledge.testbed import Testbed


class ServingController(Controller):
    """A controller that keeps the testbed's locks, and leaves changing the hosts to its caller."""

    @property
    def pool(self) -> HostPool:
        return self._hosts

    @property
    def sessions(self) -> AccessSessions:
        return self._access

    def survey(self, testbed: Testbed, skipped: frozenset[str]) -> Observation:
        bare = replace(testbed, slices={}, rentals={})
        return self._observe(bare, Policy(unreachable=skipped), lock=True)


class Surveys:
    """One survey at a time: every `interval` seconds, and when a machine is added or returns."""

    def __init__(
        self,
        controller: ServingController,
        monitor: MachineMonitor,
        wake: Callable[[], None],
        first_retry: float,
        interval: float,
    ) -> None:
        self._controller, self._monitor, self._wake = controller, monitor, wake
        self._interval = interval
        self._retries = Backoff[None](first_retry, interval)
        self._asked_at = 0.0
        self.due = -math.inf
        self.task: Future[Observation] | None = None
        self.sites: dict[str, Site] | None = None
        """The machines of the last survey. None if it failed, since the locks may then be lost."""

    def begin_if_due(self, limits: TenantLimits, now: float) -> None:
        unanswered = self._monitor.sample_errors.keys()
        lacks_locks = self.sites is None or self._monitor.view.errors.keys() - unanswered
        is_due = self.sites is not None and (now >= self.due or self.sites != limits.sites)
        if self.task or not (is_due or (lacks_locks and not self._retries.waiting(now))):
            return
        known = self.sites or limits.sites
        skipped = frozenset(n for n in unanswered if known.get(n) == limits.sites.get(n, ()))
        self._asked_at, self.due = time.monotonic(), now + self._interval
        self.task = in_background(
            lambda each: self._controller.survey(each, skipped), limits.testbed
        )
        self.task.add_done_callback(lambda _: self._wake())

    def collect(self, now: float) -> Observation | None:
        """Hand a survey that has ended to the monitor, or raise its error."""
        if not ((task := self.task) and task.done()):
            return None
        self.task = self.sites = None
        self._retries.record_failure(None, now)
        survey = task.result()
        self._monitor.add_survey(survey, self._asked_at)
        self.sites = dict(survey.current)
        if self._monitor.update(now).errors.keys() <= self._monitor.sample_errors.keys():
            self._retries.reset([None])
        return survey
