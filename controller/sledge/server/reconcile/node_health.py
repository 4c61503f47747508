"""Notice silent and lost machines, and broken units, in the samples."""

import logging
import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from sledge.control import Change
from sledge.control.summaries.slice_state import SliceState, slice_states
from sledge.hosts import Files, Observed, Report, Unit, UnitId
from sledge.server.reconcile.backoff import Backoff
from sledge.telemetry import Snapshot
from sledge.testbed import Testbed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class HealthSnapshot:
    """Which machines answer and which units work, at one moment."""

    reports: Mapping[str, Report] = field(default_factory=dict)
    """Each machine's last report, with the controller's later changes and services' findings."""
    errors: Mapping[str, str] = field(default_factory=dict)
    """The error of each machine that does not answer."""
    lost: frozenset[str] = frozenset()
    """Those of `errors` that are out of service."""
    docker_errors: Mapping[str, str] = field(default_factory=dict)
    """The error of each machine that answers, but cannot see its containers."""
    returned: frozenset[str] = frozenset()
    """The machines that were lost or without Docker at the last decision, and now work."""

    @property
    def silent(self) -> set[str]:
        """The machines that do not answer, and are within their grace period."""
        return self.errors.keys() - self.lost

    @property
    def faults(self) -> dict[str, str]:
        return {**self.docker_errors, **self.errors}

    @property
    def units(self) -> list[Unit]:
        """The units on all machines, including those last seen on the ones that do not answer."""
        return [unit for machine in self.reports for unit in self.units_on(machine)]

    @property
    def seen(self) -> list[Observed]:
        """The units on the machines that answer."""
        answering = (report for name, report in self.reports.items() if name not in self.errors)
        return [each for report in answering for each in report.units]

    @property
    def broken(self) -> set[UnitId]:
        """The units that a restart may mend."""
        return {each.unit.id for each in self.seen if not (each.healthy or each.outgrown)}

    def units_on(self, machine: str) -> list[Unit]:
        report = self.reports.get(machine)
        return [each.unit for each in report.units] if report else []

    def states(self, testbed: Testbed) -> dict[str, SliceState]:
        unseen = {name: self.units_on(name) if name in self.errors else [] for name in self.faults}
        return slice_states(testbed, self.seen, unseen)


class NodeMonitor:
    """Follows the samples and the controller's changes, and gives up on silent machines.

    A machine is lost after `grace` seconds of silence, or at once if it carries nothing.
    """

    def __init__(self, grace: float, retries: Backoff[str], machines: Iterable[str]) -> None:
        self.health = HealthSnapshot()
        self.retries = retries
        """The machines that failed in a decision. They count as silent until their next try."""
        self._grace = grace
        self._initial = frozenset(machines)
        self._valid_from: dict[str, float] = {}
        self._silent_since: dict[str, float] = {}
        self._out_of_service: frozenset[str] = frozenset()

    def update(self, snapshot: Snapshot, now: float) -> HealthSnapshot:
        readings, reports = snapshot.readings, self._reports(snapshot)
        errors = {name: reading.error for name, reading in readings.items() if reading.error}
        self.retries.reset(errors)  # from here on, the samples tell when such a machine is back
        errors |= {name: why for name, why in self.retries.waiting(now).items() if name in readings}

        def is_lost(name: str) -> bool:
            # An earlier run may have left units on a machine that has never answered this one.
            in_use = reports[name].units if name in reports else name in self._initial
            return now - self._silent_since.setdefault(name, now) >= self._grace or not in_use

        lost = frozenset(filter(is_lost, errors))
        docker_errors = {
            name: f"{name}: {report.unseen}"
            for name, report in reports.items()
            if report.unseen and name not in errors
        }
        working = readings.keys() - errors.keys() - docker_errors.keys()
        for name in sorted(lost - self.health.lost):
            log.warning("%s is out of service: %s", name, errors[name])
        for name in sorted(working & {*self.health.lost, *self.health.docker_errors}):
            log.info("%s is back in service", name)
        returned = self._out_of_service.intersection(working)
        self.health = HealthSnapshot(reports, errors, lost, docker_errors, returned)
        return self.health

    def ignore_samples_so_far(self, machines: Iterable[str]) -> None:
        """A sample that began before a change had ended may show it half made, or not at all."""
        self._valid_from |= dict.fromkeys(machines, time.monotonic())

    def record_decision(self, changes: Iterable[Change]) -> HealthSnapshot:
        """Enter an enforced decision's changes into the reports, ahead of the next samples."""
        health, reports = self.health, dict(self.health.reports)
        for change in changes:
            if change.node in reports:
                reports[change.node] = _after(change, reports[change.node])
                self.ignore_samples_so_far([change.node])
        # Only now is a silence over. A machine that answers samples but fails every decision must
        # not get a new grace period each time.
        self._silent_since = {n: at for n, at in self._silent_since.items() if n in health.errors}
        self._out_of_service = health.lost.union(health.docker_errors)
        self.health = replace(health, reports=reports, returned=frozenset())
        return self.health

    def _reports(self, snapshot: Snapshot) -> dict[str, Report]:
        reports = {n: each for n, each in self.health.reports.items() if n in snapshot.readings}
        newer = {
            name: reading
            for name, reading in snapshot.readings.items()
            if reading.asked_at > self._valid_from.get(name, -math.inf)
        }
        assessed = {each.unit.id: each for each in snapshot.assessed} if newer else {}
        for name, reading in newer.items():
            self._valid_from[name] = reading.asked_at
            if reading.report:
                units = tuple(assessed.get(each.unit.id, each) for each in reading.units)
                reports[name] = replace(reading.report, units=units)
        return reports


def _after(change: Change, report: Report) -> Report:
    units = {each.unit.name: each for each in report.units}
    old = units.pop(change.unit.name, None)
    if old and change.action == "update" and not isinstance(change.new, Files):
        units[change.unit.name] = replace(old, unit=change.unit)
    elif change.new:
        units[change.unit.name] = Observed(change.new, running=True)
    return replace(report, units=tuple(units.values()))
