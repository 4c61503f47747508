from pathlib import Path

import pytest

from sledge import Controller, load_testbed
from tests.container.rig import Bench
from tests.rigs import docker
from tests.rigs.cli import write_testbed
from tests.rigs.labs import node
from tests.rigs.sshd import GUEST, Sshd, unavailable


@pytest.fixture
def lab(tmp_path):
    def load(nodes=None, top=None, **slices):
        keys = {"nodes": nodes or {"a": node(1)}, "slices": slices, **(top or {})}
        return load_testbed(write_testbed(tmp_path / "lab.yaml", **keys))

    return load


@pytest.fixture
def bench(tmp_path, name):
    if reason := docker.unavailable() or unavailable(root=True):
        pytest.skip(reason)
    sshd = Sshd(tmp_path / "sshd", login="plain")
    with (sshd.folder / "group").open("a") as groups:
        groups.write(f"sledge-engine:*:{Path('/var/run/docker.sock').stat().st_gid}:{GUEST}\n")
    with sshd, Controller() as control:
        bench = Bench(sshd, name, control)
        yield bench
        control.destroy(bench.testbed(), purge=True)
    assert (docker.containers(name), list(bench.workdir.glob("*"))) == ([], [])
