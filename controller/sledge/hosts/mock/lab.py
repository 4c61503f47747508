"""The mock backend, and the faults that can be injected into it."""

import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Literal, Self, get_args

from sledge.errors import HostError, InputError, suggest
from sledge.hosts.fakes import Imitation
from sledge.hosts.helper.access import AccessHelper
from sledge.hosts.helper.records import RECORD
from sledge.hosts.mock.simulation import Costs, Simulation
from sledge.hosts.mock.state import Fault, StateFile, Task
from sledge.hosts.mock.system import MockSystem
from sledge.hosts.transport.endpoint import Endpoint
from sledge.hosts.transport.session import Session
from sledge.hosts.units import Container, Process

Step = Literal["observe", "check", "start", "ready", "update", "stop", "any"]

_STEPS = {
    **{op: op for op in ("observe", "check", "start", "ready", "stop")},
    "write": "update",
    "rewrite": "update",
    "container_ready": "ready",
}
_READ_ONLY = {
    *("observe", "lock", "unlock", "log", "container_log", "pause", "time"),
    *("log_since", "results_size", "results_open", "results_read"),
}
_KEEP_LIMITS = {"check", "ready", "container_ready", "container_results", "enrol"}
"""Requests that may change the state, but no deadline or storage limit."""
_POLL_SECONDS = 0.01
"""Between a delayed call's looks at the clock, which a test may move at any moment."""


