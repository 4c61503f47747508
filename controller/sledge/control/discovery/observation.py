"""A testbed's hosts, and what one round of asking them has found."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from sledge.control.discovery import roster
from sledge.errors import HostError
from sledge.hosts import (
    LOCAL,
    Container,
    Endpoint,
    Host,
    Observed,
    Report,
    Site,
    Unit,
)
from sledge.services import SERVICES, Situation
from sledge.testbed import Machine, Testbed


def machines(testbed: Testbed) -> dict[str, Machine]:
    """The nodes, and the other machines that services run units on."""
    found: dict[str, Machine] = dict(testbed.nodes)
    for service in SERVICES.values():
        found |= service.machines(testbed)
    return found


def sites(testbed: Testbed) -> dict[str, Site]:
    return {name: site_of(testbed, name, each) for name, each in machines(testbed).items()}


def site_of(testbed: Testbed, name: str, machine: Machine) -> Site:
    ssh = testbed.ssh.model_dump() | machine.ssh.model_dump(exclude_unset=True)
    return Site(testbed.name, name, Endpoint(machine.host, machine.python, **ssh), machine.workdir)


@dataclass
class Observation:
    """What the hosts said, including those that have left the file but may still have units."""

    testbed: Testbed
    current: Mapping[str, Site]
    hosts: dict[Site, Host] = field(default_factory=dict)
    reports: dict[Site, Report] = field(default_factory=dict)
    failures: dict[Site, HostError] = field(default_factory=dict)
    absent: list[roster.RosterEntry] = field(default_factory=list)
    """The roster's entries for the hosts that did not answer."""

    @property
    def observed(self) -> dict[Site, tuple[Observed, ...]]:
        return {site: report.units for site, report in self.reports.items()}

    @property
    def units(self) -> dict[Site, list[Unit]]:
        return {site: [seen.unit for seen in units] for site, units in self.observed.items()}

    @property
    def places(self) -> set[tuple[str, str]]:
        """The machines and folders that have been seen, by whichever alias."""
        return {(report.machine, report.folder) for report in self.reports.values()}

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

    def entries(self, local_copy: str | None) -> list[roster.RosterEntry]:
        """The entries of all the copies, merged."""
        copies = {(local_copy, True)}
        copies |= {(r.roster, site.endpoint.host == LOCAL) for site, r in self.reports.items()}
        entries: dict[tuple[Site, tuple[str, str]], roster.RosterEntry] = {}
        for text, from_here in sorted(copies, key=str):
            for entry in roster.decode(text, self.testbed, from_here=from_here):
                site = self._as_in_file(entry.site)
                earlier = entries.get((site, entry.place), entry)
                held = tuple(sorted({*entry.occupies, *earlier.occupies}))
                entries[site, entry.place] = roster.RosterEntry(
                    site=site, place=entry.place, occupies=held
                )
        return list(entries.values())

    def _as_in_file(self, site: Site) -> Site:
        """A silent host is not another site just because its SSH settings have been edited."""
        now = self.current.get(site.node, site)
        same = (now.endpoint.host, now.workdir) == (site.endpoint.host, site.workdir)
        return now if same and now in self.failures else site

    def departed(self, entries: Iterable[roster.RosterEntry]) -> list[Site]:
        """The sites not yet visited that a roster names, or whose traces a machine shows."""
        places = self.places
        found = [entry.site for entry in entries if entry.place not in places]
        seen = {(report.machine, site.node) for site, report in self.reports.items()}
        unknown = {site.node for site in self.failures}  # for all we know, it is on this machine
        for site, report in self.reports.items():
            for node in report.neighbours:
                if (report.machine, node) not in seen and node not in unknown:
                    seen.add((report.machine, node))
                    found.append(replace(site, node=node))
        return [s for s in dict.fromkeys(found) if s not in self.reports and s not in self.failures]

    def drop_second_sightings(self) -> None:
        """Two sites can be one folder, or share a machine's containers. The first one counts."""
        folders, engines = set(), set()
        for site, report in list(self.reports.items()):
            if (report.machine, report.folder) in folders:
                del self.reports[site]
            elif (report.machine, site.node) in engines:
                units = tuple(seen for seen in report.units if not isinstance(seen.unit, Container))
                self.reports[site] = replace(report, units=units)
            folders.add((report.machine, report.folder))
            engines.add((report.machine, site.node))
        for site in list(self.failures):
            if not self.is_current(site) and all(entry.site != site for entry in self.absent):
                del self.failures[site]
