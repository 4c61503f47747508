"""Remove all of a testbed's units, from each host as soon as that host answers."""

import threading
import time
from collections.abc import Hashable, Iterable

from sledge.control.discovery.connections import HostPool
from sledge.control.discovery.observation import drained
from sledge.control.discovery.rentals import rentals_of
from sledge.control.discovery.roster import Until
from sledge.control.executor import Executor, Progress, StopHook, never_failing
from sledge.control.parallel import in_parallel
from sledge.control.planning.diff import Change, compare, in_order
from sledge.errors import HostError
from sledge.hosts import Container, Host, Observed, Report, Site, Unit
from sledge.testbed import Testbed

_ADVICE = "Units may still run there. All others were removed. Run destroy again."


class Destroyer:
    """One `destroy`. It needs no valid record, no solver, and for processes no Docker."""

    def __init__(
        self, pool: HostPool, holder: str, progress: Progress, on_stop: StopHook | None
    ) -> None:
        self._pool = pool
        self._holder = holder
        self._progress = never_failing(progress)
        self._on_stop = on_stop and never_failing(on_stop)
        self._changes: list[Change] = []
        self._failures: dict[Change, HostError] = {}
        self._taken: set[Hashable] = set()
        self._lock = threading.Lock()

    def run(self, testbed: Testbed, purge: bool) -> list[Change]:
        """Return what was removed, or raise a HostError that names what may be left."""
        self._progress("asking hosts what runs")
        observation = self._pool.observe(
            testbed, holder=self._holder, ask=self._clear, optional=drained(testbed, time.time())
        )
        left: dict[Site, list[Unit]] = {}
        for change in self._failures:
            left.setdefault(change.site, []).append(change.unit)
        until = observation.until
        if until and until.end and until.end <= observation.now:  # the next apply starts afresh
            until = Until(set_at=observation.now)
        for rental in rentals_of(change.unit for change in self._changes).values():
            observation.destroyed.setdefault(rental.id, observation.now)
        self._pool.store_roster(observation, left, until)
        unswept = in_parallel(
            lambda site: observation.hosts[site].sweep(
                purge=purge, keep_roster=bool(observation.destroyed)
            ),
            observation.reports,
        )[1]
        errors = [
            *observation.relevant_troubles.values(),
            *observation.other_logins.values(),
            *map(str, [*self._failures.values(), *unswept.values()]),
        ]
        if errors:
            raise HostError("\n".join([*dict.fromkeys(errors), _ADVICE]))
        return in_order(self._changes)

    def _clear(self, host: Host) -> Report:
        """Stop a host's processes, and only then ask Docker, which may hang."""
        report = host.observe(holder=self._holder, docker=False)
        if report.held_by != self._holder:
            return report
        self._stop(host, report.units, ("folder", report.instance, report.folder))
        report = host.observe(holder=self._holder)
        containers = [seen for seen in report.units if isinstance(seen.unit, Container)]
        self._stop(host, containers, ("containers", report.instance, host.site.node))
        return report

    def _stop(self, host: Host, units: Iterable[Observed], place: Hashable) -> None:
        with self._lock:  # two aliases of one machine lead to the same units
            if place in self._taken:
                return
            self._taken.add(place)
        changes = compare({host.site: units}, {})
        executor = Executor({host.site: host}, self._progress, self._on_stop, persist=True)
        executor.run(changes)
        with self._lock:
            self._changes += changes
            self._failures |= executor.failures
