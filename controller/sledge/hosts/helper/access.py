"""The operations on a slice's logs, runs and results, for its user. None changes a unit."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from sledge.hosts.helper import docker_archive, folders, kept_results, log_reader, result_reader
from sledge.hosts.helper.operations import Helper
from sledge.hosts.helper.runs import Runs
from sledge.hosts.helper.system import Json, RefusedError, System


class AccessHelper(Helper):
    """A helper that also reads logs and results. A session reads one results folder at a time."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._reader: result_reader.ResultReader | None = None

    def log_since(self, site: Json, name: str, container: str | None, **asked: Any) -> Json:
        if container:
            return log_reader.of_container(self._system, container, **asked)
        folder = folders.find(self._system, site) / "units" / name
        return log_reader.of_process(self._system, folder, **asked)

    def runs_list(self, site: Json, name: str | None, tenant: str | None) -> list[Json]:
        """The runs of one slice or all, each with its `owner` and the size of its results."""
        home = folders.find(self._system, site)
        runs = Runs(self._system, home)
        described = (
            self._own_containers(site, home) if (owners := runs.owners(name, tenant)) else []
        )

        def size(results: str | None) -> int | None:
            return self._sizes.recent(home / kept_results.FOLDER / results) if results else None

        return [
            {**run, "owner": owner, "bytes": size(run["results"])}
            for owner in owners
            for run in runs.current(owner, described)
        ]

    def run_log(self, site: Json, owner: str, id: str, lines: int) -> str:
        home = folders.find(self._system, site)
        runs = Runs(self._system, home)
        found = runs.current(owner, self._own_containers(site, home))
        return "".join(runs.log(owner, run, lines) for run in found if run["id"] == id)

    def run_delete(self, site: Json, owner: str, ids: list[str]) -> None:
        """Remove these runs' results, logs and records."""
        home = folders.find(self._system, site)
        runs = Runs(self._system, home)
        for run in (run for run in runs.of(owner) if run["id"] in ids):
            if run["results"]:
                self._remove_results(site, home, run["results"])
            runs.forget(owner, run["id"])

    def results_size(self, site: Json, name: str, tenant: str | None, run: str | None) -> Any:
        """Measure a slice's results. None if the node has none, or none of this tenant."""
        folder = self._results(site, name, tenant, run)
        return result_reader.size(folder) if folder else None

    def results_open(
        self, site: Json, name: str, tenant: str | None, run: str | None, denied: bool
    ) -> None:
        """Begin to read a slice's results: through Docker if the login is `denied` some files."""
        if (folder := self._results(site, name, tenant, run)) is None:
            raise RefusedError(f"the results of {name} have just been removed")
        found = docker_archive.walk(self._system, folder) if denied else result_reader.walk(folder)
        self._reader = result_reader.ResultReader(found)

    def _results(self, site: Json, name: str, tenant: str | None, id: str | None) -> Path | None:
        """The folder of one run's results, or else of the slice's latest."""
        home = folders.find(self._system, site)
        if id is None:
            return kept_results.find(home, name, tenant)
        runs = Runs(self._system, home)
        own = (run for owner in runs.owners(name, tenant) for run in runs.of(owner))
        names = (run["results"] for run in own if run["id"] == id and run["results"])
        return next((home / kept_results.FOLDER / each for each in names), None)

    def finish(self, site: Json) -> None:
        """Close the session's reader of results. This is also called when the session is lost."""
        if self._reader:
            self._reader.close()

    def results_read(self, site: Json) -> Json:
        assert self._reader
        return self._reader.batch()
