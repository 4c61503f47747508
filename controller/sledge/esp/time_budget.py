"""How long a solve may go on, and who hears how it is going."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from threading import Event
from typing import Self


@dataclass(frozen=True)
class Progress:
    stage: str
    value: float | None = None  # of the best feasible admission so far
    bound: float | None = None


@dataclass(frozen=True)
class Budget:
    deadline: float = math.inf  # on the monotonic clock
    stop: Event | None = None
    listener: Callable[[Progress], None] | None = None

    @classmethod
    def of(cls, seconds: float) -> Self:
        return cls(time.monotonic() + seconds)

    @property
    def left(self) -> float:
        if self.stop and self.stop.is_set():
            return 0
        return max(0, self.deadline - time.monotonic())

    @property
    def spent(self) -> bool:
        return not self.left

    def leaving_time_to_deal(self, nodes: int, set_up: float) -> Self:
        """A budget for searching, which ends in time for shares to be dealt out and verified.

        Both visit every node, as setting up did, so its seconds show this machine's pace.
        """
        search = self.portion(0.93)  # HiGHS looks at the clock only between its steps
        return replace(search, deadline=search.deadline - min(5 * set_up, 0.02 + nodes * 200e-6))

    def portion(self, fraction: float) -> Self:
        """A budget for a step that may take only so much of the time left."""
        return replace(self, deadline=time.monotonic() + self.left * fraction)

    def __reduce__(self) -> tuple[Callable[[float], "Budget"], tuple[float]]:
        # Another machine has another clock, and neither our event nor our listener.
        return Budget.of, (self.left,)

    def report(self, stage: str, value: float | None = None, bound: float | None = None) -> None:
        if self.listener:
            self.listener(Progress(stage, value, bound))
