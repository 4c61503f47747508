"""Write one node's results into a local folder, so that nothing unfinished ever looks whole.

They are gathered in a hidden folder beside their destination, and moved there once all have come.
"""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from sledge.control.access.entries import Entry, EntryPath, Notes
from sledge.errors import InputError, SledgeError

_OF_ONE_ENTRY = {
    *(errno.ENAMETOOLONG, errno.EILSEQ, errno.EINVAL, errno.EEXIST),
    *(errno.EFBIG, errno.EMLINK, errno.EPERM, errno.ENOTSUP, errno.ENOENT),
}
"""The errors with which a file system refuses one name, size or link, and can take the rest."""


def require_folders(out: Path, tops: Iterable[str]) -> None:
    """Raise if something that is no folder stands where `write_folder` would need one."""
    for path in (out, *(out / top for top in tops)):
        if os.path.lexists(path) and (not path.is_dir() or (path != out and path.is_symlink())):
            raise InputError(f"{path} is not a plain folder, so it cannot take the results")


def write_folder(entries: Iterable[Entry], out: Path, top: str, notes: Notes) -> int:
    """Copy entries whose paths start with `top` into `out`, and return the number of files."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=f".{top}.", suffix=".partial", dir=out))
        try:
            (draft / top).mkdir()
            files = _write_all(entries, str(draft), notes)
            _merge(draft, out, (top,), notes)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    except OSError as error:
        raise SledgeError(f"{out / top}: cannot be written: {error.strerror}") from None
    return files


def _write_all(entries: Iterable[Entry], draft: str, notes: Notes) -> int:
    files = 0
    refused: EntryPath | None = None
    for entry in entries:
        if refused and entry.path[: len(refused)] == refused:
            continue  # where case is ignored, the name of its folder may be that of a link
        try:
            _write(entry, draft)
        except OSError as error:
            if error.errno not in _OF_ONE_ENTRY:
                raise
            refused = entry.path
            notes.add(entry.path, f"left out: it cannot be made here: {error.strerror}")
            continue
        files += entry.kind in ("file", "hard link")
        if entry.holes:
            notes.add(entry.path, f"is sparse: {entry.holes} of its {entry.size} bytes are holes")
    return files


def _write(entry: Entry, draft: str) -> None:
    path = "/".join((draft, *entry.path))  # a Path would cost more than writing a small file
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "another name differs from it only in case")
    match entry.kind:
        case "folder":
            os.mkdir(path)
        case "link":
            os.symlink("/".join(entry.target), path)
        case "hard link":
            if os.path.islink(first := "/".join((draft, *entry.target))):
                raise FileNotFoundError(errno.ENOENT, "its other name was left out")
            os.link(first, path)
        case "file":
            partial = f"{draft}/.partial"
            try:
                _fill(partial, entry)
                os.rename(partial, path)
            except OSError:
                Path(partial).unlink(missing_ok=True)
                raise


def _fill(path: str, entry: Entry) -> None:
    file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o777 if entry.executable else 0o666)
    try:
        reached = 0
        for reached, data in entry.content:
            while data:
                written = os.pwrite(file, data, reached)
                reached, data = reached + written, data[written:]
        if reached < entry.size:
            os.ftruncate(file, entry.size)
        os.utime(file, (entry.mtime, entry.mtime))
    finally:
        os.close(file)


def _merge(draft: Path, out: Path, path: EntryPath, notes: Notes) -> None:
    """Move an entry into place. It replaces a file or link of its name, and follows no link."""
    new, old = draft.joinpath(*path), out.joinpath(*path)
    if _is_folder(old) and _is_folder(new):
        for name in os.listdir(new):
            _merge(draft, out, (*path, name), notes)
    elif _is_folder(old):
        notes.add(path, "left out: a folder of that name is already here")
    else:
        if _is_folder(new):
            old.unlink(missing_ok=True)
        new.replace(old)


def _is_folder(path: Path) -> bool:
    return not path.is_symlink() and path.is_dir()
