"""A fake Docker engine: the part of its API that we use, with its refusals."""

import json
import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from urllib.parse import parse_qs, urlsplit

from sledge.hosts.fakes import Scene
from sledge.hosts.mock.simulation import Simulation
from sledge.hosts.mock.state import MockMachine, Task
from sledge.hosts.units import CPU_PERIOD

Answer = tuple[int, Any]
_SMALLEST_QUOTA = 1000
_HISTORY_SECONDS = 45


class MockDocker:
    """Answers Docker API requests for one mock machine."""

    def __init__(self, simulation: Simulation, machine: MockMachine) -> None:
        self._simulation = simulation
        self._machine = machine

    def answer(self, method: str, url: str, body: str) -> tuple[int, bytes]:
        parts = urlsplit(url)
        query = {key: value for key, [value] in parse_qs(parts.query).items()}
        path = re.sub(r"^/v[\d.]+", "", parts.path).strip("/").split("/")
        status, content = self._route(
            method, path, query, body if method == "PUT" else json.loads(body or "{}")
        )
        if status >= 400:
            content = {"message": content}
        return status, content if isinstance(content, bytes) else json.dumps(content).encode()

    def _route(self, method: str, path: list[str], query: dict[str, str], body: Any) -> Answer:
        containers = self._machine.containers
        match method, path:
            case "GET", ["version"]:
                return 200, {"ApiVersion": "1.41"}
            case "GET", ["containers", "json"]:
                wanted = dict(
                    label.split("=", 1) for label in json.loads(query["filters"])["label"]
                )
                found = {n: t for n, t in containers.items() if wanted.items() <= t.labels.items()}
                return 200, [{"Id": name, "Labels": task.labels} for name, task in found.items()]
            case "POST", ["containers", "create"]:
                return self._create(query["name"], body)
            case _, ["containers", name, *_] if name not in containers:
                return 404, f"No such container: {name}"
            case "GET", ["containers", name, "json"]:
                return 200, _inspect(name, containers[name])
            case "GET", ["containers", name, "logs"]:
                return 200, self._logs(name, containers[name], query)
            case "PUT", ["containers", _, "archive"]:
                return 200, b""
            case "POST", ["containers", name, "start"]:
                containers[name].running = True
                fake, scene = self._simulation.fake_for(name, containers[name])
                stays_up = fake.start(scene)
                containers[name].log += "".join(scene.stderr)
                if not stays_up:
                    self._simulation.crash(name, containers[name], "")
                return 204, b""
            case "POST", ["containers", name, "update"]:
                return self._limit(containers[name], body) or (200, self._warnings())
            case "POST", ["containers", name, "stop"]:
                containers[name].running, containers[name].exit = False, 255
                return 204, b""
            case "DELETE", ["containers", name]:
                del containers[name]
                return 204, b""
        return 404, "page not found"

    def _create(self, name: str, body: Any) -> Answer:
        if name in self._machine.containers:
            return 409, f'Conflict. The container name "/{name}" is already in use'
        if f"image {body['Image']}" in self._machine.lacks:
            return 404, f"No such image: {body['Image']}"
        task = Task(
            id=self._simulation.state.new_id(),
            record=body["Labels"]["sledge.unit"],
            labels=body["Labels"],
            argv=body["Entrypoint"],
            env=body.get("Env") or [],
            cpus=(),
            started=self._simulation.now,
            running=False,
        )
        if refusal := self._limit(task, body["HostConfig"]):
            return refusal
        self._machine.containers[name] = task
        return 201, {"Id": name, **self._warnings()}

    def _limit(self, task: Task, limits: Any) -> Answer | None:
        quota = limits.get("CpuQuota", task.quota)
        if 0 < quota < _SMALLEST_QUOTA:
            return 400, "CPU cfs quota can not be less than 1ms (i.e. 1000)"
        if "cores" in self._machine.lacks:
            return 400, f"Requested CPUs are not available - requested {limits['CpusetCpus']}"
        first, last = map(int, limits["CpusetCpus"].split("-"))
        task.quota, task.cpus = quota, tuple(range(first, last + 1))
        task.memory = limits.get("Memory", task.memory)
        task.pids = limits.get("PidsLimit", task.pids)
        return None

    def _warnings(self) -> dict[str, list[str]]:
        if "CPU quotas" in self._machine.lacks:
            return {"Warnings": ["The kernel has no CFS scheduler. CPU period/quota discarded."]}
        return {}

    def _logs(self, name: str, task: Task, query: dict[str, str]) -> bytes:
        fake, scene = self._simulation.fake_for(name, task)
        if "stdout" not in query:
            text = task.log
        elif "timestamps" not in query:
            text = fake.outputs(scene).get("stdout", "")
        else:
            text = "".join(
                f"{_stamp(each.now)} {line}\n"
                for each in [*_history(scene, int(query["tail"])), scene]
                for line in fake.outputs(each).get("stdout", "").splitlines()
            )
        content = text.encode()
        return bytes([1 if "stdout" in query else 2, 0, 0, 0]) + len(content).to_bytes(4) + content


def _history(scene: Scene, lines: int) -> list[Scene]:
    """For a long look back: an earlier scene, as if the task had always run at its mean pace."""
    if lines < 100 or (age := scene.age - _HISTORY_SECONDS) <= 0:
        return []
    cpu_seconds = scene.cpu_seconds * age / scene.age
    return [replace(scene, now=scene.now - _HISTORY_SECONDS, age=age, cpu_seconds=cpu_seconds)]


def _stamp(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat()


def _inspect(name: str, task: Task) -> dict[str, Any]:
    status = "running" if task.running else "created" if task.exit is None else "exited"
    return {
        "Id": name,
        "Name": f"/{name}",
        "State": {
            "Status": status,
            "ExitCode": task.exit or 0,
            "Pid": task.id,
            "StartedAt": _stamp(task.started),
        },
        "Config": {"Labels": task.labels, "Entrypoint": task.argv, "Env": task.env},
        "HostConfig": {
            "CpuQuota": task.quota,
            "CpuPeriod": CPU_PERIOD,
            "CpusetCpus": f"{task.cpus[0]}-{task.cpus[-1]}",
            "Memory": task.memory,
            "PidsLimit": task.pids,
        },
    }
