"""Make a `Plan` from what the hosts report: admit slices, then compare units."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from sledge.control.discovery.observation import Observation
from sledge.control.discovery.roster import Until
from sledge.control.planning.admission import Policy
from sledge.control.planning.deadlines import Deadlines, as_datetime
from sledge.control.planning.decision import (
    Decision,
    commitments_of,
    decide,
    refuse_evicting_pinned,
)
from sledge.control.planning.diff import Change, compare
from sledge.control.summaries import summary
from sledge.control.summaries.models import Plan
from sledge.control.summaries.slice_times import with_earliest_starts, with_times
from sledge.errors import InputError, suggest
from sledge.hosts import Files, Finding, Observed, Process, Site, Unit, UnitId
from sledge.hosts.units import served
from sledge.testbed import times
from sledge.testbed.shared_cores import shared_cores


def make_plan(
    observation: Observation, policy: Policy, simulated: bool
) -> tuple[Plan, dict[Site, list[Unit]]]:
    """Return an operator's plan, and the units that each site has once it is applied."""
    testbed = observation.testbed
    for name in sorted(policy.restart - testbed.slices.keys()):
        raise InputError(f'there is no slice "{name}".{suggest(name, testbed.slices)}')
    observation.require(policy.without | policy.unreachable)
    observed = _with_restarts(summary.assessed(observation.observed), policy.restart)
    situation = observation.situation(policy.without, observed)
    deadlines = Deadlines.of(observation, until_after(observation, policy))
    commitments = commitments_of(situation, policy, observation.promises)
    decision = decide(situation, policy, deadlines, observation.now, commitments)
    refuse_evicting_pinned(decision)
    plan, wanted = plan_for(decision, observation, observed, deadlines, policy, simulated)
    broken = (
        f"the booking {name} of {testbed.slices[name].tenant} cannot be kept: {refusal.why}"
        for name, refusal in decision.refusals.items()
        if name in observation.promises and testbed.slices[name].start
    )
    slices = with_earliest_starts(plan.slices, decision)
    return replace(plan, slices=slices, warnings=(*plan.warnings, *broken)), wanted


def plan_for(
    decision: Decision,
    observation: Observation,
    observed: Mapping[Site, Sequence[Observed]],
    deadlines: Deadlines,
    policy: Policy,
    simulated: bool,
    starting: Collection[UnitId] = (),
) -> tuple[Plan, dict[Site, list[Unit]]]:
    """The plan that takes the `observed` units to a decision, and the units that it leads to."""
    testbed = observation.testbed
    units = [unit.with_rentals(testbed.rentals or {}) for unit in decision.admission.units]
    admission = replace(decision.admission, units=deadlines.attached(units))
    wanted: dict[Site, list[Unit]] = {site: [] for site in observation.reports}
    for unit in admission.units:
        wanted[observation.current[unit.node]].append(unit)
    wanted |= {site: observation.units[site] for site in observation.frozen}
    changes = compare(observed, wanted, policy.unrepaired, starting)
    changes = [change for change in changes if change.site not in observation.frozen]

    plan = summary.planned(testbed, admission, decision.ran, changes, simulated)
    return replace(
        plan,
        slices=with_times(plan.slices, testbed, deadlines, decision, observation.now),
        warnings=(*_warnings(observation), *_endless_radios(changes), *plan.warnings),
        expires_at=as_datetime(deadlines.testbed),
        situation=decision.situation,
        schedule=decision,
    ), wanted


def until_after(observation: Observation, policy: Policy) -> Until | None:
    """The operator's deadline for the testbed, once this policy is applied."""
    if not (policy.until or policy.forever):
        return observation.until
    if policy.until and policy.until.timestamp() <= observation.now:
        raise InputError(f"{times.show(policy.until)} has passed. To stop now, use `destroy`")
    # Later than the last setting, even if that came from a controller whose clock is ahead.
    set_at = max(observation.now, observation.until.set_at + 1 if observation.until else 0)
    return Until(end=policy.until and policy.until.timestamp(), set_at=set_at)


def _endless_radios(changes: Iterable[Change]) -> Iterator[str]:
    nodes = {
        change.node
        for change in changes
        if change.action == "start" and isinstance(change.new, Process) and not change.new.end
        if any(claim.startswith("radio ") for claim in change.new.claims)
    }
    if nodes:
        yield (
            f"radios start with no deadline on {', '.join(sorted(nodes))}, and transmit until "
            "`destroy`. Give one with `apply --for 2h`, or with `end` in the file"
        )


def _with_restarts(
    observed: dict[Site, list[Observed]], slices: frozenset[str]
) -> dict[Site, list[Observed]]:
    """Mark these slices' programs as broken, so that they are restarted as broken ones are."""
    slices_of = served([seen.unit for units in observed.values() for seen in units])
    asked = Finding("A restart was asked for.", fatal=True)

    def marked(seen: Observed) -> Observed:
        if isinstance(seen.unit, Files) or slices.isdisjoint(slices_of[seen.unit.id]):
            return seen
        return replace(seen, findings=(*seen.findings, asked))

    return {site: [*map(marked, units)] for site, units in observed.items()}


def _warnings(observation: Observation) -> Iterator[str]:
    testbed, reports = observation.testbed, observation.reports
    yield from observation.warnings
    for site, report in reports.items():
        if report.unseen:
            yield f"{site}: {report.unseen}. Until then, no container is placed or stopped there"
        if report.results and not observation.is_current(site):
            held = ", ".join(sorted(folder.partition("@")[0] for folder in report.results))
            yield (
                f"{site} has left the file, and still holds the results of {held}. To fetch or "
                "delete them, list it again with `out_of_service: true`"
            )
    # Nodes with the same login were already warned of when the file was read.
    logins = {name: (node.host, node.ssh) for name, node in testbed.nodes.items()}
    known = shared_cores(testbed, logins)
    machine_of = {s.node: r.instance for s, r in reports.items() if observation.is_current(s)}
    for name, problem in shared_cores(testbed, machine_of).items():
        if name not in known:
            yield f"{name} {problem}"
