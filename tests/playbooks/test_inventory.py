"""The inventory, as Ansible itself reads and uses it."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from sledge import load_testbed
from sledge.inventory import as_yaml, inventory
from sledge.services.usrp import UsrpUse
from sledge.testbed import Radio
from sledge.testbed.radio_models import USRP_MODELS
from tests.rigs.cli import PROJECT, sledge, write_testbed
from tests.rigs.sshd import Sshd, unavailable

ARENA = PROJECT / "testbed.yaml"
ANSIBLE = Path(sys.executable).with_name("ansible")
NODE = {"cluster": "d1", "cores": 2}


@pytest.fixture
def ansible(tmp_path):
    """Run one module on the only host of a testbed, and return what it answered."""
    if not ANSIBLE.exists():
        pytest.skip("the extra `playbooks` is not installed")

    def run(module, arguments, **keys):
        testbed = load_testbed(write_testbed(tmp_path / "testbed.yaml", **keys))
        (tmp_path / "inventory.yml").write_text(as_yaml(inventory(testbed)))
        subprocess.run(
            [ANSIBLE, "sledge", "-i", "inventory.yml", "-m", module, "-a", arguments, "-t", "out"],
            cwd=tmp_path,
            env=os.environ
            | {
                "LC_ALL": "C.UTF-8",
                "ANSIBLE_HOME": str(tmp_path / "ansible"),
                "ANSIBLE_SSH_ARGS": "-o ControlMaster=no",
            },
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        )
        [answer] = (tmp_path / "out").iterdir()
        return json.loads(answer.read_text())

    return run


def hosts_of(tmp_path, **keys):
    testbed = load_testbed(write_testbed(tmp_path / "testbed.yaml", **keys))
    return inventory(testbed)["sledge"]["hosts"]


@pytest.mark.slow
def test_each_machine_is_prepared_once_and_for_what_it_can_serve():
    printed = sledge("inventory", ARENA).out
    arena = yaml.safe_load(printed)["sledge"]
    members = {group: set(each["hosts"]) for group, each in arena["children"].items()}
    enbs, access_points = {f"enb{n}" for n in range(1, 5)}, {f"ap{n}" for n in range(1, 6)}
    assert members == {
        "sledge_lte": enbs,
        "sledge_nr": set(),
        "sledge_wifi": access_points | {"viewer1+viewer2", "viewer3+viewer4", "viewer5"},
        "sledge_cache": enbs | access_points,
        "sledge_container": enbs | access_points,
        "sledge_transcode": enbs | access_points,
    }
    assert arena["hosts"]["enb1"]["sledge_usrps"] == ["x310"]
    assert arena["hosts"]["viewer5"]["sledge_usrps"] == ["n210"]
    assert not arena["hosts"]["viewer5"]["sledge_cells"]


def test_it_holds_nothing_of_a_subscriber():
    printed = as_yaml(inventory(load_testbed(ARENA)))
    subscribers = yaml.load(ARENA.read_text(), yaml.BaseLoader)["lte"]["subscribers"].values()
    secrets = [text for subscriber in subscribers for text in subscriber.values()]
    assert secrets
    assert not [text for text in secrets if text in printed]


def test_a_node_overrides_the_testbed_and_its_host_overrides_both(tmp_path):
    nodes = {
        "a": {**NODE, "host": "a.example", "transcode": {"image": "own"}},
        "b": {**NODE, "host": "b.example", "ssh": {"user": "bob"}},
        "c": {**NODE, "host": "carol@[2001:db8::1]:2200", "ssh": {"user": "bob"}},
    }
    hosts = hosts_of(tmp_path, ssh={"user": "ops", "port": 2222}, nodes=nodes)
    keys = ("ansible_host", "ansible_user", "ansible_port", "sledge_images")
    assert [[host[key] for key in keys] for host in hosts.values()] == [
        ["a.example", "ops", 2222, ["own"]],
        ["b.example", "bob", 2222, ["sledge-ffmpeg"]],
        ["2001:db8::1", "carol", 2200, ["sledge-ffmpeg"]],
    ]


def test_a_host_is_given_the_images_that_it_may_run_and_none_of_their_variables(tmp_path):
    nodes = {
        "a": {**NODE, "host": "a.example"},
        "b": {**NODE, "host": "b.example", "cluster": "d2"},
    }
    job = {"service": "container", "demand": {"d1": 1}, "image": "own", "env": {"KEY": "hunter2"}}
    presets = {"presets": {"web": {"image": "offered"}}}
    hosts = hosts_of(tmp_path, nodes=nodes, container=presets, slices={"ml": job})
    assert [h["sledge_container_images"] for h in hosts.values()] == [
        ["offered", "own"],
        ["offered"],
    ]
    assert "hunter2" not in as_yaml(hosts)


@pytest.mark.slow
def test_text_from_the_testbed_is_never_a_template(ansible):
    workdir = "/srv/dépôt {{ 6 * 7 }}"
    nodes = {"edge": {**NODE, "host": "local", "workdir": workdir}}
    assert ansible("debug", "var=sledge_workdirs", nodes=nodes)["sledge_workdirs"] == [workdir]


@pytest.mark.slow
@pytest.mark.parametrize("hops", [0, 2])
def test_ansible_logs_in_with_the_testbeds_own_files(ansible, tmp_path, hops):
    if reason := unavailable():
        pytest.skip(reason)
    with Sshd(tmp_path / "an sshd") as sshd:
        address = f"{sshd.user}@127.0.0.1:{sshd.port}"
        config = tmp_path / "ssh config"
        config.write_text("IdentitiesOnly yes\nBatchMode yes\nUserKnownHostsFile /dev/null\n")
        ssh = {
            "config": config,
            "identity_file": sshd.identity_file,
            "known_hosts": sshd.known_hosts,
            "jump": ",".join([address] * hops) or None,
        }
        answer = ansible("raw", "echo $HOME", ssh=ssh, nodes={"edge": {**NODE, "host": address}})
        assert answer.get("stdout_lines") == [str(sshd.home)], answer
        assert sshd.log.read_text().count("Accepted publickey") == hops + 1


@pytest.mark.parametrize("model", USRP_MODELS)
def test_the_playbook_raises_socket_buffers_to_what_doctor_asks(model):
    defaults = yaml.safe_load((PROJECT / "playbooks/group_vars/sledge.yml").read_text())
    radio = Radio(model=model, serial="31A0F2C")
    use = UsrpUse(service="lte", radio=radio, carriers=(), python="python3")
    remedies = [need.remedy for need in use.needs()]
    asked = dict(re.findall(r"sysctl -w (\S+)=(\d+)", " ".join(remedies)))
    assert defaults["sledge_socket_buffers"][model] == {k: int(v) for k, v in asked.items()}
