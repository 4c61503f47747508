"""A solve's time limit, stop signal and progress reports."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from threading import Event
from typing import Self

_GRACE_SECONDS = 5


@dataclass(frozen=True)
class Progress:
    """A report from a solve that is under way."""

    stage: str
    value: float | None = None  # of the best feasible admission so far
    bound: float | None = None


@dataclass(frozen=True)
class TimeBudget:
    """The time that a solve, or one step of it, may still take."""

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

    def for_search(self, size: int, set_up: float) -> Self:
        """A budget for searching, which ends in time to assign shares and verify them.

        The time held back is estimated from `size`, the number of nodes and requests, and from
        `set_up`, the seconds that an earlier pass over all of them took.
        """
        search = self.portion(0.93)  # HiGHS looks at the clock only between its steps
        return replace(search, deadline=search.deadline - min(5 * set_up, 0.02 + size * 200e-6))

    def portion(self, fraction: float) -> Self:
        """A budget for a step that may take only so much of the time left."""
        return replace(self, deadline=time.monotonic() + self.left * fraction)

    def at_most(self, seconds: float) -> Self:
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))

    def with_grace(self) -> "TimeBudget":
        """A budget of at least a few seconds, even after a stop, for placing what already runs."""
        return TimeBudget.of(max(self.left, _GRACE_SECONDS))

    def __reduce__(self) -> tuple[Callable[[float], "TimeBudget"], tuple[float]]:
        # A Dask worker has its own clock, so it is sent only the seconds that are left.
        return TimeBudget.of, (self.left,)

    def report(self, stage: str, value: float | None = None, bound: float | None = None) -> None:
        if self.listener:
            self.listener(Progress(stage, value, bound))


NO_TIME = TimeBudget(-math.inf)
