"""Build the `Status` of a testbed from what its hosts report."""

from dataclasses import replace

from sledge.control.discovery.observation import Observation
from sledge.control.planning.admission import Policy, admit
from sledge.control.planning.deadlines import Deadlines
from sledge.control.results.models import State, Status, UnitStatus
from sledge.control.results.slice_state import slice_states
from sledge.control.results.summary import assessed, slice_results, with_deadlines
from sledge.hosts.units import served

_TIME_LIMIT = 2
"""Seconds for the admission that tells why the waiting slices wait."""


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
    deadlines, now = Deadlines.of(testbed, observation.until), observation.now
    slices = with_deadlines(slices, deadlines, now)
    situation = replace(observation.situation(), testbed=deadlines.without_expired(testbed, now))
    unseen = [*situation.lost, *situation.without_docker]
    current = slice_states(testbed, observed, dict.fromkeys(unseen, ()))
    waiting = any(current[name].state == "absent" for name in situation.testbed.slices)
    reasons = admit(situation, Policy(time_limit=_TIME_LIMIT)).reasons if waiting else {}

    states: dict[str, State] = {}
    for name, result in slices.items():
        if name not in testbed.slices:
            states[name] = "withdrawn"
        elif (state := current[name].state) != "absent":
            states[name] = state
        elif result.expired:
            states[name] = "expired"
        elif why := reasons.get(name):
            states[name] = "rejected"
            slices[name] = replace(result, reason=str(why), cause=why.cause)
        else:
            states[name] = "pending"
    nodes = dict.fromkeys(observation.current) | {
        s.node: why for s, why in observation.troubles.items()
    }
    return Status(slices, states, units, nodes, mock)
