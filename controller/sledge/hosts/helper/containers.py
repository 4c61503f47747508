"""Read a node's containers from Docker. The controller changes them itself, through the SDK."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Callable, Collection, Sequence
from datetime import datetime, timezone
from ipaddress import ip_network
from typing import Any
from urllib.parse import quote

from sledge.hosts.helper import records
from sledge.hosts.helper.health import stopped, with_log
from sledge.hosts.helper.redaction import redact, secrets_among
from sledge.hosts.helper.system import Json, System

_REPORT_LINES = 14
"""The lines of one of ffmpeg's progress reports, and a few to spare."""
_EARLIER_SECONDS = 40
"""How far back to look for earlier progress, when the end of the output shows none."""
_EARLIER_LINES = 1200
"""The lines to read for that look. ffmpeg writes 24 lines of progress a second."""
_EARLIER_REFRESH = 10
"""Seconds for which the earlier output is cached, since samples come every second."""
_LISTEN_SECONDS = 10
_KILLED = 137
"""The exit code of a container that got SIGKILL."""


def outage(error: OSError) -> str:
    """Why Docker gave no answer, and what to do about it."""
    if isinstance(error, TimeoutError):
        return "Docker hangs: it accepts requests and does not answer. Restart Docker"
    cause = error.strerror or error
    return f"Docker does not answer: {cause}. Start Docker, or add this login to the docker group"


def examine(system: System, query: Json) -> tuple[bool, str]:
    """Whether Docker's answer to a `DockerQuery` is as expected, and if not, what is wrong."""
    try:
        status, body = system.docker("GET", query["path"], "", patient=False)
    except OSError as error:
        return False, outage(error).rpartition(". ")[0]
    if status != 200:
        return False, str(json.loads(body).get("message", status))
    if query["expect"] and not json.loads(body).get(query["expect"]):
        return False, f"Docker reports that {query['expect']} is off"
    return True, ""


