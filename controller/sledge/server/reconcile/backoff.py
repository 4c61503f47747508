"""Waiting longer after each failure."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

Subject = TypeVar("Subject", bound=Hashable)

_PROBATION = 600
"""Seconds without a failure, once a wait is over, after which the next is a first one again."""


@dataclass(frozen=True)
class _Record:
    strikes: int
    delay: float
    due: float


class Backoff(Generic[Subject]):
    def __init__(self, first: float, longest: float) -> None:
        self._first = first
        self._longest = longest
        self._records: dict[Subject, _Record] = {}

    def strike(self, subject: Subject, now: float) -> None:
        self._records = {s: r for s, r in self._records.items() if now < r.due + _PROBATION}
        last = self._records.get(subject)
        delay = min(2 * last.delay, self._longest) if last else self._first
        self._records[subject] = _Record(self.strikes(subject) + 1, delay, now + delay)

    def forgive(self, subject: Subject) -> None:
        self._records.pop(subject, None)

    def forgive_all(self) -> None:
        self._records.clear()

    def strikes(self, subject: Subject) -> int:
        return self._records[subject].strikes if subject in self._records else 0

    def waiting(self, now: float) -> frozenset[Subject]:
        return frozenset(subject for subject, each in self._records.items() if now < each.due)

    def next_due(self, after: float) -> float:
        return min((r.due for r in self._records.values() if r.due > after), default=math.inf)
