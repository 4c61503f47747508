"""A fake Docker engine: the part of its API that we use, with its refusals."""

import json
import os
import re
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from urllib.parse import parse_qs, urlsplit

from sledge.hosts.fakes import Scene
from sledge.hosts.helper import disk
from sledge.hosts.helper.images import BOOKED_REPOSITORY
from sledge.hosts.mock.simulation import Simulation
from sledge.hosts.mock.state import MockMachine, Task
from sledge.hosts.units import CPU_PERIOD, RESULTS

Answer = tuple[int, Any]
_SMALLEST_QUOTA = 1000
_LEAST_MEMORY = 6 << 20
_HISTORY_SECONDS = 45
_DROPPED = {
    "CPU quotas": "The kernel has no CFS scheduler. CPU period/quota discarded.",
    "cpusets": "The kernel does not support cpuset. Cpuset discarded.",
    "memory limits": "The kernel does not support memory limit capabilities. Limitation discarded.",
    "process limits": "The kernel does not support PIDs limit capabilities. PIDs limit discarded.",
}
"""Docker's warning on a machine that lacks each of these needs."""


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
                [label] = json.loads(query["filters"])["label"]
                key, _, value = label.partition("=")
                return 200, [
                    {"Id": name, "Labels": task.labels}
                    for name, task in containers.items()
                    if key in task.labels and value in ("", task.labels[key])
                ]
            case "GET", ["networks", "bridge"]:
                return 200, {"IPAM": {"Config": [{"Subnet": "172.17.0.0/16"}]}}
            case _, ["networks", *name]:
                return self._networks(method, "/".join(name), query, body)
            case _, ["images", *name]:
                return self._images(method, name, query)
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
                return self._start(name, containers[name])
            case "POST", ["containers", name, "update"]:
                return self._limit(containers[name], body) or (200, self._warnings())
            case "POST", ["containers", name, "stop" | "kill" as how]:
                if not (task := containers[name]).running:
                    return 304, b""
                task.running, task.ended = False, self._simulation.now
                task.exit = 255 if how == "stop" else 137
                return 204, b""
            case "DELETE", ["containers", name]:
                del containers[name]
                return 204, b""
        return 404, "page not found"

    def _networks(self, method: str, name: str, query: dict[str, str], body: Any) -> Answer:
        networks = self._machine.networks
        if method == "POST":
            networks[body["Name"]] = body
            return 201, {"Id": body["Name"]}
        if not name:
            labels = {tuple(each.split("=")) for each in _filter(query, "label")}
            return 200, [each for each in networks.values() if labels <= each["Labels"].items()]
        if name not in networks:
            return 404, f"network {name} not found"
        return 200, networks.pop(name) if method == "DELETE" else networks[name]

    def _images(self, method: str, path: list[str], query: dict[str, str]) -> Answer:
        """A machine has every image that it was not told to lack, and the tags made on it."""
        tags, name = self._machine.tags, "/".join(path if method == "DELETE" else path[:-1])
        if not name:
            return 200, [{"RepoTags": sorted(tags)}]
        if f"image {name}" in self._machine.lacks or (
            name.startswith(BOOKED_REPOSITORY) and name not in tags
        ):
            return 404, f"No such image: {name}"
        if method == "POST":
            tags.add(f"{query['repo']}:{query['tag']}")
        elif method == "DELETE":
            tags.discard(name)
        return 200, {"Id": name}

    def _create(self, name: str, body: Any) -> Answer:
        if name in self._machine.containers:
            return 409, f'Conflict. The container name "/{name}" is already in use'
        if f"image {body['Image']}" in self._machine.lacks:
            return 404, f"No such image: {body['Image']}"
        bindings = body["HostConfig"].get("PortBindings") or {}
        results = [m["Source"] for m in body["HostConfig"]["Mounts"] if m["Target"] == RESULTS]
        task = Task(
            id=self._simulation.state.new_id(),
            record=body["Labels"]["sledge.unit"],
            labels=body["Labels"],
            image=body["Image"],
            argv=body.get("Entrypoint") or [],
            command=body.get("Cmd") or [],
            ports={port: int(each["HostPort"]) for port, [each] in bindings.items()},
            results=os.path.relpath(results[0], self._simulation.folder) if results else None,
            env=body.get("Env") or [],
            network=body["HostConfig"]["NetworkMode"],
            cpus=(),
            started=self._simulation.now,
            running=False,
        )
        if refusal := self._limit(task, body["HostConfig"]):
            return refusal
        self._machine.containers[name] = task
        return 201, {"Id": name, **self._warnings()}

    def _start(self, name: str, task: Task) -> Answer:
        running = (each for each in self._machine.containers.values() if each.running)
        if taken := {port for each in running for port in each.ports.values()}.intersection(
            task.ports.values()
        ):
            return 500, f"Bind for 0.0.0.0:{min(taken)} failed: port is already allocated"
        task.running = True
        fake, scene = self._simulation.fake_for(name, task)
        stays_up = fake.start(scene)
        task.log += "".join(scene.stderr)
        if not stays_up:
            self._simulation.crash(name, task, "")
        elif task.results:
            for file, text in fake.results(scene).items():
                disk.write(self._simulation.folder / task.results / file, text)
        return 204, b""

    def _limit(self, task: Task, limits: Any) -> Answer | None:
        quota = limits.get("CpuQuota", task.quota)
        if 0 < quota < _SMALLEST_QUOTA:
            return 400, "CPU cfs quota can not be less than 1ms (i.e. 1000)"
        if 0 < limits.get("Memory", 0) < _LEAST_MEMORY:
            return 400, "Minimum memory limit allowed is 6MB"
        if "cores" in self._machine.lacks:
            return 400, f"Requested CPUs are not available - requested {limits['CpusetCpus']}"
        first, last = map(int, limits["CpusetCpus"].split("-"))
        task.quota, task.cpus = quota, tuple(range(first, last + 1))
        task.memory = limits.get("Memory", task.memory)
        task.pids = limits.get("PidsLimit", task.pids)
        return None

    def _warnings(self) -> dict[str, list[str]]:
        return {"Warnings": [_DROPPED[need] for need in _DROPPED if need in self._machine.lacks]}

    def _logs(self, name: str, task: Task, query: dict[str, str]) -> bytes:
        fake, scene = self._simulation.fake_for(name, task)
        tail = query.get("tail", "all")
        lines = [(2, task.started, each) for each in task.log.splitlines() if "stderr" in query]
        if "stdout" in query:
            looks_back = "timestamps" in query and tail != "all"
            for each in [*(_history(scene, int(tail)) if looks_back else []), scene]:
                output = fake.outputs(each).get("stdout", "")
                lines += ((1, each.now, line) for line in output.splitlines())
        frames = b""
        for stream, time, line in lines[0 if tail == "all" else max(0, len(lines) - int(tail)) :]:
            stamp = f"{_stamp(time)} " if "timestamps" in query else ""
            content = f"{stamp}{line}\n".encode()
            frames += bytes([stream, 0, 0, 0]) + len(content).to_bytes(4) + content
        return frames


