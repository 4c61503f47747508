"""Twelve SSH hosts on this machine, each with one real ffmpeg container."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.rigs import docker
from tests.rigs.cli import sledge, write_testbed
from tests.rigs.sshd import Sshd

HOSTS = 12


@dataclass(frozen=True)
class SshHosts:
    """A testbed file, the sshd that serves its hosts, and their names."""

    file: Path
    sshd: Sshd
    hosts: list[str]
    """Aliases of one sshd, so that each gets its own connection and helper."""


@contextmanager
def twelve_hosts(*, applied: bool = True) -> Iterator[SshHosts]:
    """Node `n3` is alone in cluster `d3`, on host `lab3`, and carries the slice `tc3`."""
    name = f"bench-{secrets.token_hex(3)}"
    numbers = range(1, HOSTS + 1)
    # Tiny and paced, so that the containers leave the cores to what is measured.
    job = {"service": "transcode", "size": "32x32", "codec": "mpeg4", "realtime": True}
    with tempfile.TemporaryDirectory() as scratch, Sshd(Path(scratch, "sshd")) as sshd:
        os.environ["SLEDGE_STATE_DIR"] = f"{scratch}/state"
        node = {"cores": 2, "python": "/usr/bin/python3"}
        file = write_testbed(
            Path(scratch, "testbed.yaml"),
            name=name,
            ssh={"config": sshd.config},
            transcode={"image": docker.ffmpeg_image()},
            nodes={f"n{i}": {"cluster": f"d{i}", "host": f"lab{i}", **node} for i in numbers},
            slices={f"tc{i}": {**job, "demand": {f"d{i}": 0.08}} for i in numbers},
        )
        try:
            if applied:
                sledge("apply", file)
            yield SshHosts(file, sshd, [f"lab{i}" for i in numbers])
        finally:
            docker.remove_containers(name)
