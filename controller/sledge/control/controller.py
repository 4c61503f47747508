"""The controller: all that the command line does to hosts."""

import getpass
import os
import secrets
import socket
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Self

from sledge.control.discovery.connections import HostPool
from sledge.control.discovery.observation import Observation, machines, site_of
from sledge.control.doctor import doctor
from sledge.control.executor import Executor, Progress, StopHook
from sledge.control.parallel import in_parallel
from sledge.control.planning.admission import Policy, admit, refuse_evicting_pinned
from sledge.control.planning.diff import Change, compare
from sledge.control.preflight import Check, preflight
from sledge.control.results import apply_stats, summary
from sledge.control.results.models import ApplyError, Plan, Status
from sledge.control.results.status import status
from sledge.control.rollback import undo
from sledge.errors import HostError, InputError, LockedError, suggest
from sledge.hosts import Cpus, Files, Host, Lab, Observed, RealLab, Report, Site, Unit, UnitId
from sledge.testbed import Testbed


class Controller:
    """Holds one connection to each host until it is closed.

    `mock` stands in for the hosts. With `hold`, the testbed's lock is kept between applies, under
    that name. Only one thread at a time may apply or destroy, while any number observe.
    """

    def __init__(
        self,
        mock: Lab | None = None,
        *,
        progress: Progress | None = None,
        hold: str | None = None,
        on_stop: StopHook | None = None,
    ) -> None:
        self._lab = mock or RealLab()
        self._hosts = HostPool(self._lab)
        self._progress: Callable[[str], None] = progress or (lambda _: None)
        self._on_stop = on_stop
        self._hold = hold
        self._holder = _holder(hold or "apply")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up, which frees the lock. Slices go on running."""
        self._hosts.close()
        if isinstance(self._lab, RealLab):
            self._lab.close()

    @property
    def simulated(self) -> bool:
        return self._lab.simulated

    @property
    def state_dir(self) -> Path:
        return self._lab.state_dir

    def plan(self, testbed: Testbed, policy: Policy | None = None) -> Plan:
        """Admit, and compare with the hosts. Changes nothing."""
        policy = policy or Policy()
        observation = self._observe(testbed, policy.without, lock=False)
        return self._plan(observation, policy)[0]

    def apply(
        self, testbed: Testbed, policy: Policy | None = None, *, forget: Collection[str] = ()
    ) -> Plan:
        """Admit and enforce, all or nothing. Returns once every unit is ready.

        `forget` names nodes that have left the file and will never answer again.
        """
        policy = policy or Policy()
        with (
            apply_stats.counted(self.state_dir, testbed) as attempt,
            self._locked(testbed, policy.without) as observation,
        ):
            observation.absent = [
                entry
                for entry in observation.absent
                if observation.is_current(entry.site) or entry.site.node not in forget
            ]
            plan, wanted = self._plan(observation, policy)
            attempt.solve_seconds = plan.solution.seconds
            if plan.changes:
                self._enforce(observation, plan, wanted)
            self._hosts.enrol(observation, wanted)
            self._sweep(observation, wanted, {change.site for change in plan.changes})
            return plan

    def destroy(self, testbed: Testbed, *, purge: bool = False) -> list[Change]:
        """Remove the testbed's units from every host that answers, then raise if any did not."""
        with self._locked(testbed, (), probe=False) as observation:
            changes = compare(observation.observed, {})
            run = Executor(observation.hosts, self._progress, self._on_stop, persist=True)
            run.run(changes)
            left: dict[Site, list[Unit]] = {}
            for change in run.failures:
                left.setdefault(change.site, []).append(change.unit)
            self._hosts.enrol(observation, left)
            unswept = in_parallel(
                lambda site: observation.hosts[site].sweep(purge=purge), observation.reports
            )[1]
        errors = [*observation.failures.values(), *run.failures.values(), *unswept.values()]
        if errors:
            advice = "Units may still run there. All others were removed. Run destroy again."
            raise HostError("\n".join([*dict.fromkeys(map(str, errors)), advice]))
        return changes

    def claim(self, testbed: Testbed, without: Collection[str] = ()) -> list[Unit]:
        """Take the lock, to keep if this controller holds, and return the units that run."""
        with self._locked(testbed, without, probe=False) as observation:
            observation.require(without)
            return [*chain(*observation.units.values())]

    def status(self, testbed: Testbed) -> Status:
        return status(self._observe(testbed, (), lock=False), self.simulated)

    def doctor(self, testbed: Testbed) -> list[Check]:
        """What each host has and lacks. Changes nothing."""
        return doctor(self._observe(testbed, (), lock=False, probe=False))

    def logs(self, testbed: Testbed, name: str, lines: int = 100) -> dict[UnitId, str]:
        """The end of the log of each unit that serves a slice."""
        observation = self._observe(testbed, (), lock=False, probe=False)
        placed = {
            (site, unit.id): unit for site, units in observation.units.items() for unit in units
        }
        served = summary.served(list(placed.values()))
        known = {*testbed.slices, *(each for names in served.values() for each in names)}
        if name not in known:
            raise InputError(f'there is no slice "{name}".{suggest(name, known)}')
        own = [
            k
            for k, unit in placed.items()
            if name in served[unit.id] and not isinstance(unit, Files)
        ]
        if not own:
            observation.require()
        texts, failures = in_parallel(
            lambda key: observation.hosts[key[0]].log(placed[key], lines), own
        )
        if failures:
            raise HostError("\n".join(map(str, failures.values())))
        return {unit: text for (_, unit), text in texts.items()}

    def sample(self, testbed: Testbed, machine: str, *, patient: bool = True) -> Report:
        """One machine's units and counters. Unless `patient`, one that is down fails at once."""
        node = testbed.nodes.get(machine)
        cpus = Cpus(node.first_core, node.usable_cores[-1]) if node else Cpus()
        site = site_of(testbed, machine, machines(testbed)[machine])
        return self._hosts.host(site, patient=patient).observe(sample=cpus)

    def _observe(
        self, testbed: Testbed, without: Collection[str], *, lock: bool, probe: bool = True
    ) -> Observation:
        known = machines(testbed)
        for name in sorted({*without} - known.keys()):
            raise InputError(f'there is no node "{name}".{suggest(name, known)}')
        self._progress("asking hosts what runs")
        holder = self._holder if lock else None
        return self._hosts.observe(testbed, holder=holder, probe=probe, without=without)

    @contextmanager
    def _locked(
        self, testbed: Testbed, without: Collection[str], probe: bool = True
    ) -> Iterator[Observation]:
        try:
            yield self._observe(testbed, without, lock=True, probe=probe)
        finally:
            if not self._hold:
                self._hosts.unlock()

    def _plan(
        self, observation: Observation, policy: Policy
    ) -> tuple[Plan, dict[Site, list[Unit]]]:
        observation.require(policy.without)
        self._progress("deciding")
        situation = observation.situation(policy.without)
        admission = admit(situation, policy)
        refuse_evicting_pinned(situation, admission)
        wanted: dict[Site, list[Unit]] = {site: [] for site in observation.reports}
        for unit in admission.units:
            wanted[observation.current[unit.node]].append(unit)
        changes = compare(summary.assessed(observation.observed), wanted, policy.unrepaired)
        return summary.planned(observation.testbed, admission, changes, self.simulated), wanted

    def _enforce(
        self, observation: Observation, plan: Plan, wanted: Mapping[Site, list[Unit]]
    ) -> None:
        both = {site: [*units, *wanted[site]] for site, units in observation.units.items()}

        def failure(changes: Collection[Change], causes: Iterable[object], end: str) -> ApplyError:
            served = summary.served([*chain(*both.values())])
            message = "\n".join([*dict.fromkeys(map(str, causes)), end])
            failed = [change.unit for change in changes]
            return ApplyError(message, plan, failed, chain(*(served[unit.id] for unit in failed)))

        self._progress("checking hosts")
        if blocked := preflight(observation, plan.changes):
            raise failure(blocked, chain(*blocked.values()), "Nothing was changed.")
        self._hosts.enrol(observation, both)  # first, so that a kill leaves no unit unaccounted for
        run = Executor(observation.hosts, self._progress, self._on_stop)
        try:
            done = run.run(plan.changes)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(self._undo(observation, run))
            raise
        if not done:
            raise failure(run.failures, run.failures.values(), self._undo(observation, run))

    def _undo(self, observation: Observation, run: Executor) -> str:
        def reach(site: Site) -> tuple[Host, Sequence[Observed]]:
            host = observation.hosts[site] = self._hosts.host(site)
            report = host.observe(holder=self._holder)
            if report.held_by != self._holder:
                raise LockedError(f"{site}: the lock has passed to {report.held_by}")
            return host, report.units

        errors = undo(run, observation.observed, reach)
        if errors:
            causes = dict.fromkeys(map(str, errors))
            return "\n".join(["Undoing this run's changes failed in part:", *causes, _CONVERGE])
        self._hosts.enrol(observation, observation.units)
        in_parallel(
            lambda site: observation.hosts[site].sweep(), {change.site for change in run.touched}
        )
        return "This run's changes were undone."

    def _sweep(
        self, observation: Observation, wanted: Mapping[Site, list[Unit]], changed: set[Site]
    ) -> None:
        """Remove what no wanted unit uses. What a failure leaves, the next apply removes."""
        caches = {
            s: [u.name for u in units if getattr(u, "cache", False)] for s, units in wanted.items()
        }
        untidy = [
            site
            for site, report in observation.reports.items()
            if site in changed
            or not {*report.caches} <= {*caches[site]}
            or (report.roster and not wanted[site])
        ]
        in_parallel(lambda site: observation.hosts[site].sweep(caches=caches[site]), untidy)


_CONVERGE = "Once that is mended, `apply` or `destroy` will put the testbed right."


def _holder(command: str) -> str:
    """Who we are, for whoever is refused the lock. No two controllers have the same."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())
    since = time.strftime("%Y-%m-%d %H:%M:%S %Z")
    who = f"{user}@{socket.gethostname()}"
    return f"`{command}` of {who} (PID {os.getpid()}, since {since}, run {secrets.token_hex(3)})"
