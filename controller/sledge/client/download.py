"""Unpack a server's archive of results as it arrives, into a folder for each node.

The server is trusted no more than a node is. Its members go through the checks that a node's own
list of results does, and the same code writes them.
"""

import io
import tarfile
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import requests

from sledge.client.errors import ServerError
from sledge.control.access.archive import NOTES
from sledge.control.access.entries import Notes, Records, entries
from sledge.control.access.folder_copy import require_folders, write_folder
from sledge.control.access.results import CopiedResults, CopyProgress
from sledge.server.api.output_schemas import RESULTS_BYTES, UNASKED_NODES

_CHUNK_BYTES = 1 << 18
_MOST_NOTE_BYTES = 1 << 20
_NO_DATA = memoryview(b"")


def unpack(
    response: requests.Response, out: Path, progress: CopyProgress | None
) -> dict[str, CopiedResults]:
    """Copy the results of every node in the archive, and then raise if a node did not answer."""
    require_folders(out, ())
    total = response.headers.get(RESULTS_BYTES, "")
    try:
        with tarfile.open(fileobj=_Body(response), mode="r|", encoding="utf-8") as archive:
            copies = _Download(archive, int(total) if total.isdecimal() else 0, progress).to(out)
    except _CutError as cut:
        raise cut.error from None
    except tarfile.TarError as error:
        raise ServerError(f"the server's archive of the results is malformed: {error}") from None
    if unasked := response.headers.get(UNASKED_NODES):
        done = [f"Those of {node} are in {each.folder}." for node, each in copies.items()]
        cause = f"{unasked.replace(',', ', ')} could not be asked, so results may be missing."
        raise ServerError(" ".join([cause, *done]))
    return copies


class _CutError(Exception):
    """Carries a broken connection's OSError past code that would blame the disk for it."""

    def __init__(self, error: requests.RequestException) -> None:
        self.error = error


class _Body(io.RawIOBase):
    """An answer's content, as a file."""

    def __init__(self, response: requests.Response) -> None:
        self._chunks = response.iter_content(_CHUNK_BYTES)
        self._left = _NO_DATA

    def read(self, size: int = -1) -> bytes:
        try:
            left = self._left or memoryview(next(self._chunks, b""))
        except requests.RequestException as error:
            raise _CutError(error) from None
        self._left = left[size:]
        return bytes(left[:size])


class _Download:
    def __init__(self, archive: tarfile.TarFile, total: int, progress: CopyProgress | None) -> None:
        self._archive, self._total, self._progress = archive, total, progress
        self._copied = 0

    def to(self, out: Path) -> dict[str, CopiedResults]:
        written: dict[str, tuple[int, int, Notes]] = {}
        remarks: list[str] = []
        for node, group in groupby(self._archive, lambda each: each.name.partition("/")[0]):
            members = iter(group)
            top = next(members)
            if top.name == NOTES and top.isfile() and (file := self._archive.extractfile(top)):
                remarks = file.read(_MOST_NOTE_BYTES).decode(errors="replace").splitlines()
                continue
            if top.name != node or not top.isdir() or node in ("", ".", "..", *written):
                raise tarfile.ReadError("it does not have one folder for each node")
            require_folders(out, [node])
            notes, before = Notes(), self._copied
            files = write_folder(entries(self._records(members), node, notes), out, node, notes)
            written[node] = files, self._copied - before, notes
        return {
            node: CopiedResults(out / node, files, size, _notes_of(node, remarks, notes))
            for node, (files, size, notes) in written.items()
        }

    def _records(self, members: Iterator[tarfile.TarInfo]) -> Records:
        """Describe members as a node describes its results. A file's path stands for its inode."""
        for member in members:
            *folders, name = member.name.split("/")
            place = len(folders) - 1, name
            if member.isdir():
                yield ["folder", *place, member.mtime], _NO_DATA
            elif member.issym():
                yield ["link", *place, member.linkname], _NO_DATA
            elif member.islnk():
                yield ["same", *place, member.linkname], _NO_DATA
            elif member.isfile():
                facts = member.mtime, member.mode, member.size, member.size, member.name
                yield ["file", *place, *facts], _NO_DATA
                yield from self._content(member)
            else:
                yield ["skipped", *place, "it is no plain file"], _NO_DATA

    def _content(self, member: tarfile.TarInfo) -> Records:
        file, offset = self._archive.extractfile(member), 0
        while file and (data := file.read(_CHUNK_BYTES)):
            yield ["data", offset], memoryview(data)
            offset += len(data)
            self._copied += len(data)
            if self._progress:
                self._progress(self._copied, max(self._total, self._copied))
        yield ["end", False], _NO_DATA


def _notes_of(node: str, remarks: list[str], own: Notes) -> tuple[str, ...]:
    """The server's remarks on one node's files, and ours. An odd name is shown in quotes."""
    theirs = (line for line in remarks if line.lstrip("'\"").startswith(f"{node}/"))
    return tuple(dict.fromkeys([*theirs, *own.lines]))
