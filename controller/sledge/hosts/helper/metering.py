"""Keep the notes of what a node's isolated containers have written. The node's timer does it."""

from __future__ import annotations

import contextlib
import json
from pathlib import Path
from typing import NamedTuple

from sledge.hosts.helper import disk, kept_results, records, written
from sledge.hosts.helper.containers import Containers
from sledge.hosts.helper.system import Json, RefusedError, System

_IDLE_RATIO = 20
"""A measurement is used for this many times as long as it took, unless the disk fills meanwhile."""
_MOST_FAILURES = 3


class _Last(NamedTuple):
    expires: float
    disk_free: int


class Meter:
    """Measures the isolated containers of the node whose folder is `home`."""

    def __init__(self, system: System, home: Path) -> None:
        self._system = system
        self._home = home
        self._places: dict[str, Json] = {}
        self._last: dict[str, _Last] = {}
        self._failures: dict[str, int] = {}
        self._docker_disk: Path | None = None

    def exceeds(self, name: str, container: str, room: int) -> bool:
        """Whether a container has written more than `room` bytes, or cannot be measured.

        A note of too much stays, since deleted files vanish with the container that is killed.
        """
        note = written.noted(self._home, name, container)
        if written.total(note) <= room and self._is_due(container, room - written.total(note)):
            with contextlib.suppress(OSError):  # Docker is down, and has not described it yet
                note = self._renew(name, container, note)
        return written.total(note) > room or bool(note.get("unmeasured"))

    def close(self, name: str, container: str, room: int) -> None:
        """Measure a container that has ended, for the last time."""
        self._last.pop(container, None)
        self.exceeds(name, container, room)
        for known in (self._places, self._last, self._failures):
            known.pop(container, None)

    def _is_due(self, container: str, room: int) -> bool:
        if (last := self._last.get(container)) is None:
            return True
        return self._system.since_boot() >= last.expires or last.disk_free - self._free() > room

    def _renew(self, name: str, container: str, old: Json) -> Json:
        if container not in self._places:
            details = Containers(self._system).details(container)
            if (
                not details or details["State"]["Status"] == "created"
            ):  # its files come at its start
                return old
            self._places[container] = written.places(details)
        began, free = self._system.since_boot(), self._free()
        try:
            note: Json = {"id": container, "sizes": self._measure(self._places[container])}
        except RefusedError:
            failures = self._failures[container] = self._failures.get(container, 0) + 1
            note = {**old, "id": container, "unmeasured": failures >= _MOST_FAILURES}
        else:
            self._failures.pop(container, None)
            ended = self._system.since_boot()
            self._last[container] = _Last(ended + _IDLE_RATIO * (ended - began), free)
        if note != old:
            with contextlib.suppress(OSError):  # on a full disk, it must be stopped all the same
                disk.write(self._home / written.FOLDER / name, json.dumps(note))
        return note

    def _measure(self, places: Json) -> dict[str, int]:
        sizes = self._system.written(places)
        if not places["has_layer"]:  # its storage driver keeps no folder of a container's changes
            with contextlib.suppress(OSError, *records.MALFORMED):
                path = f"/containers/{places['id']}/json?size=1"
                answer = json.loads(self._system.docker("GET", path, "", patient=True)[1])
                sizes[written.ROOT] += max(0, answer["SizeRw"])
        return sizes

    def _free(self) -> int:
        """The free bytes of the disk that holds containers' files."""
        if self._docker_disk is None:
            with contextlib.suppress(OSError, *records.MALFORMED):
                answer = json.loads(self._system.docker("GET", "/info", "", patient=False)[1])
                self._docker_disk = Path(answer["DockerRootDir"])
        return kept_results.disk_free(self._docker_disk or self._home)
