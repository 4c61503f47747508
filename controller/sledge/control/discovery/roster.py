"""The roster: a list of the hosts that have a testbed's units, to find those that leave the file.

The controller stores a copy, and so does every host with units, for other operators' controllers.
Only the controller's own copy may make it log in to a host that the file does not name.
"""

import hashlib
import logging
import re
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

    model_config = ConfigDict(frozen=True)

    site: Site
    place: tuple[str, str]
    """Its machine and folder, which are the same whichever alias leads there."""
    occupies: tuple[str, ...] = ()

    def at(self, site: Site) -> Self:
        return self.model_copy(update={"site": site})


class Until(BaseModel):
    """The deadline that an operator has set for the whole testbed, in Unix time."""

    model_config = ConfigDict(frozen=True)

    end: float | None = None
    set_at: float = 0
    """Among the copies of the roster, the latest setting counts."""


class Roster(BaseModel):
    """One copy of the roster."""

    version: Literal[1] = 1
    entries: list[RosterEntry] = []
    until: Until | None = None
    destroyed: dict[str, float] = {}
    """When `destroy` ended each rental, by its ID. It stays until `serve` drops the rental."""
    logins: list[Endpoint] = []
    """In the controller's copy: every host that has had units. Outdated copies still name them."""

    @property
    def concerns_all(self) -> bool:
        """Whether hosts without units keep it too, so that every operator's controller sees it."""
        return bool(self.destroyed or (self.until and self.until.end))


def encode(roster: Roster) -> str:
    ordered = sorted(roster.entries, key=lambda entry: (entry.site.node, entry.place))
    empty = {key for key in ("until", "destroyed", "logins") if not getattr(roster, key)}
    return roster.model_copy(update={"entries": ordered}).model_dump_json(indent=1, exclude=empty)


def decode(text: str | None, testbed: Testbed) -> Roster:
    if not text:
        return Roster()
    try:
        roster = Roster.model_validate_json(text)
    except ValidationError:
        log.warning("A roster of %s is damaged or from a newer sledge-ctl: ignored", testbed.name)
        return Roster()
    roster.entries = [
        entry
        for entry in roster.entries
        if entry.site.testbed == testbed.name and re.fullmatch(r"\w[\w.-]*", entry.site.node)
    ]
    return roster


def read_own(state_dir: Path, testbed: Testbed) -> Roster:
    """The controller's own copy. SSH files that have gone since are replaced by the testbed's."""

    def usable(endpoint: Endpoint) -> Endpoint:
        gone = (k for k in _SSH_FILES if (path := getattr(endpoint, k)) and not Path(path).exists())
        return replace(endpoint, **{key: getattr(testbed.ssh, key) for key in gone})

    own = decode(disk.text(local_file(state_dir, testbed)), testbed)
    entries = [e.at(replace(e.site, endpoint=usable(e.site.endpoint))) for e in own.entries]
    return own.model_copy(update={"entries": entries, "logins": [*map(usable, own.logins)]})


def with_own_settings(endpoint: Endpoint, testbed: Testbed) -> Endpoint:
    """A login from a host's copy, without the files and the interpreter that the copy chose."""
    files = {key: getattr(testbed.ssh, key) for key in _SSH_FILES}
    return replace(endpoint, python=Endpoint.python, timeout=testbed.ssh.timeout, **files)


def local_file(state_dir: Path, testbed: Testbed) -> Path:
    # By path as well as name, so that two labs' files that share a name stay apart.
    file = hashlib.sha256(bytes(testbed.path)).hexdigest()[:12]
    return state_dir / "rosters" / f"{testbed.name}-{file}.json"


def write_own(state_dir: Path, testbed: Testbed, new: Roster, old: Roster) -> None:
    endpoints = [*old.logins, *(entry.site.endpoint for entry in [*old.entries, *new.entries])]
    logins = {endpoint.host: endpoint for endpoint in endpoints}
    path = local_file(state_dir, testbed)
    text = encode(new.model_copy(update={"logins": [*logins.values()]}))
    try:
        if (logins or new.until or new.destroyed or old.destroyed) and disk.text(path) != text:
            disk.write(path, text)
    except OSError as error:
        log.warning("%s could not be written: %s", path, error.strerror)
