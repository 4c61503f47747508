"""Sample every machine in its own thread, so that a slow one delays no other."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NamedTuple, Self

from sledge.control import Controller, machines
from sledge.control.summaries import apply_stats
from sledge.hosts import in_background
from sledge.telemetry.snapshot import Reading, Snapshot
from sledge.testbed import Testbed


class _Poll(NamedTuple):
    started: float
    answer: Future[None]


class Sampler:
    """Keeps the latest reading of each machine of a testbed.

    Call `refresh` for one round, or enter it to have a round every `interval` seconds.
    A machine that takes more than `patience` seconds over a sample counts as down.
    """

    def __init__(
        self,
        controller: Controller,
        testbed: Callable[[], Testbed],
        interval: float = 1,
        patience: float = 10,
    ) -> None:
        self._controller = controller
        self._testbed = testbed
        self._interval = interval
        self._patience = patience
        self._readings: dict[str, Reading] = {}
        self._polls: dict[str, _Poll] = {}
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._repeat, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()
        self.await_answers(self._interval)

    def snapshot(self) -> Snapshot:
        """Return the latest readings, without waiting for any host."""
        testbed = self._testbed()
        readings = {name: self._reading(name) for name in machines(testbed)}
        controller = self._controller
        applied = apply_stats.read(controller.state_dir, testbed)
        return Snapshot(testbed, readings, controller.simulated, applied, controller.now())

    def refresh(self, timeout: float | None = None) -> None:
        """Sample each machine that is not still busy with its last sample."""
        testbed = self._testbed()
        for name in machines(testbed):
            if name not in self._polls or self._polls[name].answer.done():
                answer = in_background(lambda name: self._read(testbed, name), name)
                self._polls[name] = _Poll(time.monotonic(), answer)
        self.await_answers(timeout)

    def await_answers(self, timeout: float | None) -> None:
        """Wait for the samples that are under way."""
        wait([poll.answer for poll in self._polls.values()], timeout)

    def _repeat(self) -> None:
        due = time.monotonic()
        while not self._stopped.wait(due - time.monotonic()):
            self.refresh(timeout=0)
            due = max(due + self._interval, time.monotonic())

    def _read(self, testbed: Testbed, name: str) -> None:
        last, asked_at = self._readings.get(name, Reading()), time.monotonic()
        try:
            report = self._controller.sample(testbed, name, patient=False)
        except Exception as error:  # on any error, so that old figures never pass for new ones
            self._readings[name] = last.failed(str(error) or repr(error))
        else:
            self._readings[name] = last.followed_by(report, asked_at)

    def _reading(self, name: str) -> Reading:
        poll, reading = self._polls.get(name), self._readings.get(name, Reading())
        waiting = poll and not poll.answer.done() and time.monotonic() - poll.started
        if waiting and waiting > self._patience:
            return reading.failed(f"{name}: it has not answered for {waiting:.0f} s")
        return reading
