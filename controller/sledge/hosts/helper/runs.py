"""Keep a record of each run of a container: how it ended, its log, and where its results are.

A *run* is one submission of a job, or one rental. It has a container for each *try*. Its record and
its last try's log are `runs/<slice>@<tenant>/<id>.json` and `.log`, where no container can write.

The latest run's results are `results/<slice>@<tenant>`. The next run either resumes with those, or
starts with an empty folder, and the old one is then renamed to `<slice>@<tenant>~<id>`.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from sledge.hosts.helper import deadlines, disk, kept_results, records
from sledge.hosts.helper.containers import Containers
from sledge.hosts.helper.system import Json, System

ID_LABEL = "sledge.run"
FAILURES_LABEL = "sledge.failures"
"""How many tries of its run had failed before this container."""
UNRECORDED = "0"
"""The id under which results are listed that no record accounts for."""

_UNFINISHED_FILE = "unfinished"
"""In an owner's folder: the key of its latest run, while a further try would belong to that."""
_SHUTDOWN_CODES = (137, 143, 255)
"""The exit codes that SIGKILL, SIGTERM and a power cut leave."""
_ALL_LINES = 10**7
_MOST_RECORDS = 1000
_MOST_LOG_BYTES = 50_000_000
"""Both are for each tenant on a node. The oldest go first, and their results stay."""


def outcome(described: Json, live: Json) -> str | None:
    """How a container has ended: done, failed, crashed or stopped. None if it has not.

    `live` are its live settings. A try that the node itself has cut short is `stopped`, whatever
    its exit code. A failed one is `crashed` if its job has no retries left.
    """
    if (code := described["exit"]) is None:
        return None
    settings = {**records.settings(described["labels"].get("sledge.unit", "")), **live}
    was_shut_down = described["rebooted"] and code in _SHUTDOWN_CODES
    if "interrupted_for" in live or (was_shut_down and not described["out_of_memory"]):
        return "stopped"
    if settings.get("once") and code == 0:
        return "done"
    retries = settings.get("retries")
    is_last = isinstance(retries, int) and earlier_failures(described) >= retries
    return "crashed" if is_last else "failed"


def earlier_failures(described: Json) -> int:
    count = described["labels"].get(FAILURES_LABEL, "")
    return int(count) if count.isdecimal() else 0


