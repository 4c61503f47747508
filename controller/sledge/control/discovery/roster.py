"""The roster: where a testbed has units, so that a node is found after it leaves the file.

Every host with units keeps a copy, for whichever operator comes next. So does the controller, in
case all of them leave the file at once.
"""

import hashlib
import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from sledge.hosts import LOCAL, Endpoint, Site
from sledge.hosts.helper import disk
from sledge.testbed import Testbed

log = logging.getLogger(__name__)


class RosterEntry(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)

    site: Site
    place: tuple[str, str]
    """Its machine and folder, which are the same whichever alias leads there."""
    occupies: tuple[str, ...] = ()


class _Roster(BaseModel):
    model_config = ConfigDict(defer_build=True)

    version: Literal[1] = 1
    entries: list[RosterEntry]


def encode(entries: Iterable[RosterEntry]) -> str:
    ordered = sorted(entries, key=lambda entry: (entry.site.node, entry.place))
    return _Roster(entries=ordered).model_dump_json(indent=1)


def decode(text: str | None, testbed: Testbed, *, from_here: bool) -> list[RosterEntry]:
    """The entries of a roster, made usable from this controller."""
    try:
        entries = _Roster.model_validate_json(text).entries if text else []
    except ValidationError:
        log.warning("A roster of %s is damaged or from a newer sledge-ctl: ignored", testbed.name)
        return []
    return [
        entry.model_copy(update={"site": _usable(entry.site, testbed)})
        for entry in entries
        # Another operator's `local` is not ours, and no host may have a command run here.
        if entry.site.testbed == testbed.name and (from_here or entry.site.endpoint.host != LOCAL)
    ]


def _usable(site: Site, testbed: Testbed) -> Site:
    """Swap SSH files that only another operator has for the testbed's own."""
    endpoint: Endpoint = site.endpoint
    for key in ("config", "identity_file", "known_hosts"):
        if (path := getattr(endpoint, key)) and not Path(path).exists():
            endpoint = replace(endpoint, **{key: getattr(testbed.ssh, key)})
    return replace(site, endpoint=endpoint)


def local_file(state_dir: Path, testbed: Testbed) -> Path:
    # By path as well as name, so that two labs' files that share a name stay apart.
    file = hashlib.sha256(bytes(testbed.path)).hexdigest()[:12]
    return state_dir / "rosters" / f"{testbed.name}-{file}.json"


def keep_locally(path: Path, entries: list[RosterEntry]) -> None:
    try:
        if not entries:
            path.unlink(missing_ok=True)
        elif disk.text(path) != (text := encode(entries)):
            disk.write(path, text)
    except OSError as error:
        log.warning("%s could not be written: %s", path, error.strerror)
