"""What has failed, and when each thing is tried again."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, Literal, TypeVar

from sledge.server.storage.models import Reason

Subject = TypeVar("Subject", bound=Hashable)

_FORGET_AFTER = 600
"""Seconds after the end of a delay at which, with no new failure, the count starts again."""
_DISRUPTIVE_TRIES = 3
"""After so many failures, a slice is tried only where it disturbs no other."""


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


@dataclass(frozen=True)
class FailedStart:
    """Why one version of a slice could not be started, and how it may compete until it is."""

    version: object
    why: Reason
    avoid: frozenset[str] = frozenset()
    """The nodes on which it has failed."""
    takes: Literal["its due", "free room", "nothing"] = "nothing"
    runs_on: bool = False
    """Whether it was only to move, and still runs where it was."""
    is_bug: bool = False
    """Whether the server cannot even plan it."""
    exit_code: int | None = None
    """Of its program, if that has ended at its start."""


class FailedStarts:
    """The slices that could not be started.

    Each is tried at once in free room on another node. Then it waits, for longer each time, and is
    tried on the nodes on which it has not failed before the others.
    """

    def __init__(self, first: float, longest: float) -> None:
        self.backoff = Backoff[str](first, longest)
        self._failed: dict[str, FailedStart] = {}

    def add(self, name: str, new: FailedStart, now: float) -> None:
        old = self._failed.get(name)
        was_at_once = old and old.takes == "free room" and name in self.backoff.waiting(now)
        if new.runs_on or (new.avoid and not was_at_once):
            new = replace(new, takes="its due" if new.runs_on else "free room")
        self._failed[name] = replace(new, avoid=new.avoid.union(old.avoid if old else ()))
        self.backoff.record_failure(name, now)

    def at(self, now: float) -> dict[str, FailedStart]:
        waiting = self.backoff.waiting(now)

        def when_due(name: str, failed: FailedStart) -> FailedStart:
            may_disturb = failed.runs_on or self.backoff.count(name) < _DISRUPTIVE_TRIES
            return replace(failed, takes="its due" if may_disturb else "free room")

        return {n: each if n in waiting else when_due(n, each) for n, each in self._failed.items()}

    def note_decision(
        self, failed: Mapping[str, FailedStart], admitted: Collection[str], now: float
    ) -> bool:
        """Follow a decision in which these slices had `failed`. Tell whether another is due.

        A slice that has found no other node may have the ones on which it failed again.
        """
        self.keep_only(failed)
        is_due = False
        for name, each in failed.items():
            if each.is_bug and each.takes == "nothing" and name not in self.backoff.waiting(now):
                self.add(name, each, now)
            elif name in admitted or each.takes == "nothing":
                continue
            elif each.avoid:
                self._failed[name] = FailedStart(each.version, each.why, exit_code=each.exit_code)
                is_due |= name not in self.backoff.waiting(now)
            elif each.takes == "its due":  # it has lost to other slices, as any may
                self.forget([name])
        return is_due

    def keep_only(self, names: Collection[str]) -> None:
        self.forget([name for name in self._failed if name not in names])

    def forget(self, names: Collection[str]) -> None:
        self.backoff.reset(names)
        for name in names:
            self._failed.pop(name, None)
