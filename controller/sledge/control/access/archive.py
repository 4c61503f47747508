"""Write entries as a stream of a tar archive, in constant memory."""

import tarfile
import time
from collections.abc import Iterable, Iterator

from sledge.control.access.entries import Entry, EntryPath, Notes

NOTES = "NOTES.txt"

_CHUNK_BYTES = 1 << 18
_MOST_HOLE_BYTES = 100_000_000
"""An archive spells holes out as zeros, and a few blocks on a node can stand for terabytes."""


def tar_stream(entries: Iterable[Entry], notes: Notes) -> Iterator[bytes]:
    """The archive in chunks. Its last member, if there are any notes, lists them."""
    pending = bytearray()
    for piece in _pieces(entries, notes):
        pending += piece
        if len(pending) >= _CHUNK_BYTES:
            yield bytes(pending)
            pending.clear()
    yield bytes(pending + bytes(2 * tarfile.BLOCKSIZE))


def _pieces(entries: Iterable[Entry], notes: Notes) -> Iterator[bytes | memoryview]:
    holes = 0
    left_out: set[EntryPath] = set()
    for entry in entries:
        is_orphan = entry.kind == "hard link" and entry.target in left_out
        if is_orphan or holes + entry.holes > _MOST_HOLE_BYTES:
            left_out.add(entry.path)
            notes.add(entry.path, "left out: it is a sparse file, too large for an archive")
            continue
        holes += entry.holes
        yield from _member(entry)
    if text := "".join(f"{line}\n" for line in notes.lines).encode():
        content = iter([(0, memoryview(text))])
        yield from _member(Entry("file", (NOTES,), time.time(), size=len(text), content=content))


def _member(entry: Entry) -> Iterator[bytes | memoryview]:
    header = tarfile.TarInfo("/".join(entry.path))
    header.type = {
        "folder": tarfile.DIRTYPE,
        "file": tarfile.REGTYPE,
        "link": tarfile.SYMTYPE,
        "hard link": tarfile.LNKTYPE,
    }[entry.kind]
    header.mode = 0o755 if entry.executable or entry.kind == "folder" else 0o644
    header.size, header.mtime = entry.size, int(entry.mtime)
    header.linkname = "/".join(entry.target)
    yield header.tobuf(tarfile.PAX_FORMAT, "utf-8")
    reached = 0
    for offset, data in entry.content:
        yield from _zeros(offset - reached)
        yield data
        reached = offset + len(data)
    yield from _zeros(entry.size - reached + -entry.size % tarfile.BLOCKSIZE)


def _zeros(count: int) -> Iterator[bytes]:
    for start in range(0, count, _CHUNK_BYTES):
        yield bytes(min(_CHUNK_BYTES, count - start))
