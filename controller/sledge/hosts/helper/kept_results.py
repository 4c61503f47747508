"""The folders in which a node keeps slices' results, which only `destroy --purge` removes.

A container can put anything there, under any owner and mode, so nothing here follows a link.
"""

from __future__ import annotations

import contextlib
import hashlib
import math
import os
import re
import shutil
import stat
from pathlib import Path
from typing import NamedTuple

from sledge.hosts.helper import as_root, disk
from sledge.hosts.helper.system import RefusedError, System

FOLDER = "results"
_LEAST_BYTES = 4096
"""The least size that a file counts as, so that a slice cannot use up the disk's inodes."""
_DEEPEST = 200
_DU = 'for unit in -B1 -b --inodes; do du -sxl "$unit" "$0" 2> /dev/null | cut -f1; done'
_IDLE_RATIO = 20
"""A folder's size is cached for this many times as long as it took to measure."""


def folder_name(slice_name: str, tenant: str) -> str:
    """Name a slice's folder, with its tenant, so that no later tenant inherits the results."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.@-]{0,62}", tenant):
        tenant = "_" + hashlib.sha256(tenant.encode()).hexdigest()[:32]
    return f"{slice_name}@{tenant}"


def find(home: Path, slice_name: str, tenant: str | None) -> Path | None:
    """A slice's folder, if it has one. With no `tenant`, the one that was last used."""
    found = [
        each
        for each in disk.children(home / FOLDER)
        if each.name.startswith(f"{slice_name}@")
        if tenant is None or each.name == folder_name(slice_name, tenant)
    ]
    return max(found, key=lambda each: each.lstat().st_ctime_ns, default=None)


def make(home: Path, name: str) -> Path:
    """Create a folder that any container user can write. Its parent keeps other logins out."""
    folder = home / FOLDER / name
    folder.parent.mkdir(0o700, exist_ok=True)
    folder.mkdir(exist_ok=True)
    with contextlib.suppress(PermissionError):  # a container has taken it for its own user
        folder.chmod(0o777)
    return folder


def purge(system: System, home: Path) -> None:
    folder = home / FOLDER
    for each in [folder, *disk.children(folder)] if folder.exists() else []:
        with contextlib.suppress(OSError):
            as_root.remove_containers(system, each)
    try:
        system.remove(folder)
    except RefusedError:  # the login may not use sudo
        as_root.run(system, folder, ["find", as_root.MOUNT, "-xdev", "-mindepth", "1", "-delete"])
        system.remove(folder)


class _Measurement(NamedTuple):
    size: int
    disk_free: int
    expires: float


class Sizes:
    """Measures folders of results, and remembers the answers, since that can be slow."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._last: dict[Path, _Measurement] = {}

    def afresh(self, folder: Path) -> int:
        """Measure a folder in bytes. A file counts as its length or its disk space, if larger."""
        began, free = self._system.since_boot(), disk_free(folder.parent)
        size, ended = _measure(self._system, folder), self._system.since_boot()
        self._last[folder] = _Measurement(size, free, ended + _IDLE_RATIO * (ended - began))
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


def _measure(system: System, folder: Path) -> int:
    missed: list[str] = []
    size = _walk(str(folder), None, 0, missed)
    if missed:
        with contextlib.suppress(RefusedError, OSError, ValueError):
            output = as_root.run(system, folder, ["sh", "-c", _DU, as_root.MOUNT])
            on_disk, length, files = map(int, output.split())
            return max(size, on_disk, length, _LEAST_BYTES * (files - 1))
    return size


def _walk(name: str, parent: int | None, depth: int, missed: list[str]) -> int:
    """The bytes in a folder. Folders that are too deep, or closed to us, are added to `missed`."""
    total = 0
    try:
        folder = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    with contextlib.suppress(FileNotFoundError):
                        info = entry.stat(follow_symlinks=False)
                        total += max(info.st_size, 512 * info.st_blocks, _LEAST_BYTES)
                        if stat.S_ISDIR(info.st_mode) and depth < _DEEPEST:
                            total += _walk(entry.name, folder, depth + 1, missed)
                        elif stat.S_ISDIR(info.st_mode):
                            missed[:] = [entry.name]
        finally:
            os.close(folder)
    except (FileNotFoundError, NotADirectoryError):  # it has just been removed or replaced
        pass
    except OSError:
        missed[:] = [name]
    return total
