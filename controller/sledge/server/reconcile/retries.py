"""What has failed in earlier decisions, and when each thing is tried again."""

from collections.abc import Callable, Collection, Iterable

from sledge.control import Change
from sledge.hosts import UnitId
from sledge.server.reconcile.backoff import Backoff
from sledge.server.storage.models import Explanation


class StartFailures:
    """The slices that could not be started: why, on which nodes, and until when they wait."""

    def __init__(self, backoff: Backoff[str], clock: Callable[[], float]) -> None:
        self.backoff = backoff
        self.reasons: dict[str, Explanation] = {}
        self.nodes: dict[str, set[str]] = {}
        """The nodes that each slice's next try avoids."""
        self._clock = clock

    def record_failure(self, name: str, why: Explanation, nodes: Iterable[str] = ()) -> None:
        self.backoff.record_failure(name, self._clock())
        self.reasons[name] = why
        self.nodes.setdefault(name, set()).update(nodes)

    def reset(self, names: Collection[str]) -> None:
        self.backoff.reset(names)
        for name in names:
            self.reasons.pop(name, None)
            self.nodes.pop(name, None)


class UnitFailures:
    """The units that keep crashing, and those that could not be stopped."""

    def __init__(self, first: float, longest_restart: float, longest_stop: float) -> None:
        self.restarts = Backoff[UnitId](first, longest_restart)
        self.stops = Backoff[UnitId](first, longest_stop)
        """Until its next try, the slices of such a unit are held in place, so it need not stop."""
        self.machines = Backoff[str](first, longest_stop)
        """Where holding the slices is not enough, the unit's whole machine is left unchanged."""

    def record_failed_stop(self, unit: UnitId, error: str, began: float, now: float) -> None:
        if unit in self.stops.waiting(began):
            self.machines.record_failure(unit.node, now, error)
        else:
            self.stops.record_failure(unit, now, error)

    def record_changes(self, changes: Iterable[Change], now: float) -> None:
        """Make each unit that was restarted as it was wait longer for its next restart."""
        for change in changes:
            if not (change.old and change.new and change.old.digest == change.new.digest):
                self.restarts.reset([change.unit.id])
            elif change.action == "restart":
                self.restarts.record_failure(change.unit.id, now)

    def next_stop_due(self, after: float) -> float:
        return min(self.stops.next_due(after), self.machines.next_due(after))
