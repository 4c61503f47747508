"""Reaching all of a testbed's hosts: finding them, locking them and observing them."""

import contextlib
import logging
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from sledge.control.discovery import roster
from sledge.control.discovery.observation import Observation, sites
from sledge.control.parallel import catching, in_parallel
from sledge.errors import HostError, LockedError
from sledge.hosts import (
    Host,
    Lab,
    Links,
    Report,
    Site,
    Unit,
    blamed_on,
    occupies,
)
from sledge.hosts.helper import disk
from sledge.testbed import Testbed

_LOCK_PATIENCE = 2.0
"""Seconds. A controller that was just killed needs a moment to lose its lock."""

log = logging.getLogger(__name__)


class HostPool:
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

    def observe(
        self,
        testbed: Testbed,
        *,
        holder: str | None = None,
        probe: bool = False,
        without: Collection[str] = (),
    ) -> Observation:
        """Observe every host in one exchange, which with a `holder` takes the locks too."""
        if self._links.closed:  # the controller is being used again
            self._links = Links(self._lab)
        observation = Observation(testbed, sites(testbed))
        self._visit(observation, observation.current.values(), holder, probe, without)
        entries = observation.entries(disk.text(self._roster_file(observation)))
        while departed := observation.departed(entries):
            self._visit(observation, departed, holder, False, [site.node for site in departed])
        places = observation.places
        observation.absent = [
            e for e in entries if e.site in observation.failures and e.place not in places
        ]
        observation.drop_second_sightings()
        for entry in observation.absent:
            if not observation.is_current(entry.site) and entry.site not in self._warned:
                self._warned.add(entry.site)
                log.warning(
                    "%s\n  It has left the file, but its units may still run. Each apply tries to "
                    "stop them, until `apply --forget %s`.",
                    *(observation.failures[entry.site], entry.site.node),
                )
        if holder and any(report.held_by != holder for report in observation.reports.values()):
            self._lock_in_order(observation, holder)
            return self.observe(testbed, holder=holder, probe=probe, without=without)
        return observation

    def _visit(
        self,
        observation: Observation,
        visited: Iterable[Site],
        holder: str | None,
        probe: bool,
        optional: Collection[str],
    ) -> None:
        """Log in to all the sites, then observe them.

        An interrupt leaves slow logins behind, but waits for requests that take a lock: one that
        arrived after `unlock` would keep the testbed locked.
        """

        def log_in(site: Site) -> Host:
            return self.host(site, patient=site.node not in optional)

        logins = in_parallel(catching(log_in), visited, abandon=True)[0]
        hosts = {site: host for site, host in logins.items() if isinstance(host, Host)}
        observation.hosts.update(hosts)
        if holder:
            self._locked.update(hosts)

        def observe(site: Site) -> Report | HostError:
            login = logins[site]
            return login.observe(holder=holder, probe=probe) if isinstance(login, Host) else login

        for site, outcome in in_parallel(catching(observe), logins, abandon=not holder)[0].items():
            if isinstance(outcome, HostError):
                observation.failures[site] = outcome
            else:
                observation.reports[site] = outcome

    def _lock_in_order(self, observation: Observation, holder: str) -> None:
        """Two applies that each got some of the locks start again in one order, so one wins."""
        self.unlock()
        deadline = time.monotonic() + _LOCK_PATIENCE
        for site in sorted(observation.reports, key=lambda site: (site.node, site.endpoint.host)):
            host = self._locked[site] = observation.hosts[site]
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
        in_parallel(Host.unlock, (host for host in locked.values() if host.is_connected))

    def enrol(self, observation: Observation, units: Mapping[Site, Collection[Unit]]) -> None:
        """Record that the testbed has these units, and perhaps some on the absent hosts."""
        entries = observation.absent + [
            roster.RosterEntry(
                site=site,
                place=(observation.reports[site].machine, observation.reports[site].folder),
                occupies=tuple(sorted({x for unit in placed for x in occupies(unit)})),
            )
            for site, placed in units.items()
            if placed
        ]
        roster.keep_locally(self._roster_file(observation), entries)
        text = roster.encode(entries)

        def enrol(site: Site) -> None:
            # One full disk must not stop the rest: every other host has a copy.
            with contextlib.suppress(HostError):
                observation.hosts[site].enrol(text)
                observation.reports[site] = replace(observation.reports[site], roster=text)

        in_parallel(
            enrol,
            (s for s, placed in units.items() if placed and observation.reports[s].roster != text),
        )

    def _roster_file(self, observation: Observation) -> Path:
        return roster.local_file(self._lab.state_dir, observation.testbed)
