"""Connect to all of a testbed's hosts, lock them, and collect their reports."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from sledge.control.discovery import removed_nodes, roster
from sledge.control.discovery.observation import Observation, sites
from sledge.control.discovery.roster import Roster, RosterEntry, Until
from sledge.control.mock_lab import MockLab
from sledge.control.parallel import catching, in_parallel
from sledge.errors import HostError, LockedError
from sledge.hosts import (
    ConnectionPool,
    Endpoint,
    Host,
    Lab,
    Report,
    Site,
    Unit,
    blamed_on,
    occupies,
)
from sledge.testbed import Testbed

Ask = Callable[[Host], Report]

_LOCK_SECONDS = 2.0
"""How long to wait for a lock. A controller that was just killed needs a moment to lose it."""
_LATER_LOCK_SECONDS = 15.0
"""For each lock after the first. The rival that lost the first may be slow to let go of it."""

log = logging.getLogger(__name__)


class HostPool:
    """A controller's sessions with hosts, and the locks that it holds through them."""

    def __init__(self, lab: Lab, visit: Collection[str] = ()) -> None:
        self._lab = lab
        self._visit = visit
        self._sessions = ConnectionPool(lab)
        self._locked: dict[Site, Host] = {}
        self._warned: set[Site] = set()
        self._needed: dict[tuple[str, str], set[Endpoint]] = {}
        self._sampled: Testbed | None = None
        self._guard = threading.Lock()

    def clock(self) -> float:
        """Unix time, which on the mock may be virtual."""
        return float(getattr(self._lab, "clock", time.time)())

    def close(self) -> None:
        self._sessions.close()

    def host(self, site: Site, *, patient: bool = True) -> Host:
        with blamed_on(site):
            return Host(site, self._sessions.to(site.endpoint, patient=patient), self.clock)

    def note_sampling(self, testbed: Testbed) -> None:
        """Keep the sessions of this version of a testbed, and not those of the last one sampled."""
        if testbed is not self._sampled:
            self._sampled = testbed
            self._describe(testbed)
            self._keep_sessions((testbed.name, "sampling"), sites(testbed).values())

    def _describe(self, testbed: Testbed) -> None:
        """Give mock hardware the testbed's curves of collateral, which it is to imitate."""
        if isinstance(self._lab, MockLab):
            self._lab.follow_curves(testbed)

    def observe(
        self,
        testbed: Testbed,
        *,
        ask: Ask,
        holder: str | None = None,
        optional: Collection[str] = (),
        skipped: Mapping[str, Report | None] = {},
    ) -> Observation:
        """Get a report from every host with `ask`, which takes the locks if there is a `holder`.

        The `optional` machines are not waited for if they were down before. The `skipped` ones are
        not contacted: each has the report to use in place of its answer, or None.
        """
        if self._sessions.closed:  # the controller is being used again
            self._sessions = ConnectionPool(self._lab)
        self._describe(testbed)
        own = roster.read_own(self._lab.state_dir, testbed)
        observation = Observation(testbed, sites(testbed), own, self.clock())
        for name, report in skipped.items():
            site = observation.current[name]
            if report:
                observation.reports[site] = replace(report, held_by=holder)
                # An apply that was cut off may have started more than that report shows.
                recorded = {x for e in own.entries if e.site.node == name for x in e.occupies}
                reported = {x for seen in report.units for x in occupies(seen.unit)}
                observation.frozen[site] = recorded | reported
            else:
                observation.failures[site] = HostError(f"{site}: it is out of service")
        if holder:
            # Through a new session, such a lock would look like ours and end with the old one.
            stale = [s for s in self._locked if s.testbed == testbed.name]
            self._unlock([site for site in stale if not observation.is_current(site)])
        self._find_all(observation, ask, locking=bool(holder), optional=optional)
        if holder and any(report.held_by != holder for report in observation.reports.values()):
            self._lock_in_order(observation, holder)
            return self.observe(testbed, ask=ask, holder=holder, optional=optional, skipped=skipped)
        observation.now = self.clock()
        observation.read_destroyed()
        purpose = "locking" if holder else "observing"
        visited = [*observation.current.values(), *observation.hosts, *observation.failures]
        self._keep_sessions((testbed.name, purpose), visited)
        return observation

    def _find_all(
        self,
        observation: Observation,
        ask: Ask,
        locking: bool,
        optional: Collection[str],
    ) -> None:
        """Ask the file's hosts, and then each further one that a roster or a machine points to."""

        def ask_new(candidates: Iterable[Site]) -> bool:
            tried = observation.reports.keys() | observation.failures.keys()
            new = [site for site in dict.fromkeys(candidates) if site not in tried]
            needed = {s for s in new if observation.is_current(s) and s.node not in optional}
            self._ask_all(observation, new, ask, locking, needed)
            return bool(new)

        ask_new([*observation.current.values(), *removed_nodes.moved_or_removed(observation)])
        entries = removed_nodes.merged_entries(observation, self._visit)

        def unseen() -> list[RosterEntry]:
            places = observation.places
            return [entry for entry in entries if entry.place not in places]

        while ask_new([*(entry.site for entry in unseen()), *observation.neighbours()]):
            pass
        observation.absent = [entry for entry in unseen() if entry.site in observation.failures]
        observation.drop_duplicates()
        for site in (entry.site for entry in observation.absent):
            if not observation.is_current(site) and site not in self._warned:
                self._warned.add(site)
                log.warning(
                    "%s\n  It has left the file, but its units may still run. It is remembered "
                    "until they are stopped, or until `apply --forget %s`.",
                    *(observation.failures[site], site.node),
                )

    def _ask_all(
        self,
        observation: Observation,
        visited: Collection[Site],
        ask: Ask,
        locking: bool,
        needed: Collection[Site],
    ) -> None:
        """Log in to each site, and ask it as soon as it answers.

        An interrupt leaves slow logins behind, but waits for requests that take a lock: one that
        arrived after `unlock` would keep the testbed locked.
        """
        interrupted = threading.Event()
        asking = {site: threading.Lock() for site in visited}

        def visit(site: Site) -> Report:
            host = self.host(site, patient=site in needed)
            with asking[site]:
                if interrupted.is_set():
                    raise HostError("interrupted")
                observation.hosts[site] = host
                if locking:
                    self._locked[site] = host
                return ask(host)

        try:
            outcomes = in_parallel(catching(visit), visited, abandon=True)[0]
        except BaseException:
            interrupted.set()
            for each in asking.values() if locking else ():
                each.acquire()
                each.release()
            raise
        for site, outcome in outcomes.items():
            if isinstance(outcome, HostError):
                observation.failures[site] = outcome
            else:
                observation.reports[site] = outcome

    def _keep_sessions(self, purpose: tuple[str, str], needed: Iterable[Site]) -> None:
        """Close the sessions that were needed for this purpose last time, and now are for none."""
        with self._guard:
            before = self._needed.get(purpose, set())
            self._needed[purpose] = {site.endpoint for site in needed}
            locked = {site.endpoint for site in list(self._locked)}
            self._sessions.drop(before.difference(locked, *self._needed.values()))

    def _lock_in_order(self, observation: Observation, holder: str) -> None:
        """Take all locks again in a fixed order, so that one of two colliding applies wins."""
        self.unlock()
        deadline = time.monotonic() + _LOCK_SECONDS
        answered = observation.reports.keys() & observation.hosts.keys()
        for site in sorted(answered, key=lambda site: (site.node, site.endpoint.host)):
            host = self._locked[site] = observation.hosts[site]
            while (other := host.lock(holder)) != holder:
                if time.monotonic() > deadline:
                    self.unlock()
                    raise LockedError(
                        f"{site}: the testbed {site.testbed} is held by {other or 'someone else'}. "
                        "Wait for that to end, or stop it"
                    )
                time.sleep(0.05)
            deadline = time.monotonic() + _LATER_LOCK_SECONDS

    def is_locked(self, site: Site) -> bool:
        return site in self._locked

    def unlock(self) -> None:
        self._unlock(list(self._locked))

    def _unlock(self, unlocked: Iterable[Site]) -> None:
        hosts = [self._locked.pop(site) for site in unlocked]
        in_parallel(Host.unlock, (host for host in hosts if host.is_connected))

    def store_roster(
        self, observation: Observation, units: Mapping[Site, Collection[Unit]], until: Until | None
    ) -> Roster:
        """Record where the testbed has units, on the controller and on every host that needs it."""
        new = self.record_roster(observation, units, until)
        outdated = [s for s in observation.reports if self.needs_roster(observation, s, new)]
        in_parallel(lambda site: self.copy_roster(observation, site, new), outdated)
        return new

    def record_roster(
        self, observation: Observation, units: Mapping[Site, Collection[Unit]], until: Until | None
    ) -> Roster:
        """Write the controller's own roster, and return the one that hosts should have.

        It lists the sites with these units, and those that may have units that cannot be seen.
        """

        def occupied(site: Site) -> set[str]:
            placed = {thing for unit in units.get(site, ()) for thing in occupies(unit)}
            return placed | observation.frozen.get(site, set())

        in_use = {
            s: r for s, r in observation.reports.items() if units.get(s) or r.unseen or occupied(s)
        }
        entries = observation.absent + [
            RosterEntry(
                site=site,
                place=(report.machine, report.folder),
                occupies=tuple(sorted(occupied(site))),
            )
            for site, report in in_use.items()
        ]
        trusted = [entry for entry in entries if entry.site not in observation.unvisited]
        new = Roster(entries=entries, until=until, destroyed=observation.destroyed)
        own = new.model_copy(update={"entries": trusted})
        roster.write_own(self._lab.state_dir, observation.testbed, own, observation.roster)
        return new

    def needs_roster(self, observation: Observation, site: Site, new: Roster) -> bool:
        """Whether a site that has reported lacks a copy of the roster that it should have."""
        copy = observation.reports[site].roster
        if site not in observation.hosts or copy == roster.encode(new):
            return False
        is_listed = any(entry.site == site for entry in new.entries)
        if is_listed or (new.concerns_all and observation.is_current(site)):
            return True
        return bool(copy) and roster.decode(copy, observation.testbed).until != new.until

    def copy_roster(self, observation: Observation, site: Site, new: Roster) -> None:
        """Store the roster on one site. A failure is ignored, since other hosts have copies."""
        text = roster.encode(new)
        with contextlib.suppress(HostError):
            observation.hosts[site].enrol(text)
            observation.reports[site] = replace(observation.reports[site], roster=text)
