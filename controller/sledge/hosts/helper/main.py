"""The helper's main loop: one JSON request a line, each handled in its own thread."""

from __future__ import annotations

import contextlib
import json
import os
import select
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any

from sledge.hosts.helper.commands import CommandHelper
from sledge.hosts.helper.linux import Linux
from sledge.hosts.helper.system import Json


def main(bundle: Json) -> None:
    """Answer requests until the controller disconnects or is silent. Exiting frees the lock."""
    helper = CommandHelper(Linux(bundle))
    sending = threading.Lock()

    def send(line: str, *raw: bytes) -> None:
        with sending, contextlib.suppress(BrokenPipeError):
            sys.stdout.buffer.writelines([line.encode() + b"\n", *raw])
            sys.stdout.buffer.flush()

    def start(function: Callable[[Any], None], argument: object) -> None:
        threading.Thread(target=function, args=(argument,), daemon=True).start()

    def answer(request: Json) -> None:
        try:
            reply = helper.handle(request)
        except Exception as error:
            # Report only the place, since the error's text may quote a file that holds secrets.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__} at {os.path.basename(frame.filename)}:{frame.lineno}"
            reply = {"error": f"the helper failed in {request['op']}: {cause}"}
        reply = {"id": request["id"], **reply}
        if isinstance(result := reply.get("result"), dict) and "data" in result:
            data = result.pop("data")
            send(json.dumps({**reply, "bytes": len(data)}), data, b"%d\n" % request["id"])
        else:
            send(json.dumps(reply))

    send("\n" + bundle["greeting"])  # a login shell may have left a line unfinished
    pending, patience = b"", bundle["idle_timeout"]
    try:
        while select.select([0], [], [], patience)[0] and (chunk := os.read(0, 65536)):
            *lines, pending = (pending + chunk).split(b"\n")
            for line in lines:
                if line:
                    start(answer, json.loads(line))
                else:
                    start(send, "")  # a heartbeat, which may have to wait behind a large reply
    finally:
        with contextlib.suppress(BaseException):
            helper.finish({})
        # Exit without waiting for the threads. Every step is safe to cut off, and none may
        # continue once another controller has the lock.
        os._exit(0)
