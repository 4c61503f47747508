"""Per-caller rate limiting (leaky bucket)."""

import threading
import time
from collections.abc import Hashable

_BURST = 20
"""A caller that has been quiet may spend this many seconds' worth of calls at once."""
_SWEEP_ABOVE = 10_000


class RateLimiter:
    """A leaky bucket for each caller, kept as the time at which it will be empty."""

    def __init__(self) -> None:
        self._empty_at: dict[Hashable, float] = {}
        self._lock = threading.Lock()

    def delay(self, caller: Hashable, rate: float) -> float:
        """Count a call and return 0, or return the seconds until one would be allowed."""
        now = time.monotonic()
        with self._lock:
            if len(self._empty_at) > _SWEEP_ABOVE:
                fullest = sorted(self._empty_at.items(), key=lambda bucket: bucket[1])
                self._empty_at = dict(fullest[_SWEEP_ABOVE // 2 :])
            empty_at = max(self._empty_at.get(caller, now), now)
            if (excess := empty_at - now - _BURST) > 0:
                return excess
            self._empty_at[caller] = empty_at + 1 / rate
            return 0
