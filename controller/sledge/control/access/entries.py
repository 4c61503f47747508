"""Check a node's description of its results, and turn it into entries that are safe to write.

Neither the container that wrote the results nor the node is trusted. Each entry that comes out has
a path of plain names, lies in a folder that came before it, and comes once.
"""

import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from sledge.errors import HostError

Records = Iterator[tuple[list[Any], memoryview]]
EntryPath = tuple[str, ...]

_MOST_NOTES = 200
_LONGEST_SHOWN = 300
_LATEST_TIME = 2**33


@dataclass(frozen=True)
class Entry:
    """One file, folder or link among the results."""

    kind: Literal["folder", "file", "link", "hard link"]
    path: EntryPath
    mtime: float = 0
    executable: bool = False
    size: int = 0
    holes: int = 0
    """The bytes of `size` that a sparse file does not store."""
    target: EntryPath = ()
    """For a link, the parts of its text. For a hard link, the path of the earlier file."""
    content: Iterator[tuple[int, memoryview]] = field(default_factory=lambda: iter(()))
    """A file's data, in order, each piece with its offset. Read it before the next entry."""


class Notes:
    """What a copy left out or changed, as sentences. A flood of them is only counted."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._count = 0

    def add(self, path: EntryPath, remark: str) -> None:
        self._count += 1
        if self._count <= _MOST_NOTES:
            self._lines.append(f"{_shown('/'.join(path))}: {remark}")

    @property
    def lines(self) -> tuple[str, ...]:
        more = self._count - len(self._lines)
        return (*self._lines, f"and {more} more") if more else tuple(self._lines)


def entries(records: Records, top: str, notes: Notes) -> Iterator[Entry]:
    """The entries below a folder `top`, depth first. Raises HostError if a record is malformed."""
    folders: EntryPath = (top,)
    latest: list[bytes] = []  # the last name at each depth
    files: dict[object, EntryPath] = {}
    for (kind, *fields), _ in records:
        depth, name, *facts = fields
        _require(
            kind not in ("data", "end") and isinstance(name, str) and 0 <= depth < len(folders)
        )
        _require(name not in ("", ".", "..") and "/" not in name and "\0" not in name)
        raw = name.encode(errors="surrogateescape")
        _require(raw.decode(errors="surrogateescape") == name and [raw] > latest[depth:][:1])
        folders, latest = folders[: depth + 1], [*latest[:depth], raw]
        path = (*folders, name)
        if kind != "skipped" and (not name.isprintable() or "\\" in name):
            notes.add(path, "has an odd name, which is kept")
        match kind, facts:
            case "folder", [mtime]:
                folders = path
                yield Entry("folder", path, _time(mtime))
            case "file", [mtime, mode, size, stored, inode]:
                _require(0 <= stored <= size)
                if mode & (stat.S_ISUID | stat.S_ISGID | stat.S_ISVTX) or not mode & stat.S_IRUSR:
                    notes.add(path, f"had the mode {mode:04o}, and gets an ordinary one")
                if inode:
                    files[inode] = path
                content = _content(records, path, size, notes)
                runs = bool(mode & stat.S_IXUSR)
                yield Entry("file", path, _time(mtime), runs, size, size - stored, (), content)
                for _ in content:  # what the caller has not read
                    pass
            case "same", [inode] if inode in files:
                yield Entry("hard link", path, target=files[inode])
            case "link", [target] if _stays_inside(target, depth):
                yield Entry("link", path, target=tuple(target.split("/")))
            case "link", [target]:
                notes.add(path, f"left out: it links to {_shown(target)}, which may lie outside")
            case "skipped", [why]:
                notes.add(path, f"left out: {_shown(why)}")
            case _:
                _require(False)


def _content(
    records: Records, path: EntryPath, size: int, notes: Notes
) -> Iterator[tuple[int, memoryview]]:
    reached = 0
    for (kind, *fields), data in records:
        if kind == "end":
            if fields[0]:
                notes.add(path, "changed while it was copied, so the copy may be inconsistent")
            return
        _require(kind == "data" and reached <= fields[0] <= size - len(data))
        reached = fields[0] + len(data)
        yield fields[0], data
    _require(False)


def _stays_inside(target: str, depth: int) -> bool:
    """Whether a link leads inside the results, whatever other such links it passes through.

    It may go up only at its start, where each step is a real folder. After another link, `..` could
    lead anywhere.
    """
    parts = [part for part in target.split("/") if part not in ("", ".")]
    ups = parts.count("..")
    is_relative = target[:1] not in ("", "/") and "\0" not in target and "\\" not in target
    return is_relative and ups <= depth and parts[:ups] == [".."] * ups


def _time(mtime: float) -> float:
    return mtime if 0 <= mtime < _LATEST_TIME else 0


def _shown(text: str) -> str:
    text = text if len(text) <= _LONGEST_SHOWN else f"{text[:100]}...{text[-100:]}"
    return text if text.isprintable() else ascii(text)


def _require(condition: object) -> None:
    if not condition:
        raise HostError("its list of the results is malformed, so the copy was abandoned")
