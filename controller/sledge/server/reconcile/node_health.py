"""What the samples say: which machines are silent or lost, and which units have drifted."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sledge.control import assessed, served, sites
from sledge.hosts import Unit, UnitId
from sledge.server.storage.models import Trouble
from sledge.telemetry import Snapshot

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sighting:
    """The machines at one moment."""

    errors: Mapping[str, str]
    """Why each machine that does not answer does not."""
    lost: frozenset[str]
    """The machines that are out of service, whether or not they answer again."""
    units: Mapping[UnitId, Unit]
    """The last that were seen on every machine."""
    broken: Mapping[UnitId, str]

    @property
    def silent(self) -> list[str]:
        """The machines that are within their grace period."""
        return sorted(self.errors.keys() - self.lost)

    def slices(self, units: Collection[UnitId]) -> set[str]:
        names = served([unit for unit in self.units.values() if unit.node not in self.lost])
        return {name for unit in units for name in names.get(unit, ())}

    def down(self, among: Collection[UnitId]) -> dict[str, Trouble]:
        """The slices of those of these units that are broken."""
        return {
            name: Trouble(
                f"it has stopped working on {unit.node}, and waits to be restarted",
                f"{unit.node} {unit.name}: {self.broken[unit]}",
            )
            for unit in sorted(self.broken.keys() & {*among})
            for name in self.slices([unit])
        }

    def unheard(self, allocations: Mapping[str, Collection[str]]) -> dict[str, Trouble]:
        """The slices that were seen or placed on a silent machine."""
        return {
            name: Trouble(f"{machine} does not answer", self.errors[machine])
            for machine in self.silent
            for name in self.slices([unit for unit in self.units if unit.node == machine])
            | {name for name, nodes in allocations.items() if machine in nodes}
        }


class Watch:
    """A machine is lost after `grace` seconds of silence, and back once it answers with no units.

    Until then a decision only stops its units, so its capacity is never used beside stale ones.
    """

    def __init__(self, grace: float) -> None:
        self._grace = grace
        self._silent_since: dict[str, float] = {}
        self._lost: frozenset[str] = frozenset()

    def sighting(self, snapshot: Snapshot, in_use: Collection[str], now: float) -> Sighting:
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
        lost = frozenset((self._lost & readings.keys()) - (empty - errors.keys()) | overdue)
        for name in sorted(lost - self._lost):
            log.warning("%s is out of service: %s", name, errors[name])
        for name in sorted((self._lost - lost) & readings.keys()):
            log.info("%s is back in service", name)
        self._lost = lost

        units = {seen.unit.id: seen.unit for each in readings.values() for seen in each.units}
        return Sighting(errors, lost, units, broken_units(snapshot, lost))


def broken_units(snapshot: Snapshot, lost: Collection[str]) -> dict[UnitId, str]:
    observed = {
        site: snapshot.readings[name].units
        for name, site in sites(snapshot.testbed).items()
        if name not in lost and not snapshot.readings[name].error
    }
    return {
        seen.unit.id: " ".join(finding.message for finding in seen.findings if finding.fatal)
        for units in assessed(observed).values()
        for seen in units
        if not seen.healthy
    }
