"""Make changes on hosts, in an order that keeps every node within its limits."""

import contextlib
import textwrap
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby
from operator import attrgetter
from typing import Literal, NamedTuple, ParamSpec

from sledge.control.parallel import in_parallel
from sledge.control.planning.diff import Change
from sledge.errors import HostError
from sledge.hosts import Files, Host, Process, Site, Unit, occupies
from sledge.hosts.units import as_of

Arguments = ParamSpec("Arguments")
Progress = Callable[[str], None]
StopHook = Callable[[Unit, str], None]
"""Called with a unit and its log, just before the stop that deletes the log."""

_HOOK_LINES = 5000
_PEER_LOG_LINES = 10
_DOING = {
    "shrink": "shrinking",
    "stop": "stopping",
    "update": "updating",
    "start": "starting",
    "await": "waiting for",
}


def never_failing(callback: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """A caller's callback for use while units must stop, when its errors must not matter."""

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> None:
        with contextlib.suppress(BaseException):
            callback(*args, **kwargs)

    return call


class Step(NamedTuple):
    """One thing to do on a host. A change is one step or several."""

    kind: Literal["shrink", "stop", "update", "start", "await"]
    change: Change

    @property
    def order(self) -> tuple[int, ...]:
        """Units shrink and stop first. Each stage is ready before the next one starts."""
        old, new = self.change.old, self.change.unit
        if self.kind in ("start", "await"):
            return 3, new.stage, self.kind == "await"
        return {"shrink": (0,), "stop": (1, -old.stage if old else 0), "update": (2,)}[self.kind]

    def take(self, host: Host, clock: Callable[[], float]) -> None:
        """Raises HostError if it fails, unless the unit's deadline has come meanwhile."""
        change, middle = self.change, self.change.shrunk
        try:
            if self.kind == "shrink" and middle:
                host.update(middle)
                if isinstance(middle, Files) and middle.settle:
                    host.pause(middle.settle)
            elif self.kind == "stop":
                host.stop(change.old or change.unit)
            else:
                calls = {"update": host.update, "start": host.start, "await": host.await_ready}
                calls[self.kind](change.unit)
        except HostError:
            if self.kind == "stop" or as_of(change.unit, clock()):
                raise
            host.stop(change.unit)


def steps_of(changes: Iterable[Change]) -> list[Step]:
    """The steps of these changes, in their order. Those of the same order can be taken together."""

    def of(change: Change) -> Iterator[Step]:
        if change.shrunk:
            yield Step("shrink", change)
        if change.action in ("stop", "restart"):
            yield Step("stop", change)
        if change.action == "update" and change.shrunk != change.new:
            yield Step("update", change)
        if change.action in ("start", "restart"):
            yield Step("start", change)
            if not isinstance(change.new, Files):
                yield Step("await", change)

    return sorted(chain.from_iterable(map(of, changes)), key=attrgetter("order"))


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
    clock: Callable[[], float] = time.time
    touched: list[Change] = field(default_factory=list)
    failures: dict[Change, HostError] = field(default_factory=dict)

    def run(self, changes: Sequence[Change]) -> bool:
        """Shrink and stop, then grow and start. Tells whether every step succeeded."""
        crowded: set[Site] = set()
        for _, together in groupby(steps_of(changes), attrgetter("order")):
            steps = [*together]
            kind = steps[0].kind
            if kind not in ("shrink", "stop"):
                # Nothing may grow on a site that has not made room for it.
                steps = [s for s in steps if s.change.site not in crowded]
                steps = [s for s in steps if s.change not in self.failures]
            failed = self._take_all(steps) if steps else {}
            self.failures |= failed
            if failed and not self.persist:
                break
            if kind in ("shrink", "stop"):
                crowded.update(change.site for change in failed)
                self.occupied.update(x for change in failed for x in occupies(change.old))
            elif kind != "update":
                # Nothing will undo this pass, so stop the units now, or a radio could stay half on.
                in_parallel(
                    lambda c: self.hosts[c.site].stop(c.unit), failed, site=lambda c: c.site
                )
        return not self.failures

    def _take_all(self, steps: Sequence[Step]) -> dict[Change, HostError]:
        kind = steps[0].kind
        names = [f"{change.node} {change.unit.name}" for _, change in steps]
        more = f" and {len(names) - 3} more" if len(names) > 3 else ""
        self.progress(f"{_DOING[kind]} {', '.join(names[:3])}{more}")
        self.touched += (step.change for step in steps)
        abandon = kind == "await" and not self.persist
        failures = in_parallel(self._take, steps, site=lambda s: s.change.site, abandon=abandon)[1]
        return {step.change: error for step, error in failures.items()}

    def _take(self, step: Step) -> None:
        (kind, change), host = step, self.hosts[step.change.site]
        if kind == "stop" and self.on_stop and change.old and not isinstance(change.old, Files):
            with contextlib.suppress(HostError):
                self.on_stop(change.old, host.log(change.old, _HOOK_LINES))
        if kind == "start" and (taken := self.occupied.intersection(occupies(change.unit))):
            name = change.unit.name
            raise HostError(f"{change.site}: {name} stays off: {min(taken)} may be in use")
        step.take(host, self.clock)


def peer_logs(
    hosts: Mapping[Site, Host], failed: Collection[Change], others: Iterable[Change]
) -> list[str]:
    """The logs of the processes among `others` that were started along with a failed one.

    The cause is often there, such as an EPC's refusal of its eNB, and stopping them deletes them.
    """
    groups = {change.unit.group for change in failed if change.new} - {None}
    peers = [
        change
        for change in dict.fromkeys(others)
        if isinstance(change.new, Process) and change.unit.group in groups and change not in failed
    ]
    logs = in_parallel(
        lambda c: hosts[c.site].log(c.unit, _PEER_LOG_LINES), peers, site=lambda c: c.site
    )[0]
    return [
        f"  The end of the log of {change.unit.name}:\n{textwrap.indent(text, '    ')}"
        for change, text in logs.items()
        if text.strip()
    ]
