"""The helper's main loop: one JSON request a line, each handled in its own thread."""

from __future__ import annotations

import json
import os
import select
import sys
import threading

from sledge.hosts.helper.linux import Linux
from sledge.hosts.helper.operations import Helper
from sledge.hosts.helper.system import Json


def main(bundle: Json) -> None:
    """Answer requests until the controller disconnects or is silent. Exiting frees the lock."""
    helper = Helper(Linux(bundle))
    sending = threading.Lock()

    def send(line: str) -> None:
        with sending:
            sys.stdout.write(line + "\n")
            sys.stdout.flush()

    def answer(request: Json) -> None:
        try:
            reply = helper.handle(request)
        except Exception as error:
            import traceback

            # The error's own text may quote a file that holds secrets.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__} at {frame.filename}:{frame.lineno}"
            reply = {"error": f"the helper failed in {request['op']}: {cause}"}
        send(json.dumps({"id": request["id"], **reply}))

    send("\n" + bundle["greeting"])  # a login shell may have left a line unfinished
    pending = b""
    while select.select([0], [], [], bundle["idle_timeout"])[0] and (chunk := os.read(0, 65536)):
        *lines, pending = (pending + chunk).split(b"\n")
        for line in lines:
            if line:
                threading.Thread(target=answer, args=(json.loads(line),), daemon=True).start()
            else:
                send("")  # a heartbeat
    # Every step is safe to cut off, and none may go on once the lock is another's.
    os._exit(0)
