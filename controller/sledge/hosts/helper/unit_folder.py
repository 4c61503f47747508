"""Write and remove the folder of a process or a set of files, for the helper and the timer."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from sledge.hosts.helper import disk, records
from sledge.hosts.helper.system import Json, RefusedError, System

_DEFAULT_GRACE = 8


@contextlib.contextmanager
def locked(system: System, path: Path) -> Iterator[None]:
    """Keep other threads and processes from changing a file or folder."""
    name, holder = f"changing {path}", os.urandom(8).hex()
    if not any(system.hold(name, holder) == holder for _ in system.attempts(60)):
        raise RefusedError(f"another process is changing {path}, and has not finished")
    try:
        yield
    finally:
        system.release(name)


def write_files(folder: Path, files: dict[str, str]) -> None:
    for name, text in files.items():
        if name.endswith("/"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        elif disk.text(folder / name) != text:
            disk.write(folder / name, text)


def replace_files(folder: Path, record: str) -> None:
    """Make a set of files match a record, which is stored with them."""
    files = records.settings(record)["files"]
    before = records.settings(records.read(folder)).get("files", {})
    disk.write(folder / records.RECORD, record)
    write_files(folder, files)
    for path in before.keys() - files.keys():
        if not path.endswith("/"):
            (folder / path).unlink(missing_ok=True)


def edits(folder: Path, unit: Json) -> dict[str, str | None]:
    """The present text of each file that differs from its record."""
    actual = {name: disk.text(f"{folder}/{name}") for name in unit["files"] if name[-1] != "/"}
    return {name: text for name, text in actual.items() if text != unit["files"][name]}


def stop(system: System, folder: Path, longest_grace: float = math.inf) -> None:
    """End the unit's process if it has one, run its teardown, and remove the folder.

    It uses whatever it can read of the record, and works with a damaged or missing one.
    """
    unit = records.settings(records.read(folder))
    grace = unit["grace"] if isinstance(unit.get("grace"), (int, float)) else _DEFAULT_GRACE
    system.end(folder, min(grace, longest_grace))
    with contextlib.suppress(*records.MALFORMED):
        for command in unit["teardown"]:
            system.run(command, folder)
    system.remove(folder)
