"""Keep one view of the machines, so that no decision has to wait for a host.

It has three sources. A *survey* takes the testbed's locks, runs the probes and finds the nodes that
have left the file. The *samples* renew each machine's report every second. The server's own
*steps* are entered at once, and outrank any report that was asked for before they ended.
"""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sledge.control import UnavailableError, assessed
from sledge.control.discovery.observation import Observation
from sledge.control.discovery.roster import Roster
from sledge.control.summaries.slice_state import SliceState, slice_states
from sledge.hosts import Container, Observed, Report, Site, Unit, UnitId, occupies
from sledge.telemetry import Snapshot
from sledge.telemetry.snapshot import Reading
from sledge.testbed import Testbed

_PROBE_SECONDS = 5
"""How long a failed probe outranks the samples, which run no probes."""

_RESULTS = "/results"
"""Stands for a site's results among the names of its units."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MachineView:
    """Which machines answer and what they run, at one moment. Machines go by their names."""

    survey: Observation | None = None
    reports: Mapping[Site, Report] = field(default_factory=dict)
    """The last report of each site, including the silent ones and those that have left the file."""
    errors: Mapping[str, str] = field(default_factory=dict)
    """The error of each machine that does not answer, or cannot be changed."""
    docker_errors: Mapping[str, str] = field(default_factory=dict)
    """The error of each machine that answers, but cannot see its containers."""
    in_grace: frozenset[str] = frozenset()
    """Those of both kinds that are still waited for. Their slices stay where they are."""
    returned: frozenset[str] = frozenset()
    """The machines that work again after their grace had ended, and are yet to be put right."""

    @property
    def faults(self) -> dict[str, str]:
        return {**self.docker_errors, **self.errors}

    @property
    def silent(self) -> set[str]:
        return self.errors.keys() & self.in_grace

    @property
    def lost(self) -> set[str]:
        return self.errors.keys() - self.in_grace

    @cached_property
    def observed(self) -> dict[Site, list[Observed]]:
        """The last known units, with what their services find wrong with them."""
        return assessed({site: report.units for site, report in self.reports.items()})

    @cached_property
    def by_machine(self) -> dict[str, list[Observed]]:
        """`observed`, for those machines of the file that have ever answered."""
        current = self.survey.current if self.survey else {}
        return {name: self.observed[site] for name, site in current.items() if site in self.reports}

    @property
    def units(self) -> list[Unit]:
        return [seen.unit for units in self.by_machine.values() for seen in units]

    @property
    def known(self) -> list[Unit]:
        """The units that are seen, and those that are out of sight but still waited for."""
        return [unit for unit in self.units if unit.node in self.in_grace or not self.hides(unit)]

    @cached_property
    def seen(self) -> list[Observed]:
        """The units that their machines report now."""
        known = (seen for units in self.by_machine.values() for seen in units)
        return [seen for seen in known if not self.hides(seen.unit)]

    @property
    def broken(self) -> set[UnitId]:
        """The units that a restart may mend, apart from users' programs that have failed."""
        unhealthy = (each for each in self.seen if not each.healthy)
        return {
            each.unit.id for each in unhealthy if not (each.outgrown or each.has_failed_by_itself)
        }

    def hides(self, unit: Unit) -> bool:
        is_container = isinstance(unit, Container)
        return unit.node in self.errors or (is_container and unit.node in self.docker_errors)

    def states(self, testbed: Testbed) -> dict[str, SliceState]:
        hidden: dict[str, list[Unit]] = {name: [] for name in self.faults}
        for unit in filter(self.hides, self.units if hidden else ()):
            hidden[unit.node].append(unit)
        return slice_states(testbed, self.seen, hidden)

    def observation(self, testbed: Testbed, frozen: Collection[str], now: float) -> Observation:
        """What a decision may count on. A `frozen` machine is taken to be as it last reported."""
        survey = self.survey
        assert survey
        reports, kept = {}, {}
        for site, report in self.reports.items():
            name = site.node if survey.is_current(site) else ""
            if name in frozen:
                recorded = (e.occupies for e in survey.roster.entries if e.site == site)
                kept[site] = set().union(*recorded, *(occupies(s.unit) for s in report.units))
            elif name in self.errors or not (name or survey.hosts[site].is_connected):
                continue
            containers = [seen for seen in report.units if isinstance(seen.unit, Container)]
            if report.unseen and containers and name in self.in_grace:
                report = replace(report, unseen=None)
            elif report.unseen:
                report = replace(
                    report, units=tuple(s for s in report.units if s not in containers)
                )
            reports[site] = report
        entries = {entry.site: entry for entry in (*survey.absent, *survey.roster.entries)}
        absent = [entry for site, entry in entries.items() if site not in reports]
        observation = replace(
            survey, testbed=testbed, now=now, reports=reports, absent=absent, frozen=kept
        )
        observation.read_destroyed()
        return observation


