"""Fixtures that tests of every package use."""

import secrets
import subprocess

import pytest

from sledge import Controller, MockLab
from tests.rigs import docker
from tests.rigs.sshd import Sshd, unavailable

collect_ignore = ["vm"]  # unless the folder is named, as `make test-vm` does
SLOW_FIXTURES = {"sshd", "netns", "image"}


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Mark the tests that use a real sshd, namespace or image as `slow`."""
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _own_state_dir(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("SLEDGE_STATE_DIR", str(tmp_path_factory.mktemp("state")))


@pytest.fixture
def mock(tmp_path):
    with MockLab(tmp_path / "mock") as lab:
        yield lab


@pytest.fixture
def control(mock):
    """A controller on the mock."""
    with Controller(mock) as controller:
        yield controller


@pytest.fixture
def name():
    """A testbed name of this test's own, since locks and containers are machine-wide."""
    return f"test-{secrets.token_hex(3)}"


@pytest.fixture
def sshd(tmp_path):
    if reason := unavailable():
        pytest.skip(reason)
    with Sshd(tmp_path / "sshd") as server:
        yield server


@pytest.fixture
def netns():
    """The name of an empty network namespace with its loopback up."""
    if reason := unavailable(root=True):
        pytest.skip(reason)
    namespace = f"sledge-test-{secrets.token_hex(3)}"
    subprocess.run(["ip", "netns", "add", namespace], check=True)
    subprocess.run(["ip", "-n", namespace, "link", "set", "lo", "up"], check=True)
    yield namespace
    subprocess.run(["ip", "netns", "delete", namespace], check=True)


@pytest.fixture
def image(name):
    """An ffmpeg image in the real engine. The containers of the testbed `name` go afterwards."""
    if reason := docker.unavailable():
        pytest.skip(reason)
    yield docker.ffmpeg_image()
    docker.remove_containers(name)
