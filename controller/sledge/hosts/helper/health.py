"""Check the health of a process, by its state, its log and its probe."""

from __future__ import annotations

import re
import signal
from pathlib import Path

from sledge.hosts.helper import disk, records
from sledge.hosts.helper.redaction import redact
from sledge.hosts.helper.system import Json, ProcessState, RefusedError, System

READY_FILE = ".ready"
_CRASH_CODES = (128 + signal.SIGABRT, 128 + signal.SIGSEGV)
"""How a parent that stays, such as a shell or the stdbuf of uutils, passes a crash on."""


def log_end(folder: Path, process: Json, lines: int) -> str:
    size = min(lines * 500, disk.TRIM_BYTES)
    text = disk.last_lines(folder / "log.1", size) + disk.last_lines(folder / "log", size)
    return "\n".join(redact(text, process["secrets"]).splitlines()[-lines:])


class LogScan:
    """Counts the symptoms in one run's log, reading each part of it once."""

    def __init__(self, run: str, log: Path, symptoms: list[Json]) -> None:
        self.run = run
        self._log = log
        self.symptoms = symptoms
        self._offset = 0
        self._cut_at: float | None = None
        self._counts: list[int] = []

    def findings(self) -> list[Json]:
        older = self._log.with_name("log.1")
        cut_at = older.stat().st_mtime if older.exists() else 0
        size = self._log.stat().st_size if self._log.exists() else 0
        if cut_at != self._cut_at or size < self._offset:  # the first look, or it was cut back
            self._cut_at, self._offset = cut_at, 0
            self._counts = self._count(disk.read(older) or b"")
        lines, newline, unfinished = (disk.read(self._log, self._offset) or b"").rpartition(b"\n")
        self._offset += len(lines + newline)
        self._counts = [a + b for a, b in zip(self._counts, self._count(lines))]
        totals = [a + b for a, b in zip(self._counts, self._count(unfinished))]
        return [
            {
                "message": symptom["meaning"] + (f" (Seen {total} times.)" if total > 1 else ""),
                "fatal": symptom["fatal"],
            }
            for symptom, total in zip(self.symptoms, totals)
            if total
        ]

    def _count(self, content: bytes) -> list[int]:
        text = content.decode(errors="replace")
        return [
            len(re.findall(each["pattern"], text, re.M)) if text else 0 for each in self.symptoms
        ]


def await_ready(system: System, folder: Path, process: Json) -> None:
    health = process["health"]
    awaited = ""
    for _ in system.attempts(health["timeout"]):
        _check_alive(system, folder, process)
        _check_needed(system, folder, process)
        if not (awaited := _awaited(system, folder, health)):
            system.sleep(health["settle"])
            _check_alive(system, folder, process)
            _check_proofs(folder, process)
            return
    problem = f"{process['program']} was not ready after {health['timeout']:g} s. {awaited}"
    raise RefusedError(with_log(problem, log_end(folder, process, 15)))


def _awaited(system: System, folder: Path, health: Json) -> str:
    """Say which sign or probe the process is still waited for. Empty once it is ready."""
    for sign in health["signs"]:
        log = folder.parent / (sign["unit"] or folder.name) / "log"
        if not re.search(sign["pattern"], disk.text(log) or "", re.M):
            words = sign["pattern"].replace("\\", "")
            return f'{sign["unit"] or "It"} never said "{words}".'
    if health["probe"] and not system.probe(health["probe"], folder):
        return str(health["probe_failure"] or "Its probe fails.")
    return ""


def _check_alive(system: System, folder: Path, process: Json) -> None:
    run = system.state(folder)  # before the log is read, so that no final line is missed
    log = log_end(folder, process, 2000)
    for symptom in process["health"]["symptoms"]:
        if symptom["fatal"] and (match := re.search(f"^.*(?:{symptom['pattern']}).*$", log, re.M)):
            problem = f'{process["program"]} failed: "{match[0].strip()}" {symptom["meaning"]}'
            raise RefusedError(with_log(problem, log))
    if not run.alive:
        raise RefusedError(_how_it_stopped(system, folder, process, log))


def _check_needed(system: System, folder: Path, process: Json) -> None:
    """Fail if a program in its `restarts_with` has stopped, since it can never become ready."""
    for node, name in process["restarts_with"]:
        other = folder.parent / name
        was_ready = node == process["node"] and (other / READY_FILE).exists()
        if was_ready and not system.state(other).alive:
            needed = records.settings(records.read(other))
            cause = _how_it_stopped(system, other, needed, log_end(other, needed, 15))
            raise RefusedError(f"{process['program']} cannot start. {cause}")


def _how_it_stopped(system: System, folder: Path, process: Json, log: str) -> str:
    system.sleep(0.1)  # for the supervisor to note the exit code
    return with_log(stopped(process["program"], system.state(folder).exit), log)


def _check_proofs(folder: Path, process: Json) -> None:
    log = log_end(folder, process, 2000)
    for proof in process["health"]["proofs"]:
        if not re.search(proof["pattern"], log, re.M):
            problem = f'{process["program"]} never said "{proof["pattern"]}". {proof["meaning"]}'
            raise RefusedError(with_log(problem, log))


def fault(system: System, folder: Path, process: Json, state: ProcessState, probe: bool) -> str:
    """Why a process needs a restart, apart from what its log says. Empty if it does not."""
    program, checks = process["program"], process["health"]
    if not state.alive:
        return stopped(program, state.exit, state.rebooted)
    if state.suspended:
        return suspended(program)
    if state.unsupervised:
        return f"The supervisor of {program} was killed."
    if not (folder / READY_FILE).exists():
        return f"{program} has not been seen to be ready."
    if probe and checks["probe"] and not system.probe(checks["probe"], folder):
        return str(checks["probe_failure"] or "Its probe fails.")
    return ""


def suspended(program: str) -> str:
    return f"{program} is suspended, and does no work."


def stopped(program: str, code: int | None, rebooted: bool = False) -> str:
    if rebooted:
        return f"{program} is no longer running: the host has rebooted."
    if code is None:
        return f"{program} is no longer running."
    if code in _CRASH_CODES:
        return f"{program} stopped with exit code {code}, as after a crash on signal {code - 128}."
    return f"{program} stopped " + (
        f"on signal {-code}." if code < 0 else f"with exit code {code}."
    )


def with_log(problem: str, log: str) -> str:
    lines = [f"    {line}" for line in log.splitlines() if line.strip()][-15:]
    return "\n".join([problem, "  The end of its log:", *lines]) if lines else problem
