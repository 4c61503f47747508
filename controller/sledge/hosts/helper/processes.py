"""Identify a process by PID and start time, and end it with all that it started.

A *run* is the content of a unit's run file: the boot id, and the PID and start time of its
`program` and of its supervisor, which is stored as `keeper`. The supervisor leads their session.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import signal
import subprocess
import time
from pathlib import Path

from sledge.hosts.helper import cgroups, disk, records
from sledge.hosts.helper.system import RUN_FILE, Json, RefusedError

BOOT = (disk.text("/proc/sys/kernel/random/boot_id") or "").strip()
SUPERVISOR_TITLE = "sledge-keeper"
"""The word on a supervisor's command line by which every release finds it."""


def _stat(pid: int | str) -> list[str]:
    """The fields of /proc/PID/stat from its state on, or none if it has gone."""
    try:
        return (disk.text(f"/proc/{pid}/stat") or "").rpartition(")")[2].split()
    except ProcessLookupError:
        return []


def birth(pid: int) -> int | None:
    """When a process started, in clock ticks since boot. None if it is not alive."""
    fields = _stat(pid)
    # A program whose main thread has left shows as a zombie while its other threads run.
    return int(fields[19]) if fields and (fields[0] != "Z" or fields[17] != "1") else None


def is_suspended(pid: int) -> bool:
    return _stat(pid)[:1] == ["T"]


def program_of(first: int) -> int:
    """A container's program: its `first` process, or the oldest child of that if it is an init."""
    with contextlib.suppress(OSError):
        if (disk.text(f"/proc/{first}/comm") or "").strip() in ("docker-init", "podman-init"):
            children = [pid for pid in cgroups.members(first) if _stat(pid)[1:2] == [str(first)]]
            return min(children, key=lambda pid: (birth(pid) or math.inf, pid), default=first)
    return first


def thread_states(pid: int) -> str:
    try:
        threads = os.listdir(f"/proc/{pid}/task")
    except OSError:
        return ""
    return "".join(state for thread in threads for state in _stat(f"{pid}/task/{thread}")[:1])


def seconds_since_boot() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def uptime(run: Json) -> float:
    return max(0.0, float(seconds_since_boot() - run["program"][1] / os.sysconf("SC_CLK_TCK")))


def run_in(folder: Path) -> Json | None:
    """The run of a unit's folder. If its file is damaged, the supervisor is looked for instead."""
    try:
        if (text := disk.text(folder / RUN_FILE)) is None:
            return None
        run = json.loads(text)
        roles = {role: [int(run[role][0]), int(run[role][1])] for role in ("keeper", "program")}
        return {**run, **roles, "boot": run["boot"]}
    except (OSError, *records.MALFORMED):
        pass
    for pid in _pids():
        with contextlib.suppress(OSError):
            arguments = (disk.text(f"/proc/{pid}/cmdline") or "").split("\0")
            if SUPERVISOR_TITLE in arguments and folder.samefile(f"/proc/{pid}/cwd"):
                return {"boot": BOOT, "keeper": [pid, birth(pid)], "program": [pid, birth(pid)]}
    return None


def is_alive(run: Json, role: str) -> bool:
    """Whether the `keeper` or the `program` of a run is still the process that was started."""
    pid, born = run[role]
    return bool(run["boot"] == BOOT and birth(pid) == born)


def members(run: Json) -> list[int]:
    """The live processes of a run, apart from its supervisor."""
    if not (is_alive(run, "keeper") or is_alive(run, "program")):
        return []  # the session's number may be somebody else's by now
    return session(run["keeper"][0])


def session(leader: int) -> list[int]:
    """The live processes of a session, apart from its leader."""
    found = []
    for pid in _pids():
        with contextlib.suppress(OSError):
            if pid != leader and os.getsid(pid) == leader and birth(pid) is not None:
                found.append(pid)
    return found


def in_container(container: str) -> list[int]:
    """The processes whose cgroup is named for a container's full id."""
    found = []
    for pid in _pids() if len(container) == 64 else ():
        with contextlib.suppress(OSError):
            if container in (disk.text(f"/proc/{pid}/cgroup") or ""):
                found.append(pid)
    return found


def _pids() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def end(run: Json, grace: float) -> None:
    """Send SIGTERM, wait for up to `grace` seconds, then send SIGKILL."""
    left = members(run)
    for number, seconds in ((signal.SIGTERM, grace), (signal.SIGKILL, 5)):
        send(left, number)
        send(list(filter(is_suspended, left)), signal.SIGCONT)  # or SIGTERM would stay pending
        deadline = time.monotonic() + seconds
        while left and time.monotonic() < deadline:
            time.sleep(0.02)
            left = session(run["keeper"][0])
    if left:
        raise RefusedError(f"process {left[0]} did not end, even on SIGKILL. It may be root's")


def send(pids: list[int], number: int) -> None:
    """Signal processes, through sudo for those that are root's."""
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
