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
from sledge.server.api.auth import Caller, Office, TheOffice
from sledge.server.api.schemas import Decisions, Events, Nodes, Problem, Slices, Status, Tenancy
from sledge.server.reconcile.loop import Outcome
from sledge.server.storage import models
from sledge.server.storage.models import Standing
from sledge.server.tenancy.tokens import Bearer

MAX_STREAMS = 16
"""For each tenant."""
_PATIENCE = 120
"""Seconds that a call waits for its decision before it is answered with 202."""
_PAGE = 200

EventId = Annotated[int | None, Query(ge=0, lt=2**63, description="The last ID that you have.")]
Limit = Annotated[int, Query(ge=1, le=1000)]


def _problems(**meanings: str) -> dict[int | str, dict[str, Any]]:
    return {int(code[1:]): {"model": Problem, "description": m} for code, m in meanings.items()}


_UNKNOWN = _problems(_404="You have no slice of that name")
_PENDING: dict[int | str, dict[str, Any]] = {
    202: {"model": Standing, "description": "Kept, but not yet enforced: `reason` says why"}
}

router = APIRouter(
    prefix="/api/v1",
    responses=_problems(_401="No valid token", _429="Too many calls: see Retry-After"),
)
# As in a plan, a key that has no value is left out.
_get = partial(router.get, response_model_exclude_none=True)
_put = partial(router.put, response_model_exclude_none=True)
_delete = partial(router.delete, response_model_exclude_none=True)


@_get("/me")
def me(office: TheOffice, bearer: Caller) -> Tenancy:
    """Your limits, and the keys that you may set for each service."""
    terms = office.loop.edits.latest
    limits = terms.of(bearer.tenant)
    return Tenancy(
        simulated=office.loop.controller.simulated,
        testbed=terms.testbed.name,
        tenant=bearer.tenant,
        operator=bearer.operator,
        services=catalog.services(limits),
        **limits.model_dump(include=set(Tenancy.model_fields)),
    )


@_get("/nodes")
def nodes(office: TheOffice, bearer: Caller) -> Nodes:
    """What can be rented."""
    loop = office.loop
    testbed = loop.edits.in_force.testbed
    listed = catalog.nodes(testbed, loop.plan, loop.sighting, operator=bearer.operator)
    return Nodes(simulated=loop.controller.simulated, nodes=listed)


@_get("/slices")
def slices(office: TheOffice, bearer: Caller) -> Slices:
    """Your slices, by name."""
    return Slices(simulated=office.loop.controller.simulated, slices=office.desk.slices(bearer))


@_get("/slices/{name}", responses=_UNKNOWN)
def slice(office: TheOffice, bearer: Caller, name: str) -> Standing:
    return office.desk.slice(bearer, name)


@_put(
    "/slices/{name}",
    responses=_PENDING
    | _problems(
        _403="Beyond your limits or grants",
        _409="The name is taken, or the change cannot be made",
        _413="The body is too large",
        _422="The body has mistakes",
    ),
    openapi_extra={"requestBody": schemas.slice_body()},
)
async def request_slice(
    office: TheOffice, bearer: Caller, name: str, call: Request, response: Response
) -> Standing:
    """Ask for a slice, change it or renew it. Answers once the decision is enforced."""
    # Read here, so that the token is checked first and any Content-Type will do.
    try:
        body = from_json(await call.body(), allow_inf_nan=False)
    except ValueError as error:
        raise HTTPException(422, f"the body is not JSON: {error}") from None
    if not isinstance(body, dict):
        raise HTTPException(422, "the body should be a JSON object with a slice's keys")
    request, outcome = await run_in_threadpool(office.desk.put, bearer, name, body)
    return await _answer(office, bearer, request, outcome, response)


@_delete(
    "/slices/{name}", responses=_PENDING | _UNKNOWN | _problems(_403="It is in the testbed file")
)
async def withdraw_slice(
    office: TheOffice, bearer: Caller, name: str, response: Response
) -> Standing:
    """End a slice, or its wait. Answers once its units have stopped."""
    request, outcome = await run_in_threadpool(office.desk.withdraw, bearer, name)
    return await _answer(office, bearer, request, outcome, response)


async def _answer(
    office: Office,
    bearer: Bearer,
    request: models.Request,
    outcome: Future[Outcome],
    response: Response,
) -> Standing:
    decided, _ = await asyncio.wait([asyncio.wrap_future(outcome)], timeout=_PATIENCE)
    standing = office.desk.answer(bearer, request, outcome.result() if decided else None)
    if standing.state == "pending":
        response.status_code = 202
    return standing


@_get("/events")
def events(
    office: TheOffice, bearer: Caller, after: EventId = None, limit: Limit = _PAGE
) -> Events:
    """What has happened to your slices, oldest first. Without `after`, the latest."""
    found = office.desk.events(bearer, after, limit)
    last = found[-1].id if found else after or 0
    return Events(simulated=office.loop.controller.simulated, events=found, last=last)


async def _stream_seat(office: TheOffice, bearer: Caller) -> AsyncIterator[None]:
    if office.streams.count(bearer.tenant) >= MAX_STREAMS:
        raise HTTPException(429, f"you have {MAX_STREAMS} streams open", {"Retry-After": "5"})
    office.streams.append(bearer.tenant)
    try:
        yield
    finally:
        office.streams.remove(bearer.tenant)


def _stream_start(
    office: TheOffice,
    bearer: Caller,
    after: EventId = None,
    last_event_id: Annotated[int | None, Header(ge=0, lt=2**63)] = None,
) -> int:
    """Fixed before the headers go out, so that nothing is missed by one who has seen them."""
    known = after if last_event_id is None else last_event_id
    return events(office, bearer, None, 1).last if known is None else known


@_get("/events/stream", response_class=EventSourceResponse, dependencies=[Depends(_stream_seat)])
async def stream(
    office: TheOffice,
    bearer: Caller,
    credentials: auth.Credentials,
    last: Annotated[int, Depends(_stream_start)],
) -> AsyncIterator[ServerSentEvent]:
    """The same events as they happen, as server-sent events. It ends if the token is revoked."""
    assert credentials

    def news() -> list[models.Event] | None:
        found = office.desk.events(bearer, last, _PAGE)
        return found if office.tokens.bearer(credentials.credentials) else None

    while not office.closing and (found := await run_in_threadpool(news)) is not None:
        for event in found:
            last = event.id
            yield ServerSentEvent(id=str(last), raw_data=event.model_dump_json(exclude_none=True))
        await asyncio.sleep(office.loop.timing.tick)


_OPERATORS: dict[str, Any] = {
    "dependencies": [Depends(auth.operator)],
    "responses": _problems(_403="Not an operator's token"),
}


@_get("/status", **_OPERATORS)
def status(office: TheOffice) -> Status:
    """For operators: what is wrong with the file, the machines or the last decision."""
    return Status.of(office.loop)


@_get("/decisions", **_OPERATORS)
def decisions(office: TheOffice, limit: Limit = _PAGE) -> Decisions:
    """For operators: the latest decisions that changed something or failed, oldest first."""
    loop = office.loop
    return Decisions(simulated=loop.controller.simulated, decisions=loop.store.decisions(limit))
