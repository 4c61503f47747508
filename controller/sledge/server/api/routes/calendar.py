"""The route that shows what is booked when, and what is free."""

import math
from datetime import UTC, datetime, timedelta
from typing import Annotated

from fastapi import Query
from pydantic import BaseModel, Field

from sledge.control.capacity.free_time import blocking
from sledge.control.planning.calendar import Reservation
from sledge.errors import InputError, Mistake
from sledge.server.api.auth import App, Caller
from sledge.server.api.routes.common import NO_PLAN, SEARCHES, Router, latest_plan, query_time
from sledge.server.api.schemas import Amount, ApiResponse, ByCluster
from sledge.server.tenancy.tokens import TokenOwner
from sledge.testbed import times

_WEEK = 7 * 86_400
_YEAR = 366 * 86_400

router = Router()


class CalendarEntry(BaseModel):
    """A slice whose room your booking cannot take. Of another tenant's you get only the amounts."""

    service: str
    demand: dict[str, Amount] = Field(description="By cluster.")
    start: datetime | None = Field(description="Left out if it runs and was not booked.")
    end: datetime | None
    booking: bool
    name: str | None = None
    tenant: str | None = None
    value: Amount | None = None
    priority: int | None = None


class CalendarPeriod(BaseModel):
    """The largest booking of each service that fits in each cluster, throughout a period."""

    start: datetime = Field(serialization_alias="from")
    end: datetime = Field(serialization_alias="to")
    clusters: ByCluster


class CalendarWindow(BaseModel):
    """A time at which a node is in maintenance."""

    node: str
    cluster: str
    start: datetime = Field(serialization_alias="from")
    end: datetime = Field(serialization_alias="to")


class CalendarRange(ApiResponse):
    """What is held and what is free, over a range of time."""

    start: datetime = Field(serialization_alias="from")
    end: datetime = Field(
        serialization_alias="to", description="Earlier than you asked, if the range is crowded."
    )
    entries: list[CalendarEntry]
    maintenance: list[CalendarWindow]
    free: list[CalendarPeriod] = Field(description="Consecutive periods that cover the range.")


@router.get("/calendar", dependencies=[SEARCHES], responses=NO_PLAN)
async def calendar(
    app: App,
    caller: Caller,
    first: Annotated[str | None, Query(alias="from", description="ISO 8601. Now.")] = None,
    last: Annotated[
        str | None, Query(alias="to", description="ISO 8601. Your `max_advance`, or a week, later.")
    ] = None,
) -> CalendarRange:
    """What is booked when, and the largest booking that you could be promised at each time."""
    plan, limits, now = latest_plan(app), app.loop.reloader.in_force, app.loop.now()
    tenant = limits.of(caller.tenant)
    start = max(now, query_time("from", first) or now)
    end = query_time("to", last) or start + timedelta(
        seconds=min(max(_WEEK, tenant.max_advance), _YEAR)
    )
    if end <= start:
        raise InputError(Mistake(("to",), f"should be after {times.show(start)}"))
    periods = await app.answers.free_time(plan, start.timestamp(), end.timestamp(), tenant.priority)
    if not caller.operator:
        requests, statuses = app.loop.store.requests.values(), app.loop.store.statuses
        periods = [*limits.within_quota(caller.tenant, periods, requests, statuses)]
    held = blocking(plan.decision.calendar, periods[0].start, periods[-1].end, tenant.priority)
    deadline = plan.expires_at.timestamp() if plan.expires_at else math.inf
    free = [
        CalendarPeriod(start=_moment(each.start), end=_moment(each.end), clusters=each.clusters)
        for each in periods
    ]
    entries = [_shown(each, caller, deadline) for each in held if each.start < deadline]
    # Sorted by what is shown, since the calendar's own order would hint at names.
    entries.sort(key=lambda each: (each.start or now, each.model_dump_json()))
    nodes = plan.decision.calendar.problem.node
    maintenance = [
        CalendarWindow(node=node, cluster=nodes[node].cluster, start=each.start, end=each.end)
        for node, each in plan.decision.calendar.maintenance
        if each.meets(periods[0].start, periods[-1].end)
    ]
    return CalendarRange(
        simulated=plan.simulated,
        start=free[0].start,
        end=free[-1].end,
        entries=entries,
        maintenance=maintenance,
        free=free,
    )


def _moment(time: float) -> datetime:
    return datetime.fromtimestamp(time, UTC)


def _shown(entry: Reservation, caller: TokenOwner, deadline: float) -> CalendarEntry:
    end = min(entry.end, deadline)
    shown = CalendarEntry(
        service=entry.request.type,
        demand=dict(entry.request.demand),
        start=_moment(entry.start) if math.isfinite(entry.start) else None,
        end=_moment(end) if math.isfinite(end) else None,
        booking=entry.is_booking,
    )
    if caller.sees(entry.tenant):
        shown.name, shown.tenant = entry.name, entry.tenant
        shown.value, shown.priority = entry.request.value, entry.request.priority
    return shown
