"""The `Controller`: the Python API for all that the command line does to hosts."""

import getpass
import logging
import os
import threading
import time
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Self

from sledge.control.access.commands import CommandResult, Readable, Writable, run_command
from sledge.control.access.logs import LogLine, follow_logs, read_logs
from sledge.control.access.results import CopiedResults, CopyProgress, Results
from sledge.control.access.runs import Run, RunHistory
from sledge.control.access.sessions import AccessSessions
from sledge.control.capacity import Capacity, Explanation, capacity_of, explain_slice
from sledge.control.destroy import Destroyer
from sledge.control.discovery.connections import HostPool
from sledge.control.discovery.observation import Observation, drained, machines, site_of
from sledge.control.doctor import doctor
from sledge.control.doctor_report import write_report
from sledge.control.enforce import Enforcer
from sledge.control.executor import Progress, StopHook
from sledge.control.planning.admission import Policy
from sledge.control.planning.diff import Change, compare
from sledge.control.planning.planner import make_plan, until_after
from sledge.control.preflight import Check, with_lacks
from sledge.control.summaries import apply_stats
from sledge.control.summaries.models import Plan, Status
from sledge.control.summaries.slice_times import with_expired
from sledge.control.summaries.status import status
from sledge.errors import HostError, InputError, suggest
from sledge.hosts import Cpus, Host, Lab, RealLab, Report, Unit, UnitId
from sledge.testbed import Testbed

log = logging.getLogger(__name__)


