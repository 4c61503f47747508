"""Shared homes, shared folders and second logins, with real processes."""

import os
import shlex
import shutil
import sys

import pytest

from sledge import Controller, HostError, load_testbed
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking
from tests.rigs.sshd import GUEST, GUEST_ID, Sshd, unavailable

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(unavailable(root=True)), reason=str(unavailable(root=True))),
    pytest.mark.skipif(not shutil.which("nginx"), reason="nginx is not installed"),
]


@pytest.fixture
def write(tmp_path, name):
    """Write a testbed with a cache on each of these nodes."""

    def write(**nodes):
        cache = {"listen": "127.0.0.1"}
        common = {"host": "local", "cores": 2, "storage": "50 MB", "overbook": True}
        file = write_testbed(
            tmp_path / "lab.yaml",
            name=name,
            cache=cache,
            nodes={n: {"cluster": n, **common, **keys} for n, keys in nodes.items()},
            slices={n: asking("cache", "10 MB", n, origin="http://127.0.0.1:9/") for n in nodes},
        )
        return load_testbed(file)

    return write


def test_two_machines_with_one_home_leave_each_other_alone(tmp_path, write):
    def machine(hostname):
        """A Python that runs under another host name."""
        python = tmp_path / hostname
        script = f'hostname {hostname} && exec {shlex.quote(sys.executable)} "$@"'
        python.write_text(f'#!/bin/sh\nexec unshare --uts sh -c {shlex.quote(script)} sh "$@"\n')
        python.chmod(0o700)
        return {"python": python, "workdir": tmp_path / "home"}

    testbed = write(a=machine("one"), b=machine("two"))
    with Controller() as control:
        control.apply(testbed)
        assert control.apply(testbed).changes == []
        assert control.status(testbed).states == {"a": "running", "b": "running"}
        control.destroy(testbed, purge=True)
    assert not [*(tmp_path / "home").iterdir()]


@pytest.mark.parametrize(
    ("folder", "owner", "mode", "words"),
    [
        ("{testbed}/a", GUEST_ID, 0o700, "belongs to another login"),
        ("{testbed}/a", 0, 0o777, "can be written by other logins"),
        ("{testbed}", GUEST_ID, 0o755, "another login can change"),
        (".", 0, 0o777, "another login can change"),
    ],
)
def test_a_folder_that_another_login_controls_is_refused(
    tmp_path, name, write, folder, owner, mode, words
):
    path = tmp_path / "work" / folder.format(testbed=name)
    path.mkdir(parents=True)
    path.chmod(mode)
    os.chown(path, owner, 0)

    with Controller() as control, pytest.raises(HostError, match=words):
        control.apply(write(a={"workdir": tmp_path / "work"}))
    assert not [each for each in (tmp_path / "work").rglob("*") if each.is_file()]


def test_a_second_login_is_refused_and_told_whose_processes_run(tmp_path, write, monkeypatch):
    with Sshd(tmp_path / "sshd", login="plain") as sshd, Controller() as first:
        theirs = write(a={"host": "lab", "ssh": {"config": sshd.config}, "python": sys.executable})
        first.apply(theirs)

        with monkeypatch.context() as patch, Controller() as second:
            patch.setenv("SLEDGE_STATE_DIR", str(tmp_path / "another laptop"))
            ours = write(a={"workdir": tmp_path / "work"})
            for command in (second.apply, second.destroy):
                with pytest.raises(
                    HostError, match=f"the login ({GUEST}|{GUEST_ID}) runs processes"
                ):
                    command(ours)

        assert first.status(theirs).healthy
        first.destroy(theirs)
