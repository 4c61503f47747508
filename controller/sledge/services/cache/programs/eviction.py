"""Keep nginx's stored objects within a size limit, by evicting the least recently used.

nginx's own `max_size` is too loose: it is checked every 10 s, and for a minute after a start it
does not count what is already on disk. nginx treats an object that has vanished as a miss.
"""

from __future__ import annotations

import hashlib
import os
import time
from collections import OrderedDict
from contextlib import suppress
from pathlib import Path


class Evictor:
    """Tracks the size and last use of each file in nginx's cache folder, and removes the oldest."""

    def __init__(self, folder: Path, limit: int) -> None:
        self._folder = folder
        self._limit = limit
        self._sizes: OrderedDict[str, int] = OrderedDict()
        self.size = 0
        self.recount()

    def recount(self) -> None:
        """Rebuild the index from the disk. A file's modification time is its last use."""
        found = []
        with suppress(FileNotFoundError), os.scandir(self._folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    status = entry.stat(follow_symlinks=False)
                    found.append((status.st_mtime_ns, entry.name, _footprint(status)))
        self._sizes = OrderedDict((name, size) for _, name, size in sorted(found))
        self.size = sum(self._sizes.values())
        self._evict()

    def resize(self, limit: int) -> None:
        self._limit = limit
        self.recount()

    def use(self, key: bytes) -> None:
        """Take note of a request, which may have added, replaced or removed its object."""
        name = hashlib.md5(key).hexdigest()
        self.size -= self._sizes.pop(name, 0)
        with suppress(FileNotFoundError):
            now = time.time_ns()
            os.utime(self._folder / name, ns=(now, now), follow_symlinks=False)
            self._sizes[name] = _footprint((self._folder / name).lstat())
            self.size += self._sizes[name]
            if self._sizes[name] > self._limit:  # too large: evict it alone, not all the others
                self._remove(name)
        self._evict()

    def _evict(self) -> None:
        while self.size > self._limit:
            self._remove(next(iter(self._sizes)))

    def _remove(self, name: str) -> None:
        (self._folder / name).unlink(missing_ok=True)
        self.size -= self._sizes.pop(name)


def _footprint(status: os.stat_result) -> int:
    return max(status.st_size, status.st_blocks * 512)
