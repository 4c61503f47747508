"""Tell a tenant what it could have instead of a refused request, and what a booking lacks.

These take a search or a call to a host, so they are worked out in the caller's own thread.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from sledge.control import Plan, Policy
from sledge.control.capacity import largest_demand
from sledge.errors import HostError, InputError
from sledge.server.reconcile.decision import Outcome, Refusal
from sledge.server.reconcile.machines import MachineView
from sledge.server.storage.models import SliceRequest
from sledge.server.tenancy.limits import Statuses, TenantLimits
from sledge.services import SERVICES, Situation
from sledge.testbed import times


def alternatives(
    asked: Sequence[SliceRequest],
    refusal: Refusal,
    limits: TenantLimits,
    requests: Iterable[SliceRequest],
    statuses: Statuses,
    now: datetime,
) -> tuple[str, dict[str, Any]]:
    """A sentence to add to the refusal of the first request, and the same as JSON fields.

    The other requests that were `asked` for with it are of its group.
    """
    request, names = asked[0], {each.name for each in asked}
    if refusal.plan and refusal.kind == "booking":
        own = [r for r in requests if r.tenant == request.tenant and r.name not in names]
        start = _earliest_start(refusal.plan, limits, asked, own, statuses, now)
        advice = f". The earliest start with room is {times.show(start)}" if start else ""
        return advice, {"earliest_start": start and start.isoformat()}
    is_tied = request.group or request.keys.get("within")
    if refusal.plan and refusal.kind == "does not fit" and request.if_it_fits and not is_tied:
        wanted, policy = limits.slice(request), Policy(time_limit=1)
        return "", {"largest_demand": largest_demand(refusal.plan, request.name, wanted, policy)}
    return "", {}


def _earliest_start(
    plan: Plan,
    limits: TenantLimits,
    asked: Sequence[SliceRequest],
    own: list[SliceRequest],
    statuses: Statuses,
    now: datetime,
) -> datetime | None:
    """The first start at which a refused booking would fit, and be within its tenant's limits."""
    request = asked[0]
    assert request.starts_at
    latest = now.timestamp() + limits.of(request.tenant).max_advance
    after: float | None = request.starts_at.timestamp()
    while after and (time := plan.decision.earliest_start(request.name, after)) and time <= latest:
        start = datetime.fromtimestamp(time, UTC)
        end = request.expires_at and start + (request.expires_at - request.starts_at)
        if plan.expires_at and (end or start) > plan.expires_at:
            break
        moved = [replace(each, starts_at=start, expires_at=end) for each in asked]
        try:
            limits.check(moved, own, statuses)
        except InputError:  # its quota is used up until another of its requests ends
            ends = (each.expires_at.timestamp() for each in own if each.expires_at)
            after = min((each for each in ends if each > time), default=None)
        else:
            return start
    return None


def lacks(
    outcome: Outcome, limits: TenantLimits, booking: SliceRequest, view: MachineView
) -> list[str]:
    """A warning for each thing of a booking's own, such as its image, that its nodes lack now."""
    name, observation = booking.name, outcome.observation
    if not (placed := outcome.plan.decision.calendar.promised.get(name)):
        return []
    warnings: list[str] = []
    with suppress(HostError, InputError):  # the start checks it all again
        service, alone = SERVICES[booking.service], {name: limits.slice(booking)}
        situation = Situation(replace(limits.testbed, slices=alone))
        for unit in service.units(situation, {name: placed.grants}):
            if unit.node not in view.faults and (needs := [*service.own_needs(unit)]):
                lacking, _ = observation.hosts[observation.current[unit.node]].check(needs)
                warnings += (
                    f"{name}: {unit.node} lacks the {need}, so it cannot start unless the operator "
                    "adds that first"
                    for need in lacking
                )
    return warnings
