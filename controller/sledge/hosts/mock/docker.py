"""As much of the Docker engine's API as sledge uses, with the engine's refusals."""

import json
import re
from typing import Any
from urllib.parse import parse_qs, urlsplit

from sledge.hosts.mock.simulation import Simulation
from sledge.hosts.mock.state import MockMachine, Task
from sledge.hosts.units import CPU_PERIOD

Answer = tuple[int, Any]
_SMALLEST_QUOTA = 1000


class MockDocker:
    def __init__(self, simulation: Simulation, machine: MockMachine) -> None:
        self._simulation = simulation
        self._machine = machine

    def answer(self, method: str, url: str, body: str) -> tuple[int, bytes]:
        parts = urlsplit(url)
        query = {key: value for key, [value] in parse_qs(parts.query).items()}
        path = re.sub(r"^/v[\d.]+", "", parts.path).strip("/").split("/")
        status, content = self._route(method, path, query, json.loads(body or "{}"))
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
                return 200, self._logs(name, containers[name], "stdout" in query)
            case "POST", ["containers", name, "start"]:
                containers[name].running = True
                imitation, scene = self._simulation.fake_for(name, containers[name])
                if not imitation.start(scene):
                    self._simulation.crash(name, containers[name], "")
                return 204, b""
            case "POST", ["containers", name, "update"]:
                return self._limit(containers[name], body) or (200, {})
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
            cpus=(),
            started=self._simulation.now,
            running=False,
        )
        if refusal := self._limit(task, body["HostConfig"]):
            return refusal
        self._machine.containers[name] = task
        return 201, {"Id": name}

    def _limit(self, task: Task, limits: Any) -> Answer | None:
        quota = limits.get("CpuQuota", task.quota)
        if 0 < quota < _SMALLEST_QUOTA:
            return 400, "CPU cfs quota can not be less than 1ms (i.e. 1000)"
        if "cores" in self._machine.lacks:
            return 400, f"Requested CPUs are not available - requested {limits['CpusetCpus']}"
        first, last = map(int, limits["CpusetCpus"].split("-"))
        task.quota, task.cpus = quota, tuple(range(first, last + 1))
        return None

    def _logs(self, name: str, task: Task, stdout: bool) -> bytes:
        imitation, scene = self._simulation.fake_for(name, task)
        text = (imitation.outputs(scene).get("stdout", "") if stdout else task.log).encode()
        return bytes([1 if stdout else 2, 0, 0, 0]) + len(text).to_bytes(4) + text


def _inspect(name: str, task: Task) -> dict[str, Any]:
    status = "running" if task.running else "created" if task.exit is None else "exited"
    cpuset = f"{task.cpus[0]}-{task.cpus[-1]}"
    return {
        "Id": name,
        "Name": f"/{name}",
        "State": {"Status": status, "ExitCode": task.exit or 0, "Pid": task.id},
        "Config": {"Labels": task.labels},
        "HostConfig": {"CpuQuota": task.quota, "CpuPeriod": CPU_PERIOD, "CpusetCpus": cpuset},
    }
