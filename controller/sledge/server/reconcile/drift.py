"""Detect drift: changes to the units that the controller did not make."""

from collections.abc import Iterable

from sledge.control import Change
from sledge.hosts import Unit, UnitId
from sledge.server.reconcile.node_health import HealthSnapshot


class DriftDetector:
    """Finds changes that others made. The controller's own may take `lag` seconds to show."""

    def __init__(self, lag: float) -> None:
        self._lag = lag
        self._expected: dict[UnitId, tuple[Unit | None, float]] = {}

    def expect(self, changes: Iterable[Change], now: float) -> None:
        self._expected |= {change.unit.id: (change.new, now + self._lag) for change in changes}

    def between(self, old: HealthSnapshot, new: HealthSnapshot, now: float) -> bool:
        others = (old.units.keys() | new.units.keys()) - self._expected.keys()
        due = {id: unit for id, (unit, by) in self._expected.items() if by <= now}
        self._expected = {id: each for id, each in self._expected.items() if id not in due}
        return (
            bool(new.broken - old.broken)
            # A restarted unit may crash again before any sample has shown it working.
            or bool(new.broken & due.keys())
            or any(old.units.get(id) != new.units.get(id) for id in others)
            or any(_settings(new.units.get(id)) != _settings(unit) for id, unit in due.items())
        )


def _settings(unit: Unit | None) -> object:
    return unit and unit.plain
