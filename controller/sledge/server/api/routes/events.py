"""The routes that tell what has happened to slices, by polling or as a stream."""

import asyncio
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Depends, Header, Query
from fastapi.concurrency import run_in_threadpool
from fastapi.sse import EventSourceResponse, ServerSentEvent

from sledge.server.api import auth
from sledge.server.api.auth import App, Caller
from sledge.server.api.routes.common import PAGE_SIZE, Limit, Router
from sledge.server.api.schemas import Events
from sledge.server.storage import models

MAX_STREAMS = 16
"""For each tenant."""
EventId = Annotated[int | None, Query(ge=0, lt=2**63, description="The last ID that you have.")]

router = Router()


@router.get("/events")
def events(app: App, caller: Caller, after: EventId = None, limit: Limit = PAGE_SIZE) -> Events:
    """What has happened to your slices, oldest first. Without `after`, the latest."""
    found = app.requests.events(caller, after, limit)
    last = found[-1].id if found else after or 0
    return Events(simulated=app.loop.controller.simulated, events=found, last=last)


def _stream_start(
    app: App,
    caller: Caller,
    after: EventId = None,
    last_event_id: Annotated[int | None, Header(ge=0, lt=2**63)] = None,
) -> int:
    """The ID to stream from. It is fixed before the headers are sent, so no event is missed."""
    known = after if last_event_id is None else last_event_id
    return events(app, caller, None, 1).last if known is None else known


@router.get(
    "/events/stream",
    response_class=EventSourceResponse,
    dependencies=[Depends(auth.at_most(MAX_STREAMS, "streams"))],
)
async def stream(
    app: App,
    caller: Caller,
    credentials: auth.Credentials,
    last: Annotated[int, Depends(_stream_start)],
) -> AsyncIterator[ServerSentEvent]:
    """The same events as they happen, as server-sent events, while the token is valid."""
    assert credentials

    def news() -> list[models.Event] | None:
        found = app.requests.events(caller, last, PAGE_SIZE)
        owner = app.tokens.owner(credentials.credentials)
        return found if owner and not owner.expired else None

    while not app.closing and (found := await run_in_threadpool(news)) is not None:
        for event in found:
            last = event.id
            yield ServerSentEvent(id=str(last), raw_data=event.model_dump_json(exclude_none=True))
        await asyncio.sleep(app.loop.timing.tick)
