"""Reaching all of a testbed's hosts: finding them, locking them and observing them."""

import contextlib
import logging
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from sledge.control import roster
from sledge.control.parallel import attempt, each
from sledge.errors import HostError, LockedError
from sledge.hosts import (
    LOCAL,
    Container,
    Endpoint,
    Host,
    Lab,
    Links,
    Observed,
    Report,
    Site,
    Unit,
    blamed_on,
    occupies,
)
from sledge.hosts.helper import disk
from sledge.services import SERVICES, Situation
from sledge.testbed import Machine, Testbed

_LOCK_PATIENCE = 2.0
"""Seconds. A controller that was just killed needs a moment to lose its lock."""

log = logging.getLogger(__name__)


def machines(testbed: Testbed) -> dict[str, Machine]:
    """The nodes, and the other machines that services run units on."""
    found: dict[str, Machine] = dict(testbed.nodes)
    for service in SERVICES.values():
        found |= service.machines(testbed)
    return found


def sites(testbed: Testbed) -> dict[str, Site]:
    shared = testbed.ssh.model_dump()
    return {
        name: Site(
            testbed.name,
            name,
            Endpoint(each.host, each.python, **shared | each.ssh.model_dump(exclude_unset=True)),
            each.workdir,
        )
        for name, each in machines(testbed).items()
    }


@dataclass
class Survey:
    """What the hosts said, including those that have left the file but may still have units."""

    testbed: Testbed
    current: Mapping[str, Site]
    hosts: dict[Site, Host] = field(default_factory=dict)
    reports: dict[Site, Report] = field(default_factory=dict)
    failures: dict[Site, HostError] = field(default_factory=dict)
    absent: list[roster.Entry] = field(default_factory=list)
    """The roster's entries for the hosts that did not answer."""

    @property
    def observed(self) -> dict[Site, tuple[Observed, ...]]:
        return {site: report.units for site, report in self.reports.items()}

    @property
    def units(self) -> dict[Site, list[Unit]]:
        return {site: [seen.unit for seen in units] for site, units in self.observed.items()}

    def is_current(self, site: Site) -> bool:
        return self.current.get(site.node) == site

    def situation(self, without: Collection[str] = ()) -> Situation:
        lost = {*without, *(site.node for site in self.troubles if self.is_current(site))}
        running = [u for site, units in self.units.items() if self.is_current(site) for u in units]
        addresses = {s.node: r.address for s, r in self.reports.items() if self.is_current(s)}
        occupied = {thing for entry in self.absent for thing in entry.occupies}
        return Situation(self.testbed, running, frozenset(lost), frozenset(occupied), addresses)

    @property
    def troubles(self) -> dict[Site, str]:
        """Why each host did not tell all that runs on it."""
        partial = {
            s: f"{s}: {report.unseen}" for s, report in self.reports.items() if report.unseen
        }
        return {site: str(error) for site, error in self.failures.items()} | partial

    def require(self, without: Collection[str] = ()) -> None:
        """Raise unless every host in service has answered in full."""
        troubles = self.troubles.items()
        if fatal := [why for s, why in troubles if self.is_current(s) and s.node not in without]:
            raise HostError("\n".join(fatal))