class MockMachines:
    """Mock hardware that keeps its state in `folder`, or in a temporary one until it is closed.

    Every host that a testbed names exists, and has all that the testbed needs of it.
    """

    simulated = True

    def __init__(
        self,
        imitations: Mapping[str, Imitation],
        folder: str | Path | None = None,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._scratch = None
        if folder is None:
            self._scratch = tempfile.TemporaryDirectory(prefix="sledge-mock-")
            folder = self._scratch.name
        self.folder = Path(folder).resolve()
        self.state_dir = self.folder / ".controller"
        self.clock = clock
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._file = StateFile(self.folder)
        except OSError as error:
            raise InputError(f"{folder}: cannot hold the mock: {error.strerror}") from None
        self._imitations = imitations
        self._units: dict[int, Process | Container] = {}
        self._costs: dict[str, Costs] = {}  # by testbed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()
        if self._scratch:
            self._scratch.cleanup()

    def connect(self, endpoint: Endpoint) -> Session:
        with self.world(save=False) as simulation:
            if not simulation.state.machine(endpoint.host).reachable:
                raise HostError("cannot connect: the mock has it disconnected")
        return _MockSession(self, self._file, endpoint.host)

    def fail(
        self,
        step: Step,
        *,
        node: str = "*",
        unit: str = "*",
        output: str = "an injected fault",
        times: int | None = 1,
        skip: int = 0,
    ) -> None:
        """Make a step fail, `times` times or always, after letting it pass `skip` times.

        `node` and `unit` are globs. At `ready`, the program prints `output` and exits.
        """
        _check_step(step)
        with self.world() as simulation:
            fault = Fault(step=step, node=node, unit=unit, output=output, times=times, skip=skip)
            simulation.state.faults.append(fault)

    def delay(
        self, step: Step, *, node: str = "*", unit: str = "*", seconds: float, times: int | None = 1
    ) -> None:
        """Make a step wait for `seconds` on the mock's clock, `times` times or always.

        `node` and `unit` are globs. A delay at `ready` is a slow start: the program runs, and its
        start has not ended. Other calls go on meanwhile, also those to the same host.
        """
        _check_step(step)
        delay = Fault(
            step=step, node=node, unit=unit, output="", times=times, skip=0, seconds=seconds
        )
        with self.world() as simulation:
            simulation.state.delays.append(delay)

    @property
    def delayed(self) -> int:
        """How many calls are waiting for a time that the mock's clock has not reached."""
        with self.world(save=False) as simulation:
            return sum(until > simulation.now for until in simulation.state.delayed_calls.values())

    def crash(self, node: str, unit: str = "*", output: str = "", *, code: int = 1) -> None:
        """End the running programs whose node and unit match these globs, with an exit code."""
        with self.world() as simulation:
            for path, task in _required(simulation, node, unit):
                simulation.crash(path, task, output, code)

    def exhaust_memory(self, node: str, unit: str = "*") -> None:
        """Kill these programs as the kernel does when they pass their limit of memory."""
        with self.world() as simulation:
            for _, task in _required(simulation, node, unit):
                task.running, task.exit, task.out_of_memory = False, 137, True

    def fill(self, node: str, unit: str = "*", *, megabytes: float) -> None:
        """Have these containers add a file of this size to their results. It takes no space."""
        with self.world() as simulation:
            for _, task in _required(simulation, node, unit):
                if task.results:
                    with (self.folder / task.results / "filler").open("wb") as file:
                        file.truncate(round(megabytes * 1e6))
            for machine in simulation.state.machines.values():
                machine.next_deadline = simulation.now if machine.timers else None

    def hang(self, node: str, unit: str = "*") -> None:
        """Keep these programs alive, but stop their output and their use of CPU."""
        with self.world() as simulation:
            for _, task in _required(simulation, node, unit):
                task.hung_at = task.hung_at or simulation.now

    def suspend(self, node: str, unit: str = "*") -> None:
        """Stop these programs as SIGSTOP does."""
        with self.world() as simulation:
            for _, task in _required(simulation, node, unit):
                task.hung_at, task.suspended = task.hung_at or simulation.now, True

    def corrupt(self, node: str, unit: str = "*") -> None:
        """Cut these programs' records short. The programs go on running."""
        with self.world() as simulation:
            for path, task in _required(simulation, node, unit):
                if task.record:
                    task.labels["sledge.unit"] = task.record[: len(task.record) // 2]
                else:
                    file = self.folder / path / RECORD
                    os.truncate(file, file.stat().st_size // 2)

    def reboot(self, host: str) -> None:
        """End all of a host's programs, as a power cut does."""
        with self.world() as simulation:
            machine = simulation.state.machine(host)
            simulation.advance(machine)
            machine.booted_at, machine.timers = simulation.now, {}
            for task in [*machine.processes.values(), *machine.containers.values()]:
                if task.running or not task.record:  # Docker remembers an earlier exit
                    task.exit = 255 if task.record else None
                task.running, task.rebooted = False, True

    def hang_docker(self, host: str) -> None:
        """Make a host's Docker leave every request unanswered. Its containers go on running."""
        with self.world() as simulation:
            simulation.state.machine(host).docker_hangs = True

    def share_home(self, *hosts: str) -> None:
        """Give these hosts the first one's home, as NFS does. Call it before the first apply."""
        with self.world() as simulation:
            for host in hosts:
                simulation.state.machine(host).home = hosts[0]

    def clone(self, *hosts: str) -> None:
        """Give these hosts the first one's host name and machine id, as a copied disk does."""
        with self.world() as simulation:
            for host in hosts:
                simulation.state.machine(host).clone_of = hosts[0]

    def disconnect(self, host: str) -> None:
        """Put a host out of reach. What runs on it goes on running."""
        with self.world() as simulation:
            simulation.state.machine(host).reachable = False

    def lack(self, host: str, need: str) -> None:
        """Take from a host one of the things that `doctor` checks, by the name that it shows."""
        with self.world() as simulation:
            simulation.state.machine(host).lacks.add(need)

    def mend(self) -> None:
        """Drop all faults and delays, reconnect every host, and give back what it lacked."""
        with self.world() as simulation:
            simulation.state.faults.clear()
            simulation.state.delays.clear()
            simulation.state.delayed_calls.clear()
            for machine in simulation.state.machines.values():
                machine.reachable, machine.docker_hangs = True, False
                machine.lacks.clear()

    @contextmanager
    def world(self, *, save: bool = True) -> Iterator[Simulation]:
        """Lock the mock's state, and give it as it is at this moment."""
        with self._file.open(save=save) as state:
            simulation = Simulation(
                state, self.folder, self.clock(), self._imitations, self._units, self._costs
            )
            for host, machine in state.machines.items():
                if machine.next_deadline is not None and machine.next_deadline <= simulation.now:
                    system = MockSystem(host)
                    system.enter(simulation)
                    system.run_timers()
                    self._file.mark_changed()
            yield simulation
            if save:
                simulation.forget_ended()


class _MockSession:
    def __init__(self, lab: MockMachines, file: StateFile, host: str) -> None:
        self._lab = lab
        self._file = file
        self._system = MockSystem(host)
        self._helper = AccessHelper(self._system)
        self.is_open = True

    def call(self, request: dict[str, Any], timeout: float) -> dict[str, Any]:
        request = json.loads(json.dumps(request))
        reads = request["op"] in _READ_ONLY or request["args"].get("method") == "GET"
        with self._lab.world(save=not reads) as simulation:
            self._enter(simulation)
            if not (delay := _take_fault(simulation.state.delays, request)):
                return self._answer(simulation, request, reads)
            call = simulation.state.new_id()
            simulation.state.delayed_calls[call] = simulation.now + delay.seconds
        while self.is_open and self._is_delayed(call):
            time.sleep(_POLL_SECONDS)
        with self._lab.world() as simulation:
            simulation.state.delayed_calls.pop(call, None)
            self._enter(simulation)
            return self._answer(simulation, request, reads)

    def _enter(self, simulation: Simulation) -> None:
        self._system.enter(simulation)
        if not (self.is_open and self._system.machine.reachable):
            self.close()
            raise HostError("the connection was lost")
        simulation.advance(self._system.machine)

    def _is_delayed(self, call: int) -> bool:
        with self._lab.world(save=False) as simulation:
            return simulation.now < simulation.state.delayed_calls.get(call, simulation.now)

    def _answer(
        self, simulation: Simulation, request: dict[str, Any], reads: bool
    ) -> dict[str, Any]:
        if fault := _take_fault(simulation.state.faults, request):
            crashing = _running(simulation, *_target(request)) if _step(request) == "ready" else []
            if not crashing:
                return {"error": fault.output}
            for path, task in crashing:
                simulation.crash(path, task, fault.output)
        if request["op"] == "observe" and self._system.check_storage():
            self._file.mark_changed()
        reply = self._helper.handle(request)
        if self._system.machine.timers and not reads and _may_move_limits(request):
            self._system.machine.next_deadline = simulation.now
        return reply

    def close(self) -> None:
        self.is_open = False
        self._system.release_all()


def _step(request: dict[str, Any]) -> str | None:
    if request["op"] != "docker":
        return _STEPS.get(request["op"])
    action = request["args"]["path"].partition("?")[0].rpartition("/")[2]
    return action if action in ("start", "update", "stop") else None


def _may_move_limits(request: dict[str, Any]) -> bool:
    """Whether the machine's timers must look at their folders again after a request."""
    if request["op"] == "docker":
        return _step(request) == "start"  # a fake program writes its results as it starts
    return request["op"] not in _KEEP_LIMITS


def _check_step(step: str) -> None:
    if step not in get_args(Step):
        raise InputError(f'there is no step "{step}".{suggest(step, get_args(Step))}')


def _target(request: dict[str, Any]) -> tuple[str, str]:
    """The node and the unit that a request is about."""
    return request["site"]["node"], request["args"].get("name", "")


def _take_fault(faults: list[Fault], request: dict[str, Any]) -> Fault | None:
    """The first of these faults that applies to a request, which uses up one of its times."""
    if not (step := _step(request)):
        return None
    for fault in faults:
        if fault.step in (step, "any") and _matches(*_target(request), fault.node, fault.unit):
            if fault.skip:
                fault.skip -= 1
                continue
            if fault.times is not None:
                fault.times -= 1
                if fault.times <= 0:
                    faults.remove(fault)
            return fault
    return None


def _running(simulation: Simulation, nodes: str, units: str) -> list[tuple[str, Task]]:
    """The running tasks whose node and unit match these globs."""
    found = []
    for machine in simulation.state.machines.values():
        simulation.advance(machine)
        running = simulation.running(machine)
        found += [(path, task) for path, task, unit in running if _matches(*unit.id, nodes, units)]
    return found


def _required(simulation: Simulation, node: str, unit: str) -> list[tuple[str, Task]]:
    if found := _running(simulation, node, unit):
        return found
    raise InputError(f'no unit "{unit}" runs on the mock node "{node}"')


def _matches(node: str, unit: str, nodes: str, units: str) -> bool:
    return fnmatchcase(node, nodes) and fnmatchcase(unit, units)
