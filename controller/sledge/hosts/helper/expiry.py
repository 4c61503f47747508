"""Enforce a node's deadlines: start its timer, and stop what is due as `destroy` would."""

from __future__ import annotations

import contextlib
import json
import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from sledge.hosts.helper import deadlines, disk, records, unit_folder
from sledge.hosts.helper.containers import Containers
from sledge.hosts.helper.runs import Runs
from sledge.hosts.helper.system import Json, RefusedError, System

_GRACE = 2
"""Seconds between SIGTERM and SIGKILL, so that everything is off within 5 s."""
_DUTIES = 2
"""Raised whenever the timer gains a duty, so that one of an earlier release is replaced."""
_NOT_RUNNING = 304
"""Docker's answer to a request to stop a container that has stopped already."""


def refuse_if_past(name: str, settings: Json, now: float) -> None:
    if deadlines.end_of(settings) <= now:
        raise RefusedError(f"{name} was not started, since its deadline has passed")


class Expiry:
    """The deadlines of the node whose folder is `home`."""

    def __init__(self, system: System, home: Path) -> None:
        self._system = system
        self._home = home
        # Without the clock file, the host's own clock is the best guess.
        self._offset = system.now() - system.since_boot()

    def has_timer(self) -> bool:
        name = deadlines.read_json(self._home / deadlines.CLOCK_FILE).get("timer")
        return bool(name) and self._system.timer_answers(str(name))

    def arm(self, now: float) -> None:
        """Note the controller's time, and start a timer unless one runs."""
        asked, file = self._system.since_boot(), self._home / deadlines.CLOCK_FILE
        with unit_folder.locked(self._system, file):
            clock = {**deadlines.read_json(file), "version": 1, "offset": now - asked}
            # On an overloaded host, a timer that was started while we waited may not answer yet.
            # Every waiting step would then replace it in turn, and add to the load.
            is_new = asked < deadlines.number(clock, "started") <= self._system.since_boot()
            if clock.get("duties") != _DUTIES or not (is_new or self.has_timer()):
                clock["duties"] = _DUTIES
                clock["timer"] = f"timer {os.urandom(8).hex()}"
                disk.write(file, json.dumps(clock))
                self._system.start_timer(clock["timer"], self._home)
                clock["started"] = self._system.since_boot()
            disk.write(file, json.dumps(clock))

    def now(self) -> float:
        """The controller's time."""
        self._offset = deadlines.offset(self._home) or self._offset
        return self._system.since_boot() + self._offset

    def due(self) -> dict[object, Callable[[], None]]:
        """The steps that end what is due now, by a unique key. They may run in parallel."""
        now = self.now()
        due = [each for each in deadlines.listed(self._home) if each.end <= now]
        steps: dict[object, Callable[[], None]] = {}
        for end, kind, path in due:
            if kind == "notice":
                steps[path, "notice"] = partial(self._give_notice, path)
            elif kind == "container":
                steps[path] = partial(self._remove_container, path)
                if now > end + _GRACE:  # Docker may be down, or hang
                    steps[path, "kill"] = partial(self._kill_container, path)
            # Files with no successor are removed after the processes, which may still read them.
            elif kind != "files" or _successor(path) or all(e.kind != "process" for e in due):
                steps[path] = partial(self._end_unit, path)
        return steps

    def _end_unit(self, folder: Path) -> None:
        with unit_folder.locked(self._system, folder):
            if deadlines.end_of(records.settings(records.read(folder))) > self.now():
                return  # an apply has just extended or removed it
            if successor := _successor(folder):
                record = json.dumps({"version": records.VERSION, "unit": successor})
                unit_folder.replace_files(folder, record)
            else:
                unit_folder.stop(self._system, folder, _GRACE)

    def _give_notice(self, file: Path) -> None:
        """Send a container SIGTERM, and have Docker kill it at its deadline.

        Its file says so from then on. So it is not restarted for the time that is left, and a job
        that saves its state and exits 0 does not count as done.
        """
        with unit_folder.locked(self._system, file):
            settings = deadlines.read_json(file)
            container, left = str(settings.get("id")), deadlines.end_of(settings) - self.now()
            if left <= 0 or deadlines.notice_of(settings) > self.now():
                return  # it is being removed, or an apply has just extended it
            if Containers(self._system).status(container) != "running":
                return
            with contextlib.suppress(OSError):  # on a full disk, it must be warned all the same
                disk.write(file, json.dumps({**settings, "interrupted_for": settings["end"]}))
        path = f"/containers/{container}/stop?t={math.ceil(left)}"
        self._system.docker("POST", path, "", patient=True)

    def _remove_container(self, file: Path) -> None:
        with unit_folder.locked(self._system, file):
            if container := self._due_container(file):
                docker, path = self._system.docker, f"/containers/{container}"
                status, _ = docker("POST", f"{path}/stop?t={_GRACE}", "", patient=True)
                Runs(self._system, self._home).end(container, interrupted=status != _NOT_RUNNING)
                if docker("DELETE", f"{path}?v=1&force=1", "", patient=True)[0] in (204, 404):
                    file.unlink()

    def _kill_container(self, file: Path) -> None:
        """Kill it without Docker. This takes no lock, since a hung removal may hold that."""
        if container := self._due_container(file):
            self._system.kill_container(container)

    def _due_container(self, file: Path) -> str | None:
        """The id in a container's file, or None if an apply has just extended its deadline."""
        settings = deadlines.read_json(file)
        return str(settings.get("id")) if deadlines.end_of(settings) <= self.now() else None


def _successor(folder: Path) -> Json | None:
    return records.settings(records.read(folder)).get("successor")
