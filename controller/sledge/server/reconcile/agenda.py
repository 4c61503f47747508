"""Choose the requests that a decision has to look at.

A booking that is far off, and has been decided, stays on the calendar untouched. So a decision
costs about the same however many of them there are.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from sledge.errors import InputError
from sledge.server.storage.models import Ending, SliceRequest
from sledge.server.tenancy.limits import Statuses, TenantLimits
from sledge.services import SERVICES


@dataclass(frozen=True)
class Agenda:
    """The requests of one decision, by what is to become of them."""

    allowed: dict[str, SliceRequest]
    """Oldest first."""
    ended: dict[str, tuple[SliceRequest, Ending]]
    barred: dict[str, tuple[SliceRequest, InputError]]
    """Those that the file no longer allows."""
    next_start: float
    """The next Unix time at which a booking or maintenance needs a decision, or infinity."""
    next_end: float


def agenda_of(
    requests: Mapping[str, SliceRequest],
    statuses: Statuses,
    limits: TenantLimits,
    now: datetime,
    at_rest: Mapping[str, SliceRequest],
    recheck: Collection[str],
) -> Agenda:
    """`at_rest` has the versions that need no decision before their start.

    The requests of the tenants in `recheck` are checked against their quotas again.
    """
    lead_times = {timedelta(seconds=each.lead_time) for each in SERVICES.values()}
    horizon, filed = now + max(lead_times), limits.testbed.slices
    due, starts = {}, []
    for name, request in requests.items():
        if (start := request.starts_at) and start > horizon and at_rest.get(name) is request:
            starts.append(start)
        else:
            due[name] = request
    if tied := _tied_to(due, requests):
        due = {name: each for name, each in requests.items() if name in due or name in tied}
    ended: dict[str, tuple[SliceRequest, Ending]] = {}
    for name, request in due.items():
        if how := request.ending(now) or ("superseded" if name in filed else None):
            ended[name] = request, how
    own = (
        (r for r in requests.values() if r.tenant in recheck and r.name not in ended)
        if recheck
        else ()
    )
    barred = {name: (requests[name], error) for name, error in limits.barred(own, statuses).items()}
    allowed = {name: each for name, each in due.items() if name not in ended and name not in barred}

    starts = [*filter(None, [min(starts, default=None)])]
    starts += filter(
        None, [*(r.starts_at for r in due.values()), *(s.start for s in filed.values())]
    )
    ends = [*(r.expires_at for r in due.values()), *(s.end for s in filed.values())]
    begins = [start - lead for start in starts for lead in {timedelta(), *lead_times}]
    windows = (each for node in limits.testbed.nodes.values() for each in node.maintenance)
    begins += (time for each in windows for time in (each.start, each.end))
    return Agenda(allowed, ended, barred, _next(begins, now), _next(ends, now))


def _tied_to(due: Collection[str], requests: Mapping[str, SliceRequest]) -> set[str]:
    """The other requests that are tied to these by `group` or `beside`, even through others."""
    linked: defaultdict[tuple[str, ...], set[tuple[str, ...]]] = defaultdict(set)
    for name, request in requests.items():
        for tie in request.ties:
            linked[tie].add(("slice", name))
            linked["slice", name].add(tie)
    found: set[tuple[str, ...]] = {("slice", name) for name in due if linked}
    unvisited = [*found]
    while unvisited:
        new = linked[unvisited.pop()] - found
        found |= new
        unvisited += new
    return {name for kind, name, *_ in found if kind == "slice" and name not in due}


def _next(times: Collection[datetime | None], now: datetime) -> float:
    return min((time.timestamp() for time in times if time and time > now), default=math.inf)