class Controller:
    """Plans, applies and observes testbeds. It keeps one connection to each host until closed.

    `mock` stands in for the hosts. With `hold`, the testbed's lock is kept between applies, under
    that name. `visit` names nodes that it may log in to although only a host's roster lists them.
    Only one thread at a time may apply or destroy, while any number observe.
    """

    def __init__(
        self,
        mock: Lab | None = None,
        *,
        progress: Progress | None = None,
        hold: str | None = None,
        on_stop: StopHook | None = None,
        visit: Collection[str] = (),
    ) -> None:
        self._lab = mock or RealLab()
        self._hosts = HostPool(self._lab, visit)
        self._access = AccessSessions(self._lab, self._hosts)
        self._progress: Callable[[str], None] = progress or (lambda _: None)
        self._on_stop = on_stop
        self._hold = hold
        self._holder = _holder(hold or "apply")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections, which frees the lock. Slices go on running."""
        self._access.close()
        self._hosts.close()
        if isinstance(self._lab, RealLab):
            self._lab.close()

    @property
    def simulated(self) -> bool:
        return self._lab.simulated

    @property
    def state_dir(self) -> Path:
        return self._lab.state_dir

    def now(self) -> float:
        """Unix time, which on the mock may be virtual."""
        return self._hosts.clock()

    def plan(self, testbed: Testbed, policy: Policy | None = None) -> Plan:
        """Admit, and compare with the hosts. Changes nothing."""
        return self._plan(testbed, policy or Policy())

    def apply(
        self, testbed: Testbed, policy: Policy | None = None, *, forget: Collection[str] = ()
    ) -> Plan:
        """Admit and enforce, all or nothing. Returns once every unit is ready.

        `forget` names nodes that have left the file and will never answer again.
        """
        policy = policy or Policy()
        with apply_stats.counted(self.state_dir, testbed) as attempt, self._locking():
            observation = self._observe(testbed, policy, lock=True)
            observation.absent = [
                entry
                for entry in observation.absent
                if observation.is_current(entry.site) or entry.site.node not in forget
            ]
            self._progress("deciding")
            plan, wanted = make_plan(observation, policy, self.simulated)
            attempt.solve_seconds = plan.solution.seconds
            enforcer = Enforcer(self._hosts, self._holder, self._progress, self._on_stop)
            enforcer.run(observation, plan, wanted, until_after(observation, policy))
            return with_expired(plan, self.now())

    def destroy(self, testbed: Testbed, *, purge: bool = False) -> list[Change]:
        """Remove the testbed's units from every host that answers, then raise if any did not."""
        with self._locking():
            destroyer = Destroyer(self._hosts, self._holder, self._progress, self._on_stop)
            return destroyer.run(testbed, purge)

    def preview_destroy(self, testbed: Testbed) -> list[Change]:
        """What `destroy` would remove. Raises if a host could not tell all that runs on it."""
        observation = self._observe(testbed, Policy(), probe=False)
        if unknown := [*observation.relevant_troubles.values(), *observation.other_logins.values()]:
            raise HostError("\n".join(unknown))
        return compare(observation.observed, {})

    def claim(self, testbed: Testbed, without: Collection[str] = ()) -> list[Unit]:
        """Take the testbed's lock, and return the units that run. With `hold`, the lock is kept."""
        with self._locking():
            policy = Policy(without=frozenset(without))
            observation = self._observe(testbed, policy, lock=True, probe=False)
            observation.require(without)
            return [*chain(*observation.units.values())]

    def status(self, testbed: Testbed) -> Status:
        """Report what runs, and how healthy it is."""
        return status(self._observe(testbed, Policy(), waiting=True), self.simulated)

    def capacity(self, testbed: Testbed, policy: Policy | None = None) -> Capacity:
        """What is used and free once the plan is in force. Changes nothing."""
        return capacity_of(self.plan(testbed, policy), policy)

    def explain(self, testbed: Testbed, name: str, policy: Policy | None = None) -> Explanation:
        """What value or demand would get a slice admitted. Changes nothing."""
        return explain_slice(self._plan(testbed, policy or Policy(), waiting=True), name, policy)

    def doctor(self, testbed: Testbed, *, report: str | Path | None = None) -> list[Check]:
        """Check what each host has and lacks. No unit is changed.

        `report` names a file for the checks, the radios' probes, the versions of programs and the
        ends of the logs, with no key or password.
        """
        observation = self._observe(testbed, Policy(), probe=False)
        checks = doctor(observation)
        if report is not None:
            failure = apply_stats.last_failure(self.state_dir, testbed)
            write_report(Path(report), observation, checks, failure, self.simulated)
        return checks

    def logs(
        self,
        testbed: Testbed,
        name: str,
        lines: int = 100,
        *,
        tenant: str | None = None,
        run: str | None = None,
    ) -> dict[UnitId, str]:
        """The end of the log of each unit that serves a slice, or of those a `tenant` may read.

        If those have none, it is the log of the slice's latest run. `run` chooses another.
        """
        if run:
            return RunHistory(self._access, testbed, name, tenant).logs(run, lines)
        return read_logs(self._access, testbed, name, lines, tenant)

    def follow_logs(
        self, testbed: Testbed, name: str, lines: int = 100
    ) -> Generator[LogLine, None, None]:
        """The last lines of a slice's logs, and then each new one, without end."""
        return follow_logs(self._access, testbed, name, lines)

    def runs(self, testbed: Testbed, name: str | None = None) -> list[Run]:
        """The runs that the nodes keep, of all slices or of one, oldest first."""
        history = RunHistory(self._access, testbed, name, None)
        for error in history.failures.values():
            log.warning("%s\n  Any runs there are left out.", error)
        return history.runs

    def results(
        self,
        testbed: Testbed,
        name: str,
        out: str | Path,
        *,
        progress: CopyProgress | None = None,
        run: str | None = None,
    ) -> Mapping[str, CopiedResults]:
        """Copy a slice's results from each node to `out/<node>/`, even after it has ended."""
        return Results(self._access, testbed, name, run=run).copy(Path(out), progress)

    def results_archive(
        self, testbed: Testbed, name: str, *, tenant: str | None = None
    ) -> Generator[bytes, None, None]:
        """A slice's results, or only a `tenant`'s, as the chunks of a tar archive."""
        return Results(self._access, testbed, name, tenant).archive()

    def delete_results(
        self, testbed: Testbed, name: str, *, tenant: str | None = None, run: str | None = None
    ) -> list[str]:
        """Delete a slice's ended runs, or one `run`, with their results. Returns their nodes."""
        return RunHistory(self._access, testbed, name, tenant).delete(run)

    def exec(
        self,
        testbed: Testbed,
        target: str,
        command: Sequence[str],
        *,
        stdin: bytes | Readable = b"",
        stdout: Writable | None = None,
        stderr: Writable | None = None,
        timeout: float | None = None,
        stop: threading.Event | None = None,
        env: Mapping[str, str] | None = None,
    ) -> CommandResult:
        """Run a command on a node, WiFi client, virtual UE or container slice, until it ends.

        Output that is given no file is returned. `timeout`, `stop` or an interrupt ends it early.
        """
        streams = stdin, stdout, stderr
        return run_command(self._access, testbed, target, command, *streams, timeout, stop, env)

    def sample(self, testbed: Testbed, machine: str, *, patient: bool = True) -> Report:
        """One machine's units and counters. Unless `patient`, one that is down fails at once."""
        node = testbed.nodes.get(machine)
        cpus = Cpus(node.first_core, node.usable_cores[-1]) if node else Cpus()
        site = site_of(testbed, machine, machines(testbed)[machine])
        self._hosts.note_sampling(testbed)
        return self._hosts.host(site, patient=patient).observe(sample=cpus)

    def _plan(self, testbed: Testbed, policy: Policy, *, waiting: bool = False) -> Plan:
        observation = self._observe(testbed, policy, waiting=waiting)
        self._progress("deciding")
        return make_plan(observation, policy, self.simulated)[0]

    def _observe(
        self,
        testbed: Testbed,
        policy: Policy,
        *,
        lock: bool = False,
        probe: bool = True,
        waiting: bool = False,
    ) -> Observation:
        """With `waiting`, the testbed gains the requests that wait under `serve` too."""
        known = machines(testbed)
        skipped = {**dict.fromkeys(policy.unreachable), **policy.frozen}
        for name in sorted({*policy.without, *skipped} - known.keys()):
            raise InputError(f'there is no node "{name}".{suggest(name, known)}')
        self._progress("asking hosts what runs")
        holder = self._holder if lock else None

        def ask(host: Host) -> Report:
            report = host.observe(holder=holder, probe=probe)
            return with_lacks(testbed, host, report) if probe else report

        observation = self._hosts.observe(
            testbed,
            ask=ask,
            holder=holder,
            optional=policy.without | drained(testbed, self.now()),
            skipped=skipped,
        )
        observation.read_rentals(self.state_dir, waiting=waiting)
        return observation

    @contextmanager
    def _locking(self) -> Iterator[None]:
        """Release the locks that were taken inside, unless this controller holds them."""
        try:
            yield
        finally:
            if not self._hold:
                self._hosts.unlock()


def _holder(command: str) -> str:
    """A unique description of this controller, shown to whoever is refused the lock."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = str(os.getuid())
    since = time.strftime("%Y-%m-%d %H:%M:%S %Z")
    who = f"{user}@{os.uname().nodename}"
    return f"`{command}` of {who} (PID {os.getpid()}, since {since}, run {os.urandom(3).hex()})"
