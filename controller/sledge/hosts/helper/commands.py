"""Run a command for `exec`, on the machine or in a container, and end it with all it started.

A session runs at most one command, which ends when the session does. The mock runs none.
"""

from __future__ import annotations

import binascii
import contextlib
import json
import os
import queue
import re
import signal
import socket
import subprocess
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from sledge.hosts.helper import containers, disk, docker_socket, processes
from sledge.hosts.helper.access import AccessHelper
from sledge.hosts.helper.log_reader import docker_frames
from sledge.hosts.helper.system import Json, RefusedError, System

STDOUT, STDERR = 1, 2

_CHUNK_BYTES = 65536
_QUEUED_CHUNKS = 16
"""Once this many chunks of output are unread, the command blocks until the controller reads."""
_GRACE_SECONDS = 2


class CommandHelper(AccessHelper):
    """The helper of a real host, which can also run a command."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._command: _Command | None = None
        self._changing = threading.Lock()
        self._is_over = False

    def command_start(
        self,
        site: Json,
        argv: list[str],
        env: list[str],
        root: bool,
        container: str | None,
        digest: str | None = None,
    ) -> None:
        """Start the command. `env` holds variables as NAME=value, which other logins can see.

        With a `digest`, it runs in that version of the container or not at all.
        """
        if container and digest:
            details = self._containers.details(container)
            if not details or details["Config"]["Labels"].get("sledge.digest") != digest:
                raise RefusedError("the container has stopped")
            container = details["Id"]
        with self._changing:
            if self._is_over:  # each request has its own thread, so `finish` may have overtaken it
                raise RefusedError("the command was called off")
            if container:
                self._command = _ContainerCommand(self._system, argv, env, container)
            else:
                self._command = _MachineCommand(self._system, argv, env, root)

    def command_write(self, site: Json, content: str) -> bool:
        """Write base64 `content` to its input, or close that if empty. False once it is closed."""
        assert self._command
        try:
            self._command.write(binascii.a2b_base64(content))
        except OSError:
            return False
        return bool(content)

    def command_read(self, site: Json) -> Json:
        assert self._command
        return self._command.read()

    def finish(self, site: Json) -> None:
        super().finish(site)
        with self._changing:
            self._is_over = True
            if self._command:
                self._command.end()


class _Command:
    """A command's output, in order of arrival, and how to end it."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._output: queue.Queue[tuple[int, bytes] | None] = queue.Queue(_QUEUED_CHUNKS)
        self._open_sources = 0
        self._finished = False

    def write(self, data: bytes) -> None:
        raise NotImplementedError

    def _exit_code(self) -> int:
        """Wait for the command's end, once its output has ended."""
        raise NotImplementedError

    def _members(self, known: set[int]) -> set[int]:
        """The command's live processes, including those of `known` that are still alive."""
        raise NotImplementedError

    def read(self) -> Json:
        """Wait for output. `parts` gives the stream and length of each piece of `data`."""
        parts: list[tuple[int, bytes]] = []
        while self._open_sources and len(parts) < _QUEUED_CHUNKS:
            if parts and self._output.empty():
                break
            if part := self._output.get():
                parts.append(part)
            else:
                self._open_sources -= 1
        code = None if parts else self._exit_code()
        self._finished = code is not None
        return {
            "parts": [(stream, len(data)) for stream, data in parts],
            "data": b"".join(data for _, data in parts),
            "exit": code,
        }

    def end(self) -> None:
        """Send SIGTERM, and SIGKILL a little later. A finished command's daemons are spared."""
        left = set() if self._finished else self._members(set())
        for number in (signal.SIGTERM, signal.SIGKILL):
            self._signal(left, number)
            for _ in self._system.attempts(_GRACE_SECONDS):
                if not (left := left and self._members(left)):
                    return
        raise RefusedError(f"process {min(left)} of the command did not end. It may be root's")

    def _signal(self, pids: set[int], number: int) -> None:
        processes.send(sorted(pids), number)

    def _collect(self, parts: Iterable[tuple[int, bytes]]) -> None:
        def collect() -> None:
            with contextlib.suppress(OSError):
                for part in parts:
                    self._output.put(part)
            self._output.put(None)

        self._open_sources += 1
        threading.Thread(target=collect, daemon=True).start()


