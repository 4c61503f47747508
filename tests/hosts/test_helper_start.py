"""The helper runs from the source that is sent to it, on any Python that a host may have."""

import hashlib
import json
import socket
from contextlib import closing
from types import SimpleNamespace

import pytest

from sledge.errors import HostError
from sledge.hosts import Command, Cpus, Endpoint, Host, Need, RealLab, Site
from sledge.hosts.helper import locks, ports
from sledge.hosts.helper.containers import Containers


@pytest.mark.slow
def test_the_helper_runs_commands_and_finds_the_hosts_psutil(tmp_path, name):
    site = Site(name, "a", Endpoint("local"), str(tmp_path))
    with closing(RealLab().connect(site.endpoint)) as session:
        host = Host(site, session)
        lacking, _ = host.check([Need("it", Command(("sh", "-c", "echo no; exit 1")), "")])
        sample = host.observe(sample=Cpus(0, 0))
    assert lacking == {"it": "no"}
    assert sample.load.memory_total > 0


@pytest.mark.slow
def test_a_python_that_never_reads_the_source_is_given_up_on(tmp_path):
    python = tmp_path / "python"
    python.write_text("#!/bin/sh\nexec sleep 600\n")
    python.chmod(0o755)
    with pytest.raises(HostError, match=r"did not start within 0\.2 s"):
        RealLab().connect(Endpoint("local", str(python), timeout=0.2))


def test_a_lock_has_the_address_that_the_release_gave_it():
    assert locks._address("lab") == "\0sledge/" + hashlib.sha256(b"lab").hexdigest()[:32]


def test_listening_ports_are_found_and_connected_ones_are_not():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as client,
        socket.socket(type=socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind(("127.0.0.1", 0))
        found = ports.listening(None)
        assert f"{server.getsockname()[1]}/tcp" in found
        assert f"{receiver.getsockname()[1]}/udp" in found
        assert f"{client.getsockname()[1]}/tcp" not in found


def test_a_bridge_without_a_gateway_has_the_first_address_of_its_subnet():
    config = [{"Subnet": "fd00::/64", "Gateway": "fd00::1"}, {"Subnet": "10.1.2.131/25"}]
    answer = json.dumps({"IPAM": {"Config": config}}).encode()
    system = SimpleNamespace(docker=lambda *_, **__: (200, answer))
    assert Containers(system).bridge_address() == "10.1.2.129"
