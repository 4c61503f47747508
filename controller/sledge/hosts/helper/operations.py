"""The operations that the controller can ask of a node. Each can be cut off and repeated.

A node's folder holds:

    machine.json           the machine that the folder belongs to
    roster.json            the machines that the testbed has units on
    units/<name>/          .unit.json (its settings), .run.json (its PIDs), .ready, log, its files
    cache/<name>/, kept/   what outlives a unit
    results/<name>/        what a slice's container wrote
    runs/<name>/           how each of its runs ended, and their logs
    result_sizes.json      the sizes of ended results that are slow to measure
    results_unused.json    since when each folder of results has had no slice
    clock.json, deadlines/ the controller's time, and containers' live settings
    written/, firewall.nft what isolated containers have written besides results, and their rules
    docker                 present while it may have containers, with the sum of their quotas
"""

from __future__ import annotations

import contextlib
import json
import re
import shlex
import threading
from collections.abc import Generator
from pathlib import Path
from typing import Any

from sledge.hosts.helper import (
    containers,
    deadlines,
    disk,
    folders,
    health,
    kept_results,
    records,
    runs,
    unit_folder,
    written,
)
from sledge.hosts.helper.expiry import Expiry, refuse_if_past
from sledge.hosts.helper.images import NodeImages
from sledge.hosts.helper.isolation import TenantNetworks
from sledge.hosts.helper.redaction import redact
from sledge.hosts.helper.system import RUN_FILE, Json, RefusedError, System

_DOCKER_FILE = "docker"


