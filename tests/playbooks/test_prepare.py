"""Single tasks of the playbook, run on this machine with stand-ins for the programs they call."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.rigs.cli import PROJECT

PLAYBOOK = Path(sys.executable).with_name("ansible-playbook")

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not PLAYBOOK.exists(), reason="the extra `playbooks` is not installed"),
]


def play(folder, file, names, programs, *more, **variables):
    """Run the named tasks of a file and then `more`, and return Ansible's output."""
    for name, script in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    tasks = yaml.safe_load((PROJECT / "playbooks/tasks" / file).read_text())
    chosen = [task for task in tasks if task["name"] in names]
    assert len(chosen) == len(names)
    variables["ansible_python_interpreter"] = sys.executable
    plays = [{"hosts": "all", "gather_facts": False, "vars": variables, "tasks": [*chosen, *more]}]
    (folder / "play.yml").write_text(yaml.safe_dump(plays))
    own = {"PATH": f"{folder}:{os.defpath}", "LC_ALL": "C.UTF-8", "ANSIBLE_HOME": str(folder)}
    return subprocess.run(
        [PLAYBOOK, "-i", "localhost,", "-c", "local", folder / "play.yml"],
        env=os.environ | own,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    ).stdout


@pytest.mark.parametrize(
    ("version", "used"), [("sudo-rs 0.2.8", "/sudo.ws"), ("Sudo 1.9", " sudo")]
)
def test_the_classic_sudo_is_used_only_in_place_of_sudo_rs(tmp_path, version, used):
    names = "Look for the classic sudo beside sudo-rs", "Become root through it"
    show = {"debug": {"msg": "through {{ ansible_become_exe | default('sudo') }}."}}
    programs = {"sudo": f"echo {version}", "sudo.ws": ""}
    assert f'{used}."' in play(tmp_path, "login.yml", names, programs, show)


@pytest.mark.parametrize("code", [0, 1])
def test_a_docker_without_a_service_is_explained(tmp_path, code):
    names = "Look for Docker", "Require the service of a Docker from elsewhere"
    programs = {"docker": "", "systemctl": f"exit {code}"}
    said = play(tmp_path, "docker.yml", names, programs, sledge_has_systemd=True)
    assert f"failed={code}" in said
    assert ("Replace it with the package docker.io" in said) == bool(code)
