"""The folders in which a node keeps slices' results: create, measure and remove them.

A container can put anything there, under any owner and mode, so nothing here follows a link.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import re
import shutil
import stat
import subprocess
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from sledge.hosts.helper import as_root, deadlines, disk, records
from sledge.hosts.helper.system import Json, RefusedError, System

FOLDER = "results"
RUNS = "runs"
"""The folder beside it with the record and the log of each run."""
ASIDE = "~"
"""Parts a folder's name from the id of an earlier run, whose results it holds."""
SIZES_FILE = "result_sizes.json"
UNUSED_FILE = "results_unused.json"
NOTES = (SIZES_FILE, UNUSED_FILE)
"""The files beside FOLDER with a note for some of its folders. Losing one loses no results."""
_LEAST_BYTES = 4096
"""The least size that a file counts as, so that a slice cannot use up the disk's inodes."""
_DEEPEST = 200
_DU = 'for unit in -B1 -b --inodes; do du -sxl "$unit" "$0" 2> /dev/null | cut -f1; done'
_IDLE_RATIO = 20
"""A folder's size is cached for this many times as long as it took to measure."""
_MANY_ENTRIES = 1000
"""With more files and folders than this, results count as slow to measure."""
_ENDED_SECONDS = 3600
"""How long the stored size of ended results is used. Someone may delete files deep inside them."""


def folder_name(slice_name: str, tenant: str) -> str:
    """Name a slice's folder, with its tenant, so that no later tenant inherits the results."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,62}", tenant):
        tenant = "_" + hashlib.sha256(tenant.encode()).hexdigest()[:32]
    return f"{slice_name}@{tenant}"


def belongs(name: str, slice_name: str | None, tenant: str | None) -> bool:
    """Whether this is the `folder_name` of a slice and a tenant. None stands for any."""
    own_slice = name.partition("@")[0]
    is_tenants = ASIDE not in name if tenant is None else name == folder_name(own_slice, tenant)
    return is_tenants and slice_name in (None, own_slice)


def find(home: Path, slice_name: str, tenant: str | None) -> Path | None:
    """A slice's folder, if it has one. With no `tenant`, the one that was last used."""
    found = [f for f in disk.children(home / FOLDER) if belongs(f.name, slice_name, tenant)]
    return max(found, key=lambda each: each.lstat().st_ctime_ns, default=None)


def make(home: Path, name: str) -> Path:
    """Create a folder that any container user can write. Its parent keeps other logins out."""
    folder = home / FOLDER / name
    folder.parent.mkdir(0o700, exist_ok=True)
    folder.mkdir(exist_ok=True)
    _forget(home, name)
    with contextlib.suppress(PermissionError):  # a container has taken it for its own user
        folder.chmod(0o777)
    return folder


def unused_since(home: Path) -> dict[str, float]:
    """When each folder that belongs to no slice was first seen so, in the controller's time."""
    noted = deadlines.read_json(home / UNUSED_FILE)
    return {name: at for name, at in noted.items() if isinstance(at, (int, float))}


def note_unused(home: Path, in_use: Collection[str], keep: float | None, now: float) -> list[str]:
    """Update `unused_since`, and return the folders that have been unused for `keep` seconds.

    With no `keep`, results stay for ever, and nothing is noted.
    """
    before = unused_since(home)
    names = [each.name for each in disk.children(home / FOLDER)] if keep else []
    since = {name: before.get(name, now) for name in names if name not in in_use}
    if since != before:
        _store(home / UNUSED_FILE, since)
    return [name for name, at in since.items() if keep and at + keep <= now]


def remove(system: System, home: Path, name: str) -> None:
    """Remove one folder of results."""
    folder = home / FOLDER / name
    with contextlib.suppress(OSError):
        as_root.remove_containers(system, folder)
    try:
        system.remove(folder)
    except RefusedError:  # the login may not use sudo
        as_root.run(system, folder.parent, ["find", f"{as_root.MOUNT}/{name}", "-xdev", "-delete"])
    _forget(home, name)


def purge(system: System, home: Path) -> None:
    """Remove all of a node's results, and the records of its runs."""
    if (home / FOLDER).exists():
        with contextlib.suppress(OSError):
            as_root.remove_containers(system, home / FOLDER)
    for folder in disk.children(home / FOLDER):
        remove(system, home, folder.name)
    system.remove(home / FOLDER)
    system.remove(home / RUNS)


def _forget(home: Path, name: str) -> None:
    """Drop what is noted of a folder that is used again, or has been removed."""
    for file in NOTES:
        notes = deadlines.read_json(home / file)
        if notes.pop(name, None) is not None:
            _store(home / file, notes)


def _store(file: Path, notes: Json) -> None:
    if notes:
        disk.write(file, json.dumps(notes))
    else:
        file.unlink(missing_ok=True)


class _Measurement(NamedTuple):
    size: int
    disk_free: int
    expires: float
    slow: bool


