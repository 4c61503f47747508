"""The routes under /api/v1."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import Future
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.sse import EventSourceResponse, ServerSentEvent
from pydantic_core import from_json

from sledge.server.api import auth, catalog, schemas
from sledge.server.api.auth import App, AppState, Caller
from sledge.server.api.schemas import (
    Decisions,
    ErrorBody,
    Events,
    Nodes,
    ServerStatus,
    Slices,
    TenantInfo,
)
from sledge.server.reconcile.loop import RoundResult
from sledge.server.storage import models
from sledge.server.storage.models import SliceStatus
from sledge.server.tenancy.tokens import TokenOwner
from sledge.testbed import quantities

MAX_STREAMS = 16
"""For each tenant."""
_ANSWER_TIMEOUT = 120
"""Seconds that a call waits for its decision before it is answered with 202."""
_PAGE = 200

EventId = Annotated[int | None, Query(ge=0, lt=2**63, description="The last ID that you have.")]
Limit = Annotated[int, Query(ge=1, le=1000)]


def _errors(**meanings: str) -> dict[int | str, dict[str, Any]]:
    return {int(code[1:]): {"model": ErrorBody, "description": m} for code, m in meanings.items()}


_UNKNOWN = _errors(_404="You have no slice of that name")
_PENDING: dict[int | str, dict[str, Any]] = {
    202: {"model": SliceStatus, "description": "Kept, but not yet enforced: `reason` says why"}
}

router = APIRouter(
    prefix="/api/v1",
    responses=_errors(_401="No valid token", _429="Too many calls: see Retry-After"),
)
# As in a plan, a key that has no value is left out.
_get = partial(router.get, response_model_exclude_none=True)
_put = partial(router.put, response_model_exclude_none=True)
_delete = partial(router.delete, response_model_exclude_none=True)


@_get("/me")
def me(app: App, caller: Caller) -> TenantInfo:
    """Your limits, and the keys that you may set for each service."""
    limits = app.loop.reloader.latest
    own = limits.of(caller.tenant)
    return TenantInfo(
        simulated=app.loop.controller.simulated,
        testbed=limits.testbed.name,
        tenant=caller.tenant,
        operator=caller.operator,
        services=catalog.services(own),
        **own.model_dump(include=set(TenantInfo.model_fields)),
    )


@_get("/nodes")
def nodes(app: App, caller: Caller) -> Nodes:
    """What can be rented."""
    loop = app.loop
    testbed = loop.reloader.in_force.testbed
    listed = catalog.nodes(testbed, loop.plan, loop.health, operator=caller.operator)
    return Nodes(simulated=loop.controller.simulated, nodes=listed)


@_get("/slices")
def slices(app: App, caller: Caller) -> Slices:
    """Your slices, by name."""
    return Slices(simulated=app.loop.controller.simulated, slices=app.requests.slices(caller))


@_get("/slices/{name}", responses=_UNKNOWN)
def slice(app: App, caller: Caller, name: str) -> SliceStatus:
    return app.requests.slice(caller, name)


@_put(
    "/slices/{name}",
    responses=_PENDING
    | _errors(
        _403="Beyond your limits or grants",
        _409="The name is taken, or the change cannot be made",
        _413="The body is too large",
        _422="The body has mistakes",
    ),
    openapi_extra={"requestBody": schemas.slice_body()},
)
async def request_slice(
    app: App, caller: Caller, name: str, call: Request, response: Response
) -> SliceStatus:
    """Ask for a slice, change it or renew it. Answers once the decision is enforced."""
    # Read here, so that the token is checked first and any Content-Type will do.
    try:
        body = from_json(await call.body(), allow_inf_nan=False)
    except ValueError as error:
        raise HTTPException(422, f"the body is not JSON: {error}") from None
    if not isinstance(body, dict):
        raise HTTPException(422, "the body should be a JSON object with a slice's keys")
    request, result = await run_in_threadpool(app.requests.put, caller, name, body)
    status = await _answer(app, caller, request, result, response)
    if (duration := body.get("duration")) is not None and quantities.lacks_unit(duration):
        warning = f"{name}.duration: {duration} has no unit, so it counts seconds. Write 2h or 90s"
        return status.model_copy(update={"warnings": [warning]})
    return status


@_delete(
    "/slices/{name}", responses=_PENDING | _UNKNOWN | _errors(_403="It is in the testbed file")
)
async def withdraw_slice(app: App, caller: Caller, name: str, response: Response) -> SliceStatus:
    """End a slice, or its wait. Answers once its units have stopped."""
    request, result = await run_in_threadpool(app.requests.withdraw, caller, name)
    return await _answer(app, caller, request, result, response)


async def _answer(
    app: AppState,
    caller: TokenOwner,
    request: models.SliceRequest,
    result: Future[RoundResult],
    response: Response,
) -> SliceStatus:
    decided, _ = await asyncio.wait([asyncio.wrap_future(result)], timeout=_ANSWER_TIMEOUT)
    status = app.requests.answer(caller, request, result.result() if decided else None)
    if status.state == "pending":
        response.status_code = 202
    return status


@_get("/events")
def events(app: App, caller: Caller, after: EventId = None, limit: Limit = _PAGE) -> Events:
    """What has happened to your slices, oldest first. Without `after`, the latest."""
    found = app.requests.events(caller, after, limit)
    last = found[-1].id if found else after or 0
    return Events(simulated=app.loop.controller.simulated, events=found, last=last)


async def _count_stream(app: App, caller: Caller) -> AsyncIterator[None]:
    if app.streams.count(caller.tenant) >= MAX_STREAMS:
        raise HTTPException(429, f"you have {MAX_STREAMS} streams open", {"Retry-After": "5"})
    app.streams.append(caller.tenant)
    try:
        yield
    finally:
        app.streams.remove(caller.tenant)


def _stream_start(
    app: App,
    caller: Caller,
    after: EventId = None,
    last_event_id: Annotated[int | None, Header(ge=0, lt=2**63)] = None,
) -> int:
    """The ID to stream from. It is fixed before the headers are sent, so no event is missed."""
    known = after if last_event_id is None else last_event_id
    return events(app, caller, None, 1).last if known is None else known


@_get("/events/stream", response_class=EventSourceResponse, dependencies=[Depends(_count_stream)])
async def stream(
    app: App,
    caller: Caller,
    credentials: auth.Credentials,
    last: Annotated[int, Depends(_stream_start)],
) -> AsyncIterator[ServerSentEvent]:
    """The same events as they happen, as server-sent events. It ends if the token is revoked."""
    assert credentials

    def news() -> list[models.Event] | None:
        found = app.requests.events(caller, last, _PAGE)
        return found if app.tokens.owner(credentials.credentials) else None

    while not app.closing and (found := await run_in_threadpool(news)) is not None:
        for event in found:
            last = event.id
            yield ServerSentEvent(id=str(last), raw_data=event.model_dump_json(exclude_none=True))
        await asyncio.sleep(app.loop.timing.tick)


_OPERATORS: dict[str, Any] = {
    "dependencies": [Depends(auth.operator)],
    "responses": _errors(_403="Not an operator's token"),
}


@_get("/status", **_OPERATORS)
def status(app: App) -> ServerStatus:
    """For operators: what is wrong with the file, the machines or the last decision."""
    return ServerStatus.of(app.loop)


@_get("/decisions", **_OPERATORS)
def decisions(app: App, limit: Limit = _PAGE) -> Decisions:
    """For operators: the latest decisions that changed something or failed, oldest first."""
    loop = app.loop
    return Decisions(simulated=loop.controller.simulated, decisions=loop.store.decisions(limit))
