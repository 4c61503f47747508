"""Find the folder in which a node keeps its units on this machine, and check that it is ours.

Machines can share a home, so a folder records the machine that it belongs to. No other machine
uses or cleans it. If a node moves to such a machine, it gets a folder `<node>@<tag>` there.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from pathlib import Path

from sledge.hosts.helper import disk, kept_results, records
from sledge.hosts.helper.system import Json, RefusedError, System

ROSTER = "roster.json"
OWNER = "machine.json"


def find(system: System, site: Json) -> Path:
    """The node's folder, which may not exist yet."""
    node = site["node"]
    usual = system.folder(site, node)
    if problem := _distrust(usual):
        raise RefusedError(
            f"{usual} {problem}, so the commands stored in it are not trusted. Use one login for "
            "a testbed, or set `workdir`. If the folder is yours and intact, run `chmod 700` on it"
        )
    is_ours = _is_ours(system, usual)
    if is_ours:
        return usual
    for name in system.folder_names(site):
        if name.startswith(f"{node}@") and _is_ours(system, system.folder(site, name)):
            return system.folder(site, name)
    if is_ours is None:
        return usual
    tag = hashlib.sha256(system.identity.encode()).hexdigest()[:8]
    return system.folder(site, f"{node}@{tag}")


def make(system: System, site: Json) -> Path:
    """The node's folder, created if need be and marked as this machine's."""
    folder = find(system, site)
    if not folder.exists():
        folder.parent.parent.mkdir(0o755, parents=True, exist_ok=True)
        folder.parent.mkdir(0o755, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
    owner = json.dumps({"version": 1, "machine": system.identity, "instance": system.instance})
    if disk.text(folder / OWNER) != owner:
        disk.write(folder / OWNER, owner)
    return folder


def nodes(system: System, site: Json) -> list[str]:
    """The testbed's nodes that have a folder of this machine and this login."""
    names = system.folder_names(site)
    return [name.partition("@")[0] for name in names if _is_ours(system, system.folder(site, name))]


def remove_if_empty(folder: Path) -> None:
    # An empty folder of results stays while it has runs, since `keep_results` goes by it.
    results = disk.children(folder / kept_results.FOLDER)
    unused = [each for each in results if not (folder / kept_results.RUNS / each.name).exists()]
    for each in [*disk.children(folder / "kept"), *unused, *disk.children(folder)]:
        disk.prune(each)
    if not (folder / kept_results.FOLDER).exists():
        for name in kept_results.NOTES:
            (folder / name).unlink(missing_ok=True)
    if disk.children(folder) == [folder / OWNER]:
        (folder / OWNER).unlink()
    disk.prune(folder)
    disk.prune(folder.parent)


def _distrust(folder: Path) -> str | None:
    """Why another login could have written to a folder, if it could."""
    try:
        link, target = folder.lstat(), folder.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    if {link.st_uid, target.st_uid} != {os.geteuid()}:
        return "belongs to another login"
    return "can be written by other logins" if target.st_mode & 0o022 else None


def _is_ours(system: System, folder: Path) -> bool | None:
    """Whether a folder belongs to this machine. None if nothing in it tells."""
    if _distrust(folder):
        return False
    with contextlib.suppress(*records.MALFORMED):
        owner = json.loads(disk.text(folder / OWNER) or "")
        # A reboot changes the instance, and a new host name changes the identity.
        return bool(owner["machine"] == system.identity or owner["instance"] == system.instance)

    # Earlier releases wrote no owner file. Go by the roster, or by the live processes.
    machines = set()
    with contextlib.suppress(*records.MALFORMED):
        entries = json.loads(disk.text(folder / ROSTER) or "")["entries"]
        machines = {each["place"][0] for each in entries if each["place"][1] == str(folder)}
    if system.identity in machines:
        return True
    if any(system.state(unit).alive for unit in disk.children(folder / "units")):
        return True
    return False if machines else None
