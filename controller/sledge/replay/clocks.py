"""The clock of a run, real or virtual. Each clock also schedules the run's samples."""

import heapq
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, contextmanager
from itertools import count, groupby
from typing import Protocol

from sledge.control.mock_lab import MockLab
from sledge.hosts import in_background

TakeSample = Callable[[float, float | None], None]
"""Takes one round of samples, given the run's time and how long to wait for the hosts."""

_VIRTUAL_SAMPLES = 120
"""The rounds of samples in a mock run. A few are enough, as the mock changes only at events."""


class Clock(Protocol):
    """Tells the time of a run, and waits for a later one."""

    def now(self) -> float:
        """Seconds since the run began."""

    def wait_until(self, moment: float) -> None: ...


def default_interval(duration: float, virtual: bool) -> float:
    return math.ceil(duration / _VIRTUAL_SAMPLES) if virtual else 1


def start(
    mock: MockLab | None, sample: TakeSample, interval: float, events: Sequence[float]
) -> AbstractContextManager[Clock]:
    return _virtual(mock, sample, interval, events) if mock else _real(sample, interval)


class _RealClock:
    """Follows real time. It samples in a thread, to go on while an event is being enforced."""

    def __init__(self, sample: TakeSample, interval: float) -> None:
        self._origin = time.monotonic()
        self._sample = sample
        self._stopped = threading.Event()
        self._sampling: Future[None] = in_background(self._repeat, interval)

    def now(self) -> float:
        return time.monotonic() - self._origin

    def wait_until(self, moment: float) -> None:
        if wait([self._sampling], max(moment - self.now(), 0)).done:
            self._sampling.result()

    def stop(self) -> None:
        self._stopped.set()
        wait([self._sampling])

    def _repeat(self, interval: float) -> None:
        tick = 0
        while not self._stopped.wait(tick * interval - self.now()):
            self._sample(self.now(), min(interval, 2) * 0.8)
            tick = max(tick, math.floor(self.now() / interval)) + 1


@contextmanager
def _real(sample: TakeSample, interval: float) -> Iterator[Clock]:
    clock = _RealClock(sample, interval)
    try:
        yield clock
    finally:
        clock.stop()


class _VirtualClock:
    """Jumps from one sample to the next. Enforcing an event takes none of its time."""

    def __init__(self, sample: TakeSample, interval: float, events: Sequence[float]) -> None:
        self._sample = sample
        self._now = 0.0
        # Also sample just before, at and just after each event, so that plots show sharp steps.
        edge = min(interval, 1)
        edges = sorted(at + side for at in events for side in (-edge, 0, edge) if at + side >= 0)
        grid = (tick * interval for tick in count())
        self._due = (at for at, _ in groupby(round(at, 3) for at in heapq.merge(grid, edges)))
        self._next = next(self._due)

    def now(self) -> float:
        return self._now

    def wait_until(self, moment: float) -> None:
        while self._next < moment:
            self._now = max(self._now, self._next)
            self._sample(self._next, None)
            self._next = next(self._due)
        self._now = moment


@contextmanager
def _virtual(
    mock: MockLab, sample: TakeSample, interval: float, events: Sequence[float]
) -> Iterator[Clock]:
    clock = _VirtualClock(sample, interval, events)
    own, origin = mock.clock, mock.clock()
    mock.clock = lambda: origin + clock.now()
    try:
        yield clock
        sample(clock.now(), None)
    finally:
        mock.clock = own
