"""Work out whether each slice works, from what the machines report, and so what state it is in.

`apply`, `status`, `serve` and the metrics all take a slice's state from here.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from sledge.control.summaries.models import SliceResult, State, by_node
from sledge.hosts import Container, Observed, Unit, UnitId
from sledge.hosts.units import served
from sledge.services import SERVICES
from sledge.testbed import Testbed

MISSING = "It is missing from its host."


class SliceState(NamedTuple):
    """One slice's state. If it is `down` or `unknown`, `machine` is where the fault lies."""

    state: Literal["running", "degraded", "down", "unknown", "done", "crashed", "absent"]
    machine: str = ""
    broken: Sequence[Observed] = ()
    missing: Sequence[UnitId] = ()
    """The units that it depends on, and that their machines do not have."""
    exit_code: int | None = None
    """Of the program whose end has put it in this state."""

    @property
    def is_own_fault(self) -> bool:
        """Whether a job or a tenant's program has failed, with nothing wrong in the testbed."""
        is_program = self.broken and all(each.has_failed_by_itself for each in self.broken)
        return self.state == "crashed" or bool(is_program and not self.missing)


def state_of(result: SliceResult, seen: SliceState | None = None) -> State:
    """A slice's state, from what was decided for it and what is `seen` of it on the machines.

    Without `seen`, the machines are taken to carry what was decided.
    """
    decided = SliceState("done" if result.done else "running" if result.admitted else "absent")
    health = seen.state if seen else "crashed" if result.crashed else decided.state
    if result.booked and health in ("absent", "running"):
        return "booked"
    if health != "absent":
        return health
    return "expired" if result.expired else "rejected" if result.reason else "pending"


def slice_states(
    testbed: Testbed, seen: Sequence[Observed], silent: Mapping[str, Iterable[Unit]]
) -> dict[str, SliceState]:
    """The state of each slice of the testbed, and of any other slice that a unit serves.

    `seen` are the units that machines report now, with their services' findings. `silent` has the
    machines that do not report all of their units, and the units last known there, if any.
    """
    unseen = [unit for units in silent.values() for unit in units]
    names = served([*(each.unit for each in seen), *unseen])
    by_id = {each.unit.id: each for each in seen}
    unreported = silent.keys() - {each.unit.node for each in seen}
    own_seen, own_unseen = defaultdict(list), defaultdict(list)
    for each in seen:
        for name in names[each.unit.id]:
            own_seen[name].append(each)
    for unit in unseen:
        for name in names[unit.id]:
            own_unseen[name].append(unit)

    def health_of(name: str) -> SliceState:
        own = own_seen[name]
        units = [each.unit for each in own]
        others = _dependencies(units)
        # A unit whose record is damaged cannot tell whom it serves, so it is among the others.
        present = [*own, *(by_id[unit] for unit in others if unit in by_id)]
        broken = [each for each in present if not each.healthy]
        missing = [unit for unit in others if unit not in by_id and unit.node not in unreported]
        if faulty := [*(each.unit.id for each in broken), *missing]:
            code = broken[0].exit_code if broken else None
            return SliceState("down", faulty[0].node, broken, missing, code)
        hiding = (
            _unreplaced(units, own_unseen[name])
            or _short(testbed, name, units, silent)
            or [unit.node for unit in others if unit.node in unreported]
        )
        if hiding:
            return SliceState("unknown", min(hiding))
        if not own:
            return SliceState("absent")
        if all(each.done for each in own):
            code = max(each.exit_code or 0 for each in own)
            return SliceState("crashed" if code else "done", exit_code=code)
        faults = (found for each in own for found in each.findings if not found.notice)
        concerns_it = (found.slice in ("", name) for found in faults)
        return SliceState("degraded" if any(concerns_it) else "running")

    return {name: health_of(name) for name in [*testbed.slices, *own_seen, *own_unseen]}


def _dependencies(units: Sequence[Unit]) -> list[UnitId]:
    """The units that these depend on, apart from each other."""
    needed = {
        other
        for unit in units
        if unit.service in SERVICES
        for other in SERVICES[unit.service].dependencies(unit)
    }
    return sorted(needed - {unit.id for unit in units})


def _unreplaced(seen: Sequence[Unit], unseen: Iterable[Unit]) -> list[str]:
    """The silent machines that have a unit which the slice still needs.

    The slice may have moved since they last answered, so a unit counts only if nothing else of the
    slice is seen, or if the rest of its group is seen without it.
    """
    members = {(unit.group, unit.name) for unit in seen if unit.group}
    groups = {group for group, _ in members}
    return [
        unit.node
        for unit in unseen
        if not seen or (unit.group in groups and (unit.group, unit.name) not in members)
    ]


def _short(testbed: Testbed, name: str, seen: Sequence[Unit], silent: Iterable[str]) -> list[str]:
    """The silent nodes of the clusters in which the slice is seen with less than its demand."""
    if name not in testbed.slices:
        return []
    nodes, demand = testbed.nodes, testbed.slices[name].demand
    held = by_node(
        (nodes[unit.node].cluster, share.amount)
        for unit in seen
        for share in unit.shares
        if share.slice == name and unit.node in nodes
    )
    short = {cluster for cluster, amount in demand.items() if held.get(cluster, 0) < amount - 1e-6}
    done = (unit.node for unit in seen if isinstance(unit, Container) and unit.done)
    short -= {nodes[node].cluster for node in done if node in nodes}
    return [node for node in silent if node in nodes and nodes[node].cluster in short]
