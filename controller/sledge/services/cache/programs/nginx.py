"""Run nginx as a child process, and stop it from storing an object larger than the grant."""

from __future__ import annotations

import os
import resource
import select
import shutil
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

_HEADER_BYTES = 65_536
"""Room for the key and the response's headers, which nginx stores with the body."""
_PROBE_SECONDS = 2


class Nginx:
    """A running nginx: its log, its limit on an object's size, and whether it answers."""

    def __init__(self, folder: Path, limit: int) -> None:
        shutil.rmtree(folder / "incoming", ignore_errors=True)
        for left_by_a_crash in folder.glob("*.sock"):
            left_by_a_crash.unlink()
        folder.chmod(0o711)  # so that the workers can enter it, whatever the login's umask
        _write_too_large(limit)
        self._unfinished = b""
        self._output, writing = os.pipe()
        self._process = subprocess.Popen(
            ["nginx", "-p", "./", "-c", os.path.relpath("nginx.conf", folder.resolve())],
            cwd=folder,
            stdout=writing,
            stderr=writing,
            preexec_fn=lambda: _prepare(limit),
        )
        self.answered_at = time.monotonic()
        threading.Thread(target=self._probe, args=[folder / "cache.sock"], daemon=True).start()

    def _probe(self, path: Path) -> None:
        """Keep sending a request that nginx refuses by itself, whatever the state of the origin."""
        while True:
            with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
                connection.connect(str(path))
                with suppress(ConnectionError):  # a worker that is full hangs up, but is not hung
                    connection.sendall(b"PROBE / HTTP/1.0\r\n\r\n")
                    connection.recv(1024)
                self.answered_at = time.monotonic()
            time.sleep(_PROBE_SECONDS)

    def resize(self, limit: int) -> None:
        """Reload with a new limit. New workers take over, and the old finish their responses."""
        _write_too_large(limit)
        _limit_files(self._process.pid, limit)
        self._process.send_signal(signal.SIGHUP)

    def lines(self, timeout: float) -> list[bytes] | None:
        """The new lines of its log, or None once it has stopped and all have been read."""
        stopped = self._process.poll() is not None
        if not select.select([self._output], [], [], timeout)[0]:
            return None if stopped else []
        *lines, self._unfinished = (self._unfinished + os.read(self._output, 65_536)).split(b"\n")
        return lines


def numbers_above(limit: int) -> str:
    """A regular expression for the numbers above `limit`, since nginx cannot compare numbers."""
    digits = str(limit)
    as_long = [
        rf"{digits[:place]}[{int(digit) + 1}-9]\d{{{len(digits) - place - 1}}}"
        for place, digit in enumerate(digits)
        if digit != "9"
    ]
    return "^0*(?:{})$".format("|".join([rf"[1-9]\d{{{len(digits)},}}", *as_long]))


def _write_too_large(limit: int) -> None:
    draft = Path("too_large.new")
    draft.write_text(f'"~{numbers_above(limit)}" 1;\n')
    draft.replace("too_large.conf")


def _prepare(limit: int) -> None:
    _limit_files(0, limit)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)  # so that one response fails, not the worker
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until nginx can handle one


def _limit_files(pid: int, limit: int) -> None:
    """Limit the size of files, so that a response of undeclared length cannot fill the disk."""
    _, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    wanted = limit + _HEADER_BYTES
    soft = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (soft, hard))