class Sizes:
    """Measures folders of results, and remembers the answers, since that can be slow."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._last: dict[Path, _Measurement] = {}

    def of_node(self, home: Path, in_use: Collection[str] | None, afresh: bool) -> dict[str, int]:
        """The size of each of a node's folders of results, by name.

        The folders that are not `in_use` have ended. If one is slow to measure, its size is stored
        for later sessions too. `in_use` is None if the node's containers cannot be seen.
        """
        stored, now = deadlines.read_json(home / SIZES_FILE), self._system.now()
        sizes, notes = {}, {}
        for folder in disk.children(home / FOLDER):
            name, changed = folder.name, changed_at(folder)
            has_ended = in_use is not None and name not in in_use
            if has_ended and _is_current(note := stored.get(name), changed, now):
                sizes[name], notes[name] = stored[name]["size"], note
                continue
            sizes[name] = self.afresh(folder) if afresh or has_ended else self.recent(folder)
            if has_ended and self._last[folder].slow:
                notes[name] = {"size": sizes[name], "changed": changed, "at": now}
        if notes != stored:
            with contextlib.suppress(OSError):  # on a full disk, they are measured again
                _store(home / SIZES_FILE, notes)
        return sizes

    def afresh(self, folder: Path) -> int:
        """Measure a folder in bytes. A file counts as its length or its disk space, if larger."""
        began, free = self._system.since_boot(), disk_free(folder.parent)
        (size, slow), ended = _measure(self._system, folder), self._system.since_boot()
        self._last[folder] = _Measurement(size, free, ended + _IDLE_RATIO * (ended - began), slow)
        return size

    def recent(self, folder: Path, limit: float = math.inf) -> int:
        """The cached size, unless it has expired or the disk has filled enough to pass `limit`."""
        last = self._last.get(folder)
        if last is None or self._system.since_boot() >= last.expires:
            return self.afresh(folder)
        most = last.size + max(0, last.disk_free - disk_free(folder.parent))
        return last.size if most <= limit else self.afresh(folder)


def disk_free(folder: Path) -> int:
    with contextlib.suppress(OSError):
        return shutil.disk_usage(folder).free
    return 0


def changed_at(folder: Path) -> int:
    with contextlib.suppress(OSError):
        return folder.lstat().st_ctime_ns
    return 0


def _is_current(note: Any, changed: int, now: float) -> bool:
    """Whether a stored size is intact, recent, and of the folder as it is now."""
    with contextlib.suppress(*records.MALFORMED):
        is_recent = 0 <= now - note["at"] < _ENDED_SECONDS
        return is_recent and note["changed"] == changed and isinstance(note["size"], int)
    return False


def _measure(system: System, folder: Path) -> tuple[int, bool]:
    """A folder's size, and whether it is slow to measure."""
    walk = _Walk()
    walk.add(str(folder), None, 0)
    if walk.incomplete:
        with contextlib.suppress(RefusedError, OSError, ValueError):
            output = as_root.run(system, folder, ["sh", "-c", _DU, as_root.MOUNT])
            return max(walk.size, _size_by_du(output)), True
    return walk.size, walk.entries > _MANY_ENTRIES and not walk.incomplete


def measure_as_root(folder: str) -> int:
    """The size of any folder that a container writes to, for a process that is root."""
    walk = _Walk()
    walk.add(folder, None, 0)
    if not walk.incomplete:
        return walk.size
    output = subprocess.run(["sh", "-c", _DU, folder], capture_output=True, text=True).stdout
    return max(walk.size, _size_by_du(output))


def counted_size(info: os.stat_result) -> int:
    return max(info.st_size, 512 * info.st_blocks, _LEAST_BYTES)


def _size_by_du(output: str) -> int:
    on_disk, length, files = map(int, output.split())
    return max(on_disk, length, _LEAST_BYTES * (files - 1))


class _Walk:
    """Adds up a folder. It is `incomplete` if a part is too deep, or closed to this login."""

    def __init__(self) -> None:
        self.size = self.entries = 0
        self.incomplete = False

    def add(self, name: str, parent: int | None, depth: int) -> None:
        try:
            folder = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
            try:
                with os.scandir(folder) as entries:
                    for entry in entries:
                        with contextlib.suppress(FileNotFoundError):
                            self._add_entry(entry, folder, depth)
            finally:
                os.close(folder)
        except (FileNotFoundError, NotADirectoryError):  # it has just been removed or replaced
            pass
        except OSError:
            self.incomplete = True

    def _add_entry(self, entry: os.DirEntry[str], parent: int, depth: int) -> None:
        info = entry.stat(follow_symlinks=False)
        self.size += counted_size(info)
        self.entries += 1
        if stat.S_ISDIR(info.st_mode) and depth < _DEEPEST:
            self.add(entry.name, parent, depth + 1)
        elif stat.S_ISDIR(info.st_mode):
            self.incomplete = True
