"""Notice silent and lost machines, and broken units, in the samples."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from sledge.control.results.slice_state import SliceState, slice_states
from sledge.hosts import Observed, Unit, UnitId
from sledge.telemetry import Snapshot
from sledge.testbed import Testbed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class HealthSnapshot:
    """Which machines answer and which units work, at one moment."""

    errors: Mapping[str, str]
    """Why each machine that does not answer does not."""
    lost: frozenset[str]
    """The machines that are out of service, whether or not they answer again."""
    units: Mapping[UnitId, Unit]
    """The units last seen on every machine."""
    seen: Sequence[Observed]
    """The units on the machines that answer and are in service."""

    @property
    def broken(self) -> set[UnitId]:
        return {each.unit.id for each in self.seen if not each.healthy}

    @property
    def silent(self) -> list[str]:
        """The machines that are within their grace period."""
        return sorted(self.errors.keys() - self.lost)

    def states(self, testbed: Testbed) -> dict[str, SliceState]:
        silent = {name: [u for u in self.units.values() if u.node == name] for name in self.silent}
        return slice_states(testbed, self.seen, silent)


class NodeMonitor:
    """Declares a machine lost after `grace` seconds of silence.

    A lost machine is back in service once it answers with no units. Until then a decision only
    stops its units, so its capacity is never used beside stale ones.
    """

    def __init__(self, grace: float) -> None:
        self._grace = grace
        self._silent_since: dict[str, float] = {}
        self._lost: frozenset[str] = frozenset()

    def health(self, snapshot: Snapshot, in_use: Collection[str], now: float) -> HealthSnapshot:
        readings = snapshot.readings
        errors = {name: reading.error for name, reading in readings.items() if reading.error}
        self._silent_since = {name: self._silent_since.get(name, now) for name in errors}
        empty = {name for name, each in readings.items() if each.report and not each.units}
        overdue = {
            name
            for name, since in self._silent_since.items()
            # A machine that carries nothing has nothing to wait for.
            if now - since >= self._grace or (name in empty and name not in in_use)
        }
        returned = empty - errors.keys()
        still_lost = (self._lost & readings.keys()) - returned
        lost = frozenset(still_lost | overdue)
        for name in sorted(lost - self._lost):
            log.warning("%s is out of service: %s", name, errors[name])
        for name in sorted((self._lost - lost) & readings.keys()):
            log.info("%s is back in service", name)
        self._lost = lost

        units = {seen.unit.id: seen.unit for each in readings.values() for seen in each.units}
        return HealthSnapshot(
            errors, lost, units, [s for s in snapshot.assessed if s.unit.node not in lost]
        )
