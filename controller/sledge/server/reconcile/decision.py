"""One decision of the server, as a pure function of the file, the requests and what is known.

It says what each slice is owed, and lets `control` decide. A request that must be refused rather
than wait goes back to its earlier version, and the decision is made again with that.
"""

import logging
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from sledge.control import Change, Plan, Policy, served
from sledge.control.discovery.observation import Observation
from sledge.control.planning import decision as planning
from sledge.control.planning.commitments import Commitment, Promise
from sledge.control.planning.deadlines import Deadlines
from sledge.control.planning.planner import plan_for
from sledge.errors import InputError
from sledge.hosts import Observed, Site, Unit, UnitId
from sledge.server.reconcile.agenda import Agenda
from sledge.server.reconcile.holds import Holds, find_holds
from sledge.server.reconcile.machines import MachineView
from sledge.server.reconcile.retries import FailedStart
from sledge.server.storage.models import Reason, SliceRequest, SliceStatus
from sledge.server.tenancy.limits import TenantLimits
from sledge.testbed import Slice, Testbed

KEPT = "It runs on as before"
_UNFIT_PIN = "it is not preemptible, and what it now asks for does not fit"
_BUG = "could not be started, through a fault of the server"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Version:
    """One version of a slice, from the file or from a tenant."""

    asked: Slice
    status: SliceStatus
    """As it is before any decision."""
    record: Mapping[str, Any] | None = None
    """What the hosts keep of a tenant's request."""


@dataclass(frozen=True)
class Facts:
    """All that a decision is made from."""

    limits: TenantLimits
    trial: Literal["first", "edit"] | None
    """Why this version of the file is new, if it is. It is then refused if it harms what runs."""
    agenda: Agenda
    """The requests to decide on. The other ones are bookings that stay on the `last` calendar."""
    decided: Mapping[str, SliceRequest]
    statuses: Mapping[str, SliceStatus]
    promises: Mapping[str, Promise]
    last: Plan | None
    granted: Mapping[str, Mapping[str, float]]
    """What the last decision gave to each slice, by node."""
    running: Mapping[str, Version]
    """The slices that should have units, each as it was last enforced."""
    view: MachineView
    under_way: Sequence[Change]
    starting: frozenset[UnitId]
    failed: Mapping[str, FailedStart]
    stuck: Mapping[UnitId, str]
    policy: Policy
    now: float
    simulated: bool

    def earlier(self, name: str) -> SliceRequest | None:
        """The version of a request that was last decided on."""
        old, new = self.decided.get(name), self.agenda.allowed.get(name)
        return old if old and new and old.id == new.id else None

    def is_new(self, request: SliceRequest) -> bool:
        earlier = self.earlier(request.name)
        return not (earlier and earlier.version == request.version)


@dataclass(frozen=True)
class Refusal:
    """Why a version of a request is not kept. The earlier version stays, if there is one."""

    kind: Literal["booking", "does not fit", "failed"]
    why: Reason
    plan: Plan | None = None
    """The plan from which to work out what the tenant could have instead."""


@dataclass
class Outcome:
    """What a decision makes of each slice, and the changes that lead there."""

    requests: dict[str, SliceRequest]
    """The version of each request that stands."""
    refusals: dict[str, Refusal] = field(default_factory=dict)
    invalid: dict[str, InputError] = field(default_factory=dict)
    failed: dict[str, FailedStart] = field(default_factory=dict)
    versions: dict[str, Version] = field(default_factory=dict)
    finished: set[str] = field(default_factory=set)
    """The jobs that have run to their end on a node that is gone."""
    holds: Holds = field(init=False)
    observation: Observation = field(init=False)
    plan: Plan = field(init=False)
    wanted: dict[Site, list[Unit]] = field(init=False)
    blocked: list[Change] = field(init=False)
    """The changes that have to wait for a hold, and so are not in the plan."""
    deferred: dict[str, Reason] = field(init=False)
    """The held slices for which nothing is decided."""

    def group_of(self, name: str) -> set[str]:
        """The members of a slice's group, or the slice alone."""
        own = self.versions[name].asked if name in self.versions else None
        if not (own and own.group):
            return {name}
        asked = ((other, each.asked) for other, each in self.versions.items())
        return {
            other for other, each in asked if (each.tenant, each.group) == (own.tenant, own.group)
        }