class Helper:
    """Carries out the controller's requests. Each public method is an operation."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._containers = containers.Containers(system)
        self._sizes = kept_results.Sizes(system)
        self._scans: dict[Path, health.LogScan] = {}
        self._scanning = threading.Lock()
        self._fetches: dict[str, Generator[Json, None, None]] = {}

    def handle(self, request: Json) -> Json:
        """Answer with a `result` or an `error`."""
        try:
            operation = getattr(self, request["op"])
            return {"result": operation(request["site"], **request["args"])}
        except RefusedError as error:
            return {"error": redact(str(error))}
        except TimeoutError as error:
            return {"error": containers.outage(error)}
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            return {"error": f"{place}{error.strerror or error}"}
        except ModuleNotFoundError as error:
            return {"error": f"its Python has no {error.name}. Install python3-{error.name}"}

    def lock(self, site: Json, holder: str) -> str:
        return self._system.hold(f"lock {site['testbed']} {site['node']}", holder)

    def unlock(self, site: Json) -> None:
        self._system.release(f"lock {site['testbed']} {site['node']}")

    def observe(
        self, site: Json, holder: str | None, probe: bool, cpus: Json | None, docker: bool
    ) -> Json:
        """Report the node's units. With a `holder`, lock first. With `cpus`, sample usage too."""
        system = self._system
        held_by = self.lock(site, holder) if holder else None
        home = folders.find(system, site)
        listed: dict[str, str] = {}
        versions: dict[str, str | None] = {}
        described, unseen, unseen_cores = [], None, 0.0
        ports, bridge = (system.listening(None) or []) if probe else [], ""
        try:
            listed = self._containers.listed(site["testbed"]) if docker else {}
            described = self._describe(site, listed, output=True, usage=bool(cpus))
            images = {each["image"] for each in described} if probe or cpus else ()
            versions = {image: self._containers.image_id(image) for image in images}
            if docker:
                ports += self._containers.ports_of_others(site) if probe else []
                bridge = self._containers.bridge_address()
        except OSError as error:
            if (cores := disk.text(home / _DOCKER_FILE)) is not None:
                unseen = f"it has containers, and {containers.outage(error)}"
                with contextlib.suppress(ValueError):
                    unseen_cores = float(cores)
        for each in described:
            each["deadline"] = deadlines.of_container(home, each)
            each["stale"] = versions.get(each["image"]) not in (None, each["image_id"])
            each["written"] = written.noted(home, each["name"], each["id"])
        # Measuring can be slow, so it is skipped for `destroy`, which neither probes nor samples.
        results: dict[str, int] = {}
        if probe or cpus:
            in_use = _results_in_use(home, described) if docker and not unseen else None
            results = self._sizes.of_node(home, in_use, afresh=probe)
        units = filter(records.is_unit, disk.children(home / "units"))
        return {
            "held_by": held_by,
            "machine": system.identity,
            "instance": system.instance,
            "login": system.login,
            "logins": [] if cpus else system.logins(site),
            "address": system.address,
            "folder": str(home),
            "neighbours": sorted(filter(None, {*listed.values(), *folders.nodes(system, site)})),
            "roster": disk.text(home / folders.ROSTER),
            "units": [self._unit(folder, probe, bool(cpus)) for folder in units],
            "containers": described,
            "timer": Expiry(system, home).has_timer(),
            "firewall_lost": probe and TenantNetworks(system, site, home).has_lost_firewall(),
            "unseen": unseen,
            "unseen_cores": unseen_cores,
            "caches": [each.name for each in disk.children(home / "cache")],
            "results": results,
            "unfinished_runs": runs.Runs(system, home).unfinished(results),
            "results_unused_since": kept_results.unused_since(home),
            "ports": ports,
            "bridge": bridge,
            "load": system.load(cpus, home) if cpus else None,
        }

    def _describe(self, site: Json, listed: dict[str, str], **wanted: bool) -> list[Json]:
        own = (container for container, node in listed.items() if node == site["node"])
        return [each for each in (self._containers.describe(c, **wanted) for c in own) if each]

    def _unit(self, folder: Path, probe: bool, sample: bool) -> Json:
        record = records.read(folder)
        known = {"name": folder.name, "record": record}
        if records.version_of(record) == records.VERSION:
            with contextlib.suppress(re.error, *records.MALFORMED):
                unit = records.settings(record)
                if unit["kind"] == "files":
                    return {
                        **known,
                        "running": True,
                        "findings": [],
                        "edits": unit_folder.edits(folder, unit),
                    }
                return {**known, **self._process(folder, unit, probe, sample)}
        return {**known, "running": self._system.state(folder).alive, "unreadable": True}

    def _process(self, folder: Path, process: Json, probe: bool, sample: bool) -> Json:
        system, state = self._system, self._system.state(folder)
        symptoms = process["health"]["symptoms"]
        with self._scanning:
            scan = self._scans.get(folder)
            if not (scan and scan.run == state.id and scan.symptoms == symptoms):
                scan = self._scans[folder] = health.LogScan(state.id, folder / "log", symptoms)
            try:
                findings = scan.findings()
            except OSError as error:
                findings = [{"message": f"Its log cannot be read: {error.strerror}."}]
        if fault := health.fault(system, folder, process, state, probe):
            findings.append({"message": fault, "fatal": True})
        return {
            "running": state.alive,
            "uptime": state.uptime,
            "findings": findings,
            "usage": system.usage(folder) if sample and state.alive else None,
            "tails": system.tails(folder, process["watch"]) if state.alive else {},
        }

    def check(self, site: Json, needs: list[Json], claims: list[str]) -> Json:
        def examine(need: Json) -> tuple[bool, str]:
            if need["unless_claimed"] and self._system.claimant(need["unless_claimed"]):
                return True, "It was not checked, since it is in use."
            return self._system.examine(need)

        return {
            "answers": [examine(need) for need in needs],
            "claimants": [self._system.claimant(claim) for claim in claims],
        }

    def write(self, site: Json, name: str, record: str, now: float) -> None:
        """Make a set of files, or bring it up to date. `now` is the controller's time."""
        home = folders.make(self._system, site)
        with unit_folder.locked(self._system, home / "units" / name):  # the timer writes it too
            unit_folder.replace_files(home / "units" / name, record)
        self._arm(home, records.settings(record), now)
        self._system.flush(home / "units" / name / records.RECORD)
        if command := records.settings(record).get("acknowledgement"):
            code, output = self._system.run(command, home / "units" / name)
            if code:
                raise RefusedError(f"{name} was written, but has not come into force: {output}")

    def rewrite(self, site: Json, name: str, record: str, now: float) -> None:
        """Replace the record and programs of a running process, and none of its other files."""
        folder = folders.find(self._system, site) / "units" / name
        process = records.settings(record)
        programs = {p: t for p, t in process["files"].items() if p.startswith(records.PROGRAMS)}
        asked = self._system.since_boot()
        with unit_folder.locked(self._system, folder):  # the timer may be stopping it
            if not records.is_unit(folder):
                raise _gone(name)
            unit_folder.write_files(folder, programs)
            disk.write(folder / records.RECORD, record)
        self._arm(folder.parents[1], process, now + self._system.since_boot() - asked)
        self._system.flush(folder / records.RECORD)

    def start(self, site: Json, name: str, record: str, now: float) -> None:
        asked = self._system.since_boot()
        home, process = folders.make(self._system, site), records.settings(record)
        folder = home / "units" / name
        refuse_if_past(name, process, now)
        for claim in process["claims"]:
            if (owner := self._system.claimant(claim)) is not None:
                raise RefusedError(f"{claim} is in use by the testbed {owner.get('testbed')}")
        self.stop(site, name)
        disk.write(folder / records.RECORD, record)
        self._arm(home, process, now + self._system.since_boot() - asked)
        unit_folder.write_files(folder, {**process["files"], "log": ""})
        for link, target in (("cache", Path("cache", name)), ("kept", Path("kept"))):
            if process[link]:
                (home / target).mkdir(parents=True, exist_ok=True)
                (folder / link).symlink_to("../.." / target)
        self._system.confine(process["cpus"])
        for command in process["setup"]:
            code, output = self._system.run(command, folder)
            if code:
                problem = f"`{shlex.join(command['argv'])[:200]}` failed: {output}"
                raise RefusedError(redact(problem, process["secrets"]))
        owner = {**site, "unit": name, "folder": str(home)}
        self._system.spawn(process, folder, owner)

    def ready(self, site: Json, name: str) -> None:
        folder = folders.find(self._system, site) / "units" / name
        if not records.is_unit(folder):
            raise _gone(name)
        started = self._system.state(folder).id
        health.await_ready(self._system, folder, records.settings(records.read(folder)))
        if self._system.state(folder).id == started:  # a rollback does not wait for this step
            (folder / health.READY_FILE).touch(0o600)
        for file in (records.RECORD, RUN_FILE):
            self._system.flush(folder / file)

    def stop(self, site: Json, name: str) -> None:
        """End a process or withdraw a set of files, and remove its folder."""
        folder = folders.find(self._system, site) / "units" / name
        with unit_folder.locked(self._system, folder):  # the timer may be stopping it too
            unit_folder.stop(self._system, folder)
        self._scans.pop(folder, None)

    def log(self, site: Json, name: str, lines: int) -> str:
        folder = folders.find(self._system, site) / "units" / name
        try:
            return health.log_end(folder, records.settings(records.read(folder)), lines)
        except records.MALFORMED:  # without its record, its secrets cannot be blanked out
            return ""

    def time(self, site: Json) -> float:
        return self._system.now()

    def pause(self, site: Json, seconds: float) -> None:
        self._system.sleep(seconds)

    def docker(self, site: Json, name: str, method: str, path: str, body: str) -> list[Any]:
        """Forward one of the Docker SDK's requests about the unit `name`."""
        if "/containers/create" in path:
            (folders.make(self._system, site) / _DOCKER_FILE).touch(0o600)
        try:
            status, answer = self._system.docker(method, path, body, patient=True)
        except OSError as error:
            raise RefusedError(containers.outage(error)) from None
        return [status, answer.decode(errors="replace")]

    def image_fetch(self, site: Json, key: str, source: Json) -> Json:
        """Begin to get an image, or go on with that, and return the next report of progress."""
        steps = self._fetches.pop(key, None) or NodeImages(self._system, site).fetch(**source)
        if not (progress := next(steps)).get("ready"):
            self._fetches[key] = steps
        return progress

    def image_abandon(self, site: Json, key: str) -> None:
        if steps := self._fetches.pop(key, None):
            steps.close()

    def image_to_run(self, site: Json, image: str, booking_tag: str) -> str:
        return NodeImages(self._system, site).to_run(image, booking_tag)

    def image_untag(self, site: Json, keep: list[str]) -> None:
        NodeImages(self._system, site).untag(keep)

    def container_network(self, site: Json, tenant: str, subnets: str) -> str:
        """Make a tenant's own network unless it exists, and return its name."""
        home = folders.make(self._system, site)
        (home / _DOCKER_FILE).touch(0o600)
        return TenantNetworks(self._system, site, home).make(tenant, subnets)

    def container_results(self, site: Json, results: str) -> str:
        """Make a folder of results unless it exists, and return its path."""
        return str(kept_results.make(folders.make(self._system, site), results))

    def run_begin(self, site: Json, **asked: Any) -> dict[str, str]:
        """Record a try of a run before its container is made, and return that one's labels."""
        return runs.Runs(self._system, folders.make(self._system, site)).begin(**asked)

    def run_end(self, site: Json, container: str, interrupted: bool) -> None:
        runs.Runs(self._system, folders.find(self._system, site)).end(container, interrupted)

    def results_expire(self, site: Json, in_use: list[str], keep: float | None, now: float) -> None:
        """Remove the results that have not been `in_use` for `keep` seconds, if that is given."""
        home = folders.find(self._system, site)
        for name in kept_results.note_unused(home, in_use, keep, now):
            with contextlib.suppress(RefusedError, OSError):  # it is still due at the next sweep
                self._remove_results(site, home, name)
                runs.Runs(self._system, home).forget_results(name)

    def _own_containers(self, site: Json, home: Path) -> list[Json]:
        if not (home / _DOCKER_FILE).exists():
            return []
        try:
            return self._describe(site, self._containers.listed(site["testbed"]))
        except OSError as error:
            raise RefusedError(containers.outage(error)) from None

    def _remove_results(self, site: Json, home: Path, name: str) -> None:
        """Remove a folder of results, unless a container may be writing to it."""
        for each in self._own_containers(site, home):
            if each["running"] and deadlines.of_container(home, each).get("results") == name:
                raise RefusedError(f"the results {name} are in use by a running container")
        kept_results.remove(self._system, home, name)

    def container_settings(self, site: Json, container: str, settings: Json, now: float) -> bool:
        """Store an existing container's live settings, and return whether it may be started."""
        asked, home = self._system.since_boot(), folders.make(self._system, site)
        file = home / deadlines.CONTAINERS / container
        with unit_folder.locked(self._system, file):  # the timer may be removing it
            if not any(settings.values()):
                file.unlink(missing_ok=True)
            elif described := self._containers.describe(container):
                if not described["running"]:
                    refuse_if_past(container, settings, now)
                old = deadlines.of_container(home, described) if described["started"] else {}
                kept = {key: old[key] for key in old.keys() & {"interrupted_for"}}
                stored = {"version": 1, "id": described["id"], **settings, **kept}
                disk.write(file, json.dumps(stored))
                self._system.flush(file)
            else:
                raise _gone(container)
        if settings.get("firewall"):
            TenantNetworks(self._system, site, home).load_firewall()
        self._arm(home, settings, now + self._system.since_boot() - asked)
        return not (settings["done"] or self._outgrown(home, container, settings))

    def container_ready(self, site: Json, name: str, container: str, awaited: Json) -> Any:
        """Wait for a container's start, and return how it has failed, if it has."""
        home = folders.find(self._system, site)

        def may_end(described: Json) -> bool:
            live = deadlines.of_container(home, described)
            if described["exit"] is not None and live.get("retries") is not None:
                return True  # its job has used a try, and that is no fault of this node
            is_over = "interrupted_for" in live or runs.outcome(described, live) == "done"
            return is_over or self._outgrown(home, container, awaited)

        return self._containers.await_ready(container, awaited, may_end)

    def _outgrown(self, home: Path, container: str, settings: Json) -> bool:
        if not settings["storage"]:
            return False
        live = deadlines.read_json(home / deadlines.CONTAINERS / container)
        others = written.total(written.noted(home, container, str(live.get("id"))))
        folder = home / kept_results.FOLDER / str(settings["results"])
        return bool(self._sizes.afresh(folder) + others > settings["storage"])

    def container_log(self, site: Json, container: str, lines: int) -> str:
        return self._containers.log_end(container, lines)

    def enrol(self, site: Json, roster: str) -> None:
        file = folders.make(self._system, site) / folders.ROSTER
        disk.write(file, roster)
        self._system.flush(file)

    def sweep(self, site: Json, caches: list[str] | None, purge: bool, keep_roster: bool) -> None:
        """Remove what no unit uses. If `caches` is given, the caches that it omits go too."""
        home = folders.find(self._system, site)
        leftovers = [each for each in disk.children(home / "units") if not records.is_unit(each)]
        if caches is not None:
            leftovers += [each for each in disk.children(home / "cache") if each.name not in caches]
        for folder in [*leftovers, *([home / "cache", home / "kept"] if purge else [])]:
            self._system.remove(folder)
        if purge:
            kept_results.purge(self._system, home)
            with contextlib.suppress(RefusedError):  # the host may have no Docker
                self.image_untag(site, [])
        self._note_containers(site, home)
        if not ((home / _DOCKER_FILE).exists() or disk.children(home / "units")):
            (home / deadlines.CLOCK_FILE).unlink(missing_ok=True)
            if not keep_roster:
                (home / folders.ROSTER).unlink(missing_ok=True)
            folders.remove_if_empty(home)

    def _note_containers(self, site: Json, home: Path) -> None:
        """Remove what containers have left, and record the CPU of those that remain.

        That must stay reserved should Docker stop answering.
        """
        if (file := home / _DOCKER_FILE).exists():
            with contextlib.suppress(OSError):
                notes = disk.children(home / deadlines.CONTAINERS)
                notes += disk.children(home / written.FOLDER)
                described = self._describe(site, self._containers.listed(site["testbed"]))
                for path in notes:
                    if all(each["name"] != path.name for each in described):
                        path.unlink(missing_ok=True)
                networks = TenantNetworks(self._system, site, home)
                networks.sweep({each["network"] for each in described})
                if described or networks.exist():
                    cores = sum(each["cores"] for each in described if not _is_over(home, each))
                    disk.write(file, str(cores))
                else:
                    file.unlink()

    def _arm(self, home: Path, settings: Json, now: float) -> None:
        if settings.get("end") is not None or settings.get("storage"):
            Expiry(self._system, home).arm(now)


def _is_over(home: Path, described: Json) -> bool:
    """Whether a container's job has finished."""
    live = deadlines.of_container(home, described)
    return bool(live.get("done")) or runs.outcome(described, live) in ("done", "crashed")


def _results_in_use(home: Path, described: list[Json]) -> set[str]:
    """The folders of results of these containers, apart from those whose jobs have finished."""
    unfinished = (each for each in described if not _is_over(home, each))
    return {str(each["deadline"].get("results")) for each in unfinished}


def _gone(name: str) -> RefusedError:
    return RefusedError(
        f"{name} has just been removed, perhaps at its deadline. `apply` again to start it anew"
    )
