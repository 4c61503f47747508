"""Detect drift: changes on the hosts that the controller did not make."""

from collections.abc import Collection

from sledge.hosts import UnitId
from sledge.server.reconcile.node_health import HealthSnapshot


class DriftDetector:
    """Reports each change to a unit, and each unit that is due for a restart, once."""

    def __init__(self) -> None:
        self._settings: dict[UnitId, object] = {}
        self._repairable: set[UnitId] = set()

    def update(self, health: HealthSnapshot, unrepaired: Collection[UnitId]) -> bool:
        """Take `health` as the new baseline, and tell whether it has drifted from the last."""
        settings: dict[UnitId, object] = {unit.id: unit.plain for unit in health.units}
        repairable = health.broken.difference(unrepaired)
        drifted = settings != self._settings or not repairable <= self._repairable
        self._settings, self._repairable = settings, repairable
        return drifted
