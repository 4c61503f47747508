"""What the warden tells the controller."""

from __future__ import annotations

import json
from typing import NamedTuple

REPORT_FILE = "report.json"


class Report(NamedTuple):
    stored_bytes: int
    hits: int
    misses: int
    origin_fails: bool

    def encode(self) -> str:
        return json.dumps(self._asdict()) + "\n"

    @classmethod
    def decode(cls, text: str) -> Report:
        return cls(**json.loads(text))
