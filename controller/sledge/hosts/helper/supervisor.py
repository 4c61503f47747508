"""The parent of one program: holds its claims, rotates its logs, and notes how it ended."""

from __future__ import annotations

import contextlib
import json
import os
import select
import signal
import socket
import subprocess
from pathlib import Path

from sledge.hosts.helper import deadlines, disk, locks, processes, records
from sledge.hosts.helper.system import RUN_FILE, Json

_RUN = Path(RUN_FILE)
_TIMER_SECONDS = 2.5


def main(order: Json) -> None:
    """Run the program in the current folder. If it cannot start, print why for the helper."""
    claims = [socket.socket(fileno=number) for number in order["claims"]]
    presence = locks.share(order["presence"])
    woken, waker = socket.socketpair()
    waker.setblocking(False)
    signal.set_wakeup_fd(waker.fileno())
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)

    run = {"version": 1, "boot": processes.BOOT, "keeper": _identity(os.getpid())}
    try:
        program = _start(order, run)
    except OSError as error:
        print(f"{order['argv'][0]} could not be started: {error.strerror}")
        return
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        # If the run file is removed, end the program, since nothing could find it again.
        while program.poll() is None and _RUN.exists():
            for ready in select.select([woken, *claims], [], [], 1)[0]:
                if ready is not woken:
                    locks.answer(ready, order["owner"])
                elif signal.SIGTERM in woken.recv(64):
                    processes.end(run, order["grace"])
            if _is_overdue():
                processes.end(run, 1)
            for pattern in ["log", *order["trim"]]:
                for path in Path().glob(pattern):
                    disk.trim(path)
        with contextlib.suppress(OSError):
            if _RUN.exists():
                disk.write(_RUN, json.dumps({**run, "exit": program.returncode}))
    finally:
        processes.end(run, order["grace"])
        presence.close()


def _is_overdue() -> bool:
    """Whether the program's deadline is well past, as happens if the timer was killed."""
    if (offset := deadlines.offset(Path("../.."))) is None:
        return False
    end = deadlines.end_of(records.settings(records.read(Path())))
    return processes.seconds_since_boot() + offset > end + _TIMER_SECONDS


def _start(order: Json, run: Json) -> subprocess.Popen[bytes]:
    with open("log", "ab") as log:
        program = subprocess.Popen(
            order["argv"], env=order["env"], stdin=subprocess.PIPE, stdout=log, stderr=log
        )
    assert program.stdin
    with contextlib.suppress(BrokenPipeError), program.stdin as stream:
        stream.write(order["input"].encode())
    run["program"] = [program.pid, processes.birth(program.pid) or -1]
    try:
        disk.write(_RUN, json.dumps(run))
    except OSError:
        processes.end(run, 0)
        raise
    return program


def _identity(pid: int) -> list[int | None]:
    return [pid, processes.birth(pid)]