class MachineMonitor:
    """Builds the view, and gives up on a machine or its Docker after `grace` seconds of silence.

    A silent machine that carries nothing is given up at once.
    """

    def __init__(self, grace: float, machines: Iterable[str]) -> None:
        self.view = MachineView()
        self.sample_errors: dict[str, str] = {}
        """The error of each machine whose last sample failed."""
        self._grace = grace
        self._initial = frozenset(machines)
        self._survey: Observation | None = None
        self._survey_errors: dict[str, str] = {}
        self._reports: dict[Site, Report] = {}
        self._asked_at: dict[Site, float] = {}
        self._stepped_at: defaultdict[Site, dict[str, float]] = defaultdict(dict)
        self._faulty_since: dict[str, float] = {}
        self._given_up: set[str] = set()

    def add_survey(self, survey: Observation, asked_at: float) -> None:
        self._survey = survey
        failed = (site for site in survey.failures if survey.is_current(site))
        self._survey_errors = {
            site.node: self.view.errors.get(site.node) or str(survey.failures[site])
            for site in failed
        }
        try:
            survey.require(self.sample_errors.keys() & self._survey_errors.keys())
        except UnavailableError as error:
            self._survey_errors |= error.errors
        known = {*survey.current.values(), *survey.reports}
        self._reports = {site: report for site, report in self._reports.items() if site in known}
        for site, report in survey.reports.items():
            running = [seen for seen in report.units if seen.running]
            own = {n for s in running for _, n in getattr(s.unit, "ports", {}).values()}
            self._add(site, replace(report, ports=report.ports - own), asked_at)
            self._stepped_at[site] = {
                n: at for n, at in self._stepped_at[site].items() if at > asked_at
            }
            for seen in (seen for seen in running if not seen.healthy):
                self._stepped_at[site].setdefault(seen.unit.name, time.monotonic() + _PROBE_SECONDS)
            self._asked_at[site] = time.monotonic()

    def add_samples(self, snapshot: Snapshot) -> bool:
        """Tell whether any of them is new."""
        sites, is_new = self._survey.current if self._survey else {}, False
        for name, reading in snapshot.readings.items():
            site = sites.get(name)
            if site in self._reports and reading.report and reading.asked_at > self._asked_at[site]:
                surveyed = self._reports[site]
                report = replace(reading.report, ports=surveyed.ports, lacks=surveyed.lacks)
                self._add(site, report, reading.asked_at)
                self._asked_at[site], is_new = reading.asked_at, True
        errors = {name: reading.error for name, reading in snapshot.readings.items()}
        self.sample_errors = {n: e for n, e in errors.items() if e and e != Reading().error}
        return is_new

    def add_step(self, site: Site, name: str, seen: Observed | None, *, ended: bool) -> None:
        """Enter what a step makes of a unit. Until it has `ended`, no report overrules that."""
        if report := self._reports.get(site):
            others = [each for each in report.units if each.unit.name != name]
            self._reports[site] = replace(report, units=(*others, *filter(None, [seen])))
            self._stepped_at[site][name] = time.monotonic() if ended else math.inf

    def add_results(self, site: Site, sizes: Mapping[str, int]) -> None:
        """Enter the sizes of a site's results, as measured just after a container has stopped."""
        if report := self._reports.get(site):
            self._reports[site] = replace(report, results=sizes)
            self._stepped_at[site][_RESULTS] = time.monotonic()

    def unit(self, site: Site, name: str) -> Observed | None:
        units = self._reports[site].units if site in self._reports else ()
        return next((seen for seen in units if seen.unit.name == name), None)

    def note_roster(self, own: Roster) -> None:
        assert self._survey
        self._survey = replace(self._survey, roster=own)

    def note_settled(self, busy: Collection[str]) -> None:
        """Count each machine that has returned as put right, unless it is `busy` with changes."""
        self._given_up -= self.view.returned.difference(busy)
        self.view = replace(self.view, returned=self.view.returned.intersection(busy))

    def update(self, now: float) -> MachineView:
        if not (survey := self._survey):
            return self.view
        errors, docker_errors, carrying = {}, {}, set()
        for name, site in survey.current.items():
            report, host = self._reports.get(site), survey.hosts.get(site)
            unlocked = not (host and host.is_connected) and f"{site}: the connection was lost"
            if error := self.sample_errors.get(name) or self._survey_errors.get(name) or unlocked:
                errors[name] = error
            elif report and report.unseen:
                docker_errors[name] = f"{name}: {report.unseen}"
            # An earlier run may have left units on a machine that has never answered this one.
            if (report.units or report.unseen) if report else name in self._initial:
                carrying.add(name)

        faults = errors | docker_errors
        self._faulty_since = {name: self._faulty_since.get(name, now) for name in faults}
        waited_for = (name for name, at in self._faulty_since.items() if now - at < self._grace)
        in_grace = frozenset(carrying.intersection(waited_for))
        for name in sorted(errors.keys() - in_grace - self.view.lost):
            log.warning("%s is out of service: %s", name, errors[name])
        for name in sorted((self._given_up & self.view.faults.keys()) - faults.keys()):
            log.info("%s is back in service", name)
        self._given_up = (self._given_up & survey.current.keys()) | (faults.keys() - in_grace)
        returned = frozenset(self._given_up - faults.keys())
        self.view = MachineView(
            survey, dict(self._reports), errors, docker_errors, in_grace, returned
        )
        return self.view

    def _add(self, site: Site, report: Report, asked_at: float) -> None:
        """Take a report, except for the units that are newer here, or that it cannot see."""
        newer = {name for name, at in self._stepped_at[site].items() if at > asked_at}
        kept = [
            seen
            for seen in (self._reports[site].units if site in self._reports else ())
            if seen.unit.name in newer or (report.unseen and isinstance(seen.unit, Container))
        ]
        reported = [seen for seen in report.units if seen.unit.name not in newer]
        results = self._reports.get(site, report).results if _RESULTS in newer else report.results
        self._reports[site] = replace(report, units=(*reported, *kept), results=results)