class EditError(InputError):
    """An edit of the file would harm a slice that runs. If it `may_wait`, a hold is the cause."""

    def __init__(self, cause: object, *, may_wait: bool = False) -> None:
        super().__init__(str(cause))
        self.may_wait = may_wait


def decide(facts: Facts) -> Outcome:
    outcome = Outcome(dict(facts.agenda.allowed))
    frozen: dict[str, Reason] = {}
    misfits: set[str] = set()
    bugs: dict[str, FailedStart] = {}
    running = as_testbed(facts.limits.testbed, facts.running)
    while True:  # each pass that does not return takes something more out of the next
        holds = outcome.holds = find_holds(running, facts.view, facts.stuck, frozen, misfits)
        _choose_versions(facts, outcome, bugs)
        try:
            _plan(facts, outcome, _in_play(facts, outcome))
        except Exception as error:
            bugs |= _isolate(facts, outcome, error)
            continue
        plan = outcome.plan
        ended = {name for name in holds.homes if plan.slices[name].expired}
        if unkept := holds.homes.keys() - plan.solution.grants.keys() - ended:
            if facts.trial == "edit" and facts.view.in_grace:
                name = min(unkept)
                raise EditError(
                    f"{name} cannot be changed: {holds.slices[name].reason}", may_wait=True
                )
            misfits |= unkept
        elif crowded := _crowded(outcome):
            frozen |= crowded
        elif not _refuse(facts, outcome):
            break
    if facts.trial:
        try:
            unanswered = [name for name in outcome.requests if not facts.earlier(name)]
            planning.refuse_evicting_pinned(plan.decision, spared=unanswered)
        except InputError as error:
            raise EditError(error) from None
    for name, refusal in outcome.refusals.items():
        outcome.refusals[name] = replace(refusal, plan=refusal.plan or plan)
    return outcome


def as_testbed(testbed: Testbed, versions: Mapping[str, Version]) -> Testbed:
    slices = {name: each.asked for name, each in versions.items()}
    rentals = {name: each.record for name, each in versions.items() if each.record}
    return replace(testbed, slices=slices, rentals=rentals)


def version_of(limits: TenantLimits, request: SliceRequest, simulated: bool) -> Version:
    status = SliceStatus.of(request, "pending", simulated)
    return Version(limits.slice(request), status, limits.record(request))


def file_versions(testbed: Testbed, simulated: bool) -> dict[str, Version]:
    return {
        name: Version(each, SliceStatus.of_the_file(name, each, simulated))
        for name, each in testbed.slices.items()
    }


def _choose_versions(facts: Facts, outcome: Outcome, bugs: Mapping[str, FailedStart]) -> None:
    versions = outcome.versions = file_versions(facts.limits.testbed, facts.simulated)
    for name, request in outcome.requests.items():
        try:
            versions[name] = version_of(facts.limits, request, facts.simulated)
        except InputError as error:
            outcome.invalid[name] = error
    failed = {**facts.failed, **bugs}.items()
    outcome.failed = {
        n: f for n, f in failed if n in versions and f.version == versions[n].status.version
    }
    holds = outcome.holds
    outcome.deferred = {
        name: why
        for name, why in holds.slices.items()
        if name not in holds.homes
        or name not in versions
        or versions[name].asked != facts.running[name].asked
    }
    reachable = {s.slice for unit in facts.view.known for s in unit.shares}
    outcome.finished = {
        name
        for name, each in versions.items()
        if name not in reachable and (old := facts.statuses.get(name)) and old.has_done(each.status)
    }


def _in_play(facts: Facts, outcome: Outcome) -> dict[str, Version]:
    """The versions to plan with. A held slice stays as it was last enforced."""
    bugs = {n for n, each in outcome.failed.items() if each.is_bug and each.takes == "nothing"}
    versions = {**outcome.versions, **{name: facts.running[name] for name in outcome.holds.slices}}
    absent = (bugs | outcome.finished) - outcome.holds.slices.keys()
    return {name: each for name, each in versions.items() if name not in absent}