class Fleet:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._links = Links(lab)
        self._locked: dict[Site, Host] = {}
        self._warned: set[Site] = set()

    def close(self) -> None:
        self._links.close()

    def host(self, site: Site, *, patient: bool = True) -> Host:
        with blamed_on(site):
            return Host(site, self._links.to(site.endpoint, patient=patient))

    def survey(
        self,
        testbed: Testbed,
        *,
        holder: str | None = None,
        probe: bool = False,
        without: Collection[str] = (),
    ) -> Survey:
        """Observe every host in one exchange, which with a `holder` takes the locks too."""
        survey = Survey(testbed, sites(testbed))
        self._visit(survey, survey.current.values(), holder, probe, without)
        entries = self._rosters(survey)
        while departed := _departed(survey, entries):
            self._visit(survey, departed, holder, False, [site.node for site in departed])
        places = {(report.machine, report.folder) for report in survey.reports.values()}
        survey.absent = [e for e in entries if e.site in survey.failures and e.place not in places]
        _drop_second_sightings(survey)
        for entry in survey.absent:
            if not survey.is_current(entry.site) and entry.site not in self._warned:
                self._warned.add(entry.site)
                log.warning(
                    "%s\n  It has left the file, but its units may still run. Each apply tries to "
                    "stop them, until `apply --forget %s`.",
                    *(survey.failures[entry.site], entry.site.node),
                )
        if holder and any(report.held_by != holder for report in survey.reports.values()):
            self._lock_in_order(survey, holder)
            return self.survey(testbed, holder=holder, probe=probe, without=without)
        return survey

    def _visit(
        self,
        survey: Survey,
        visited: Iterable[Site],
        holder: str | None,
        probe: bool,
        optional: Collection[str],
    ) -> None:
        def observe(site: Site) -> Report:
            host = survey.hosts[site] = self.host(site, patient=site.node not in optional)
            if holder:
                self._locked[site] = host
            return host.observe(holder=holder, probe=probe)

        for site, outcome in each(attempt(observe), visited, abandon=True)[0].items():
            if isinstance(outcome, HostError):
                survey.failures[site] = outcome
            else:
                survey.reports[site] = outcome

    def _lock_in_order(self, survey: Survey, holder: str) -> None:
        """Two applies that each got some of the locks start again in one order, so one wins."""
        self.unlock()
        deadline = time.monotonic() + _LOCK_PATIENCE
        for site in sorted(survey.reports, key=lambda site: (site.node, site.endpoint.host)):
            host = self._locked[site] = survey.hosts[site]
            while (other := host.lock(holder)) != holder:
                if time.monotonic() > deadline:
                    self.unlock()
                    raise LockedError(
                        f"{site}: the testbed {site.testbed} is held by {other or 'someone else'}. "
                        "Wait for that to end, or stop it"
                    )
                time.sleep(0.05)

    def unlock(self) -> None:
        locked, self._locked = self._locked, {}
        each(Host.unlock, (host for host in locked.values() if host.is_connected))

    def _rosters(self, survey: Survey) -> list[roster.Entry]:
        copies = {(disk.text(self._roster_file(survey)), True)}
        copies |= {(r.roster, site.endpoint.host == LOCAL) for site, r in survey.reports.items()}
        entries: dict[tuple[Site, tuple[str, str]], roster.Entry] = {}
        for text, from_here in sorted(copies, key=str):
            for entry in roster.decode(text, survey.testbed, from_here=from_here):
                # Other SSH settings for the same host do not make it another site.
                now = survey.current.get(entry.site.node, entry.site)
                same = (now.endpoint.host, now.workdir) == (
                    entry.site.endpoint.host,
                    entry.site.workdir,
                )
                site = now if same and now in survey.failures else entry.site
                earlier = entries.get((site, entry.place), entry)
                held = tuple(sorted({*entry.occupies, *earlier.occupies}))
                entries[site, entry.place] = roster.Entry(
                    site=site, place=entry.place, occupies=held
                )
        return list(entries.values())

    def enrol(self, survey: Survey, units: Mapping[Site, Collection[Unit]]) -> None:
        """Record that the testbed has these units, and perhaps some on the absent hosts."""
        entries = survey.absent + [
            roster.Entry(
                site=site,
                place=(survey.reports[site].machine, survey.reports[site].folder),
                occupies=tuple(sorted({x for unit in placed for x in occupies(unit)})),
            )
            for site, placed in units.items()
            if placed
        ]
        roster.keep_locally(self._roster_file(survey), entries)
        text = roster.encode(entries)

        def enrol(site: Site) -> None:
            # One full disk must not stop the rest: every other host has a copy.
            with contextlib.suppress(HostError):
                survey.hosts[site].enrol(text)
                survey.reports[site] = replace(survey.reports[site], roster=text)

        each(
            enrol, (s for s, placed in units.items() if placed and survey.reports[s].roster != text)
        )

    def _roster_file(self, survey: Survey) -> Path:
        return roster.local_file(self._lab.state_dir, survey.testbed)


def _departed(survey: Survey, entries: Iterable[roster.Entry]) -> list[Site]:
    """The sites not yet visited that a roster names, or whose traces a machine shows."""
    places = {(report.machine, report.folder) for report in survey.reports.values()}
    found = [entry.site for entry in entries if entry.place not in places]
    seen = {(report.machine, site.node) for site, report in survey.reports.items()}
    unknown = {site.node for site in survey.failures}  # for all we know, it is on this machine
    for site, report in survey.reports.items():
        for node in report.neighbours:
            if (report.machine, node) not in seen and node not in unknown:
                seen.add((report.machine, node))
                found.append(replace(site, node=node))
    return [s for s in dict.fromkeys(found) if s not in survey.reports and s not in survey.failures]


def _drop_second_sightings(survey: Survey) -> None:
    """Two sites can be one folder, or share a machine's containers. The first one counts."""
    folders, engines = set(), set()
    for site, report in list(survey.reports.items()):
        if (report.machine, report.folder) in folders:
            del survey.reports[site]
        elif (report.machine, site.node) in engines:
            units = tuple(seen for seen in report.units if not isinstance(seen.unit, Container))
            survey.reports[site] = replace(report, units=units)
        folders.add((report.machine, report.folder))
        engines.add((report.machine, site.node))
    for site in list(survey.failures):
        if not survey.is_current(site) and all(entry.site != site for entry in survey.absent):
            del survey.failures[site]
