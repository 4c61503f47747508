"""Work out when each slice ends, and put those deadlines on the units that serve it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from sledge.control.discovery.observation import Observation
from sledge.control.discovery.roster import Until
from sledge.control.planning.ties import leader_of
from sledge.hosts import Files, Unit
from sledge.hosts.units import served
from sledge.services import SERVICES
from sledge.testbed import Testbed
from sledge.testbed.ties import lenders_of


@dataclass(frozen=True)
class Deadlines:
    """The Unix time at which the testbed and each of its slices end, or infinity for never."""

    testbed: float
    slices: Mapping[str, float]
    destroyed: frozenset[str]
    """The rentals whose end was a `destroy`."""
    leaders: Mapping[str, str] = field(default_factory=dict)
    """The slice that each follower is beside."""
    lenders: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The bookings that each slice is within."""

    @classmethod
    def of(cls, observation: Observation, until: Until | None) -> "Deadlines":
        """`until` is the deadline that an operator has set. The earliest that applies wins."""
        testbed = observation.testbed
        whole = min(until.end if until and until.end else math.inf, _unix(testbed.end))
        ends = {name: min(whole, _unix(each.end)) for name, each in testbed.slices.items()}
        destroyed = {
            name: min(observation.now, at)
            for name, rental in (testbed.rentals or {}).items()
            if (at := observation.destroyed.get(rental["id"])) is not None
        }
        leaders = {name: its for name in ends if (its := leader_of(testbed, name)) and its in ends}
        lenders = {name: lenders_of(testbed.slices, name) for name in ends}
        return cls(whole, ends | destroyed, frozenset(destroyed), leaders, lenders)

    def without_expired(self, testbed: Testbed, now: float) -> Testbed:
        slices = {name: each for name, each in testbed.slices.items() if self.slices[name] > now}
        return replace(testbed, slices=slices)

    def attached(self, units: Sequence[Unit]) -> tuple[Unit, ...]:
        """The units, each ending with the last slice that it serves."""
        names = served(units)
        return tuple(
            with_ends(unit, {name: self._stop(name) for name in names[unit.id]}, self.testbed)
            for unit in units
        )

    def _stop(self, name: str) -> float:
        """When the hosts stop a slice: at its own end, or at that of its leader or booking."""
        chain = [name]
        while (leader := self.leaders.get(chain[-1])) and leader not in chain:
            chain.append(leader)
        return min(self.slices[each] for each in (*chain, *self.lenders.get(name, ())))


def with_ends(unit: Unit, ends: Mapping[str, float], latest: float = math.inf) -> Unit:
    """A unit with the deadlines of the slices that it serves.

    Files that hold several slices' shares end at the first deadline, with a successor for the rest.
    """
    end = max(ends.values(), default=latest)
    finite = {s.slice: ends[s.slice] for s in unit.shares if ends[s.slice] < math.inf}
    if not (finite or unit.end or end < math.inf):
        return unit
    if not isinstance(unit, Files):
        return replace(unit, end=end if end < math.inf else None, slice_ends=finite)
    first = min(finite.values(), default=end)
    successor = None
    if first < end:
        ended = {name for name in ends if ends[name] <= first}
        remaining = {name: ends[name] for name in ends.keys() - ended}
        rest = with_ends(SERVICES[unit.service].without(unit, ended), remaining)
        assert isinstance(rest, Files)
        successor = rest
    return replace(
        unit, end=first if first < math.inf else None, slice_ends=finite, successor=successor
    )


def as_datetime(end: float) -> datetime | None:
    return datetime.fromtimestamp(end, UTC) if end < math.inf else None


def _unix(moment: datetime | None) -> float:
    return moment.timestamp() if moment else math.inf
