"""What the controller can ask of a node. Each step can be cut off anywhere and repeated.

A node's folder holds:

    roster.json            the machines that the testbed has units on
    units/<name>/          .unit.json (its settings), .run.json (its PIDs), .ready, log, its files
    cache/<name>/, kept/   what outlives a unit
    docker                 present while it may have containers
"""

from __future__ import annotations

import json
import shlex
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

from sledge.hosts.helper import containers, disk, health
from sledge.hosts.helper.system import Json, RefusedError, System

RECORD = ".unit.json"
_READY = ".ready"


@lru_cache(maxsize=256)
def parsed(record: str) -> Json:
    content = json.loads(record)
    if content["version"] != 1:
        raise RefusedError("a newer sledge-ctl has made units here. Upgrade this one")
    return dict(content["unit"])


def unit_in(folder: Path) -> Json | None:
    record = disk.text(folder / RECORD)
    return parsed(record) if record else None


class Helper:
    def __init__(self, system: System) -> None:
        self._system = system
        self._scans: dict[Path, health.Scan] = {}
        self._scanning = threading.Lock()

    def handle(self, request: Json) -> Json:
        """Answer with a `result` or an `error`."""
        try:
            operation = getattr(self, request["op"])
            return {"result": operation(request["site"], **request["args"])}
        except RefusedError as error:
            return {"error": str(error)}
        except OSError as error:
            return {
                "error": ": ".join(
                    map(str, filter(None, [error.filename, error.strerror or error]))
                )
            }
        except ModuleNotFoundError as error:
            return {"error": f"its Python has no {error.name}. Install python3-{error.name}"}

    def lock(self, site: Json, holder: str) -> str:
        return self._system.hold(f"lock {site['testbed']} {site['node']}", holder)

    def unlock(self, site: Json) -> None:
        self._system.release(f"lock {site['testbed']} {site['node']}")

    def observe(self, site: Json, holder: str | None, probe: bool, cpus: Json | None) -> Json:
        """With a `holder`, try for the lock first. With `cpus`, take a sample too."""
        system, home = self._system, self._system.folder(site)
        held_by = self.lock(site, holder) if holder else None
        try:
            listed, unseen = self._containers(site), None
        except RefusedError as error:  # which must not keep `destroy` from the radios
            listed, unseen = [], str(error)
        nodes = [each["Labels"].get("sledge.node") for each in listed]
        described = (
            containers.describe(system, each["Id"], sample=bool(cpus))
            for each, node in zip(listed, nodes)
            if node == site["node"]
        )
        units = (self._unit(each, probe, bool(cpus)) for each in disk.children(home / "units"))
        return {
            "held_by": held_by,
            "machine": system.identity,
            "address": system.address,
            "folder": str(home),
            "neighbours": sorted(filter(None, {*nodes, *system.neighbours(site)})),
            "roster": disk.text(home / "roster.json"),
            "units": [each for each in units if each],
            "containers": [each for each in described if each],
            "unseen": unseen,
            "caches": [each.name for each in disk.children(home / "cache")],
            "load": system.load(cpus, home) if cpus else None,
        }

    def _containers(self, site: Json) -> list[Json]:
        try:
            return containers.listed(self._system, site["testbed"])
        except OSError as error:
            if (self._system.folder(site) / "docker").exists():
                raise RefusedError(
                    f"it has containers, and Docker does not answer: {error.strerror or error}. "
                    "Start Docker, or add this login to the docker group"
                ) from None
            return []

    def _unit(self, folder: Path, probe: bool, sample: bool) -> Json | None:
        if not (record := disk.text(folder / RECORD)):
            return None
        unit = parsed(record)
        if unit["kind"] == "files":
            actual = {
                name: disk.text(f"{folder}/{name}") for name in unit["files"] if name[-1] != "/"
            }
            edits = {name: text for name, text in actual.items() if text != unit["files"][name]}
            return {"record": record, "running": True, "findings": [], "edits": edits}

        run = self._system.state(folder)
        with self._scanning:
            if folder not in self._scans or self._scans[folder].run != run.id:
                self._scans[folder] = health.Scan(
                    run.id, folder / "log", unit["health"]["symptoms"]
                )
            findings = self._scans[folder].findings()
        fault = None
        if not run.alive:
            fault = health.stopped(unit["program"], run.exit)
        elif run.unkept:
            fault = f"The process that keeps {unit['program']} was killed."
        elif not (folder / _READY).exists():
            fault = f"{unit['program']} has not been seen to be ready."
        elif probe and unit["health"]["probe"]:
            works = self._system.probe(unit["health"]["probe"], folder)
            fault = None if works else unit["health"]["probe_failure"] or "Its probe fails."
        return {
            "record": record,
            "running": run.alive,
            "findings": findings + ([{"message": fault, "fatal": True}] if fault else []),
            "usage": self._system.usage(folder) if sample and run.alive else None,
            "tails": self._system.tails(folder, unit["watch"]) if run.alive else {},
        }

    def check(self, site: Json, needs: list[Json], claims: list[str]) -> Json:
        def lacks(need: Json) -> str | None:
            busy = need["unless_claimed"] and self._system.claimant(need["unless_claimed"])
            return None if busy else self._system.lacks(need)

        return {
            "lacks": [lacks(need) for need in needs],
            "claimants": [self._system.claimant(claim) for claim in claims],
        }

    def write(self, site: Json, name: str, record: str) -> None:
        """Make a set of files, or bring it up to date."""
        folder, unit = self._home(site) / "units" / name, parsed(record)
        before = unit_in(folder) or {"files": {}}
        disk.write(folder / RECORD, record)
        _write_files(folder, unit["files"])
        for path in before["files"].keys() - unit["files"].keys():
            if not path.endswith("/"):
                (folder / path).unlink(missing_ok=True)

    def start(self, site: Json, name: str, record: str) -> None:
        home, process = self._home(site), parsed(record)
        folder = home / "units" / name
        for claim in process["claims"]:
            if (owner := self._system.claimant(claim)) is not None:
                raise RefusedError(f"{claim} is in use by the testbed {owner.get('testbed')}")
        self.stop(site, name)
        disk.write(folder / RECORD, record)
        _write_files(folder, {**process["files"], "log": ""})
        for link, target in (("cache", Path("cache", name)), ("kept", Path("kept"))):
            if process[link]:
                (home / target).mkdir(parents=True, exist_ok=True)
                (folder / link).symlink_to("../.." / target)
        self._system.confine(process["cpus"])
        for command in process["setup"]:
            code, output = self._system.run(command, folder)
            if code:
                raise RefusedError(f"`{shlex.join(command['argv'])[:200]}` failed: {output}")
        owner = {**site, "unit": name, "folder": str(home)}
        self._system.spawn(process, folder, owner)

    def ready(self, site: Json, name: str) -> None:
        folder = self._system.folder(site) / "units" / name
        if (process := unit_in(folder)) is None:
            raise RefusedError(f"{folder} has been removed")
        run = self._system.state(folder).id
        health.await_ready(self._system, folder, process)
        if self._system.state(folder).id == run:  # a rollback does not wait for this step
            (folder / _READY).touch(0o600)

    def stop(self, site: Json, name: str) -> None:
        """End a process or withdraw a set of files, and remove its folder."""
        folder = self._system.folder(site) / "units" / name
        unit = unit_in(folder) or {}
        self._system.end(folder, unit.get("grace", 0))
        for command in unit.get("teardown", ()):
            self._system.run(command, folder)
        self._system.remove(folder)
        self._scans.pop(folder, None)

    def log(self, site: Json, name: str, lines: int) -> str:
        folder = self._system.folder(site) / "units" / name
        process = unit_in(folder)
        return health.log_end(folder, process, lines) if process else ""

    def pause(self, site: Json, seconds: float) -> None:
        self._system.sleep(seconds)

    def docker(self, site: Json, name: str, method: str, path: str, body: str) -> list[Any]:
        """Carry one of the SDK's requests about the unit `name`."""
        if "/containers/create" in path:
            (self._home(site) / "docker").touch(0o600)
        try:
            status, answer = self._system.engine(method, path, body)
        except OSError as error:
            raise RefusedError(f"Docker does not answer: {error.strerror or error}") from None
        return [status, answer.decode(errors="replace")]

    def container_ready(self, site: Json, name: str, **awaited: Any) -> None:
        containers.await_ready(self._system, **awaited)

    def container_log(self, site: Json, container: str, lines: int) -> str:
        return containers.log_end(self._system, container, lines)

    def enrol(self, site: Json, roster: str) -> None:
        disk.write(self._home(site) / "roster.json", roster)

    def sweep(self, site: Json, caches: list[str] | None, purge: bool) -> None:
        """Remove what no unit uses: all caches but those named, or none if that is None."""
        home = self._system.folder(site)
        leftovers = [each for each in disk.children(home / "units") if not unit_in(each)]
        if caches is not None:
            leftovers += [each for each in disk.children(home / "cache") if each.name not in caches]
        for folder in [*leftovers, *([home / "cache", home / "kept"] if purge else [])]:
            self._system.remove(folder)
        if not any(c["Labels"].get("sledge.node") == site["node"] for c in self._containers(site)):
            (home / "docker").unlink(missing_ok=True)
            if not disk.children(home / "units"):
                (home / "roster.json").unlink(missing_ok=True)
                for folder in [*disk.children(home / "kept"), *disk.children(home), home]:
                    disk.prune(folder)
                disk.prune(home.parent)

    def _home(self, site: Json) -> Path:
        home = self._system.folder(site)
        home.mkdir(0o700, parents=True, exist_ok=True)
        return home


def _write_files(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        if name.endswith("/"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        elif disk.text(folder / name) != text:
            disk.write(folder / name, text)
