"""A testbed of one real node, on this machine or behind a real sshd."""

import sys

import pytest

from sledge import Controller, load_testbed
from tests.rigs.cli import write_testbed


@pytest.fixture
def write(tmp_path, name):
    def write(sshd=None, **keys):
        edge1 = {"cluster": "d1", "host": "local", "cores": 2, "reserved_cores": 0}
        edge1 |= {"workdir": (sshd.home if sshd else tmp_path) / "work", "storage": "20 GB"}
        if sshd:
            edge1 |= {"host": "lab1", "python": sys.executable, "ssh": {"config": sshd.config}}
        file = write_testbed(tmp_path / "lab.yaml", name=name, nodes={"edge1": edge1}, **keys)
        return load_testbed(file)

    return write


@pytest.fixture
def real():
    with Controller() as controller:
        yield controller
