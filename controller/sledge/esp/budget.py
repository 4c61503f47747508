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

    @property
    def left(self) -> float:
        if self.stop and self.stop.is_set():
            return 0
        return max(0, self.deadline - time.monotonic())

    @property
    def spent(self) -> bool:
        return not self.left

    def reserving(self, seconds: float) -> Self:
        """A budget that ends sooner, for a step after which there is still work to do."""
        return replace(self, deadline=self.deadline - seconds)

    def report(self, stage: str, value: float | None = None, bound: float | None = None) -> None:
        if self.listener:
            self.listener(Progress(stage, value, bound))
