"""Read a folder of results, which an untrusted program has written and may still be changing.

Each name is opened relative to its open parent and never through a link, so no change can lead the
reader out of the folder. The folder is described by a list of records, depth first and in order of
name. Each is a list that starts with its kind:

    [folder, depth, name, mtime]
    [file, depth, name, mtime, mode, size, stored, inode]   then its `data` records, and an `end`
    [data, offset, length]                                  holes have none
    [end, whether it changed while it was read]
    [same, depth, name, inode]                              another name of an earlier file
    [link, depth, name, target]
    [skipped, depth, name, why]
"""

from __future__ import annotations

import errno
import os
import stat
import threading
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, List, Tuple

from sledge.hosts.helper.system import Json, RefusedError

MOST_DEPTH = 64

BATCH_BYTES = 2 << 20
_BATCH_RECORDS = 2000
_OPEN = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_DENIED = f"it could not be read: {os.strerror(errno.EACCES)}"
_SPECIAL = {
    stat.S_IFIFO: "a FIFO",
    stat.S_IFSOCK: "a socket",
    stat.S_IFCHR: "a device",
    stat.S_IFBLK: "a device",
}

Record = Tuple[List[Any], bytes]
"""A record, and its bytes if it is `data`."""


def size(folder: Path) -> Json:
    """About how many bytes a copy will transfer, and whether this login is denied any."""
    total, denied = 0, False
    for record, _ in walk(folder, content=False):
        total += record[6] if record[0] == "file" else 0
        denied = denied or (record[0] == "skipped" and record[3] == _DENIED)
    return {"bytes": total, "denied": denied}


class ResultReader:
    """Hands out a folder's records in numbered batches, to callers in any thread."""

    def __init__(self, records: Generator[Record, None, None]) -> None:
        self._records = records
        self._batches = 0
        self._failure: Exception | None = None
        self._lock = threading.Lock()

    def batch(self) -> Json:
        """The next records, with the bytes of all of them as `data`. The last batch is empty."""
        records, pieces, total = [], [], 0
        with self._lock:
            if self._failure:  # or the next batch would look like the end
                raise self._failure
            try:
                for record, data in self._records:
                    records.append(record)
                    pieces.append(data)
                    total += len(data)
                    if total >= BATCH_BYTES or len(records) >= _BATCH_RECORDS:
                        break
            except Exception as error:
                self._failure = error
                raise
            self._batches += 1
            number = self._batches
        return {"number": number, "records": records, "data": b"".join(filter(None, pieces))}

    def close(self) -> None:
        with self._lock:
            self._failure = RefusedError("the copy was abandoned")
            self._records.close()


def walk(folder: Path, content: bool = True) -> Generator[Record, None, None]:
    top = os.open(folder, _OPEN | os.O_DIRECTORY)
    try:
        yield from _Walk(content).children(top, 0)
    finally:
        os.close(top)


class _Walk:
    def __init__(self, content: bool) -> None:
        self._content = content
        self._linked: set[str] = set()

    def children(self, parent: int, depth: int) -> Iterator[Record]:
        # As bytes, so that the order and the text of a name do not depend on the host's locale.
        for raw in sorted({*map(os.fsencode, os.listdir(parent))}):
            place = [depth, _text(raw)]
            try:
                kind = stat.S_IFMT(os.lstat(raw, dir_fd=parent).st_mode)
                if kind == stat.S_IFLNK:
                    yield ["link", *place, _text(os.readlink(raw, dir_fd=parent))], b""
                    continue
                if kind in _SPECIAL:
                    yield ["skipped", *place, f"it is {_SPECIAL[kind]}"], b""
                    continue
                opened = os.open(raw, _OPEN, dir_fd=parent)
            except OSError as error:
                replaced = error.errno in (errno.ENOENT, errno.ELOOP, errno.EINVAL, errno.ENXIO)
                why = "it was replaced or removed" if replaced else error.strerror
                yield ["skipped", *place, f"it could not be read: {why}"], b""
                continue
            try:
                yield from self._entry(opened, place)
            finally:
                os.close(opened)

    def _entry(self, opened: int, place: list[Any]) -> Iterator[Record]:
        found = os.fstat(opened)  # again, since the entry may have been replaced
        inode = f"{found.st_ino} {found.st_mtime_ns}" if found.st_nlink > 1 else None
        if stat.S_ISDIR(found.st_mode) and place[0] < MOST_DEPTH:
            yield ["folder", *place, found.st_mtime], b""
            yield from self.children(opened, place[0] + 1)
        elif stat.S_ISDIR(found.st_mode):
            yield ["skipped", *place, f"it lies more than {MOST_DEPTH} folders deep"], b""
        elif not stat.S_ISREG(found.st_mode):
            yield ["skipped", *place, "it could not be read: it was replaced or removed"], b""
        elif inode in self._linked:
            yield ["same", *place, inode], b""
        else:
            if inode:
                self._linked.add(inode)
            extents = _extents(opened, found)
            stored = sum(end - start for start, end in extents)
            mode = stat.S_IMODE(found.st_mode)
            yield ["file", *place, found.st_mtime, mode, found.st_size, stored, inode], b""
            if self._content:
                yield from _content(opened, extents)
                now = os.fstat(opened)
                changed = (now.st_size, now.st_mtime_ns) != (found.st_size, found.st_mtime_ns)
                yield ["end", changed], b""


def _content(opened: int, extents: list[tuple[int, int]]) -> Iterator[Record]:
    for offset, end in extents:
        while data := os.pread(opened, min(end - offset, BATCH_BYTES), offset):
            yield ["data", offset, len(data)], data
            offset += len(data)


def _extents(opened: int, found: os.stat_result) -> list[tuple[int, int]]:
    """Where each stretch of a file's data starts and ends. A sparse file has holes between them."""
    if found.st_blocks * 512 >= found.st_size:
        return [(0, found.st_size)]
    extents, end = [], 0
    try:
        while (start := os.lseek(opened, end, os.SEEK_DATA)) < found.st_size:
            end = min(os.lseek(opened, start, os.SEEK_HOLE), found.st_size)
            extents.append((start, end))
    except OSError as error:
        if error.errno != errno.ENXIO:  # which means that no more data follows
            raise
    return extents


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")
