"""The timer: a process on a node that stops units when their time or their storage is used up.

It needs no controller, network or login, and it exits when the node has no such limit left.
"""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from sledge.hosts.helper import deadlines
from sledge.hosts.helper.expiry import Expiry
from sledge.hosts.helper.linux import Linux
from sledge.hosts.helper.storage_limits import StorageLimits
from sledge.hosts.helper.system import Json

_TICK = 0.5


def main(order: Json) -> None:
    system, home = Linux(order), Path(order["home"])
    expiry, storage = Expiry(system, home), StorageLimits(system, home)
    system.hold(order["name"], "{}")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # which tells the helper that it has started
    working: dict[object, threading.Thread] = {}
    # Exit if a helper took this timer for dead and started another.
    while deadlines.read_json(home / deadlines.CLOCK_FILE).get("timer") in (order["name"], None):
        working = {key: thread for key, thread in working.items() if thread.is_alive()}
        wait: Callable[[float], None] = time.sleep
        with contextlib.suppress(OSError):
            if checks := storage.checks():
                wait = storage.wait
            for key, step in {**expiry.due(), **checks}.items():
                if key not in working:  # each in a thread, so that none delays another
                    working[key] = threading.Thread(target=_attempt, args=(step,))
                    working[key].start()
            if not (working or deadlines.listed(home)):
                system.release(order["name"])
                # A helper writes a deadline and then looks for the timer, so look once more.
                if not (deadlines.listed(home) or storage.checks()):
                    return
                system.hold(order["name"], "{}")
        wait(_TICK)


def _attempt(step: Callable[[], None]) -> None:
    with contextlib.suppress(Exception):  # a step that fails is tried again at the next tick
        step()
