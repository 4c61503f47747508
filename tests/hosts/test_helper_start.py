"""How the helper reaches a host's Python, and what it leaves out in order to start soon."""

import hashlib
import json
import socket
import subprocess
import sys
from contextlib import closing
from ipaddress import ip_network
from types import SimpleNamespace

import pytest

from sledge.hosts import Command, Cpus, Endpoint, Host, Need, RealLab, Site
from sledge.hosts.helper import locks, ports
from sledge.hosts.helper.containers import Containers
from sledge.hosts.helper.system import ProcessState
from sledge.hosts.transport import bundle


@pytest.mark.parametrize("same_bytecode", [True, False], ids=["bytecode", "source"])
def test_the_helper_works_from_bytecode_and_from_source(tmp_path, name, monkeypatch, same_bytecode):
    sent, pack = [], bundle._packed
    monkeypatch.setattr(
        bundle, "_packed", lambda compiled: sent.append(compiled) or pack(compiled=compiled)
    )
    if not same_bytecode:
        monkeypatch.setattr(bundle, "MAGIC_NUMBER", b"none")
    site = Site(name, "a", Endpoint("local"), str(tmp_path))
    with closing(RealLab().connect(site.endpoint)) as session:
        host = Host(site, session)
        # These need what is imported only on first use: subprocess, and the installed psutil.
        lacking, _ = host.check([Need("it", Command(("sh", "-c", "echo no; exit 1")), "")])
        sample = host.observe(sample=Cpus(0, 0))
    assert sent == [same_bytecode]
    assert lacking == {"it": "no"}
    assert sample.load.memory_total > 0


def test_the_helper_starts_without_the_modules_that_it_puts_off():
    started = subprocess.run(
        [sys.executable, "-S", "-X", "importtime", "-c", bundle.BOOTSTRAP],
        input=bundle.opening(idle_timeout=30) + bundle.modules(bundle.MAGIC_NUMBER.hex()),
        capture_output=True,
        check=True,
    )
    imported = {line.split()[-1] for line in started.stderr.decode().splitlines()}
    assert bundle.GREETING in started.stdout.decode().splitlines()
    assert "socket" in imported
    assert imported.isdisjoint(["typing", *json.loads(bundle.opening(30))["postponed"]])


def test_a_lock_has_the_address_that_the_release_gave_it():
    assert locks._address("lab") == "\0sledge/" + hashlib.sha256(b"lab").hexdigest()[:32]


@pytest.mark.parametrize("netlink", [True, False], ids=["netlink", "proc"])
def test_listening_ports_are_found_with_and_without_netlink(monkeypatch, netlink):
    if netlink:
        try:
            ports._tcp_listeners(socket.AF_INET)
        except OSError:
            pytest.skip("this kernel does not list sockets over netlink")
    else:
        monkeypatch.setattr(ports, "_BY_FAMILY", 1000)  # the kernel refuses it
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as client,
        socket.socket(type=socket.SOCK_DGRAM) as receiver,
    ):
        receiver.bind(("127.0.0.1", 0))
        found = ports.on_machine()
        assert f"{server.getsockname()[1]}/tcp" in found
        assert f"{receiver.getsockname()[1]}/udp" in found
        assert f"{client.getsockname()[1]}/tcp" not in found


def test_the_stand_in_for_named_tuple_keeps_fields_and_defaults():
    state = ProcessState("first", alive=True)
    assert state == ("first", True, None, 0, False, False, False)
    assert state._replace(exit=3).exit == 3


@pytest.mark.parametrize("subnet", ["172.17.0.0/16", "10.1.2.131/25", "192.168.4.4/30"])
def test_a_bridge_without_a_gateway_has_the_first_address_of_its_subnet(subnet):
    config = [{"Subnet": "fd00::/64", "Gateway": "fd00::1"}, {"Subnet": subnet}]
    answer = json.dumps({"IPAM": {"Config": config}}).encode()
    system = SimpleNamespace(docker=lambda *_, **__: (200, answer))
    assert Containers(system).bridge_address() == str(ip_network(subnet, strict=False)[1])
