"""Work out what a decision must leave as it is, so that it can go ahead with everything else.

A slice is *held* while one of its units is out of reach or cannot be stopped. It keeps its grants
on every node, and changes to it wait. A machine is *frozen* while it is silent, or while it is not
known how much of it is in use. Nothing on it is changed, and its slices are held.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from sledge.control import Change, served
from sledge.control.planning.admission import uses_docker
from sledge.control.summaries.slice_state import slice_states
from sledge.hosts import Container, Observed, UnitId
from sledge.server.reconcile.machines import MachineView
from sledge.server.storage.models import Reason
from sledge.services import SERVICES
from sledge.testbed import Testbed


@dataclass(frozen=True)
class Holds:
    """The frozen machines and the held slices of one decision, each with its reason."""

    machines: Mapping[str, Reason]
    engines: Mapping[str, Reason]
    """The machines on which only the containers are frozen, since Docker does not answer."""
    units: Mapping[UnitId, Reason]
    """Those that could not be stopped or changed, and are not to be tried again yet."""
    slices: Mapping[str, Reason]
    homes: Mapping[str, Collection[str]]
    """The held slices that admission keeps in place, with their machines.

    The other held slices are not fully known, or no longer fit. They stay out of admission, and
    every machine that has a unit of theirs is frozen instead.
    """

    def closed_to(self, testbed: Testbed, name: str) -> set[str]:
        """The nodes that admission must not use for a slice."""
        if name in self.homes:
            return testbed.nodes.keys() - self.homes[name]
        service = testbed.slices[name].service
        return {*self.machines, *(n for n in self.engines if uses_docker(testbed, service, n))}

    def obstacle_to(self, change: Change) -> Reason | None:
        """Why a change on a machine that is not frozen cannot be made now."""
        engine = self.engines.get(change.node) if isinstance(change.unit, Container) else None
        return engine or self.units.get(change.unit.id)


def find_holds(
    running: Testbed,
    view: MachineView,
    stuck: Mapping[UnitId, str],
    frozen: Mapping[str, Reason],
    misfits: Collection[str],
) -> Holds:
    """`running` has the slices that should be running, each as it was last enforced.

    `frozen` are further machines to freeze, and `misfits` the slices that admission has failed to
    keep in place.
    """
    faults, waited_for = view.faults, view.in_grace
    machines = {**frozen, **{n: Reason(f"{n} does not answer", faults[n]) for n in view.silent}}
    engines = {
        n: Reason(f"Docker on {n} does not answer", faults[n]) for n in waited_for - view.silent
    }
    units = {
        unit: Reason(f"a program on {unit.node} could not be stopped or restarted", error)
        for unit, error in stuck.items()
    }
    if not (machines or engines or units):
        return Holds({}, {}, {}, {}, {})

    known = view.known
    names, homes = served(known), defaultdict(set)
    slices: dict[str, Reason] = {}
    for unit in known:
        why = units.get(unit.id) or (engines.get(unit.node) if view.hides(unit) else None)
        for name in running.slices.keys() & names[unit.id]:
            homes[name].add(unit.node)
            slices |= {name: why} if why else {}

    def slices_on_frozen() -> dict[str, Reason]:
        frozen = {name: nodes & machines.keys() for name, nodes in homes.items()}
        return {name: machines[min(nodes)] for name, nodes in frozen.items() if nodes}

    slices |= slices_on_frozen()
    never_seen = view.silent - view.by_machine.keys()
    unseen_engines = engines.keys() - {unit.node for unit in known if view.hides(unit)}
    unknown = {
        name: machines.get(where) or engines[where]
        for name, where in _maybe_on(never_seen | unseen_engines, running, view)
    }
    damaged = dict(_maybe_on(faults.keys() - waited_for, running, view))
    unknown |= {name: why for name, why in slices.items() if name in damaged or name in misfits}
    for name, why in unknown.items():
        machines = dict.fromkeys(homes[name], why) | machines
    if never_seen:  # a unit that seems to serve no slice may have the rest of its group there
        orphans = [unit.node for unit, own in names.items() if not own]
        machines = dict.fromkeys(orphans, machines[min(never_seen)]) | machines
    slices |= slices_on_frozen() | unknown
    kept = {name: homes[name] for name in slices if name not in unknown}
    return Holds(machines, engines, units, slices, kept)


def _maybe_on(
    machines: Collection[str], running: Testbed, view: MachineView
) -> Iterator[tuple[str, str]]:
    """The slices of which a part may be on one of these machines, each with such a machine."""
    last = {name: [seen.unit for seen in view.by_machine.get(name, ())] for name in machines}
    hidden = {name: [*filter(view.hides, units)] for name, units in last.items()}
    states = slice_states(running, [Observed(unit, running=True) for unit in view.known], hidden)
    # No demand shows that a slice uses one of its service's own machines, such as a WiFi client.
    unexplored = {*machines} & view.silent
    for name, each in running.slices.items():
        if states[name].state == "unknown":
            yield name, states[name].machine
        elif own := unexplored & SERVICES[each.service].machines(running).keys():
            yield name, min(own)
