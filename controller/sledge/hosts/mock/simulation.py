"""The mock's machines at one moment: what runs on them, and the CPU that it burns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from sledge.errors import InputError
from sledge.hosts import records
from sledge.hosts.fakes import Imitation, Scene
from sledge.hosts.helper import disk
from sledge.hosts.helper.operations import RECORD
from sledge.hosts.mock.state import MockMachine, MockState, Task
from sledge.hosts.units import CPU_PERIOD, Container, Process


@dataclass
class Simulation:
    state: MockState
    folder: Path
    now: float
    imitations: Mapping[str, Imitation]
    units: dict[int, Process | Container]
    """Those read so far, by task. A task's unit never changes, so this is kept until it goes."""

    @cached_property
    def _others(self) -> tuple[Process, ...]:
        return tuple(
            unit
            for machine in self.state.machines.values()
            for path, task in machine.processes.items()
            if task.running and isinstance(unit := self._unit(path, task), Process)
        )

    def _unit(self, path: str, task: Task) -> Process | Container | None:
        if task.id not in self.units and (
            record := task.record or disk.text(self.folder / path / RECORD)
        ):
            unit = records.decode(record)
            assert isinstance(unit, Process | Container)
            self.units[task.id] = unit
        return self.units.get(task.id)

    def forget_ended(self) -> None:
        machines = self.state.machines.values()
        live = {task.id for m in machines for task in (m.processes | m.containers).values()}
        for ended in self.units.keys() - live:
            del self.units[ended]

    def fake_for(self, path: str, task: Task) -> tuple[Imitation, Scene]:
        """A task's imitation, and what it sees."""
        if (unit := self._unit(path, task)) is None:
            raise InputError(f"{self.folder / path} has been removed. Start a new mock")
        age = self.now - task.started
        scene = Scene(unit, self.folder / path, self.now, age, task.cpu_seconds, self._others)
        return self.imitations.get(unit.program, Imitation()), scene

    def burn(self, machine: MockMachine) -> None:
        """Count the CPU time since it was last counted. Call it before changing what runs."""
        elapsed, machine.counted_until = self.now - machine.counted_until, self.now
        if elapsed <= 0:
            return
        for path, task in [*machine.processes.items(), *machine.containers.items()]:
            if not task.running:
                continue
            imitation, scene = self.fake_for(path, task)
            wanted = min(imitation.load(scene), len(task.cpus))
            cores = min(wanted, task.quota / CPU_PERIOD) if task.quota > 0 else wanted
            task.cpu_seconds += cores * elapsed
            task.throttled_seconds += (wanted - cores) * elapsed
            for cpu in task.cpus:
                machine.busy[cpu] = machine.busy.get(cpu, 0) + cores * elapsed / len(task.cpus)

    def crash(self, path: str, task: Task, output: str) -> None:
        task.running, task.exit = False, 1
        if task.record:
            task.log += f"{output}\n"
        else:
            self.fake_for(path, task)[1].say(f"{output}\n")