def _plan(facts: Facts, outcome: Outcome, versions: Mapping[str, Version]) -> None:
    testbed, holds = as_testbed(facts.limits.testbed, versions), outcome.holds
    observation = facts.view.observation(testbed, holds.machines, facts.now)
    known = {
        site: {seen.unit.name for seen in units} for site, units in observation.observed.items()
    }
    observed = {
        site: [seen for seen in facts.view.observed[site] if seen.unit.name in names]
        for site, names in known.items()
    }
    situation = observation.situation(units=_once_made(facts.under_way, observed))
    deadlines = Deadlines.of(observation, observation.until)
    owed = {name: _commitment(facts, outcome, testbed, each) for name, each in versions.items()}
    for name, node in _moved_away(facts):
        if name in owed:
            owed[name] = replace(owed[name], avoid=owed[name].avoid | {node})
    gone = {*facts.agenda.ended, *facts.agenda.barred, *outcome.invalid, *outcome.finished}
    calendar = facts.last.decision.calendar.without(gone - versions.keys()) if facts.last else None
    decision = planning.decide(situation, facts.policy, deadlines, facts.now, owed, calendar)
    plan, wanted = plan_for(
        decision, observation, observed, deadlines, facts.policy, facts.simulated, facts.starting
    )
    outcome.blocked = [change for change in plan.changes if holds.obstacle_to(change)]
    changes = [change for change in plan.changes if change not in outcome.blocked]
    outcome.observation, outcome.wanted = observation, wanted
    outcome.plan = replace(plan, changes=changes)


def _once_made(
    changes: Sequence[Change], observed: Mapping[Site, list[Observed]]
) -> dict[Site, list[Observed]]:
    units = {site: {seen.unit.name: seen for seen in own} for site, own in observed.items()}
    for change in (change for change in changes if change.site in units):
        old = units[change.site].pop(change.unit.name, None)
        if change.new:
            is_update = old and change.action == "update"
            seen = (
                replace(old, unit=change.new) if old and is_update else Observed(change.new, True)
            )
            units[change.site][change.unit.name] = seen
    return {site: [*own.values()] for site, own in units.items()}


def _commitment(facts: Facts, outcome: Outcome, testbed: Testbed, version: Version) -> Commitment:
    name, holds = version.status.name, outcome.holds
    old = version.status.earlier_in(facts.statuses)
    promise = facts.promises.get(name) if old or name not in facts.statuses else None
    standing: Literal["new", "changed", "granted", "evicted"]
    if name in holds.slices or (old and old.version == version.status.version and old.has_room):
        standing = "granted"
    elif old and old.version == version.status.version:
        standing = "evicted" if old.evicted else "new"
    else:  # a slice of the file may have been started by `apply`
        standing = "changed" if (old.admitted if old else version.record is None) else "new"
    owed = Commitment(
        standing, promise, name in holds.homes, frozenset(holds.closed_to(testbed, name))
    )
    if name in holds.slices:
        return owed if name in holds.homes else replace(owed, takes="nothing")
    if not (failed := outcome.failed.get(name)):
        return owed
    owed = replace(owed, avoid=owed.avoid | failed.avoid, takes=failed.takes)
    return (
        owed
        if version.asked.start or failed.runs_on
        else replace(owed, standing="new", promise=None)
    )


def _moved_away(facts: Facts) -> set[tuple[str, str]]:
    """The slices that moved off a node that is now back, with that node. They do not move again."""
    old = [
        seen.unit for node in facts.view.returned for seen in facts.view.by_machine.get(node, ())
    ]
    return {
        (name, unit.node)
        for unit, names in served(old).items()
        for name in names
        if name in facts.granted and unit.node not in facts.granted[name]
    }


def _crowded(outcome: Outcome) -> dict[str, Reason]:
    """The machines on which the plan counts on room that a unit cannot be made to give up."""
    return {
        change.node: why
        for change in outcome.blocked
        if (change.action == "stop" or change.shrunk)
        and outcome.observation.is_current(change.site)
        if (why := outcome.holds.obstacle_to(change))
    }


