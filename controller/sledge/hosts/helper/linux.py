"""The `System` of a real Linux host."""

from __future__ import annotations

import contextlib
import json
import os
import pwd
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Generator, Iterator
from functools import lru_cache
from pathlib import Path

from sledge.hosts.helper import (
    cgroups,
    containers,
    disk,
    images,
    isolation,
    locks,
    ports,
    processes,
    written,
)
from sledge.hosts.helper.docker_socket import DockerSocket
from sledge.hosts.helper.system import DEFAULT_PYTHON, Json, ProcessState, RefusedError

_WITH_INPUT_AS_ENVIRONMENT = ("sh", "-c", 'eval "$(cat)" && exec "$@"', "sh")


class Linux:
    """Runs programs, reads /proc and talks to Docker on the machine that the helper is on."""

    def __init__(self, bundle: Json) -> None:
        self.identity = f"{socket.gethostname()} {(disk.text('/etc/machine-id') or '').strip()}"
        # Containers share the kernel's boot id, but each has a namespace for its host name.
        self.instance = f"{processes.BOOT} {os.readlink('/proc/self/ns/uts')}"
        self.login = _login_name(os.geteuid())
        connection = os.environ.get("SSH_CONNECTION", "").split()
        self.address = connection[2] if len(connection) == 4 else "127.0.0.1"
        self._bundle = bundle
        self._held: dict[str, socket.socket] = {}
        self._holders: dict[str, str] = {}
        self._docker = DockerSocket()
        self._idle_meters: list[subprocess.Popen[bytes]] = []

    def folder(self, site: Json, name: str) -> Path:
        return _testbed_folder(site["workdir"], site["testbed"]) / name

    def folder_names(self, site: Json) -> list[str]:
        return [each.name for each in disk.children(self.folder(site, "")) if each.is_dir()]

    def logins(self, site: Json) -> list[str]:
        return sorted(map(_login_name, locks.sharers(_presence(site))))

    def hold(self, name: str, holder: str) -> str:
        if self._holders.get(name) == holder:
            return holder
        while (listener := locks.take(name)) is None:
            if (other := locks.ask(name)) is not None:
                return other
        self._held[name], self._holders[name] = listener, holder
        threading.Thread(target=_answer_all, args=(listener, holder), daemon=True).start()
        return holder

    def release(self, name: str) -> None:
        self._holders.pop(name, None)
        if listener := self._held.pop(name, None):
            listener.shutdown(socket.SHUT_RDWR)
            listener.close()

    def claimant(self, claim: str) -> Json | None:
        owner = locks.ask(claim)
        return None if owner is None else dict(json.loads(owner or "{}"))

    def examine(self, need: Json) -> tuple[bool, str]:
        command = need["command"]
        if "argv" in command:
            code, output = self.run(command, Path("/"))
            return code == 0, output
        examine = containers.examine if "path" in command else isolation.examine
        return examine(self, command)

    def confine(self, cpus: Json) -> None:
        os.sched_setaffinity(0, _numbers(cpus))  # of this thread only. Children inherit it

    def run(self, command: Json, folder: Path) -> tuple[int, str]:
        launch = _launch(command)
        try:
            child = subprocess.Popen(
                launch["argv"],
                env=launch["env"],
                cwd=folder,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            return 127, f"{launch['argv'][0]}: {error.strerror}"
        try:
            output = child.communicate(launch["input"].encode(), command["timeout"])[0]
        except subprocess.TimeoutExpired:
            # Its whole session, since sudo cannot pass SIGKILL on to the command.
            processes.send([*processes.session(child.pid), child.pid], signal.SIGKILL)
            threading.Thread(target=child.communicate, daemon=True).start()
            return 124, f"it did not end within {command['timeout']:g} s"
        return child.returncode, output[-disk.TAIL_BYTES :].decode(errors="replace").strip()

    def probe(self, command: Json, folder: Path) -> bool:
        return self.run(command, folder)[0] == 0

    def spawn(self, process: Json, folder: Path, owner: Json) -> None:
        with contextlib.ExitStack() as stack:
            claims = []
            for claim in process["claims"]:
                if (listener := locks.take(claim)) is None:
                    raise RefusedError(f"{claim} has just been taken by another process")
                claims.append(stack.enter_context(listener).fileno())
            argv = [*process["launcher"], *process["command"]["argv"]]
            order = {
                **_launch({**process["command"], "argv": argv}),
                "presence": _presence(owner),
                "claims": claims,
                "owner": json.dumps(owner),
                "grace": process["grace"],
                "trim": process["trim"],
            }
            title = processes.SUPERVISOR_TITLE, owner["unit"]
            self._detach(title, {"main": "supervisor", **order}, folder, claims)

    def start_timer(self, name: str, home: Path) -> None:
        order = {"main": "timer", "name": name, "home": str(home)}
        self._detach(("sledge-timer", str(home)), order, Path("/"), [])

    def timer_answers(self, name: str) -> bool:
        return bool(locks.ask(name))

    def _detach(self, title: tuple[str, ...], order: Json, folder: Path, fds: list[int]) -> None:
        """Run one of the helper's modules in a process that outlives the connection.

        It closes its standard output once it has started, after printing why if it could not.
        """
        child = subprocess.Popen(
            [sys.executable, "-c", self._bundle["bootstrap"], *title],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            pass_fds=fds,
            start_new_session=True,
        )
        assert child.stdin and child.stdout  # noqa: PT018
        with child.stdin as stream:
            stream.write(json.dumps({**self._bundle, **order}).encode() + b"\n")
        with child.stdout as stream:
            failure = stream.read().decode(errors="replace").strip()
        threading.Thread(target=child.wait, daemon=True).start()
        if failure:
            raise RefusedError(failure)

    def state(self, folder: Path) -> ProcessState:
        if (run := processes.run_in(folder)) is None:
            return ProcessState("", alive=False)
        start, supervisor = str(run["keeper"]), run["keeper"][0]
        if not processes.is_alive(run, "program"):
            return ProcessState(
                start, False, run.get("exit"), rebooted=run["boot"] != processes.BOOT
            )
        return ProcessState(
            start,
            alive=True,
            uptime=processes.uptime(run),
            unsupervised=not processes.is_alive(run, "keeper"),
            suspended=any(map(processes.is_suspended, processes.session(supervisor))),
        )

    def end(self, folder: Path, grace: float) -> None:
        if (run := processes.run_in(folder)) is None:
            return
        processes.end(run, grace)
        if processes.is_alive(run, "keeper"):
            processes.send([run["keeper"][0]], signal.SIGKILL)
        for _ in self.attempts(5):
            if not processes.is_alive(run, "keeper"):
                return

    def flush(self, file: Path) -> None:
        for path in (file, file.parent):  # the folder too, or the rename could be lost
            # Errors are ignored: the change is in force, and some file systems cannot flush.
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def remove(self, folder: Path) -> None:
        with contextlib.suppress(RecursionError):
            shutil.rmtree(folder, ignore_errors=True)
        if folder.exists():  # a root program has made folders in it, or they are very deep
            argv = ["rm", "-rf", "--one-file-system", "--", str(folder)]
            code, output = self.run(
                {"argv": argv, "env": {}, "root": True, "timeout": 60}, Path("/")
            )
            if code:
                raise RefusedError(f"{folder} could not be removed: {output}")

    def usage(self, folder: Path) -> Json:
        import psutil  # only sampling needs it, so a host without it can still stop its units

        run = processes.run_in(folder)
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

    def docker(self, method: str, path: str, body: str, patient: bool) -> tuple[int, bytes]:
        return self._docker.request(method, path, body, patient)

    def pull(self, image: str) -> Generator[Json, None, None]:
        return images.docker_pull(image)

    def written(self, places: Json) -> dict[str, int]:
        if os.geteuid() == 0:
            return written.measure(places)
        question = [places]
        try:
            meter = self._idle_meters.pop()
        except IndexError:  # sudo logs each start, so a meter is kept for the next question
            argv = ["sudo", "-n", sys.executable, "-c", self._bundle["bootstrap"], "sledge-meter"]
            meter = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            question.insert(0, {**self._bundle, "main": "written"})
        assert meter.stdin and meter.stdout  # noqa: PT018
        with contextlib.suppress(OSError, ValueError):
            meter.stdin.writelines(json.dumps(each).encode() + b"\n" for each in question)
            meter.stdin.flush()
            sizes = dict(json.loads(meter.stdout.readline()))
            self._idle_meters.append(meter)
            return sizes
        meter.communicate()
        raise RefusedError("sudo did not run the program that measures containers")

    def has_interface(self, name: str) -> bool:
        return any(each == name for _, each in socket.if_nameindex())

    def routes(self) -> list[str]:
        def address(shown: str) -> str:
            return socket.inet_ntoa(int(shown, 16).to_bytes(4, sys.byteorder))

        rows = [line.split() for line in (disk.text("/proc/net/route") or "").splitlines()[1:]]
        return [f"{address(row[1])}/{address(row[7])}" for row in rows if int(row[7], 16)]

    def thread_states(self, pid: int) -> str:
        return processes.thread_states(processes.program_of(pid))

    def container_usage(self, pid: int) -> Json | None:
        return cgroups.usage(pid)

    def listening(self, pid: int | None) -> list[str] | None:
        return ports.listening(pid)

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

    def now(self) -> float:
        return time.time()

    def booted_at(self) -> float:
        return time.time() - processes.seconds_since_boot()

    def since_boot(self) -> float:
        return processes.seconds_since_boot()

    def kill_container(self, container: str) -> None:
        processes.send(processes.in_container(container), signal.SIGKILL)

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


@lru_cache(maxsize=None)
def _testbed_folder(workdir: str | None, testbed: str) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
    return Path(Path.home(), Path(workdir or f"{state}/sledge/hosts").expanduser(), testbed)


def _presence(site: Json) -> str:
    """The name of the shared lock by which other logins see a node's supervisors."""
    return f"processes {site['testbed']} {site['node']}"


def _login_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def _numbers(cpus: Json) -> range:
    count = os.cpu_count() or 1
    if cpus["last"] is None:
        return range(min(cpus["first"], count - 1), count)
    return range(cpus["first"], cpus["last"] + 1)


def _launch(command: Json) -> Json:
    """The `argv`, `env` and standard `input` that run a Command."""
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/local/sbin:/usr/sbin:/sbin"
    variables = {"PATH": path, "HOME": str(Path.home()), **command["env"]}
    python = os.environ.get(DEFAULT_PYTHON) or "python3"
    argv = [python if word == "python3" else word for word in command["argv"]]
    if not command["root"] or os.geteuid() == 0:
        return {"argv": argv, "env": {**os.environ, **variables}, "input": ""}
    # sudo drops variables, and every login can read a command line, so they go through a pipe.
    assignments = (shlex.quote(f"{name}={value}") for name, value in variables.items())
    return {
        "argv": ["sudo", "-n", *_WITH_INPUT_AS_ENVIRONMENT, *argv],
        "env": {**os.environ, "PATH": path},
        "input": f"export {' '.join(assignments)}",
    }
