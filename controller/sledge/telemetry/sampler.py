"""Sampling every machine on its own schedule, so that a slow one delays no other."""

import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from typing import Self

from sledge.control import Controller, machines, tally
from sledge.errors import HostError
from sledge.hosts import Observed, Report, in_background
from sledge.testbed import Testbed


@dataclass(frozen=True)
class Reading:
    """The last that was heard of a machine."""

    report: Report | None = None
    error: str | None = "it has not answered yet"
    utilization: float | None = None
    """Of all the node's cores, the reserved ones too, since the reading before."""

    @property
    def units(self) -> tuple[Observed, ...]:
        return self.report.units if self.report else ()


@dataclass(frozen=True)
class Snapshot:
    testbed: Testbed
    readings: Mapping[str, Reading]
    simulated: bool
    tally: tally.Tally


class Sampler:
    """Call `refresh` for one round, or enter it to have a round every `interval` seconds."""

    def __init__(
        self, controller: Controller, testbed: Callable[[], Testbed], interval: float = 1
    ) -> None:
        self._controller = controller
        self._testbed = testbed
        self._interval = interval
        self._readings: dict[str, Reading] = {}
        self._pending: dict[str, Future[None]] = {}
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._repeat, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()
        wait(self._pending.values(), timeout=self._interval)

    def snapshot(self) -> Snapshot:
        """What is known now. It never waits for a host."""
        testbed = self._testbed()
        readings = {name: self._readings.get(name, Reading()) for name in machines(testbed)}
        applied = tally.read(self._controller.state_dir, testbed)
        return Snapshot(testbed, readings, self._controller.simulated, applied)

    def refresh(self, timeout: float | None = None) -> None:
        """Sample each machine that is not still busy with its last sample."""
        testbed = self._testbed()
        for name in machines(testbed):
            if name not in self._pending or self._pending[name].done():
                self._pending[name] = in_background(lambda name: self._read(testbed, name), name)
        for done in wait(self._pending.values(), timeout).done:
            done.result()

    def _repeat(self) -> None:
        due = time.monotonic()
        while not self._stopped.wait(due - time.monotonic()):
            self.refresh(timeout=0)
            due = max(due + self._interval, time.monotonic())

    def _read(self, testbed: Testbed, name: str) -> None:
        last = self._readings.get(name, Reading())
        try:
            report = self._controller.sample(testbed, name, patient=False)
        except HostError as error:
            self._readings[name] = replace(last, error=str(error), utilization=None)
            return
        before, now = last.report and last.report.load, report.load
        utilization = last.utilization
        if before and now and (elapsed := now.total_seconds - before.total_seconds) > 0:
            utilization = min(max((now.busy_seconds - before.busy_seconds) / elapsed, 0), 1)
        self._readings[name] = Reading(report, None, utilization)
