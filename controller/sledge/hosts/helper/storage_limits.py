"""Stop each container that outgrows its storage. The node's timer does it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from sledge.hosts.helper import deadlines, disk, kept_results
from sledge.hosts.helper.containers import Containers
from sledge.hosts.helper.metering import Meter
from sledge.hosts.helper.system import System

_STATUS_SECONDS = 10
"""How often Docker is asked whether a container within its limit still needs watching."""
_GLANCE_SECONDS = 0.02
_BURST_BYTES = 10_000_000


class StorageLimits:
    """The storage limits of the node whose folder is `home`."""

    def __init__(self, system: System, home: Path) -> None:
        self._system = system
        self._home = home
        self._sizes = kept_results.Sizes(system)
        self._meter = Meter(system, home)
        self._asked: dict[str, float] = {}
        self._ended: set[str] = set()

    def checks(self) -> dict[object, Callable[[], None]]:
        """A step for the timer for each container that has a limit and may be running."""
        checks: dict[object, Callable[[], None]] = {}
        for file in disk.children(self._home / deadlines.CONTAINERS):
            settings = deadlines.read_json(file)
            container, limit = str(settings.get("id")), settings.get("storage")
            if isinstance(limit, int) and not (settings.get("done") or container in self._ended):
                folder = self._home / kept_results.FOLDER / str(settings.get("results"))
                isolated = file.name if settings.get("firewall") else None
                checks[file, "storage"] = partial(self._check, container, folder, limit, isolated)
        return checks

    def wait(self, seconds: float) -> None:
        """Sleep until the next checks. Wake early if the disk is filling fast."""
        results = self._home / kept_results.FOLDER
        free, glances = kept_results.disk_free(results), round(seconds / _GLANCE_SECONDS)
        for _ in range(glances):
            self._system.sleep(_GLANCE_SECONDS)
            if kept_results.disk_free(results) < free - _BURST_BYTES:
                return

    def _check(self, container: str, folder: Path, limit: int, isolated: str | None) -> None:
        """`isolated` is the name of a container of which all writes count."""
        system, now = self._system, self._system.since_boot()
        size = self._sizes.recent(folder, limit)
        over = size > limit or bool(
            isolated and self._meter.exceeds(isolated, container, limit - size)
        )
        if not over and now < self._asked.get(container, now - _STATUS_SECONDS) + _STATUS_SECONDS:
            return
        self._asked[container] = now
        try:
            if over:  # no SIGTERM first: it could write more, or exit 0 and count as done
                system.docker("POST", f"/containers/{container}/kill", "", patient=False)
            status = Containers(system).status(container)
        except OSError:  # Docker is down, or hangs
            if over:
                system.kill_container(container)
            return
        if status in ("exited", None) or (over and status == "created"):
            if isolated:  # it may have written more just before it ended
                self._meter.close(isolated, container, limit - size)
            self._ended.add(container)
