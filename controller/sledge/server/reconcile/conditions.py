"""Refuse the requests that must not wait or be evicted when they do not fit.

They are bookings, requests with `if_it_fits`, and changes to non-preemptible slices.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

from sledge.control import Plan, Policy
from sledge.control.capacity import largest_demand
from sledge.errors import InputError
from sledge.server.reconcile.proposal import Refusal, RoundProposal
from sledge.server.storage.models import Explanation, SliceRequest
from sledge.testbed import times

KEPT = "It runs on as before"
_UNFIT_PIN = f"it is not preemptible, and what it now asks for does not fit. {KEPT}"


def try_changes(proposal: RoundProposal, plan: Callable[[], Plan], now: datetime) -> None:
    """Plan each such change before it is applied, since its earlier version is at stake."""
    tried = [request for request in _conditional(proposal) if proposal.earlier(request.name)]
    for request in tried:
        proposal.revert(request.name)
    for request in tried:
        proposal.requests[request.name] = request
        _check(proposal, request, plan, now)


def refuse_new(proposal: RoundProposal, applied: Plan, now: datetime) -> None:
    """Drop each such new request that the applied plan has left out. It has cost nothing."""
    for request in _conditional(proposal):
        if not proposal.earlier(request.name):
            _check(proposal, request, lambda: applied, now)


def _conditional(proposal: RoundProposal) -> list[SliceRequest]:
    return [
        request
        for request in proposal.undecided()
        if request.name not in proposal.aside
        if request.starts_at
        or request.if_it_fits
        or (proposal.runs(request.name) and not proposal.limits.slice(request).preemptible)
    ]


def broken_pin(proposal: RoundProposal, plan: Plan) -> str | None:
    """While any machine is lost, the controller lets a pin go that uses a channel or a client."""
    slices = proposal.wanted().slices
    for name, result in plan.slices.items():
        if result.evicted and name in slices and proposal.is_intact(name):
            pinned = name in proposal.holds.pinned or not slices[name].preemptible
            if pinned and not slices[name].start:
                return f"{name} is running and not preemptible, but no longer fits: {result.reason}"
    return None


def _check(
    proposal: RoundProposal, request: SliceRequest, make_plan: Callable[[], Plan], now: datetime
) -> None:
    name, asked = request.name, proposal.limits.slice(request)
    try:
        plan = make_plan()
    except InputError as error:
        why: Explanation | None = Explanation(_UNFIT_PIN, str(error))
    else:
        if name not in plan.slices or name in proposal.refusals or name in proposal.aside:
            return  # planning it raised, and that has been dealt with
        result = plan.slices[name]
        if asked.start and not (result.booked or result.admitted):
            start = _earliest_start(proposal, plan, request, now)
            advice = f". The earliest start with room is {times.show(start)}" if start else ""
            why = Explanation(f"it cannot be promised: {result.cause}{advice}", result.reason)
            proposal.refuse(name, why, {"earliest_start": start and start.isoformat()})
            return
        why = _failed_condition(proposal, plan, request)
    if why:
        proposal.refuse(name, why)
        if request.if_it_fits:
            largest = largest_demand(make_plan(), name, asked, Policy(time_limit=1))
            proposal.refusals[name] = Refusal(why, {"largest_demand": largest})


def _failed_condition(
    proposal: RoundProposal, plan: Plan, request: SliceRequest
) -> Explanation | None:
    asked, result = proposal.limits.slice(request), plan.slices[request.name]
    if asked.start:
        return None
    if request.if_it_fits and not result.admitted:
        kept = f". {KEPT}" if proposal.runs(request.name) else ""
        return Explanation(f"it does not fit: {result.cause}{kept}", result.reason)
    if asked.preemptible or not proposal.runs(request.name):
        return None
    detail = broken_pin(proposal, plan) or _outranked(proposal, plan, asked.priority)
    return Explanation(_UNFIT_PIN, detail) if detail else None


def _outranked(proposal: RoundProposal, plan: Plan, priority: int) -> str | None:
    """A pin comes before any priority, so growing one must not be a way round priorities."""
    slices = proposal.wanted().slices
    for name, result in plan.slices.items():
        if result.evicted and slices[name].priority > priority and proposal.is_intact(name):
            return f"it would evict {name}, which has a higher priority"
    return None


def _earliest_start(
    proposal: RoundProposal, plan: Plan, request: SliceRequest, now: datetime
) -> datetime | None:
    """The first start at which a refused booking would fit, and be within its tenant's limits."""
    assert plan.schedule
    assert request.starts_at
    own = [r for r in proposal.requests.values() if r.tenant == request.tenant and r is not request]
    latest = now.timestamp() + proposal.limits.of(request.tenant).max_advance
    after: float | None = request.starts_at.timestamp()
    while after and (time := plan.schedule.earliest_start(request.name, after)) and time <= latest:
        start = datetime.fromtimestamp(time, UTC)
        end = request.expires_at and start + (request.expires_at - request.starts_at)
        if plan.expires_at and (end or start) > plan.expires_at:
            break
        try:
            proposal.limits.check(replace(request, starts_at=start, expires_at=end), own)
        except InputError:  # its quota is used up until another of its requests ends
            ends = (each.expires_at.timestamp() for each in own if each.expires_at)
            after = min((each for each in ends if each > time), default=None)
        else:
            return start
    return None
