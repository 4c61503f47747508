"""Read the record of a unit's settings from its folder, however damaged the record is."""

from __future__ import annotations

import json
from functools import lru_cache
from pathlib import Path

from sledge.hosts.helper import disk
from sledge.hosts.helper.system import RUN_FILE, Json

VERSION = 1
RECORD = ".unit.json"
PROGRAMS = "programs/"
"""The part of a unit's folder that holds our own code."""

MALFORMED = (ValueError, LookupError, TypeError, AttributeError)
"""What is raised by using JSON that does not have the expected shape."""


@lru_cache(maxsize=256)
def _content(record: str) -> Json:
    try:
        return dict(json.loads(record))
    except MALFORMED:
        return {}


def version_of(record: str) -> int:
    """The version of a record's format, or 0 if it has none."""
    version = _content(record).get("version")
    return version if isinstance(version, int) else 0


def settings(record: str) -> Json:
    """The unit's fields, unchecked and whatever the version. Empty if they cannot be parsed."""
    unit = _content(record).get("unit")
    return unit if isinstance(unit, dict) else {}


def read(folder: Path) -> str:
    try:
        return disk.text(folder / RECORD) or ""
    except OSError:
        return ""


def is_unit(folder: Path) -> bool:
    """Whether a folder holds a unit, rather than what an interrupted step left."""
    return (folder / RECORD).exists() or (folder / RUN_FILE).exists()
