"""The operations that read a slice's logs and results for its user. None changes a unit."""

from __future__ import annotations

from typing import Any

from sledge.hosts.helper import docker_archive, folders, kept_results, log_reader, result_reader
from sledge.hosts.helper.operations import Helper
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

    def results_size(self, site: Json, name: str, tenant: str | None) -> Json | None:
        """Measure a slice's results. None if the node has none, or none of this tenant."""
        folder = kept_results.find(folders.find(self._system, site), name, tenant)
        return result_reader.size(folder) if folder else None

    def results_open(self, site: Json, name: str, tenant: str | None, denied: bool) -> None:
        """Begin to read a slice's results: through Docker if the login is `denied` some files."""
        folder = kept_results.find(folders.find(self._system, site), name, tenant)
        if folder is None:
            raise RefusedError(f"the results of {name} have just been removed")
        found = docker_archive.walk(self._system, folder) if denied else result_reader.walk(folder)
        self._reader = result_reader.ResultReader(found)

    def finish(self, site: Json) -> None:
        """Close the session's reader of results. This is also called when the session is lost."""
        if self._reader:
            self._reader.close()

    def results_read(self, site: Json) -> Json:
        assert self._reader
        return self._reader.batch()
