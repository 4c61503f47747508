"""Read, write and rotate files that other programs use at the same time."""

from __future__ import annotations

import contextlib
import os
import shutil
import threading
from pathlib import Path

TAIL_BYTES = 8192
TRIM_BYTES = 2_000_000


def write(path: Path, text: str) -> None:
    """Replace a file atomically: srsenb segfaults on an empty mask, so it must never see a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{threading.get_native_id()}.new")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(text.encode())
        os.replace(draft, path)
    except OSError:
        draft.unlink(missing_ok=True)
        raise


def read(path: str | Path, start: int = 0) -> bytes | None:
    """Read a file from `start`, which counts from the end if negative. None if it is missing."""
    try:
        with open(path, "rb", buffering=0) as file:
            if start:
                file.seek(start if start > 0 else max(0, file.seek(0, os.SEEK_END) + start))
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        return None


def text(path: str | Path) -> str | None:
    content = read(path)
    return None if content is None else content.decode(errors="replace")


def last_lines(path: Path, size: int = TAIL_BYTES) -> str:
    """The last `size` bytes of a file, without a partial first line."""
    content = read(path, -size) or b""
    if len(content) >= size:
        content = content.partition(b"\n")[2] or content
    return content.decode(errors="replace")


def trim(path: Path) -> None:
    """Rotate a large file to `<name>.1`, which is never rotated itself.

    The file keeps its first line, which may be a header.
    """
    older = path.with_name(f"{path.name}.1")
    with contextlib.suppress(OSError):
        if path.suffix == ".1" or path.stat().st_size < TRIM_BYTES:
            return
        if not os.access(path, os.W_OK):  # root's file: it can be renamed, but not truncated
            path.replace(older)
            return
        with path.open("r+b") as file:
            header = file.readline(TAIL_BYTES)
            # Truncate even if the copy fails, as it does on a full disk.
            with contextlib.suppress(OSError), older.open("wb") as copy:
                file.seek(-TRIM_BYTES, os.SEEK_END)
                shutil.copyfileobj(file, copy)
            file.truncate(len(header))


def prune(folder: Path) -> None:
    """Remove a folder if it is empty."""
    with contextlib.suppress(OSError):
        folder.rmdir()


def children(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in sorted(os.listdir(folder))]
    except (FileNotFoundError, NotADirectoryError):
        return []
