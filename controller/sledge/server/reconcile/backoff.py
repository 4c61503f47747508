"""Exponential backoff between retries."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

Subject = TypeVar("Subject", bound=Hashable)

_FORGET_AFTER = 600
"""Seconds after the end of a delay at which, with no new failure, the count starts again."""


@dataclass(frozen=True)
class _Record:
    count: int
    delay: float
    due: float
    error: str


class Backoff(Generic[Subject]):
    """Tracks when each subject may be tried again. The delay doubles with each failure."""

    def __init__(self, first: float, longest: float) -> None:
        self._first = first
        self._longest = longest
        self._records: dict[Subject, _Record] = {}

    def record_failure(self, subject: Subject, now: float, error: str = "") -> None:
        self._records = {s: r for s, r in self._records.items() if now < r.due + _FORGET_AFTER}
        last = self._records.get(subject)
        delay = min(2 * last.delay, self._longest) if last else self._first
        self._records[subject] = _Record(self.count(subject) + 1, delay, now + delay, error)

    def reset(self, subjects: Iterable[Subject]) -> None:
        for subject in subjects:
            self._records.pop(subject, None)

    def count(self, subject: Subject) -> int:
        return self._records[subject].count if subject in self._records else 0

    def waiting(self, now: float) -> dict[Subject, str]:
        """The subjects that may not be tried yet, each with its last error."""
        return {subject: each.error for subject, each in self._records.items() if now < each.due}

    def next_due(self, after: float) -> float:
        return min((r.due for r in self._records.values() if r.due > after), default=math.inf)