class Runs:
    """The runs of the node whose folder is `home`. `owner` is always a `<slice>@<tenant>`."""

    def __init__(self, system: System, home: Path) -> None:
        self._system = system
        self._home = home
        self._folder = home / kept_results.RUNS
        self._results = home / kept_results.FOLDER

    def begin(self, owner: str, key: str, resume: bool, now: float) -> dict[str, str]:
        """Record a try, and return its container's labels.

        It belongs to the latest run if that has the same `key` and is unfinished.
        """
        earlier = self.of(owner)
        last = next((each for each in earlier if each["results"] == owner), None)
        if last and last["key"] == key and last["state"] not in ("done", "crashed"):
            run = {**last, "tries": last["tries"] + 1}
        else:
            if last and last["id"] != UNRECORDED:
                self._store(owner, {**last, "results": None if resume else self._set_aside(last)})
            number = 1 + max((each["number"] for each in earlier), default=0)
            name = f"{self._system.identity} {self._home} {owner} {number} {now}"
            run = _blank(hashlib.sha256(name.encode()).hexdigest()[:8], owner)
            run.update(number=number, key=key, started_at=now, tries=1)
        run.update(state="stopped", exit_code=None, ended_at=None, clock=now - self._system.now())
        self._store(owner, run)
        disk.write(self._folder / owner / _UNFINISHED_FILE, key)
        return {ID_LABEL: run["id"], FAILURES_LABEL: str(run["failures"])}

    def end(self, container: str, interrupted: bool) -> None:
        """Record a stopped container's ending and log. A failure must not prevent its removal."""
        with contextlib.suppress(OSError, *records.MALFORMED):
            engine = Containers(self._system)
            if not ((described := engine.describe(container)) and described["started"]):
                return
            live = deadlines.of_container(self._home, described)
            owner = records.settings(described["labels"]["sledge.unit"])["results"]
            for run in self.of(owner) if owner else ():
                if run["id"] == described["labels"][ID_LABEL]:
                    run.update(self._ending(run, described, live))
                    run.update({"state": "stopped"} if interrupted else {})
                    failed = run["state"] in ("failed", "crashed")
                    self._store(owner, {**run, "failures": earlier_failures(described) + failed})
                    if run["state"] in ("done", "crashed"):
                        (self._folder / owner / _UNFINISHED_FILE).unlink(missing_ok=True)
                    log = engine.log_end(container, _ALL_LINES)
                    disk.write(self._folder / owner / f"{run['id']}.log", log)
                    self._trim(owner.partition("@")[2])

    def unfinished(self, owners: Iterable[str]) -> dict[str, str]:
        """The key of each of these owners' latest run, unless that is known to have finished."""
        keys = {owner: disk.text(self._folder / owner / _UNFINISHED_FILE) for owner in owners}
        return {owner: key for owner, key in keys.items() if key}

    def owners(self, slice_name: str | None, tenant: str | None) -> list[str]:
        """Those that have records or results here, of one slice and one tenant if given.

        The one that was last used comes last.
        """
        found = (*disk.children(self._folder), *disk.children(self._results))
        newest_first = sorted(found, key=kept_results.changed_at, reverse=True)
        names = dict.fromkeys(each.name.partition(kept_results.ASIDE)[0] for each in newest_first)
        return [name for name in reversed(names) if kept_results.belongs(name, slice_name, tenant)]

    def of(self, owner: str) -> list[Json]:
        """An owner's runs, oldest first. Results without a readable record get a blank one."""
        files = (each for each in disk.children(self._folder / owner) if each.suffix == ".json")
        stored = [run for run in map(deadlines.read_json, files) if run.keys() == _FIELDS]
        folders = {each.name for each in disk.children(self._results)}
        for run in stored:
            run["results"] = run["results"] if run["results"] in folders else None
        strays = (name.partition(kept_results.ASIDE) for name in sorted(folders))
        claimed = {run["results"] for run in stored}
        blanks = [
            _blank(id or UNRECORDED, f"{name}{mark}{id}")
            for name, mark, id in strays
            if name == owner and f"{name}{mark}{id}" not in claimed
        ]
        return [*blanks, *sorted(stored, key=lambda run: run["number"])]

    def current(self, owner: str, described: Sequence[Json]) -> list[Json]:
        """Like `of`, with what the node's containers show of the runs that still have one."""
        found = self.of(owner)
        for each in described:
            live = deadlines.of_container(self._home, each)
            for run in found if each["started"] and live.get("results") == owner else ():
                if run["id"] == (each["labels"].get(ID_LABEL) or UNRECORDED):
                    run.update(self._ending(run, each, live), container=each["name"])
        return found

    def log(self, owner: str, run: Json, lines: int) -> str:
        """The end of a run's log: that of its container, or else the one that was kept."""
        if "container" in run and (
            text := Containers(self._system).log_end(run["container"], lines)
        ):
            return text
        kept = disk.text(self._folder / owner / f"{run['id']}.log") or ""
        return "\n".join(kept.split("\n")[-lines:])

    def forget(self, owner: str, id: str) -> None:
        """Remove a run's record and log."""
        for suffix in (".log", ".json"):
            (self._folder / owner / f"{id}{suffix}").unlink(missing_ok=True)
        if not (self._results / owner).exists():
            (self._folder / owner / _UNFINISHED_FILE).unlink(missing_ok=True)
        disk.prune(self._folder / owner)

    def forget_results(self, name: str) -> None:
        """Remove the records that go with a folder of results which has been removed."""
        owner, _, id = name.partition(kept_results.ASIDE)
        for run in self.of(owner):
            if run["id"] == id or not (id or run["results"]):
                self.forget(owner, run["id"])

    def _ending(self, run: Json, described: Json, live: Json) -> Json:
        ago = described["ended_ago"]
        return {
            "state": outcome(described, live) or "running",
            "exit_code": described["exit"],
            "ended_at": None if ago is None else self._system.now() + run["clock"] - ago,
        }

    def _set_aside(self, run: Json) -> str | None:
        """Rename a run's results, and return their new name. None if it has written nothing."""
        folder = self._results / run["results"]
        disk.prune(folder)
        if not folder.exists():
            return None
        # Within one parent, since a container may have closed the folder to this login.
        name = f"{folder.name}{kept_results.ASIDE}{run['id']}"
        folder.rename(folder.with_name(name))
        return name

    def _store(self, owner: str, run: Json) -> None:
        file = self._folder / owner / f"{run['id']}.json"
        disk.write(file, json.dumps(run))
        self._system.flush(file)

    def _trim(self, tenant: str) -> None:
        own = (
            each for each in disk.children(self._folder) if each.name.partition("@")[2] == tenant
        )
        files = {file: file.stat() for folder in own for file in disk.children(folder)}
        newest_first = sorted(files, key=lambda file: -files[file].st_mtime_ns)
        for file in [each for each in newest_first if each.suffix == ".json"][_MOST_RECORDS:]:
            self.forget(file.parent.name, file.stem)
        total = 0
        for file in (each for each in newest_first if each.suffix == ".log"):
            total += files[file].st_size
            if total > _MOST_LOG_BYTES:
                file.unlink(missing_ok=True)


def _blank(id: str, results: str) -> Json:
    """A record. Its times are the controller's, and `clock` is how far the node's is behind."""
    return {
        "version": 1,
        "id": id,
        "number": 0,
        "key": None,
        "results": results,
        "state": "stopped",
        "exit_code": None,
        "tries": None,
        "failures": 0,
        "started_at": None,
        "ended_at": None,
        "clock": 0,
    }


_FIELDS = _blank("", "").keys()
