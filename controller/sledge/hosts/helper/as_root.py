"""Reach a folder of results as root, through Docker, for a login that may not use sudo.

A container writes files as its image's user. They are read and removed from another container,
whose image is empty, and which borrows the node's own programs, read-only.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from sledge.hosts.helper.containers import unframed
from sledge.hosts.helper.system import RefusedError, System

MOUNT = "/results"
_IMAGE = "sledge-empty"
_EMPTY_TAR = "\0" * 1024
_PROGRAM_FOLDERS = ("/usr", "/bin", "/lib", "/lib64")


@contextlib.contextmanager
def container(system: System, folder: Path, argv: Sequence[str] = ("true",)) -> Iterator[str]:
    """Create a container with `folder` at MOUNT, yield its id, and remove it afterwards."""
    if system.docker("GET", f"/images/{_IMAGE}/json", "", patient=False)[0] == 404:
        _ask(system, "POST", f"/images/create?fromSrc=-&repo={_IMAGE}", _EMPTY_TAR)
    mounts = [(each, each, True) for each in _PROGRAM_FOLDERS if os.path.isdir(each)]
    settings = {
        "Image": _IMAGE,
        "Cmd": list(argv),
        "Labels": {"sledge.results": str(folder)},
        "HostConfig": {
            "Mounts": [
                {"Type": "bind", "Source": source, "Target": target, "ReadOnly": read_only}
                for source, target, read_only in [*mounts, (str(folder), MOUNT, False)]
            ],
            "NetworkMode": "none",
            "CapDrop": ["ALL"],
            "CapAdd": ["DAC_OVERRIDE", "FOWNER"],
            "SecurityOpt": ["no-new-privileges"],
            "LogConfig": {"Type": "json-file"},
        },
    }
    created = json.loads(_ask(system, "POST", "/containers/create", json.dumps(settings)))["Id"]
    try:
        yield created
    finally:
        system.docker("DELETE", f"/containers/{created}?force=1", "", patient=True)


def run(system: System, folder: Path, argv: Sequence[str]) -> str:
    """Run one of the node's programs on MOUNT, and return its output."""
    with container(system, folder, argv) as created:
        _ask(system, "POST", f"/containers/{created}/start")
        ended = json.loads(_ask(system, "POST", f"/containers/{created}/wait"))
        output = unframed(_ask(system, "GET", f"/containers/{created}/logs?stdout=1&stderr=1"))
    if ended["StatusCode"]:
        raise RefusedError(f"`{argv[0]}` failed in {folder}: {output[-500:].strip()}")
    return output


def remove_containers(system: System, folder: Path) -> None:
    """Remove the containers that an interrupted helper created for this folder."""
    filters = quote(json.dumps({"label": [f"sledge.results={folder}"]}))
    status, found = system.docker("GET", f"/containers/json?all=1&filters={filters}", "", False)
    for each in json.loads(found) if status == 200 else ():
        system.docker("DELETE", f"/containers/{each['Id']}?force=1", "", patient=True)


def _ask(system: System, method: str, path: str, body: str = "") -> Any:
    status, answer = system.docker(method, path, body, patient=True)
    if status >= 400:
        raise RefusedError(f"Docker refused: {json.loads(answer).get('message')}")
    return answer
