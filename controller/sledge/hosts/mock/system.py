"""The mock's `System`."""

import contextlib
import fcntl
import hashlib
import re
import shutil
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import IO

from sledge.hosts.helper import containers, deadlines, disk
from sledge.hosts.helper.expiry import Expiry
from sledge.hosts.helper.storage_limits import StorageLimits
from sledge.hosts.helper.system import Json, ProcessState, RefusedError
from sledge.hosts.mock.docker import MockDocker
from sledge.hosts.mock.simulation import Simulation
from sledge.hosts.mock.state import MockMachine, Task
from sledge.hosts.transport.endpoint import LOCAL

_MEMORY = 32_000_000_000
_MEMORY_PER_TASK = 100_000_000
_DISK = 1_000_000_000_000
_CPUS = 6
"""The CPUs of a machine whose cores the testbed does not declare."""


class MockSystem:
    """One machine of the mock, as one login sees it."""

    def __init__(self, host: str) -> None:
        self.identity = self.instance = self._host = host
        self.login = "mock"
        self.address = "127.0.0.1" if host == LOCAL else re.sub(r"^.*@|:\d+$|[][]", "", host)
        self._held: dict[str, IO[str]] = {}

    @property
    def machine(self) -> MockMachine:
        return self.simulation.state.machine(self._host)

    def enter(self, simulation: Simulation) -> None:
        """Begin a request."""
        self.simulation = simulation
        self.identity = self.machine.clone_of or self._host

    def folder(self, site: Json, name: str) -> Path:
        home = re.sub(r"[^\w.@-]", "_", self.machine.home or self._host)
        return self.simulation.folder / name / f"{site['testbed']}@{home}"

    def folder_names(self, site: Json) -> list[str]:
        if self.machine.home:
            names = [each.name for each in disk.children(self.simulation.folder) if each.is_dir()]
            return [name for name in names if self.folder(site, name).exists()]
        # Listing every node's folder for every machine would be slow on a large testbed.
        tasks = self.machine.processes.values()
        return [*{task.owner["node"] for task in tasks if task.owner["testbed"] == site["testbed"]}]

    def logins(self, site: Json) -> list[str]:
        return []

    def hold(self, name: str, holder: str) -> str:
        digest = hashlib.sha256(f"{self._host} {name}".encode()).hexdigest()[:16]
        path = self.simulation.folder / ".locks" / digest
        path.parent.mkdir(exist_ok=True)
        file = path.open("a")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            return path.read_text()
        path.write_text(holder)
        self._held[name] = file
        return holder

    def release(self, name: str) -> None:
        if file := self._held.pop(name, None):
            file.close()

    def release_all(self) -> None:
        for name in list(self._held):
            self.release(name)

    def claimant(self, claim: str) -> Json | None:
        tasks = self.machine.processes.values()
        return next((task.owner for task in tasks if task.running and claim in task.claims), None)

    def examine(self, need: Json) -> tuple[bool, str]:
        if need["name"] in self.machine.lacks:
            return False, "the mock was told to lack it"
        if "path" in need["command"] and self.machine.docker_hangs:
            return containers.examine(self, need["command"])
        if "runtime" in need["command"]:
            self.machine.programs.add("nft")
        self.machine.programs.update(w for w in need["command"].get("argv", ()) if len(w) < 256)
        return True, ""

    def confine(self, cpus: Json) -> None:
        if "cores" in self.machine.lacks:
            raise RefusedError("its CPUs are not available")

    def run(self, command: Json, folder: Path) -> tuple[int, str]:
        program = command["argv"][0]
        if command["root"] and "sudo" in self.machine.lacks:
            return 1, "sudo: a password is required"
        if program not in self.machine.programs and not (folder / program).is_file():
            return 127, f"{program}: No such file or directory"
        return 0, "reject" if program == "nft" else ""  # its firewall is never lost

    def probe(self, command: Json, folder: Path) -> bool:
        path, task = self._task(folder)
        fake, scene = self.simulation.fake_for(path, task)
        runs = task.hung_at is None and self.run(command, folder)[0] == 0
        return runs and fake.answers(scene)

    def spawn(self, process: Json, folder: Path, owner: Json) -> None:
        code, output = self.run(process["command"], folder)
        if code:
            raise RefusedError(output)
        task = self.machine.processes[self._key(folder)] = Task(
            id=self.simulation.state.new_id(),
            cpus=tuple(_numbers(process["cpus"])),
            started=self.simulation.now,
            owner=owner,
            claims=process["claims"],
        )
        fake, scene = self.simulation.fake_for(self._key(folder), task)
        if not fake.start(scene):
            task.running, task.exit = False, 1

    def state(self, folder: Path) -> ProcessState:
        if (task := self.machine.processes.get(self._key(folder))) is None:
            return ProcessState("", alive=False)
        uptime = max(0, self.now() - task.started) if task.running else 0
        return ProcessState(
            str(task.id), task.running, task.exit, uptime, False, task.suspended, task.rebooted
        )

    def end(self, folder: Path, grace: float) -> None:
        self.machine.processes.pop(self._key(folder), None)

    def flush(self, file: Path) -> None:
        """A mock host loses no file when it reboots."""

    def remove(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)

    def usage(self, folder: Path) -> Json:
        return _usage(self._task(folder)[1])

    def tails(self, folder: Path, globs: list[str]) -> Json:
        if not globs:
            return {}
        fake, scene = self.simulation.fake_for(*self._task(folder))
        return {
            name: {"text": text[-disk.TAIL_BYTES :], "age": self.now() - scene.now}
            for name, text in fake.outputs(scene).items()
        }

    def docker(self, method: str, path: str, body: str, patient: bool) -> tuple[int, bytes]:
        if "Docker" in self.machine.lacks:
            raise ConnectionRefusedError("Connection refused")
        if self.machine.docker_hangs:
            raise TimeoutError
        return MockDocker(self.simulation, self.machine).answer(method, path, body)

    def pull(self, image: str) -> Generator[Json, None, None]:
        if "registry" in self.machine.lacks:
            yield {"message": "the mock was told to lack a registry"}
        self.machine.lacks.discard(f"image {image}")

    def written(self, places: Json) -> dict[str, int]:
        return {}

    def has_interface(self, name: str) -> bool:
        return name in self.machine.networks

    def routes(self) -> list[str]:
        return []

    def thread_states(self, pid: int) -> str:
        [(name, task)] = [
            (n, task) for n, task in self.machine.containers.items() if task.id == pid
        ]
        if task.hung_at is not None:
            return "T" if task.suspended else "S"
        fake, scene = self.simulation.fake_for(name, task)
        return "R" if fake.load(scene) else "S"

    def container_usage(self, pid: int) -> Json | None:
        return next(_usage(task) for task in self.machine.containers.values() if task.id == pid)

    def listening(self, pid: int | None) -> list[str] | None:
        tasks = [task for task in self.machine.containers.values() if task.running]
        if pid:
            return [port for task in tasks if task.id == pid for port in task.ports]
        return [f"{port}/tcp" for task in tasks for port in task.ports.values()]

    def load(self, cpus: Json, folder: Path) -> Json:
        numbers = _numbers(cpus)
        tasks = [*self.machine.processes.values(), *self.machine.containers.values()]
        return {
            "at": self.simulation.now,
            "busy_seconds": sum(self.machine.busy.get(cpu, 0) for cpu in numbers),
            "total_seconds": self.simulation.now * len(numbers),
            "memory_used": _MEMORY_PER_TASK * sum(task.running for task in tasks),
            "memory_total": _MEMORY,
            "disk_used": 0,
            "disk_free": _DISK,
        }

    def now(self) -> float:
        return self.simulation.now

    def booted_at(self) -> float:
        return self.machine.booted_at

    def since_boot(self) -> float:
        return self.simulation.now - self.machine.booted_at

    def start_timer(self, name: str, home: Path) -> None:
        self.machine.timers[name] = self._key(home)

    def timer_answers(self, name: str) -> bool:
        return name in self.machine.timers

    def kill_container(self, container: str) -> None:
        if (task := self.machine.containers.get(container)) and task.running:
            task.running, task.exit = False, 137

    def run_timers(self) -> None:
        """Do what the machine's timers would have done by now, and note when they are next due."""
        self.simulation.advance(self.machine)
        waits: list[float] = []
        for name, key in list(self.machine.timers.items()):
            home = self.simulation.folder / key
            expiry, listed, before = Expiry(self, home), deadlines.listed(home), None
            while listed and listed != before:  # ending one unit can make another due
                for step in expiry.due().values():
                    with contextlib.suppress(OSError):
                        step()
                before, listed = listed, deadlines.listed(home)
            waits += (each.end - expiry.now() for each in listed)
            if not (self._limit_storage(home) or listed):
                del self.machine.timers[name]
        self.machine.next_deadline = self.simulation.now + min(waits) if waits else None

    def check_storage(self) -> bool:
        """Stop the containers whose results have outgrown their storage. True if there were any.

        A real timer does this all the time. The mock does it only when this machine is changed or
        observed, or else every request would pay for every container of the testbed.
        """
        running = [task for task in self.machine.containers.values() if task.running]
        for key in self.machine.timers.values():
            self._limit_storage(self.simulation.folder / key)
        return not all(task.running for task in running)

    def _limit_storage(self, home: Path) -> bool:
        """Check one node's storage limits, and tell whether any still needs a timer."""
        storage = StorageLimits(self, home)
        for check in storage.checks().values():
            check()
        return bool(storage.checks())

    def sleep(self, seconds: float) -> None:
        """Nothing on the mock needs time to settle."""

    def attempts(self, seconds: float) -> Iterator[None]:
        yield

    def _key(self, folder: Path) -> str:
        return str(folder)[len(str(self.simulation.folder)) + 1 :]

    def _task(self, folder: Path) -> tuple[str, Task]:
        return self._key(folder), self.machine.processes[self._key(folder)]


def _numbers(cpus: Json) -> range:
    last = max(cpus["first"], _CPUS - 1) if cpus["last"] is None else cpus["last"]
    return range(cpus["first"], last + 1)


def _usage(task: Task) -> Json:
    return {
        "cpu_seconds": task.cpu_seconds,
        "throttled_seconds": task.throttled_seconds,
        "memory_bytes": _MEMORY_PER_TASK,
    }
