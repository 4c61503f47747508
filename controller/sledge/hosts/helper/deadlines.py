"""Read a node's deadlines from its folder, and tell the controller's time without the controller.

A deadline is in the controller's Unix time. The host's own clock may be wrong or jump, so the node
stores the offset between the controller's time and the time since boot, which cannot be set.
"""

from __future__ import annotations

import contextlib
import json
import math
from pathlib import Path
from typing import NamedTuple

from sledge.hosts.helper import disk, records
from sledge.hosts.helper.system import Json

CLOCK_FILE = "clock.json"
CONTAINERS = "deadlines"
"""The folder with a file of live settings for each container: its deadline, rentals and storage.

They are not kept in a label, because they can change while the container runs and labels cannot.
"""


class Deadline(NamedTuple):
    """When one unit ends. `path` is a unit's folder, or a container's file.

    A container with a `stop_timeout` also has one of the kind "notice", at which it gets SIGTERM.
    """

    end: float
    kind: str
    path: Path


def read_json(path: Path) -> Json:
    """The JSON object in a file, or an empty one if the file is missing or damaged."""
    with contextlib.suppress(OSError, *records.MALFORMED):
        return dict(json.loads(disk.text(path) or "{}"))
    return {}


def number(record: Json, key: str) -> float:
    """The number under a key, or infinity if it is missing or damaged."""
    value = record.get(key)
    return value if isinstance(value, (int, float)) else math.inf


def end_of(settings: Json) -> float:
    return number(settings, "end")


def of_container(home: Path, described: Json) -> Json:
    """A container's live settings. Empty if the file is of an earlier one with the same name."""
    settings = read_json(home / CONTAINERS / described["name"])
    return settings if settings.get("id") == described["id"] else {}


def notice_of(settings: Json) -> float:
    """When a container is to get SIGTERM ahead of its deadline, or infinity."""
    timeout = number(settings, "stop_timeout")
    is_owed = timeout < math.inf and "interrupted_for" not in settings
    return end_of(settings) - timeout if is_owed else math.inf


def listed(home: Path) -> list[Deadline]:
    units = {path: records.settings(records.read(path)) for path in disk.children(home / "units")}
    found = [Deadline(end_of(unit), str(unit.get("kind")), path) for path, unit in units.items()]
    for path in disk.children(home / CONTAINERS):
        if not path.name.startswith("."):  # a file that is still being written
            settings = read_json(path)
            found.append(Deadline(notice_of(settings), "notice", path))
            found.append(Deadline(end_of(settings), "container", path))
    return [each for each in found if each.end < math.inf]


def offset(home: Path) -> float | None:
    """The controller's time minus the seconds since boot. None if the file is unreadable."""
    value = read_json(home / CLOCK_FILE).get("offset")
    return value if isinstance(value, (int, float)) else None