class Containers:
    """The containers of one machine. Methods raise OSError if Docker is down or hangs."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._bridge = ""
        self._earlier: dict[str, tuple[float, Json | None]] = {}

    def listed(self, testbed: str) -> dict[str, str]:
        """The node of each of the testbed's containers, by container id."""
        filters = quote(json.dumps({"label": [f"sledge.testbed={testbed}"]}))
        found = self._json(f"/containers/json?all=1&filters={filters}") or []
        return {each["Id"]: each["Labels"].get("sledge.node") for each in found}

    def ports_of_others(self, site: Json) -> list[str]:
        """The host ports that other nodes' containers publish, including stopped containers."""
        filters = quote(json.dumps({"label": ["sledge.ports"]}))
        found = [each["Labels"] for each in self._json(f"/containers/json?all=1&filters={filters}")]
        return [
            port
            for each in found
            if (each.get("sledge.testbed"), each.get("sledge.node"))
            != (site["testbed"], site["node"])
            for port in each["sledge.ports"].split()
        ]

    def bridge_address(self) -> str:
        """The machine's own address on Docker's bridge. Empty if it has none."""
        with contextlib.suppress(*records.MALFORMED):
            for each in () if self._bridge else self._json("/networks/bridge")["IPAM"]["Config"]:
                if ":" not in (subnet := each["Subnet"]):  # IPv4
                    self._bridge = str(each.get("Gateway") or ip_network(subnet, strict=False)[1])
        return self._bridge

    def status(self, container: str) -> str | None:
        """A container's status, such as created, running or exited. None if it has gone."""
        details = self._json(f"/containers/{container}/json")
        return str(details["State"]["Status"]) if details else None

    def details(self, container: str) -> Json | None:
        """Docker's own description of a container. None if it has gone."""
        details: Json | None = self._json(f"/containers/{container}/json")
        return details

    def image_id(self, image: str) -> str | None:
        """The version that an image's name stands for now. None if there is no such image."""
        with contextlib.suppress(ConnectionError):  # one odd image must not hide every container
            return (self._json(f"/images/{image}/json") or {}).get("Id")
        return None

    def describe(self, container: str, *, output: bool = False, usage: bool = False) -> Json | None:
        if (details := self._json(f"/containers/{container}/json")) is None:
            return None
        system, state, limits = self._system, details["State"], details["HostConfig"]
        running, started = state["Status"] == "running", _unix_time(state["StartedAt"])
        has_exited, ended = state["Status"] == "exited", _unix_time(state["FinishedAt"])
        threads = system.thread_states(state["Pid"]) if running else ""
        described = {
            "id": details["Id"],
            "name": details["Name"].lstrip("/"),
            "labels": details["Config"]["Labels"],
            "argv": details["Config"].get("Entrypoint"),
            "command": details["Config"].get("Cmd"),
            "env": details["Config"].get("Env") or [],
            "running": running,
            "uptime": max(0, system.now() - started) if running else 0,
            "started": state["Status"] != "created",
            "exit": state["ExitCode"] if has_exited else None,
            "ended_ago": max(0, system.now() - ended) if has_exited else None,
            "image": details["Config"]["Image"],
            "image_id": details["Image"],
            "out_of_memory": state.get("OOMKilled", False),
            "rebooted": not running and 0 < started <= system.booted_at(),
            "suspended": state["Status"] == "paused" or "T" in threads,
            "busy": not threads or "R" in threads or "D" in threads,
            "cores": max(0, limits["CpuQuota"]) / (limits["CpuPeriod"] or float("inf")),
            "network": limits.get("NetworkMode"),
            "cpuset": limits["CpusetCpus"],
            "memory": limits.get("Memory") or 0,
            "pids": max(0, limits.get("PidsLimit") or 0),
        }
        if running and usage:
            described["usage"] = system.container_usage(state["Pid"]) or self._stats(container)
        if running and limits.get("PortBindings"):
            described["listening"] = system.listening(state["Pid"])
        if running and output and (sign := _sign_of_progress(details)):
            described["tails"] = self._tails(container, described["uptime"], sign)
        return described

    def log_end(self, container: str, lines: int, progress: bool = True) -> str:
        """The last lines of its log. If it reports progress: its messages, then one report."""
        if (details := self._json(f"/containers/{container}/json")) is None:
            return ""
        if not _sign_of_progress(details):
            log = self._output(container, f"stdout=1&stderr=1&tail={lines}", secrets(details))
            return log.rstrip("\n")
        # Docker counts `tail` over both streams, so progress would crowd out every message.
        messages = self._output(container, "stderr=1").splitlines()
        reports = self._output(container, "stdout=1&tail=12").splitlines() if progress else []
        return "\n".join([*messages, *reports][-lines:])

    def await_ready(
        self, container: str, awaited: Json, may_end: Callable[[Json], bool]
    ) -> Json | None:
        """Wait until it is ready. If it fails, return the `problem` and its `exit` code, if any.

        `may_end` tells from the description of a stopped container whether that is no failure.
        """
        system, program, timeout = self._system, awaited["program"], awaited["timeout"]
        problem = f"{program} was not ready after {timeout:g} s."
        code = None
        for _ in system.attempts(timeout):
            try:
                seen = re.search(awaited["sign"], self._output(container, "stdout=1&tail=50"))
                if seen:
                    self._settle(container, awaited)
                state = self.describe(container)
            except TimeoutError:  # Docker can be slow while it starts other containers
                continue
            if not (state and state["running"]):
                if state and may_end(state):
                    return None
                problem, code = why_stopped(program, state), state and state["exit"]
                break
            if seen:
                return None
        log = self.log_end(container, 15, progress=False)
        return {"problem": with_log(problem, log), "exit": code}

    def _settle(self, container: str, awaited: Json) -> None:
        """Wait out its settling time, and then briefly for its ports to open.

        A port that opens later does not fail the start.
        """
        for _ in self._system.attempts(awaited["settle"]):
            if self.status(container) != "running":
                return
        for _ in self._system.attempts(_LISTEN_SECONDS) if awaited["ports"] else ():
            listening = (self.describe(container) or {}).get("listening")
            if listening is None or not closed_ports(awaited["ports"], listening):
                return

    def _tails(self, container: str, uptime: float, sign: str) -> Json:
        now = self._system.now()
        tail = self._tail(container, 2 * _REPORT_LINES, until=float("inf"))
        # Docker counts lines over both streams, so messages can crowd the output out.
        if not tail or tail["text"].count("\n") < _REPORT_LINES:
            tail = self._tail(container, _EARLIER_LINES, until=float("inf"))
        tails = {"stdout": tail}
        reports = (
            {line for line in tail["text"].split("\n") if re.search(sign, line)} if tail else ()
        )
        if uptime > _EARLIER_SECONDS and len(reports) < 2:
            fresh = self._earlier = {
                key: each
                for key, each in list(self._earlier.items())
                if 0 <= now - each[0] < _EARLIER_REFRESH
            }
            if container not in fresh:
                fresh[container] = (
                    now,
                    self._tail(container, _EARLIER_LINES, now - _EARLIER_SECONDS),
                )
            tails["earlier stdout"] = fresh[container][1]
        return {name: tail for name, tail in tails.items() if tail}

    def _tail(self, container: str, lines: int, until: float) -> Json | None:
        """The end of its output as of the time `until`. None if that is over `lines` lines back."""
        output = self._output(container, f"stdout=1&timestamps=1&tail={lines}")
        stamped = [line.partition(" ") for line in output.split("\n")[:-1]]
        while stamped and _unix_time(stamped[-1][0]) > until:
            stamped.pop()
        if not stamped:
            return None
        text = "".join(f"{line}\n" for _, _, line in stamped[-2 * _REPORT_LINES :])
        return {"text": text, "age": max(0, self._system.now() - _unix_time(stamped[-1][0]))}

    def _stats(self, container: str) -> Json:
        stats = self._json(f"/containers/{container}/stats?stream=0&one-shot=1") or {}
        cpu = stats.get("cpu_stats", {})
        return {
            "cpu_seconds": cpu.get("cpu_usage", {}).get("total_usage", 0) / 1e9,
            "throttled_seconds": cpu.get("throttling_data", {}).get("throttled_time", 0) / 1e9,
            "memory_bytes": stats.get("memory_stats", {}).get("usage", 0),
        }

    def _output(self, container: str, query: str, hidden: Sequence[str] = ()) -> str:
        return redact(unframed(self._get(f"/containers/{container}/logs?{query}") or b""), hidden)

    def _json(self, path: str) -> Any:
        return json.loads(self._get(path) or "null")

    def _get(self, path: str) -> bytes | None:
        """The body of Docker's answer, or None if the container has been removed."""
        status, body = self._system.docker("GET", path, "", patient=False)
        if status in (404, 409):
            return None
        if status != 200:
            raise ConnectionError(f"status {status}: {body.decode(errors='replace').strip()}")
        return body


