"""Knowing a process by PID and start time, and ending it with all that it started."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import time

from sledge.hosts.helper import disk
from sledge.hosts.helper.system import Json, RefusedError

RUN_FILE = ".run.json"
BOOT = (disk.text("/proc/sys/kernel/random/boot_id") or "").strip()


def birth(pid: int) -> int | None:
    """When a live process started, in ticks since boot, which no change of the clock moves."""
    try:
        fields = (disk.text(f"/proc/{pid}/stat") or "").rpartition(")")[2].split()
    except ProcessLookupError:
        return None
    # A program whose main thread has left shows as a zombie while its other threads run.
    return int(fields[19]) if fields and (fields[0] != "Z" or fields[17] != "1") else None


def is_alive(run: Json, role: str) -> bool:
    """Whether the `keeper` or the `program` of a run is still the process that was started."""
    pid, born = run[role]
    return bool(run["boot"] == BOOT and birth(pid) == born)


def members(run: Json) -> list[int]:
    """The live processes of a run's session, apart from its keeper, which leads it."""
    if not (is_alive(run, "keeper") or is_alive(run, "program")):
        return []  # the session's number may be somebody else's by now
    return _session(run["keeper"][0])


def _session(leader: int) -> list[int]:
    found = []
    for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
        with contextlib.suppress(OSError):
            if pid != leader and os.getsid(pid) == leader and birth(pid) is not None:
                found.append(pid)
    return found


def end(run: Json, grace: float) -> None:
    """Ask politely, wait, then kill."""
    left = members(run)
    for number, patience in ((signal.SIGTERM, grace), (signal.SIGKILL, 5)):
        send(left, number)
        deadline = time.monotonic() + patience
        while left and time.monotonic() < deadline:
            time.sleep(0.02)
            left = _session(run["keeper"][0])
    if left:
        raise RefusedError(f"process {left[0]} did not end, even on SIGKILL. It may be root's")


def send(pids: list[int], number: int) -> None:
    protected = []
    for pid in pids:
        try:
            os.kill(pid, number)
        except PermissionError:
            protected.append(str(pid))
        except ProcessLookupError:
            pass
    if protected:
        argv = ["sudo", "-n", "kill", f"-{int(number)}", *protected]
        subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, timeout=10)
