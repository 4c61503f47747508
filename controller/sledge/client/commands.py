"""Run a command in a tenant's container through a server, with its input and output."""

import base64
import io
import math
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import wait
from contextlib import suppress
from queue import Queue
from typing import Any

import requests
from pydantic import BaseModel

from sledge.client.connection import Connection
from sledge.client.errors import RequestError, ServerError
from sledge.control.access.commands import TIMED_OUT, CommandResult, Readable, Writable
from sledge.hosts import in_background

_POLL_SECONDS = 0.1
_READ_BYTES = 1 << 16
_READS_A_CALL = 15
"""So a call has under 1 MB of input, which is the most that nginx takes by default."""


class _Line(BaseModel):
    """A line of the answer: the first, some output in base64, a heartbeat, or the last."""

    id: str = ""
    simulated: bool = False
    stdout: str = ""
    stderr: str = ""
    exit_code: int | None = None
    error: str | None = None


def run_command(
    connection: Connection,
    path: str,
    body: Mapping[str, Any],
    stdin: bytes | Readable,
    stdout: Writable | None,
    stderr: Writable | None,
    timeout: float | None,
    stop: threading.Event | None,
) -> CommandResult:
    """The call is never repeated, since the command may have run. Closing it ends the command."""
    kept = io.BytesIO(), io.BytesIO()

    def follow(response: requests.Response) -> CommandResult:
        lines = map(_Line.model_validate_json, response.iter_lines(None))
        first, deadline = next(lines, _Line()), time.monotonic() + (timeout or math.inf)
        sinks = stdout or kept[0], stderr or kept[1]
        code, sending = in_background(lambda files: _pass_output(lines, *files), sinks), None
        if stdin != b"" and not first.simulated:
            source = io.BytesIO(stdin) if isinstance(stdin, bytes) else stdin
            to = f"{path}/{first.id}/stdin"
            sending = in_background(lambda file: _pass_input(connection, to, file), source)
        try:
            while not wait([code], _POLL_SECONDS).done:
                if sending and sending.done():
                    sending.result()
                if time.monotonic() > deadline or (stop and stop.is_set()):
                    return CommandResult(TIMED_OUT, kept[0].getvalue(), kept[1].getvalue(), True)
        finally:
            if not code.done():
                with suppress(OSError, RuntimeError):  # the answer has ended meanwhile
                    response.raw.shutdown()
        out, err = (each.getvalue() for each in kept)
        return CommandResult(code.result(), out, err, simulated=first.simulated)

    asked = {**body, "stdin": stdin != b""}
    return connection.call("POST", path, follow, body=asked, repeatable=False)


def _pass_output(lines: Iterator[_Line], stdout: Writable, stderr: Writable) -> int:
    for line in lines:
        for text, sink in ((line.stdout, stdout), (line.stderr, stderr)):
            if text:
                sink.write(base64.b64decode(text))
                sink.flush()
        if line.error:
            raise ServerError(f"the command was ended: {line.error}")
        if line.exit_code is not None:
            return line.exit_code
    raise ServerError("the server did not say how the command ended")


def _pass_input(connection: Connection, path: str, source: Readable) -> None:
    """Send input until it ends, or the command takes no more."""
    with suppress(RequestError):
        for data, is_last in _batches(source):
            connection.call(
                "POST", path, lambda _: None, body=data, query={"close": is_last}, repeatable=False
            )


def _batches(source: Readable) -> Iterator[tuple[bytes, bool]]:
    """All that has been read since the last batch, and whether the input ends with it.

    A pipe gives little at a time, and each call counts against the tenant's rate.
    """
    read = getattr(source, "read1", source.read)  # which does not wait for a full buffer
    pieces: Queue[bytes] = Queue(_READS_A_CALL)

    def read_all(_: object) -> None:
        with suppress(OSError, ValueError):  # input that cannot be read has ended
            while data := read(_READ_BYTES):
                pieces.put(data)
        pieces.put(b"")

    in_background(read_all, None)
    while True:
        batch = [pieces.get()]
        while len(batch) < _READS_A_CALL and not pieces.empty():
            batch.append(pieces.get())
        yield b"".join(batch), not batch[-1]
        if not batch[-1]:
            return