def _refuse(facts: Facts, outcome: Outcome) -> bool:
    """Refuse the new versions that may not wait. Tell whether that calls for another plan."""
    planned = outcome.requests.keys() & outcome.plan.slices.keys() - outcome.holds.slices.keys()
    new = [
        outcome.requests[name] for name in sorted(planned) if facts.is_new(outcome.requests[name])
    ]
    refusals = {r.name: refusal for r in new if (refusal := _refusal_of(facts, outcome, r))}
    groups = {name: outcome.group_of(name) for name in refusals}
    guests = refusals.keys() & outcome.plan.decision.guests  # their bookings may run again
    for name, refusal in [*refusals.items()]:
        refusals = {r.name: refusal for r in new if r.name in groups[name]} | refusals
    for name, refusal in refusals.items():
        _revert(facts, outcome, name, refusal)
    return bool(guests) or any(facts.earlier(n) or len(group) > 1 for n, group in groups.items())


def _refusal_of(facts: Facts, outcome: Outcome, request: SliceRequest) -> Refusal | None:
    name, plan = request.name, outcome.plan
    result, refused = plan.slices[name], plan.decision.refusals.get(name)
    cause = f"{result.cause}. {KEPT}" if name in plan.decision.ran else result.cause
    if request.starts_at:
        why = Reason(f"it cannot be promised: {result.cause}", result.reason)
        is_refused = refused and (refused.kind != "lost" or not facts.earlier(name))
        return Refusal("booking", why, plan) if is_refused else None
    if refused and refused.kind == "unfit" and any(map(facts.earlier, outcome.group_of(name))):
        return Refusal("does not fit", Reason(f"{_UNFIT_PIN}: {cause}", result.reason))
    if request.if_it_fits and not (result.admitted or name in outcome.failed):
        return Refusal("does not fit", Reason(f"it does not fit: {cause}", result.reason))
    return None


def _revert(facts: Facts, outcome: Outcome, name: str, refusal: Refusal) -> None:
    """Go back to the earlier version of a request, or drop it if there is none."""
    outcome.refusals[name] = refusal
    if earlier := facts.earlier(name):
        outcome.requests[name] = earlier
    else:
        del outcome.requests[name], outcome.versions[name]


def _culprits(facts: Facts, outcome: Outcome) -> dict[str, tuple[Version, str]]:
    """The slices that raise when planned alone, or else when added to those that have room."""

    def error_of(versions: Mapping[str, Version]) -> str | None:
        try:
            _plan(facts, copy(outcome), versions)
        except Exception as error:
            return repr(error)
        return None

    playing, held = _in_play(facts, outcome), outcome.holds.slices
    alone = {
        n: (v, error) for n, v in playing.items() if n not in held if (error := error_of({n: v}))
    }
    known = {status.name: status.version for status in facts.statuses.values() if status.has_room}
    sound = {n: v for n, v in playing.items() if n in held or known.get(n) == v.status.version}
    if alone or error_of(sound):
        return alone
    culprits = {}
    for name, version in playing.items():
        if name not in sound and (error := error_of(sound | {name: version})):
            culprits[name] = version, error
        else:
            sound[name] = version
    return culprits


def _isolate(facts: Facts, outcome: Outcome, error: Exception) -> dict[str, FailedStart]:
    """Find the slices that make planning raise, and take them out."""
    log.warning("a decision failed: %r", error, exc_info=error)
    culprits = _culprits(facts, outcome)
    if facts.trial == "edit" and (not culprits or culprits.keys() & facts.running.keys()):
        raise EditError(repr(error), may_wait=bool(facts.view.in_grace))
    if not culprits:
        raise error
    bugs = {}
    for name, (version, text) in culprits.items():
        request = outcome.requests.get(name)
        if request and facts.earlier(name) and facts.is_new(request) and name in facts.running:
            _revert(
                facts, outcome, name, Refusal("failed", Reason(f"the change {_BUG}. {KEPT}", text))
            )
        else:
            why = Reason(f"it {_BUG}, and will be tried again", text)
            bugs[name] = FailedStart(version.status.version, why, is_bug=True)
    return bugs
