"""Work out what a decision must leave as it is, so that it can go ahead with everything else.

A machine is *frozen*, which means that no unit on it is changed, while it is silent or has a unit
that cannot be stopped. The slices on it are *held*: they keep their allocation on every node, and
changes to them wait.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from sledge.control import served
from sledge.control.summaries.slice_state import slice_states
from sledge.hosts import Observed, UnitId
from sledge.server.reconcile.node_health import HealthSnapshot
from sledge.server.storage.models import Explanation
from sledge.services import SERVICES
from sledge.testbed import Testbed


@dataclass(frozen=True)
class Holds:
    """The frozen machines and the held slices of one decision, each with its reason."""

    machines: Mapping[str, Explanation]
    slices: Mapping[str, Explanation]
    pinned: Mapping[str, Collection[str]]
    """The held slices that admission keeps in place, with their machines.

    The other held slices are not fully known, or no longer fit. They stay out of admission, and
    every machine that has a unit of theirs is frozen instead.
    """

    def barred(self, testbed: Testbed) -> Iterator[tuple[str, str]]:
        """The (slice, node) pairs that admission must not use."""
        for name in testbed.slices:
            if name in self.pinned:
                yield from ((name, node) for node in testbed.nodes if node not in self.pinned[name])
            else:
                yield from ((name, node) for node in self.machines if node in testbed.nodes)


def find_holds(
    running: Testbed,
    health: HealthSnapshot,
    stuck_units: Mapping[UnitId, str],
    stuck_machines: Mapping[str, str],
    misfits: Collection[str],
) -> Holds:
    """`running` has the slices that should be running, each as it was last enforced.

    `misfits` are those that admission has failed to keep in place.
    """
    machines = {
        name: _stuck(name, error)
        for name, error in stuck_machines.items()
        if name in health.reports and name not in health.lost
    }
    machines |= {n: Explanation(f"{n} does not answer", health.errors[n]) for n in health.silent}
    if not (machines or stuck_units):
        return Holds({}, {}, {})

    names = served([unit for unit in health.units if unit.node not in health.lost])
    homes = defaultdict(set)
    for unit, own in names.items():
        for name in running.slices.keys() & own:
            homes[name].add(unit.node)

    def slices_on_frozen() -> dict[str, Explanation]:
        frozen = {name: nodes & machines.keys() for name, nodes in homes.items()}
        return {name: machines[min(nodes)] for name, nodes in frozen.items() if nodes}

    slices = {
        name: _stuck(unit.node, error)
        for unit, error in stuck_units.items()
        for name in running.slices.keys() & names.get(unit, ())
    }
    slices |= slices_on_frozen()
    never_seen = health.silent - health.reports.keys()
    unknown = {name: machines[where] for name, where in _maybe_on(never_seen, running, health)}
    damaged = dict(_maybe_on(health.lost.union(health.docker_errors), running, health))
    unknown |= {name: why for name, why in slices.items() if name in damaged or name in misfits}
    for name, why in unknown.items():
        machines = dict.fromkeys(homes[name], why) | machines
    if never_seen:  # a unit that seems to serve no slice may have the rest of its group there
        orphans = [unit.node for unit, own in names.items() if not own]
        machines = dict.fromkeys(orphans, machines[min(never_seen)]) | machines
    slices |= slices_on_frozen() | unknown
    return Holds(machines, slices, {name: homes[name] for name in slices if name not in unknown})


def _maybe_on(
    machines: Collection[str], running: Testbed, health: HealthSnapshot
) -> Iterator[tuple[str, str]]:
    """The slices of which a part may be on one of these machines, each with such a machine."""
    hidden = {name: health.units_on(name) if name in health.lost else [] for name in machines}
    known = [Observed(unit, running=True) for unit in health.units if unit.node not in health.lost]
    states = slice_states(running, known, hidden)
    # No demand shows that a slice uses one of its service's own machines, such as a WiFi client.
    unexplored = {*machines} & health.silent
    for name, each in running.slices.items():
        if states[name].state == "unknown":
            yield name, states[name].machine
        elif own := unexplored & SERVICES[each.service].machines(running).keys():
            yield name, min(own)


def _stuck(machine: str, error: str) -> Explanation:
    return Explanation(f"a program on {machine} could not be stopped or restarted", error)
