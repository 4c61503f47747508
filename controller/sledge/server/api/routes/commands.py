"""The routes that run a command in a tenant's container, and send it input.

Input has a call of its own, since most HTTP clients and proxies send a whole request before they
read any of its answer.
"""

import asyncio
import base64
import json
import logging
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, suppress
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.requests import ClientDisconnect

from sledge.errors import HostError, InputError, Mistake
from sledge.hosts import in_background
from sledge.server.api import auth
from sledge.server.api.auth import App, Caller
from sledge.server.api.routes.common import UNKNOWN_SLICE, Router, errors
from sledge.server.tenancy.commands import TenantCommand, started

MAX_COMMANDS = 8
"""For each tenant."""

_LINES = "application/x-ndjson"
_STREAMS = {1: "stdout", 2: "stderr"}
_CHECK_SECONDS = 0.5
"""Between checks that the caller is still there, and that its token has not been revoked."""
_HEARTBEAT_SECONDS = 15
_MOST_INPUT_BYTES = 1 << 40

log = logging.getLogger(__name__)
router = Router()


class CommandBody(BaseModel):
    """A command to run in a container."""

    model_config = ConfigDict(extra="forbid")

    command: list[str] = Field(description="The program and its arguments. No shell reads them.")
    node: str | None = Field(default=None, description="Needed if the slice runs on several.")
    env: dict[str, str] = {}
    stdin: bool = Field(default=False, description="Keep its input open, for the `stdin` route.")


async def _body(_: Caller, call: Request) -> CommandBody:
    """Read here, so that the token is checked first and any Content-Type will do."""
    try:
        return CommandBody.model_validate_json(await call.body())
    except ValidationError as error:
        raise InputError(*(Mistake(each["loc"], each["msg"]) for each in error.errors())) from None


def _command(
    app: App, caller: Caller, name: str, body: Annotated[CommandBody, Depends(_body)]
) -> Iterator[TenantCommand]:
    """A dependency, so that the command is ended however the call ends."""
    status = app.requests.slice(caller, name)
    with ExitStack() as stack:
        try:
            command = stack.enter_context(
                started(app.loop, status, body.node, body.command, body.env)
            )
            if not body.stdin:
                command.write(b"")
        except HostError as error:
            raise HTTPException(502, _failure(caller, name, error)) from None
        log.info("%s runs a command in %s on %s", caller.tenant, name, command.node)
        if body.stdin:
            app.commands[caller.tenant, name, command.id] = command
            stack.callback(app.commands.pop, (caller.tenant, name, command.id))
        yield command


@router.post(
    "/slices/{name}/exec",
    response_class=StreamingResponse,
    dependencies=[Depends(auth.at_most(MAX_COMMANDS, "commands"))],
    responses={200: {"content": {_LINES: {}}}}
    | UNKNOWN_SLICE
    | errors(
        _403="It does not run your own image",
        _409="It has no running container, or several",
        _422="The body has mistakes",
        _502="The node could not start it",
    ),
    openapi_extra={
        "requestBody": {
            "required": True,
            "content": {"application/json": {"schema": CommandBody.model_json_schema()}},
        }
    },
)
def run_command(
    app: App,
    caller: Caller,
    credentials: auth.Credentials,
    name: str,
    call: Request,
    command: Annotated[TenantCommand, Depends(_command)],
) -> StreamingResponse:
    """Run a command in your container. Closing the connection ends it.

    The answer has a JSON object on each line: first `id`, `node` and `simulated`, then `stdout` or
    `stderr` in base64, or nothing as a heartbeat, and last `exit_code` or `error`.
    """
    assert credentials

    async def why_to_end() -> str | None:
        if app.closing or await call.is_disconnected():
            return "the server is stopping"
        is_valid = await run_in_threadpool(app.tokens.owner, credentials.credentials)
        return None if is_valid else "your token has been revoked"

    async def messages() -> AsyncIterator[dict[str, object]]:
        yield {"id": command.id, "node": command.node, "simulated": command.host is None}
        checked = spoken = time.monotonic()
        reading = in_background(TenantCommand.read, command)
        while True:
            with suppress(TimeoutError, HostError):
                await asyncio.wait_for(asyncio.shield(asyncio.wrap_future(reading)), _CHECK_SECONDS)
            if (now := time.monotonic()) - checked >= _CHECK_SECONDS:
                checked = now
                if why := await why_to_end():
                    yield {"error": why}
                    return
            if not reading.done():
                if now - spoken >= _HEARTBEAT_SECONDS:
                    spoken = now
                    yield {}
                continue
            try:
                parts, code = reading.result()
            except HostError as error:
                yield {"error": _failure(caller, name, error)}
                return
            for descriptor, data in parts:
                yield {_STREAMS[descriptor]: base64.b64encode(data).decode()}
            if code is not None:
                yield {"exit_code": code}
                return
            spoken, reading = now, in_background(TenantCommand.read, command)

    lines = (json.dumps(each) + "\n" async for each in messages())
    return StreamingResponse(lines, media_type=_LINES, headers={"X-Accel-Buffering": "no"})


@router.post(
    "/slices/{name}/exec/{id}/stdin",
    status_code=204,
    max_body_size=_MOST_INPUT_BYTES,
    responses=errors(
        _404="No such command of yours takes input",
        _409="Another call is sending it input",
        _410="Its input has been closed",
    ),
    openapi_extra={"requestBody": {"content": {"application/octet-stream": {}}}},
)
async def send_input(
    app: App,
    caller: Caller,
    name: str,
    id: str,
    call: Request,
    close: Annotated[bool, Query(description="Close its input after this body.")] = False,
) -> None:
    """Pass the body to a command's standard input, as it arrives."""
    if not (command := app.commands.get((caller.tenant, name, id))):
        raise HTTPException(404, "no such command of yours takes input. It may have ended")
    if not command.writing.acquire(blocking=False):
        raise HTTPException(409, "another call is sending it input. Send one at a time")

    async def write(data: bytes) -> bool:
        with suppress(HostError):
            return await asyncio.wrap_future(in_background(command.write, data))
        return False

    try:
        with suppress(ClientDisconnect):  # its input stays open, so no part passes for the whole
            async for data in call.stream():
                if data and not await write(data):
                    raise HTTPException(410, "the command has ended, or has closed its input")
            if close:
                await write(b"")
    finally:
        command.writing.release()


def _failure(caller: Caller, name: str, error: HostError) -> str:
    """A host's error names the host, so a tenant gets only the fact."""
    log.warning("a command in %s failed: %s", name, error)
    return str(error) if caller.operator else "its container has stopped, or its node was lost"
