"""Build the `Status` of a testbed from what its hosts report."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from sledge.control.discovery.observation import Observation
from sledge.control.discovery.rentals import rentals_of
from sledge.control.planning.admission import Policy
from sledge.control.planning.deadlines import Deadlines
from sledge.control.planning.decision import commitments_of, decide
from sledge.control.summaries.models import State, Status, UnitStatus
from sledge.control.summaries.slice_state import MISSING, SliceState, slice_states, state_of
from sledge.control.summaries.slice_times import with_earliest_starts, with_times
from sledge.control.summaries.summary import assessed, slice_results
from sledge.hosts import Observed
from sledge.hosts.units import served

_TIME_LIMIT = 2
"""Seconds for the admission that tells why the waiting slices wait."""


def status(observation: Observation, mock: bool) -> Status:
    testbed = observation.testbed
    observed = [seen for units in assessed(observation.observed).values() for seen in units]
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
    owed = commitments_of(situation, policy, observation.promises)
    decision = decide(situation, policy, deadlines, now, owed) if undecided else None
    slices = with_times(slices, testbed, deadlines, decision, now)
    if decision:
        slices = with_earliest_starts(slices, decision)
        for name, why in decision.admission.reasons.items():
            if current[name].state == "absent" and not slices[name].booked:
                slices[name] = replace(slices[name], reason=str(why), cause=why.cause)

    states: dict[str, State] = {
        name: state_of(result, current[name]) if name in testbed.slices else "withdrawn"
        for name, result in slices.items()
    }
    for name in (name for name, each in current.items() if each.state == "down"):
        slices[name] = replace(slices[name], exit_code=current[name].exit_code)
    for name, rental in rentals_of(seen.unit for seen in observed).items():
        if name not in testbed.slices:
            slices[name] = replace(slices[name], tenant=rental.tenant)
    nodes = dict.fromkeys(observation.current) | {
        s.node: why for s, why in observation.relevant_troubles.items()
    }
    return Status(slices, states, unit_statuses(observed, current), nodes, mock)


def unit_statuses(
    observed: Sequence[Observed], states: Mapping[str, SliceState]
) -> list[UnitStatus]:
    """The health of each unit that is seen, and of each that a slice needs and its host lacks."""
    names = served([seen.unit for seen in observed])
    present = (
        UnitStatus(
            *seen.unit.id,
            names[seen.unit.id],
            seen.running,
            seen.healthy,
            tuple(finding.message for finding in seen.findings),
        )
        for seen in observed
    )
    return [*present, *_missing(states)]


def _missing(states: Mapping[str, SliceState]) -> list[UnitStatus]:
    dependents = defaultdict(list)
    for name, state in sorted(states.items()):
        for unit in state.missing:
            dependents[unit].append(name)
    return [
        UnitStatus(*unit, tuple(names), running=False, healthy=False, findings=(MISSING,))
        for unit, names in dependents.items()
    ]
