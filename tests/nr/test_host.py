"""The commands that run on a host for NR: `doctor`'s checks, and the wait for the agent."""

import hashlib
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from sledge.services import SERVICES
from sledge.services.nr.programs.files import Status
from tests.nr.lab import VIRTUAL, ask, lab, node


def check(testbed, name):
    [need] = (each for each in SERVICES["nr"].needs(testbed, "edge1") if name in each.name)
    command = need.command
    return subprocess.run(
        command.argv, env=os.environ | command.env, capture_output=True, text=True
    )


@pytest.mark.parametrize(("version", "code"), [("7.88.1", 1), ("8.5.0", 0)])
def test_the_libcurl_that_the_amf_would_load_is_examined(tmp_path, version, code):
    (tmp_path / "libcurl.so.4").write_text(f"\0libcurl/{version}\0")
    (tmp_path / "ldd").write_text(f"#!/bin/sh\necho '\t{tmp_path}/libcurl.so.4 (0x1)'\n")
    (tmp_path / "ldd").chmod(0o755)
    testbed = lab(tmp_path, nr={"environment": {"PATH": f"{tmp_path}:{os.defpath}"}})
    assert check(testbed, "libcurl").returncode == code


def test_too_few_cpus_for_a_virtual_gnb_are_counted(tmp_path):
    nodes = {"edge1": node(VIRTUAL, cores=1, reserved_cores=0, python=sys.executable)}
    answer = check(lab(tmp_path, nodes=nodes), "CPUs")
    assert (answer.returncode, answer.stderr) == (1, "the gNB would have 1\n")


def test_a_change_waits_for_a_working_agent_and_for_no_other(tmp_path, control):
    policy = control.plan(lab(tmp_path, {"a": ask(5)})).changes[0].unit
    folder, agent = tmp_path / policy.name, tmp_path / policy.name.replace("policy", "agent")
    for each in (folder, agent):
        each.mkdir()
    (folder / "policy.json").write_text(text := policy.files["policy.json"])

    def wait(seconds=60):
        return subprocess.run(policy.acknowledgement.argv, cwd=folder, timeout=seconds).returncode

    assert wait() == 0  # no agent runs yet
    (agent / "status").write_text((behind := Status(enforced="an earlier policy")).text())
    with pytest.raises(subprocess.TimeoutExpired):
        wait(0.5)
    os.utime(agent / "status", (0, 0))
    assert wait() == 0  # it has died
    digest = hashlib.sha256(text.encode()).hexdigest()
    for status in (replace(behind, broken=True), Status(enforced=digest)):
        (agent / "status").write_text(status.text())
        assert wait() == 0
