"""The figures that a cache writes to a file, for the controller to read."""

from __future__ import annotations

import json
from typing import NamedTuple

STATS_FILE = "report.json"


class CacheStats(NamedTuple):
    """A cache's counters and state. Fields with a default are missing from older caches' files."""

    stored_bytes: int
    hits: int
    misses: int
    origin_fails: bool
    silent_seconds: float = 0
    """How long ago nginx last answered a probe."""

    def encode(self) -> str:
        return json.dumps(self._asdict()) + "\n"

    @classmethod
    def decode(cls, text: str) -> CacheStats:
        return cls(**json.loads(text))
