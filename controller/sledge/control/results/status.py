"""Build the `Status` of a testbed from what its hosts report."""

from dataclasses import replace

from sledge.control.discovery.observation import Observation
from sledge.control.planning.admission import Policy, admit
from sledge.control.results.models import (
    SliceResult,
    State,
    Status,
    UnitStatus,
    by_node,
)
from sledge.control.results.summary import assessed, served, slice_results
from sledge.testbed import Testbed


def status(observation: Observation, mock: bool) -> Status:
    testbed = observation.testbed
    observed = [seen for units in assessed(observation.observed).values() for seen in units]
    names = served([seen.unit for seen in observed])
    units = [
        UnitStatus(
            *seen.unit.id,
            names[seen.unit.id],
            seen.running,
            seen.healthy,
            tuple(finding.message for finding in seen.findings),
        )
        for seen in observed
    ]
    slices = slice_results(testbed, [seen.unit for seen in observed])
    situation = observation.situation()
    dark = {testbed.nodes[name].cluster for name in situation.lost & testbed.nodes.keys()}
    waiting = not all(each.admitted for each in slices.values())
    reasons = admit(situation, Policy()).reasons if waiting else {}

    states: dict[str, State] = {}
    for name, result in slices.items():
        own = [unit for unit in units if name in unit.slices]
        if name not in testbed.slices:
            states[name] = "withdrawn"
        elif not all(unit.healthy for unit in own):
            states[name] = "down"
        elif dark & _unseen(testbed, name, result):
            states[name] = "unknown"
        elif own:
            states[name] = "degraded" if any(unit.findings for unit in own) else "running"
        elif why := reasons.get(name):
            states[name] = "rejected"
            slices[name] = replace(result, reason=str(why), cause=why.cause)
        else:
            states[name] = "pending"
    nodes = dict.fromkeys(observation.current) | {
        s.node: why for s, why in observation.troubles.items()
    }
    return Status(slices, states, units, nodes, mock)


def _unseen(testbed: Testbed, name: str, result: SliceResult) -> set[str]:
    """The clusters in which a slice was not seen to have all that it asks for."""
    nodes = testbed.nodes
    held = by_node((nodes[n].cluster, x) for n, x in result.allocation.items() if n in nodes)
    return {k for k, amount in testbed.slices[name].demand.items() if held.get(k, 0) < amount}
