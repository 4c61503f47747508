"""Build the `Status` of a testbed from what its hosts report."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from sledge.control.discovery.observation import Observation
from sledge.control.discovery.rentals import rentals_of
from sledge.control.planning.admission import Policy
from sledge.control.planning.bookings import schedule
from sledge.control.planning.deadlines import Deadlines
from sledge.control.summaries.models import State, Status, UnitStatus
from sledge.control.summaries.slice_state import MISSING, SliceState, slice_states
from sledge.control.summaries.slice_times import with_times
from sledge.control.summaries.summary import assessed, slice_results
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
    deadlines, now = Deadlines.of(observation, observation.until), observation.now
    situation = observation.situation()
    answered = {site.node for site in observation.reports if observation.is_current(site)}
    unseen = [*(situation.lost - answered), *situation.without_docker]
    current = slice_states(testbed, observed, dict.fromkeys(unseen, ()))
    undecided = any(
        each.start or current[name].state == "absent"
        for name, each in deadlines.without_expired(testbed, now).slices.items()
    )
    policy = Policy(time_limit=_TIME_LIMIT)
    decided = schedule(situation, policy, deadlines, now) if undecided else None
    slices = with_times(slices, testbed, deadlines, decided, now)
    reasons = decided.admission.reasons if decided else {}

    rentals = rentals_of(seen.unit for seen in observed)
    states: dict[str, State] = {}
    for name, result in slices.items():
        if name not in testbed.slices:
            states[name] = "withdrawn"
            if rental := rentals.get(name):
                slices[name] = replace(result, tenant=rental.tenant)
        elif result.booked and current[name].state in ("absent", "running"):
            states[name] = "booked"
        elif (state := current[name].state) != "absent":
            states[name] = state
        elif result.expired:
            states[name] = "expired"
        elif result.reason:
            states[name] = "rejected"
        elif why := reasons.get(name):
            states[name] = "rejected"
            slices[name] = replace(result, reason=str(why), cause=why.cause)
        else:
            states[name] = "pending"
    nodes = dict.fromkeys(observation.current) | {
        s.node: why for s, why in observation.relevant_troubles.items()
    }
    return Status(slices, states, [*units, *_missing(current)], nodes, mock)


def _missing(states: Mapping[str, SliceState]) -> list[UnitStatus]:
    dependents = defaultdict(list)
    for name, state in sorted(states.items()):
        for unit in state.missing:
            dependents[unit].append(name)
    return [
        UnitStatus(*unit, tuple(names), running=False, healthy=False, findings=(MISSING,))
        for unit, names in dependents.items()
    ]
