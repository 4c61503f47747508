"""The real System."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Iterator

from sledge.hosts.helper import cgroups, disk, locks, processes
from sledge.hosts.helper.system import Json, ProcessState, RefusedError

_ENGINE_SECONDS = 60
_ENGINE_READ_SECONDS = 30


class Linux:
    def __init__(self, bundle: Json) -> None:
        self.identity = f"{socket.gethostname()} {(disk.text('/etc/machine-id') or '').strip()}"
        connection = os.environ.get("SSH_CONNECTION", "").split()
        self.address = connection[2] if len(connection) == 4 else "127.0.0.1"
        self._bundle = bundle
        self._held: dict[str, socket.socket] = {}

    def folder(self, site: Json) -> Path:
        state = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
        workdir = Path(site["workdir"] or f"{state}/sledge/hosts").expanduser()
        return Path(Path.home(), workdir, site["testbed"], site["node"])

    def neighbours(self, site: Json) -> list[str]:
        return [each.name for each in disk.children(self.folder(site).parent)]

    def hold(self, name: str, holder: str) -> str:
        while (listener := locks.take(name)) is None:
            if (other := locks.ask(name)) is not None:
                return other
        self._held[name] = listener
        threading.Thread(target=_answer_all, args=(listener, holder), daemon=True).start()
        return holder

    def release(self, name: str) -> None:
        if listener := self._held.pop(name, None):
            listener.shutdown(socket.SHUT_RDWR)
            listener.close()

    def claimant(self, claim: str) -> Json | None:
        owner = locks.ask(claim)
        return None if owner is None else dict(json.loads(owner or "{}"))

    def lacks(self, need: Json) -> str | None:
        command = need["command"]
        if "argv" in command:
            code, output = self.run(command, Path("/"))
            return output if code else None
        try:
            status, body = self.engine("GET", command["path"])
        except OSError as error:
            return f"Docker does not answer: {error.strerror or error}"
        return None if status == 200 else str(json.loads(body).get("message", status))

    def confine(self, cpus: Json) -> None:
        os.sched_setaffinity(0, _numbers(cpus))  # this thread's, which its children inherit

    def run(self, command: Json, folder: Path) -> tuple[int, str]:
        argv, env = _launch(command)
        try:
            done = subprocess.run(
                argv,
                env=env,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                timeout=command["timeout"],
            )
        except subprocess.TimeoutExpired:
            return 124, f"it did not end within {command['timeout']:g} s"
        except OSError as error:
            return 127, f"{argv[0]}: {error.strerror}"
        return done.returncode, done.stdout[-disk.TAIL_BYTES :].decode(errors="replace").strip()

    def probe(self, command: Json, folder: Path) -> bool:
        return self.run(command, folder)[0] == 0

    def spawn(self, process: Json, folder: Path, owner: Json) -> None:
        argv, env = _launch(process["command"])
        with contextlib.ExitStack() as stack:
            claims = []
            for claim in process["claims"]:
                if (listener := locks.take(claim)) is None:
                    raise RefusedError(f"{claim} has just been taken by another process")
                claims.append(stack.enter_context(listener).fileno())
            order = {
                "argv": argv,
                "env": env,
                "claims": claims,
                "owner": json.dumps(owner),
                "grace": process["grace"],
                "trim": process["trim"],
            }
            keeper = subprocess.Popen(
                [sys.executable, "-c", self._bundle["bootstrap"], "sledge-keeper", owner["unit"]],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pass_fds=claims,
                start_new_session=True,
            )
        assert keeper.stdin and keeper.stdout  # noqa: PT018
        with keeper.stdin as orders:
            orders.write(
                json.dumps({**self._bundle, "main": "supervisor", **order}).encode() + b"\n"
            )
        with keeper.stdout as complaints:
            complaint = complaints.read().decode(errors="replace").strip()
        threading.Thread(target=keeper.wait, daemon=True).start()
        if complaint:
            raise RefusedError(complaint)

    def state(self, folder: Path) -> ProcessState:
        if (run := _run_in(folder)) is None:
            return ProcessState("", alive=False)
        alive = processes.is_alive(run, "program")
        unkept = alive and not processes.is_alive(run, "keeper")
        return ProcessState(str(run["keeper"]), alive, run.get("exit"), unkept)

    def end(self, folder: Path, grace: float) -> None:
        if (run := _run_in(folder)) is None:
            return
        processes.end(run, grace)
        if processes.is_alive(run, "keeper"):
            processes.send([run["keeper"][0]], signal.SIGKILL)
        for _ in self.attempts(5):
            if not processes.is_alive(run, "keeper"):
                return

    def remove(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        if folder.exists():  # a root program has made folders in it
            argv = ["rm", "-rf", "--one-file-system", "--", str(folder)]
            code, output = self.run(
                {"argv": argv, "env": {}, "root": True, "timeout": 60}, Path("/")
            )
            if code:
                raise RefusedError(f"{folder} could not be removed: {output}")

    def usage(self, folder: Path) -> Json:
        import psutil

        run = _run_in(folder)
        seconds, memory = 0.0, 0
        for pid in processes.members(run) if run else []:
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(pid)
                seconds += sum(process.cpu_times()[:4])  # its own, and its ended children's
                memory += process.memory_info().rss
        return {"cpu_seconds": seconds, "memory_bytes": memory}

    def tails(self, folder: Path, globs: list[str]) -> Json:
        tails = {}
        for path in (path for pattern in globs for path in folder.glob(pattern)):
            with contextlib.suppress(OSError):
                age = max(0.0, time.time() - path.stat().st_mtime)
                lines, newline, unfinished = disk.last_lines(path).rpartition("\n")
                text = lines + newline or unfinished
                tails[str(path.relative_to(folder))] = {"text": text, "age": age}
        return tails

    def engine(self, method: str, path: str, body: str = "") -> tuple[int, bytes]:
        address = os.environ.get("DOCKER_HOST") or "unix:///var/run/docker.sock"
        if not address.startswith("unix://"):
            raise ConnectionError(f"DOCKER_HOST is {address}, and only a Unix socket will do")
        content = body.encode()
        # HTTP/1.0, so that the answer is never chunked and ends with the connection.
        head = (
            f"{method} {path} HTTP/1.0\r\nHost: docker\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(content)}\r\n\r\n"
        )
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_ENGINE_READ_SECONDS if method == "GET" else _ENGINE_SECONDS)
            connection.connect(address[len("unix://") :])
            connection.sendall(head.encode() + content)
            answer = b"".join(iter(lambda: connection.recv(65536), b""))
        if not answer:
            raise ConnectionError("it closed the connection")
        return int(answer.split(None, 2)[1]), answer.partition(b"\r\n\r\n")[2]

    def container_usage(self, pid: int) -> Json | None:
        return cgroups.usage(pid)

    def load(self, cpus: Json, folder: Path) -> Json:
        import psutil

        wanted = _numbers(cpus)
        times = psutil.cpu_times(percpu=True)[wanted.start : wanted.stop]
        total = sum(sum(each) - each.guest - each.guest_nice for each in times)
        memory = psutil.virtual_memory()
        storage = psutil.disk_usage(str(next(f for f in (folder, *folder.parents) if f.exists())))
        return {
            "at": time.time(),
            "busy_seconds": total - sum(each.idle + each.iowait + each.steal for each in times),
            "total_seconds": total,
            "memory_used": memory.total - memory.available,
            "memory_total": memory.total,
            "disk_used": storage.used,
            "disk_free": storage.free,
        }

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def attempts(self, seconds: float) -> Iterator[None]:
        deadline = time.monotonic() + seconds
        pause = 0.01
        yield
        while time.monotonic() < deadline:
            time.sleep(pause)
            pause = min(pause * 1.5, 0.2)
            yield


def _answer_all(listener: socket.socket, holder: str) -> None:
    with contextlib.suppress(OSError):
        while True:
            locks.answer(listener, holder)


def _run_in(folder: Path) -> Json | None:
    text = disk.text(folder / processes.RUN_FILE)
    return dict(json.loads(text)) if text else None  # a power cut can leave it empty


def _numbers(cpus: Json) -> range:
    count = os.cpu_count() or 1
    if cpus["last"] is None:
        return range(min(cpus["first"], count - 1), count)
    return range(cpus["first"], cpus["last"] + 1)


def _launch(command: Json) -> tuple[list[str], dict[str, str]]:
    """The arguments and environment that run a Command."""
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/local/sbin:/usr/sbin:/sbin"
    own = {"PATH": path, "HOME": str(Path.home()), **command["env"]}
    if command["root"] and os.geteuid() != 0:
        settings = [f"{name}={value}" for name, value in own.items()]  # sudo would drop them
        return ["sudo", "-n", "env", *settings, *command["argv"]], {**os.environ, "PATH": path}
    return list(command["argv"]), {**os.environ, **own}