def unframed(frames: bytes) -> str:
    """The text of a container's log, without the frame headers that Docker adds."""
    parts, start = [], 0
    while start < len(frames):  # each has a header of 8 bytes, which ends with its length
        end = start + 8 + int.from_bytes(frames[start + 4 : start + 8], "big")
        parts.append(frames[start + 8 : end])
        start = end
    return b"".join(parts).decode(errors="replace")


def secrets(details: Json) -> list[str]:
    """What to blank out of a container's log: the secrets among the variables that it was given."""
    names = details["Config"]["Labels"].get("sledge.env", "").split()
    variables = (each.partition("=") for each in details["Config"].get("Env") or [])
    return secrets_among({name: value for name, _, value in variables if name in names})


def closed_ports(ports: Collection[str], listening: Collection[str]) -> list[str]:
    """The ports that nothing listens on. A server may open UDP only once asked over TCP."""
    return sorted(
        port for port in ports if {port, port.replace("udp", "tcp")}.isdisjoint(listening)
    )


def _sign_of_progress(details: Json) -> str:
    """The pattern of a line that shows progress. Empty if the container reports none."""
    settings = records.settings(details["Config"]["Labels"].get("sledge.unit", ""))
    return str(settings.get("sign") or "")


def why_stopped(program: str, described: Json | None) -> str:
    if described is None:
        return stopped(program, None)
    limit = f" Its limit is {described['memory'] / 1e6:.0f} MB." if described["memory"] else ""
    if described["out_of_memory"]:
        return f"{program} was killed for lack of memory.{limit}"
    ending = stopped(program, described["exit"], described["rebooted"])
    # Docker never sets its flag if it hears of the exit first, as it may on a busy machine.
    if described["exit"] == _KILLED and not described["rebooted"]:
        return f"{ending} Unless someone sent it SIGKILL, it was killed for lack of memory.{limit}"
    return ending


def _unix_time(stamp: str) -> float:
    """To the second. Docker writes UTC, as in 2026-01-31T12:00:00.123456789Z."""
    return datetime.fromisoformat(stamp[:19]).replace(tzinfo=timezone.utc).timestamp()
