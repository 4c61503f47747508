"""The mock's machines at one moment: what runs on them, and the CPU that it uses."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from sledge.hosts import records
from sledge.hosts.fakes import Imitation, Scene
from sledge.hosts.helper.records import read
from sledge.hosts.mock.state import MockMachine, MockState, Task
from sledge.hosts.units import CPU_PERIOD, Container, Files, Process

Costs = Mapping[tuple[str, str], Callable[[int, float], float]]
"""By node and service: the cores that it burns, from the radios that it uses and its total."""


@dataclass
class Simulation:
    """The mock's state together with the time, and the fakes that give its tasks behaviour."""

    state: MockState
    folder: Path
    now: float
    imitations: Mapping[str, Imitation]
    units: dict[int, Process | Container]
    """A cache of each task's unit, as it was when first read."""
    costs: Mapping[str, Costs]
    """By testbed. Where there is none, each fake says what it burns."""

    @cached_property
    def _processes(self) -> tuple[Process, ...]:
        return tuple(
            unit
            for machine in self.state.machines.values()
            for path, task in machine.processes.items()
            if task.running and isinstance(unit := self._unit(path, task), Process)
        )

    def _unit(self, path: str, task: Task) -> Process | Container:
        if task.id not in self.units:
            unit = records.decode(task.record or read(self.folder / path))
            if isinstance(unit, Container):
                unit = records.completed(unit, task.argv, task.command, task.env)
            if unit is None or isinstance(unit, Files):
                owner = task.owner.get("node") or task.labels.get("sledge.node", "")
                return records.placeholder(owner, Path(path).name)
            self.units[task.id] = unit
        return self.units[task.id]

    def forget_ended(self) -> None:
        """Drop removed tasks from the cache of units, once it has more entries than tasks exist."""
        machines = self.state.machines.values()
        if len(self.units) <= sum(len(m.processes) + len(m.containers) for m in machines):
            return
        live = {task.id for m in machines for task in (m.processes | m.containers).values()}
        for ended in self.units.keys() - live:
            del self.units[ended]

    def running(self, machine: MockMachine) -> Iterator[tuple[str, Task, Process | Container]]:
        """Each running task of a machine, with its path or container name, and its unit."""
        for path, task in [*machine.processes.items(), *machine.containers.items()]:
            if task.running:
                yield path, task, self._unit(path, task)

    def fake_for(self, path: str, task: Task) -> tuple[Imitation, Scene]:
        """A task's fake program, and what it sees. For a hung one, time stands still."""
        unit = self._unit(path, task)
        now = self.now if task.hung_at is None else task.hung_at
        age = now - task.started
        scene = Scene(unit, self.folder / path, now, age, task.cpu_seconds, self._processes)
        fake = self.imitations.get(unit.service) or self.imitations.get(unit.program)
        return fake or Imitation(), scene

    def advance(self, machine: MockMachine) -> None:
        """Bring a machine up to the present. Call it before changing what runs."""
        for path, task in machine.processes.items():
            if task.running and not (self.folder / path).exists():
                task.running = False  # as its supervisor would end it
        elapsed, machine.counted_until = self.now - machine.counted_until, self.now
        if elapsed <= 0:
            return
        demands, work, stated = [], {}, self._stated_loads(machine)
        for path, task, _ in self.running(machine):
            fake, scene = self.fake_for(path, task)
            load = stated.get(task.id, fake.load(scene))
            wanted = min(load, len(task.cpus)) if task.hung_at is None else 0
            allowed = min(wanted, task.quota / CPU_PERIOD) if task.quota > 0 else wanted
            task.throttled_seconds += (wanted - allowed) * elapsed
            demands.append((allowed, task))
            work[task.id] = fake.work(scene) - task.cpu_seconds
        for task, cores in _fair_shares(demands):
            burnt = min(cores * elapsed, work[task.id])
            task.cpu_seconds += burnt
            for cpu in task.cpus:
                machine.busy[cpu] = machine.busy.get(cpu, 0) + burnt / len(task.cpus)
            if burnt == work[task.id]:
                task.running, task.exit = False, 0
                task.ended = self.now - elapsed + (burnt / cores if cores else 0)

    def _stated_loads(self, machine: MockMachine) -> dict[int, float]:
        """The cores that `costs` give each process, in the proportions of the fakes' loads."""
        services: defaultdict[tuple[str, str, str, Path], dict[int, float]] = defaultdict(dict)
        for path, task, unit in self.running(machine):
            testbed = task.owner.get("testbed", "")
            has_cost = (unit.node, unit.service) in self.costs.get(testbed, ())
            if has_cost and isinstance(unit, Process):
                fake, scene = self.fake_for(path, task)
                key = testbed, unit.node, unit.service, scene.folder.parent
                services[key][task.id] = fake.load(scene)
        stated: dict[int, float] = {}
        for (testbed, node, service, folder), loads in services.items():
            units = (records.decode(read(each)) for each in folder.iterdir())
            shares = [s for u in units if u and u.service == service for s in u.shares if s.amount]
            radios = len({share.radio for share in shares if share.radio})
            cores = self.costs[testbed][node, service](radios, sum(s.amount for s in shares))
            weights = loads if any(loads.values()) else dict.fromkeys(loads, 1)
            stated |= {id: cores * weight / sum(weights.values()) for id, weight in weights.items()}
        return stated

    def crash(self, path: str, task: Task, output: str, code: int = 1) -> None:
        task.running, task.exit, task.ended = False, code, self.now
        if task.record:
            task.log += f"{output}\n"
        else:
            self.fake_for(path, task)[1].say(f"{output}\n")


def _fair_shares(demands: list[tuple[float, Task]]) -> Iterator[tuple[Task, float]]:
    """The cores that each task gets, when tasks on one CPU share it equally (max-min fairness)."""
    free = {cpu: 1.0 for _, task in demands for cpu in task.cpus}
    sharers = {cpu: sum(cpu in task.cpus for _, task in demands) for cpu in free}
    for demand, task in sorted(demands, key=lambda each: each[0] / len(each[1].cpus)):
        offered = {cpu: free[cpu] / sharers[cpu] for cpu in task.cpus}
        total = sum(offered.values())
        cores = min(demand, total)
        for cpu, part in offered.items():
            free[cpu] -= part * cores / total
            sharers[cpu] -= 1
        yield task, cores