class _MachineCommand(_Command):
    def __init__(self, system: System, argv: list[str], env: list[str], root: bool) -> None:
        super().__init__(system)
        path = f"{os.environ.get('PATH', os.defpath)}:/usr/local/sbin:/usr/sbin:/sbin"
        sudo = ["sudo", "-n", "--"] if root and os.geteuid() else []
        # The shell expands nothing. It only gives exit code 127 or 126 if the start fails.
        self._child = child = subprocess.Popen(
            [*sudo, "env", *env, "sh", "-c", 'exec "$@"', "sh", *argv],
            env={**os.environ, "PATH": path},
            cwd=Path.home() if Path.home().is_dir() else "/",
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        assert child.stdout and child.stderr  # noqa: PT018
        self._collect(_chunks(STDOUT, child.stdout))
        self._collect(_chunks(STDERR, child.stderr))

    def write(self, data: bytes) -> None:
        assert self._child.stdin
        self._child.stdin.write(data)
        (self._child.stdin.flush if data else self._child.stdin.close)()

    def _exit_code(self) -> int:
        code = self._child.wait()
        return code if code >= 0 else 128 - code

    def _members(self, known: set[int]) -> set[int]:
        return _family(self._child.pid, known)


class _ContainerCommand(_Command):
    """Docker can start a command in a container but not stop it, so we signal its processes."""

    def __init__(self, system: System, argv: list[str], env: list[str], container: str) -> None:
        super().__init__(system)
        self._exec_path = f"/containers/{container}/exec"
        streams = dict.fromkeys(("AttachStdin", "AttachStdout", "AttachStderr"), True)
        self._id = self._ask("POST", self._exec_path, Cmd=argv, Env=env, **streams)["Id"]
        status, self._socket, answer = docker_socket.stream(
            f"POST /exec/{self._id}/start HTTP/1.1\r\nHost: docker\r\nConnection: Upgrade\r\n"
            "Upgrade: tcp\r\nContent-Type: application/json\r\nContent-Length: 2\r\n\r\n{}"
        )
        if status != 101:
            raise RefusedError(f"Docker did not start the command: status {status}")
        self._collect(docker_frames(answer.read))

    def write(self, data: bytes) -> None:
        if data:
            self._socket.sendall(data)
        else:
            self._socket.shutdown(socket.SHUT_WR)

    def _exit_code(self) -> int:
        while (state := self._state())["Running"] or state["ExitCode"] is None:
            self._system.sleep(0.05)
        return int(state["ExitCode"])

    def _members(self, known: set[int]) -> set[int]:
        for _ in self._system.attempts(10):  # Docker answers before the process exists
            if (state := self._state())["Pid"] or state["ExitCode"] is not None:
                break
        inside = processes.in_container(state["ContainerID"])
        return _family(state["Pid"], known).intersection(inside) if state["Pid"] else set()

    def _signal(self, pids: set[int], number: int) -> None:
        """Signal processes. Without root, use the container's own `kill`, or else sudo."""
        if pids and os.geteuid():
            statuses = "".join(disk.text(f"/proc/{pid}/status") or "" for pid in pids)
            inner = re.findall(r"^NSpid:.*\s(\d+)$", statuses, re.M)
            with contextlib.suppress(RefusedError):
                kill = ["sh", "-c", f"kill -{int(number)} {' '.join(inner)}"]
                made = self._ask("POST", self._exec_path, Cmd=kill)
                self._ask("POST", f"/exec/{made['Id']}/start", Detach=True)
                return
        with contextlib.suppress(FileNotFoundError):  # there is no sudo
            super()._signal(pids, number)

    def _state(self) -> Json:
        return self._ask("GET", f"/exec/{self._id}/json")

    def _ask(self, method: str, path: str, **body: object) -> Json:
        try:
            status, answer = self._system.docker(
                method, path, json.dumps(body) if body else "", patient=True
            )
        except OSError as error:
            raise RefusedError(containers.outage(error)) from None
        if status in (404, 409):
            raise RefusedError("the container has stopped")
        if status >= 400:
            raise RefusedError(f"Docker refused: {json.loads(answer).get('message')}")
        return dict(json.loads(answer or "{}"))


def _chunks(stream: int, pipe: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    while data := os.read(pipe.fileno(), _CHUNK_BYTES):
        yield stream, data


def _family(leader: int, known: set[int]) -> set[int]:
    """The live processes of a session, those that are `known`, and all their descendants."""
    parents = {}
    for entry in disk.children(Path("/proc")):
        with contextlib.suppress(OSError, ValueError, IndexError):
            pid, stat = int(entry.name), (disk.text(entry / "stat") or "").rpartition(")")[2]
            if processes.birth(pid) is not None:
                parents[pid] = int(stat.split()[1])
    found = parents.keys() & {leader, *known, *processes.session(leader)}
    while children := {pid for pid, parent in parents.items() if parent in found} - found:
        found |= children
    return found