def _filter(query: dict[str, str], key: str) -> list[str]:
    return list(json.loads(query.get("filters", "{}")).get(key, []))


def _history(scene: Scene, lines: int) -> list[Scene]:
    """An earlier scene for a long read of the log, as if the task had run at a steady pace."""
    if lines < 100 or (age := scene.age - _HISTORY_SECONDS) <= 0:
        return []
    cpu_seconds = scene.cpu_seconds * age / scene.age
    return [replace(scene, now=scene.now - _HISTORY_SECONDS, age=age, cpu_seconds=cpu_seconds)]


def _stamp(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%dT%H:%M:%S.%f}000Z"


def _inspect(name: str, task: Task) -> dict[str, Any]:
    status = "running" if task.running else "created" if task.exit is None else "exited"
    return {
        "Id": name,
        "Name": f"/{name}",
        "Image": task.image,
        "State": {
            "Status": status,
            "ExitCode": task.exit or 0,
            "OOMKilled": task.out_of_memory,
            "Pid": task.id,
            "StartedAt": _stamp(task.started),
            "FinishedAt": _stamp(task.ended or task.started),
        },
        "Config": {
            "Image": task.image,
            "Labels": task.labels,
            "Entrypoint": task.argv,
            "Cmd": task.command,
            "Env": task.env,
        },
        "HostConfig": {
            "CpuQuota": task.quota,
            "CpuPeriod": CPU_PERIOD,
            "CpusetCpus": f"{task.cpus[0]}-{task.cpus[-1]}",
            "Memory": task.memory,
            "PidsLimit": task.pids,
            "NetworkMode": task.network,
            "PortBindings": {port: [{"HostPort": str(to)}] for port, to in task.ports.items()},
        },
    }
