"""Reading a node's containers from the Docker engine. The controller changes them, by the SDK."""

from __future__ import annotations

import json
import re
from typing import Any
from urllib.parse import quote

from sledge.hosts.helper.health import stopped, with_log
from sledge.hosts.helper.system import Json, RefusedError, System


def _get(system: System, path: str) -> bytes | None:
    """None if the container has gone, as it may at any moment."""
    status, body = system.engine("GET", path)
    if status in (404, 409):
        return None
    if status != 200:
        raise RefusedError(f"Docker answered {status}: {body.decode(errors='replace').strip()}")
    return body


def _json(system: System, path: str) -> Any:
    return json.loads(_get(system, path) or "null")


def listed(system: System, testbed: str) -> list[Json]:
    """The testbed's containers on this machine, whichever node they are for."""
    filters = quote(json.dumps({"label": [f"sledge.testbed={testbed}"]}))
    return list(_json(system, f"/containers/json?all=1&filters={filters}") or [])


def describe(system: System, container: str, sample: bool) -> Json | None:
    if (details := _json(system, f"/containers/{container}/json")) is None:
        return None
    state = details["State"]
    described = {
        "name": details["Name"].lstrip("/"),
        "labels": details["Config"]["Labels"],
        "running": state["Status"] == "running",
        "exit": state["ExitCode"] if state["Status"] == "exited" else None,
        "quota": details["HostConfig"]["CpuQuota"],
        "period": details["HostConfig"]["CpuPeriod"],
        "cpuset": details["HostConfig"]["CpusetCpus"],
    }
    if sample and described["running"]:
        described["usage"] = system.container_usage(state["Pid"]) or _stats(system, container)
        described["stdout"] = output(system, container, "stdout", 14)
    return described


def _stats(system: System, container: str) -> Json:
    stats = _json(system, f"/containers/{container}/stats?stream=0&one-shot=1") or {}
    cpu = stats.get("cpu_stats", {})
    return {
        "cpu_seconds": cpu.get("cpu_usage", {}).get("total_usage", 0) / 1e9,
        "throttled_seconds": cpu.get("throttling_data", {}).get("throttled_time", 0) / 1e9,
        "memory_bytes": stats.get("memory_stats", {}).get("usage", 0),
    }


def output(system: System, container: str, stream: str, lines: int | str) -> str:
    frames = _get(system, f"/containers/{container}/logs?{stream}=1&tail={lines}") or b""
    parts, start = [], 0
    while start < len(frames):  # each has a header of 8 bytes, which ends with its length
        end = start + 8 + int.from_bytes(frames[start + 4 : start + 8], "big")
        parts.append(frames[start + 8 : end])
        start = end
    return b"".join(parts).decode(errors="replace")


def log_end(system: System, container: str, lines: int) -> str:
    """Its messages, and then the last of its output, which is mostly progress."""
    # Docker counts `tail` over both streams, so progress would crowd out every message.
    messages = output(system, container, "stderr", "all").splitlines()
    progress = output(system, container, "stdout", 12).splitlines()
    return "\n".join([*messages, *progress][-lines:])


def await_ready(system: System, container: str, program: str, sign: str, timeout: float) -> None:
    problem = f"{program} was not ready after {timeout:g} s."
    for _ in system.attempts(timeout):
        seen = re.search(sign, output(system, container, "stdout", 50))
        state = describe(system, container, sample=False) or {"running": False, "exit": None}
        if not state["running"]:
            problem = stopped(program, state["exit"])
            break
        if seen:
            return
    raise RefusedError(with_log(problem, output(system, container, "stderr", "all")))
