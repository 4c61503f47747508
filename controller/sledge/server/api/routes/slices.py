"""The routes that list, request, explain and end slices, alone or in groups."""

import asyncio
from dataclasses import replace
from typing import Annotated, Any

from fastapi import HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from pydantic_core import from_json

from sledge.control import SliceResult
from sledge.errors import Mistake
from sledge.server.api import schemas
from sledge.server.api.auth import App, AppState, Caller
from sledge.server.api.routes.common import SEARCHES, UNKNOWN_SLICE, Router, errors
from sledge.server.api.schemas import ConflictBody, Group, SliceExplanation, Slices
from sledge.server.storage.models import SliceStatus
from sledge.server.tenancy.requests import ConflictError, Submitted
from sledge.server.tenancy.tokens import TokenOwner

_ANSWER_TIMEOUT = 120
"""Seconds that a call waits for its decision before it is answered with 202."""
_PENDING: dict[int | str, dict[str, Any]] = {
    202: {"model": SliceStatus, "description": "Kept, but not yet enforced: `reason` says why"}
}
_GROUP_PENDING: dict[int | str, dict[str, Any]] = {202: {**_PENDING[202], "model": Group}}
_ASKING = (
    _PENDING
    | {409: {"model": ConflictBody, "description": "The name is taken, or it cannot be had"}}
    | errors(
        _403="Beyond your limits or grants",
        _413="The body is too large",
        _422="The body has mistakes",
    )
)

router = Router()


@router.get("/slices")
def slices(app: App, caller: Caller) -> Slices:
    """Your slices, by name."""
    return Slices(simulated=app.loop.controller.simulated, slices=app.requests.slices(caller))


@router.get("/slices/{name}", responses=UNKNOWN_SLICE)
def slice(app: App, caller: Caller, name: str) -> SliceStatus:
    return app.requests.slice(caller, name)


@router.get(
    "/slices/{name}/explain",
    dependencies=[SEARCHES],
    response_model=SliceExplanation,
    responses=UNKNOWN_SLICE | errors(_409="It takes no part in admission"),
)
async def explain(app: App, caller: Caller, name: str) -> Response:
    """The value that would get a slice in, what that would evict, and the demand that fits now."""
    plan, status = app.loop.plan, app.requests.slice(caller, name)
    if plan and status.starts_at and status.state != "pending" and name not in plan.slices:
        plan = replace(plan, slices={name: _as_result(status)})  # a booking that is far off
    # The plan may be of an earlier slice of this name, which was another tenant's.
    planned = plan and name in plan.slices and plan.slices[name].tenant == status.tenant
    if not (plan and planned) or status.state in ("pending", "failed", "invalid"):
        cause = f"is {status.state}, so its value and demand are not what keeps it out"
        raise ConflictError(Mistake((name,), ": ".join(filter(None, [cause, status.reason]))))
    explanation = await app.answers.explanation(plan, name)
    if not caller.operator:
        mine = [other for other, each in plan.slices.items() if caller.sees(each.tenant)]
        explanation = explanation.for_tenant(mine)
    return JSONResponse(explanation.to_dict())  # with its nulls, as the command prints it


@router.put(
    "/slices/{name}", responses=_ASKING, openapi_extra={"requestBody": schemas.slice_body()}
)
async def request_slice(
    app: App, caller: Caller, name: str, call: Request, response: Response
) -> SliceStatus:
    """Ask for a slice, change it or renew it. Answers once the decision is enforced."""
    body = await _json_object(call, "a slice's keys")
    submitted = await run_in_threadpool(app.requests.put, caller, name, body)
    return (await _answered(app, caller, submitted, response))[name]


@router.delete(
    "/slices/{name}", responses=_PENDING | UNKNOWN_SLICE | errors(_403="It is in the testbed file")
)
async def withdraw_slice(app: App, caller: Caller, name: str, response: Response) -> SliceStatus:
    """End a slice, or its wait. Answers once its units have stopped."""
    submitted = await run_in_threadpool(app.requests.withdraw, caller, name)
    return (await _answered(app, caller, submitted, response))[name]


@router.put(
    "/groups/{name}",
    responses=_ASKING | _GROUP_PENDING,
    openapi_extra={"requestBody": schemas.group_body()},
)
async def request_group(
    app: App, caller: Caller, name: str, call: Request, response: Response
) -> Group:
    """Ask for slices that are admitted, booked and evicted together, or change them.

    Members that the body leaves out stay as they are.
    """
    body = await _json_object(call, "the key `slices`")
    if body.keys() != {"slices"} or not (isinstance(body["slices"], dict) and body["slices"]):
        raise HTTPException(422, "the body should have only `slices`, with each member by name")
    submitted = await run_in_threadpool(app.requests.put_group, caller, name, body["slices"])
    statuses = await _answered(app, caller, submitted, response)
    return Group(simulated=app.loop.controller.simulated, group=name, slices=statuses)


@router.delete("/groups/{name}", responses=_GROUP_PENDING | errors(_404="You have no such group"))
async def withdraw_group(
    app: App,
    caller: Caller,
    name: str,
    response: Response,
    tenant: Annotated[str | None, Query(description="For operators: whose group it is.")] = None,
) -> Group:
    """End all the members of a group. Answers once their units have stopped."""
    submitted = await run_in_threadpool(app.requests.withdraw_group, caller, name, tenant)
    statuses = await _answered(app, caller, submitted, response)
    return Group(simulated=app.loop.controller.simulated, group=name, slices=statuses)


def _as_result(booking: SliceStatus) -> SliceResult:
    return SliceResult(
        booking.service,
        booking.tenant,
        admitted=False,
        allocation={},
        reason=booking.detail,
        cause=booking.reason,
        starts_at=booking.starts_at,
        booked=booking.state == "booked",
    )


async def _json_object(call: Request, content: str) -> dict[str, Any]:
    """Read the body here, so that the token is checked first and any Content-Type will do."""
    try:
        body = from_json(await call.body(), allow_inf_nan=False)
    except ValueError as error:
        raise HTTPException(422, f"the body is not JSON: {error}") from None
    if not isinstance(body, dict):
        raise HTTPException(422, f"the body should be a JSON object with {content}")
    return body


async def _answered(
    app: AppState, caller: TokenOwner, submitted: Submitted, response: Response
) -> dict[str, SliceStatus]:
    await asyncio.wait([*map(asyncio.wrap_future, submitted.values())], timeout=_ANSWER_TIMEOUT)
    statuses = await run_in_threadpool(app.requests.answer, caller, submitted)
    if any(status.state == "pending" for status in statuses.values()):
        response.status_code = 202
    return statuses
