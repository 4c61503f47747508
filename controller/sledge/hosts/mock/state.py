"""The mock's state, in one file that several processes can share."""

import fcntl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from sledge.errors import InputError
from sledge.hosts.helper import disk

_LONGEST_BATCH = 0.1
"""Seconds after which a process gives the file to other processes, however busy it is."""
_WORK_PER_SAVE = 20
"""A large state is slow to save, so its batches may last this many times as long as a save."""


class Task(BaseModel):
    """A process or a container."""

    id: int
    record: str | None = None
    """The record of a container's unit. A process keeps its record in its folder."""
    cpus: tuple[int, ...]
    started: float
    running: bool = True
    exit: int | None = None
    ended: float | None = None
    cpu_seconds: float = 0
    throttled_seconds: float = 0
    owner: dict[str, Any] = {}
    claims: list[str] = []
    labels: dict[str, str] = {}
    image: str = "unknown"
    quota: int = 0
    log: str = ""
    argv: list[str] = []
    command: list[str] = []
    env: list[str] = []
    ports: dict[str, int] = {}
    """The machine's port that leads to each of a container's."""
    results: str | None = None
    """A container's folder of results, relative to the mock's."""
    out_of_memory: bool = False
    memory: int = 0
    pids: int = 0
    network: str = ""
    hung_at: float | None = None
    """When it stopped making progress, if it has."""
    suspended: bool = False
    rebooted: bool = False


class MockMachine(BaseModel):
    """One mock host: what it has, and what runs on it."""

    reachable: bool = True
    lacks: set[str] = set()
    programs: set[str] = {"sh", "env", "true", "python3"}
    """The programs that it can run. A service must name each in a Need, as for a real host."""
    processes: dict[str, Task] = {}
    """Its processes, by their folders' paths relative to the mock's folder."""
    containers: dict[str, Task] = {}
    networks: dict[str, dict[str, Any]] = {}
    """The settings of Docker's networks, apart from its default bridge."""
    tags: set[str] = set()
    """The tags that were added to its images."""
    busy: dict[int, float] = {}
    counted_until: float = 0
    booted_at: float = 0
    timers: dict[str, str] = {}
    """The node folder of each running timer, by the timer's name."""
    next_deadline: float | None = None
    """When its timers must next look at their folders."""
    docker_hangs: bool = False
    home: str | None = None
    """The host whose home it shares."""
    clone_of: str | None = None
    """The host whose name and machine id it has."""


class Fault(BaseModel):
    """An injected failure or delay of a step. See `MockMachines.fail` and `.delay`."""

    step: str
    node: str
    unit: str
    output: str
    times: int | None
    skip: int
    seconds: float = 0
    """How long a delay lasts."""


class MockState(BaseModel):
    """All of the mock's machines and pending faults."""

    version: Literal[1] = 1
    last_id: int = 1000
    machines: dict[str, MockMachine] = {}
    faults: list[Fault] = []
    delays: list[Fault] = []
    delayed_calls: dict[int, float] = {}
    """When each call that a delay is holding up may go on, by an id."""

    def machine(self, host: str) -> MockMachine:
        if host not in self.machines:
            self.machines[host] = MockMachine()
        return self.machines[host]

    def injected(self) -> tuple[list[Fault], set[int]]:
        """A copy of the faults and delays, which even a call that only reads can change."""
        faults = [each.model_copy() for each in (*self.faults, *self.delays)]
        return faults, set(self.delayed_calls)

    def new_id(self) -> int:
        self.last_id += 1
        return self.last_id


class StateFile:
    """The file that holds a `MockState`.

    Threads that want the state at the same time form a batch, which locks, reads and writes the
    file only once, because that costs more than most steps on the mock do.
    """

    def __init__(self, folder: Path) -> None:
        self._file = folder / ".mock.json"
        self._guard = (folder / ".mock.lock").open("a")
        self._threads = threading.Lock()
        self._waiting: set[int] = set()
        self._batch_ends: float | None = None
        self._save_seconds = 0.0
        self._changed = False
        self._saved = b""
        self._state = MockState()

    @contextmanager
    def open(self, *, save: bool = True) -> Iterator[MockState]:
        """Lock the state against other threads and processes, and give it."""
        with self._turn():
            try:
                self._batch_ends = self._batch_ends or self._begin_batch()
                injected = self._state.injected()
                try:
                    yield self._state
                finally:
                    self._changed |= save or injected != self._state.injected()
            finally:
                if not self._waiting or time.monotonic() > (self._batch_ends or 0):
                    self._end_batch()

    def mark_changed(self) -> None:
        """Have the state saved, although it was opened without `save`."""
        self._changed = True

    def close(self) -> None:
        with self._threads, self._guard:
            if self._batch_ends:
                self._end_batch()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        self._waiting.add(thread := threading.get_ident())
        try:
            with self._threads:
                self._waiting.remove(thread)
                yield
        finally:
            self._waiting.discard(thread)  # it may have been interrupted while it waited

    def _begin_batch(self) -> float:
        """Lock and read the file. Return the time by which the batch must end."""
        fcntl.flock(self._guard, fcntl.LOCK_EX)
        if (saved := disk.read(self._file) or b"") != self._saved:
            try:
                self._state, self._saved = MockState.model_validate_json(saved or "{}"), saved
            except ValidationError:
                raise InputError(
                    f"{self._file} is damaged, or from a newer sledge-ctl. Remove its folder"
                ) from None
        return time.monotonic() + max(_LONGEST_BATCH, _WORK_PER_SAVE * self._save_seconds)

    def _end_batch(self) -> None:
        changed, self._changed, self._batch_ends = self._changed, False, None
        began = time.monotonic()
        try:
            if changed and (text := self._state.model_dump_json()).encode() != self._saved:
                disk.write(self._file, text)
                self._saved, self._save_seconds = text.encode(), time.monotonic() - began
        finally:
            fcntl.flock(self._guard, fcntl.LOCK_UN)
