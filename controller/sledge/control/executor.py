"""Make changes on hosts, in an order that keeps every node within its limits."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import ParamSpec

from sledge.control.parallel import in_parallel
from sledge.control.planning.diff import Change
from sledge.errors import HostError
from sledge.hosts import Files, Host, Site, Unit, occupies

Arguments = ParamSpec("Arguments")
Progress = Callable[[str], None]
StopHook = Callable[[Unit, str], None]
"""Called with a unit and its log, just before the stop that deletes the log."""

_HOOK_LINES = 5000


def never_failing(callback: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """A caller's callback for use while units must stop, when its errors must not matter."""

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        with contextlib.suppress(BaseException):
            callback(*args, **kwargs)

    return call


class _StepFailedError(Exception):
    """Ends a pass at its first failure."""


@dataclass
class Executor:
    """Makes one list of changes, and records which it began and which failed."""

    hosts: Mapping[Site, Host]
    progress: Progress
    on_stop: StopHook | None = None
    persist: bool = False
    """Continue after a failure, with the changes that are still safe."""
    occupied: set[str] = field(default_factory=set)
    """What units that could not be stopped may still occupy."""
    touched: list[Change] = field(default_factory=list)
    failures: dict[Change, HostError] = field(default_factory=dict)

    def run(self, changes: Sequence[Change]) -> bool:
        """Shrink and stop, then grow and start. Tells whether every step succeeded."""
        with contextlib.suppress(_StepFailedError):
            self._make_room(changes)
            # Nothing may grow on a site that has not made room for it.
            crowded = {change.site for change in self.failures}
            self.occupied.update(x for change in self.failures for x in occupies(change.old))
            self._fill([change for change in changes if change.site not in crowded])
        return not self.failures

    def _make_room(self, changes: Sequence[Change]) -> None:
        self._do("shrinking", self._shrink, [c for c in changes if c.shrunk])
        leaving = [c for c in changes if c.action in ("stop", "restart")]
        for stage in _stages(leaving, lambda change: -change.old.stage if change.old else 0):
            self._do("stopping", self._stop, stage)

    def _fill(self, changes: Sequence[Change]) -> None:
        growing = [c for c in changes if c.action == "update" and c.shrunk != c.new]
        self._do("updating", self._grow, growing)
        coming = [c for c in changes if c.action in ("start", "restart")]
        for stage in _stages(coming, lambda change: change.unit.stage):
            self._do("starting", self._start, stage)
            started = [c for c in stage if c not in self.failures and not isinstance(c.new, Files)]
            self._do("waiting for", self._await, started, abandon=not self.persist)
            # Only with `persist` can a start have failed here. Nothing will undo such a pass,
            # so stop the unit now, or its radio could stay half on.
            failed = (change for change in stage if change in self.failures)
            in_parallel(lambda c: self.hosts[c.site].stop(c.unit), failed, site=lambda c: c.site)

    def _do(
        self,
        doing: str,
        step: Callable[[Change], None],
        changes: list[Change],
        abandon: bool = False,
    ) -> None:
        if not changes:
            return
        names = [f"{change.node} {change.unit.name}" for change in changes]
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        self.progress(f"{doing} {', '.join(names[:3])}{more}")
        self.touched += changes
        self.failures |= in_parallel(step, changes, site=lambda c: c.site, abandon=abandon)[1]
        if self.failures and not self.persist:
            raise _StepFailedError

    def _shrink(self, change: Change) -> None:
        middle = change.shrunk
        assert middle
        self.hosts[change.site].update(middle)
        if isinstance(middle, Files) and middle.settle:
            self.hosts[change.site].pause(middle.settle)

    def _stop(self, change: Change) -> None:
        assert change.old
        host = self.hosts[change.site]
        if self.on_stop and not isinstance(change.old, Files):
            with contextlib.suppress(HostError):
                self.on_stop(change.old, host.log(change.old, _HOOK_LINES))
        host.stop(change.old)

    def _grow(self, change: Change) -> None:
        assert change.new
        self.hosts[change.site].update(change.new)

    def _start(self, change: Change) -> None:
        if taken := self.occupied.intersection(occupies(change.unit)):
            raise HostError(
                f"{change.site}: {change.unit.name} stays off: {min(taken)} may be in use"
            )
        self.hosts[change.site].start(change.unit)

    def _await(self, change: Change) -> None:
        self.hosts[change.site].await_ready(change.unit)


def _stages(changes: Iterable[Change], stage: Callable[[Change], int]) -> list[list[Change]]:
    return [list(group) for _, group in groupby(sorted(changes, key=stage), stage)]
