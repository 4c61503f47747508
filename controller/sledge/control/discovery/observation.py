"""The reports of all of a testbed's hosts, from one round of asking them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from sledge.control.discovery.rentals import rentals_of, stored_rentals, with_rentals
from sledge.control.discovery.roster import Roster, RosterEntry, Until, decode
from sledge.control.planning.commitments import Promise
from sledge.errors import HostError
from sledge.hosts import (
    Container,
    Endpoint,
    Host,
    Observed,
    Report,
    Site,
    Unit,
    occupies,
)
from sledge.hosts.units import served
from sledge.services import SERVICES, Situation
from sledge.testbed import Machine, Radio, Testbed


def machines(testbed: Testbed) -> dict[str, Machine]:
    """The nodes, and the other machines that services run units on."""
    found: dict[str, Machine] = dict(testbed.nodes)
    for service in SERVICES.values():
        found |= service.machines(testbed)
    return found


def radios_of(testbed: Testbed, machine: str) -> Sequence[Radio]:
    """The radios of a node, or of another machine that a service runs units on."""
    if node := testbed.nodes.get(machine):
        return node.radios
    owners = (each for each in SERVICES.values() if machine in each.machines(testbed))
    return [radio for service in owners for radio in service.machine_radios(testbed, machine)]


def virtual_radios(testbed: Testbed) -> tuple[str, ...]:
    """Each virtual radio's name: its machine's, with its address if that has several radios."""
    found = {name: radios_of(testbed, name) for name in machines(testbed)}
    return tuple(
        name if len(radios) == 1 else f"{name}/{radio.address}"
        for name, radios in found.items()
        for radio in radios
        if radio.virtual
    )


def drained(testbed: Testbed, now: float) -> frozenset[str]:
    """The nodes that the file takes out of service, for good or for maintenance."""
    return frozenset(name for name, node in testbed.nodes.items() if node.is_drained(now))


def sites(testbed: Testbed) -> dict[str, Site]:
    return {name: site_of(testbed, name, each) for name, each in machines(testbed).items()}


def site_of(testbed: Testbed, name: str, machine: Machine) -> Site:
    ssh = testbed.ssh.model_dump() | machine.ssh.model_dump(exclude_unset=True)
    return Site(testbed.name, name, Endpoint(machine.host, machine.python, **ssh), machine.workdir)


class UnavailableError(HostError):
    """Some machines in service cannot be used. `errors` says why, for each by name."""

    def __init__(self, errors: Mapping[str, str]) -> None:
        super().__init__("\n".join(errors.values()))
        self.errors = errors


@dataclass
class Observation:
    """What each host reported, including hosts that have left the file but may still have units."""

    testbed: Testbed
    current: Mapping[str, Site]
    """The machines that the file names."""
    roster: Roster
    """The controller's own copy, as it was before the hosts were asked."""
    now: float
    """Unix time, when the hosts had answered."""
    hosts: dict[Site, Host] = field(default_factory=dict)
    """A client for each site that was logged in to. No other site can be changed."""
    reports: dict[Site, Report] = field(default_factory=dict)
    failures: dict[Site, HostError] = field(default_factory=dict)
    absent: list[RosterEntry] = field(default_factory=list)
    """The roster's entries for the sites that gave no report."""
    frozen: dict[Site, set[str]] = field(default_factory=dict)
    """The sites whose report is an earlier one, with all that they may occupy."""
    unvisited: set[Site] = field(default_factory=set)
    """The sites that were not logged in to, because only a host's copy of the roster names them."""
    destroyed: dict[str, float] = field(default_factory=dict)
    """When `destroy` ended each rental that `serve` may still hold, by its ID."""
    promises: dict[str, Promise] = field(default_factory=dict)
    """Those that `serve` has stored, by the slice's name."""
    warnings: list[str] = field(default_factory=list)

    @property
    def observed(self) -> dict[Site, tuple[Observed, ...]]:
        return {site: report.units for site, report in self.reports.items()}

    @property
    def units(self) -> dict[Site, list[Unit]]:
        return {site: [seen.unit for seen in units] for site, units in self.observed.items()}

    @property
    def places(self) -> set[tuple[str, str]]:
        """The machines and folders that have been seen, by whichever alias."""
        return {_place(report) for report in self.reports.values()}

    @cached_property
    def _rosters(self) -> list[Roster]:
        texts = {report.roster for report in self.reports.values()}
        return [self.roster, *(decode(text, self.testbed) for text in texts)]

    @property
    def until(self) -> Until | None:
        """The deadline that an operator last set or lifted, in any copy of the roster."""
        settings = [copy.until for copy in self._rosters if copy.until]
        return max(settings, key=lambda until: until.set_at, default=None)

    def read_destroyed(self) -> None:
        """Merge the rosters' lists. `serve` knows its rentals, so it drops the others' entries."""
        self.destroyed = {id: at for copy in self._rosters for id, at in copy.destroyed.items()}
        if self.destroyed and self.testbed.rentals is not None:
            held = {rental["id"] for rental in self.testbed.rentals.values()}
            self.destroyed = {id: at for id, at in self.destroyed.items() if id in held}

    def read_rentals(self, state_dir: Path, *, waiting: bool) -> None:
        """Add the tenants' slices to the testbed, unless it lists them all.

        They are those that the hosts run, the bookings that `serve` has stored, and with `waiting`
        its other requests too.
        """
        if self.testbed.rentals is None:
            stored, self.promises = stored_rentals(state_dir, self.testbed, self.now)
            booked = {name for name, each in stored.items() if each.start and name in self.promises}
            rentals = {name: each for name, each in stored.items() if waiting or name in booked}
            rentals |= rentals_of(unit for units in self.units.values() for unit in units)
            self.testbed, self.warnings = with_rentals(self.testbed, rentals)

    def is_current(self, site: Site) -> bool:
        return self.current.get(site.node) == site

    def situation(
        self, without: Collection[str] = (), units: Mapping[Site, Sequence[Observed]] | None = None
    ) -> Situation:
        """What the services decide from, with the machines in `without` out of service.

        `units` stand in for those in the reports.
        """
        reports = {s.node: report for s, report in self.reports.items() if self.is_current(s)}
        by_site = (self.observed if units is None else units).items()
        observed = [seen for site, own in by_site if self.is_current(site) for seen in own]
        occupied = {thing for entry in self.absent for thing in entry.occupies}
        slices = served([seen.unit for seen in observed]) if self.frozen else {}
        for site, things in self.frozen.items():
            # Nothing there can be stopped now, so only a slice that runs there may reuse its own.
            kept = [u for u in self.units[site] if self.testbed.slices.keys() & slices[u.id]]
            occupied |= things - {thing for unit in kept for thing in occupies(unit)}
        return Situation(
            self.testbed,
            running=[seen.unit for seen in observed],
            lost=drained(self.testbed, self.now).union(
                without, self.current.keys() - reports.keys()
            ),
            occupied=frozenset(occupied),
            addresses={name: report.address for name, report in reports.items()},
            observed=observed,
            reports=reports,
            without_docker={
                n: report.unseen_cores for n, report in reports.items() if report.unseen
            },
        )

    @property
    def troubles(self) -> dict[Site, str]:
        """Why each site did not report all that runs on it."""
        partial = {
            s: f"{s}: {report.unseen}" for s, report in self.reports.items() if report.unseen
        }
        return {site: str(error) for site, error in self.failures.items()} | partial

    @property
    def relevant_troubles(self) -> dict[Site, str]:
        """`troubles`, less those of drained nodes that are silent and known to carry nothing."""
        idle = drained(self.testbed, self.now) - {entry.site.node for entry in self.absent}
        spared = {site for site in self.failures if site.node in idle}
        return {site: why for site, why in self.troubles.items() if site not in spared}

    @property
    def other_logins(self) -> dict[Site, str]:
        """An error for each site that has processes under a login which was not used."""
        used = {(r.instance, site.node, r.login) for site, r in self.reports.items()}
        return {
            site: f"{site}: the login {login} runs processes of this node, which {report.login} "
            f"can neither see nor stop. Use one login for a testbed, or destroy it as {login}"
            for site, report in self.reports.items()
            for login in report.other_logins
            if (report.instance, site.node, login) not in used
        }

    def require(self, without: Collection[str] = ()) -> None:
        """Raise UnavailableError unless every machine in service answered and can be changed."""
        errors = {site: str(error) for site, error in self.failures.items()} | self.other_logins
        folders: dict[tuple[str, str], Site] = {}
        for site, report in self.reports.items():
            # Aliases have been dropped, so this is a clone, which may share the folder too.
            if report.units and (first := folders.setdefault(_place(report), site)) != site:
                errors[first] = (
                    f"{first}: it has the host name, machine id and folder of "
                    f"{site.endpoint.host}. Give each machine its own, or run `destroy` first"
                )
            if report.newer_format:
                errors[site] = f"{site}: a newer sledge-ctl has made units here. Upgrade this one"
        without = drained(self.testbed, self.now).union(without)
        needed = (site for site in self.current.values() if site.node not in without)
        if fatal := {site.node: errors[site] for site in needed if site in errors}:
            raise UnavailableError(fatal)

    def neighbours(self) -> list[Site]:
        """The nodes not yet seen on a machine where they have a folder or a container."""
        seen = {(report.machine, site.node) for site, report in self.reports.items()}
        # For all we know, a silent node is on this machine and is still wanted.
        silent = {site.node for site in self.failures.keys() - self.unvisited}
        found = []
        for site, report in self.reports.items():
            for node in report.neighbours if site not in self.frozen else ():
                if (report.machine, node) not in seen and node not in silent:
                    seen.add((report.machine, node))
                    found.append(replace(site, node=node))
        return found

    def drop_duplicates(self) -> None:
        """Keep only the first report of each folder, and of each node's containers on a machine.

        Two aliases of one machine lead to the same units.
        """
        folders, engines = set(), set()
        for site, report in list(self.reports.items()):
            if (report.instance, report.folder) in folders:
                del self.reports[site]
            elif (report.instance, site.node) in engines:
                units = tuple(seen for seen in report.units if not isinstance(seen.unit, Container))
                self.reports[site] = replace(report, units=units)
            folders.add((report.instance, report.folder))
            engines.add((report.instance, site.node))
        for site in list(self.failures):
            if not self.is_current(site) and all(entry.site != site for entry in self.absent):
                del self.failures[site]


def _place(report: Report) -> tuple[str, str]:
    return report.machine, report.folder
