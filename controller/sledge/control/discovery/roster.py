"""The roster: a list of the hosts that have a testbed's units, to find those that leave the file.

The controller stores a copy, and so does every host with units, for other operators' controllers.
Only the controller's own copy may make it log in to a host that the file does not name.
"""

import hashlib
import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from sledge.hosts import Endpoint, Site
from sledge.hosts.helper import disk
from sledge.testbed import Testbed

_SSH_FILES = ("config", "identity_file", "known_hosts")

log = logging.getLogger(__name__)


class RosterEntry(BaseModel):
    """One site that has units, and what they occupy across the testbed."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    site: Site
    place: tuple[str, str]
    """Its machine and folder, which are the same whichever alias leads there."""
    occupies: tuple[str, ...] = ()

    def at(self, site: Site) -> Self:
        return self.model_copy(update={"site": site})


class _Roster(BaseModel):
    model_config = ConfigDict(defer_build=True)

    version: Literal[1] = 1
    entries: list[RosterEntry]


def encode(entries: Iterable[RosterEntry]) -> str:
    ordered = sorted(entries, key=lambda entry: (entry.site.node, entry.place))
    return _Roster(entries=ordered).model_dump_json(indent=1)


def decode(text: str | None, testbed: Testbed) -> list[RosterEntry]:
    try:
        entries = _Roster.model_validate_json(text).entries if text else []
    except ValidationError:
        log.warning("A roster of %s is damaged or from a newer sledge-ctl: ignored", testbed.name)
        return []
    return [
        entry
        for entry in entries
        if entry.site.testbed == testbed.name and re.fullmatch(r"\w[\w.-]*", entry.site.node)
    ]


def own_entries(state_dir: Path, testbed: Testbed) -> list[RosterEntry]:
    """The controller's own copy. SSH files that have gone since are replaced by the testbed's."""
    entries = []
    for entry in decode(disk.text(local_file(state_dir, testbed)), testbed):
        endpoint = entry.site.endpoint
        for key in _SSH_FILES:
            if (path := getattr(endpoint, key)) and not Path(path).exists():
                endpoint = replace(endpoint, **{key: getattr(testbed.ssh, key)})
        entries.append(entry.at(replace(entry.site, endpoint=endpoint)))
    return entries


def with_own_settings(endpoint: Endpoint, testbed: Testbed) -> Endpoint:
    """A login from a host's copy, without the files and the interpreter that the copy chose."""
    files = {key: getattr(testbed.ssh, key) for key in _SSH_FILES}
    return replace(endpoint, python=Endpoint.python, timeout=testbed.ssh.timeout, **files)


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
