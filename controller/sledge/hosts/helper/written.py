"""Measure what an isolated container has written outside its results. That takes root.

The node's timer asks, and notes the answer in the node's folder, where observations find it. If the
login is not root, `main` answers it from a process that sudo has started.
"""

from __future__ import annotations

import contextlib
import json
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from sledge.hosts.helper import deadlines, disk, kept_results, processes
from sledge.hosts.helper.system import Json

FOLDER = "written"
"""Has a note for each isolated container: its `id`, and the bytes of each kind under `sizes`."""
ROOT, UNLINKED, LOG = "its root file system", "files that are deleted but still open", "its log"


def noted(home: Path, name: str, container: str) -> Json:
    """The note on the container that has this name and id. Empty if there is none."""
    note = deadlines.read_json(home / FOLDER / name)
    return note if note.get("id") == container else {}


def total(note: Json) -> int:
    return sum(note.get("sizes", {}).values())


def places(details: Json) -> Json:
    """Where a container can write, from Docker's description of it."""
    layer = (details.get("GraphDriver", {}).get("Data") or {}).get("UpperDir")
    volumes = [each["Source"] for each in details.get("Mounts", ()) if each["Type"] == "volume"]
    mounted = (details.get(key) for key in ("HostsPath", "HostnamePath", "ResolvConfPath"))
    log = details.get("LogPath")
    return {
        "id": details["Id"],
        "has_layer": bool(layer),
        "folders": [*filter(None, [layer, *volumes])],
        "files": [*filter(None, mounted)],
        "logs": [log, f"{log}.1"] if log else [],
    }


def measure(places: Json) -> dict[str, int]:
    """The bytes in these places, by kind."""
    folders = sum(map(kept_results.measure_as_root, places["folders"]))
    return {
        ROOT: folders + sum(map(_file_size, places["files"])),
        UNLINKED: sum(dict(_unlinked(places["id"])).values()),
        LOG: sum(map(_file_size, places["logs"])),
    }


def main(order: Json) -> None:
    """Answer each line of `places` with a line of sizes, until the timer closes the pipe."""
    for line in sys.stdin:
        print(json.dumps(measure(json.loads(line))), flush=True)


def _file_size(path: str) -> int:
    with contextlib.suppress(OSError):
        return kept_results.counted_size(os.lstat(path))
    return 0


def _unlinked(container: str) -> Iterator[tuple[tuple[int, int], int]]:
    """The identity and size of each file with no name that a container has open or mapped."""
    pids = processes.in_container(container)
    in_memory = _memory_devices(pids)  # those files count against its memory
    for folder in (Path("/proc", str(pid), part) for pid in pids for part in ("fd", "map_files")):
        with contextlib.suppress(OSError):  # the process has ended
            for link in disk.children(folder):
                with contextlib.suppress(OSError):  # the file has been closed
                    if not os.readlink(link).endswith(" (deleted)"):
                        continue
                    info = link.stat()
                    is_unlinked = stat.S_ISREG(info.st_mode) and not info.st_nlink
                    if is_unlinked and info.st_dev not in in_memory:
                        yield (info.st_dev, info.st_ino), kept_results.counted_size(info)


def _memory_devices(pids: list[int]) -> set[int]:
    """The devices of the processes' tmpfs mounts, and the one that holds shared memory."""
    with open(os.memfd_create("probe")) as shared:
        devices = {os.fstat(shared.fileno()).st_dev}
    for pid in pids[:1]:  # a container cannot mount, so its processes all see the same
        with contextlib.suppress(OSError):
            for line in (disk.text(f"/proc/{pid}/mountinfo") or "").splitlines():
                if " - tmpfs " in line:
                    devices.add(os.makedev(*map(int, line.split()[2].split(":"))))
    return devices
