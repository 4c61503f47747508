"""Testbeds with WiFi in them, and what tests read back from them."""

import subprocess
import sys
from contextlib import contextmanager
from ipaddress import IPv4Address
from pathlib import Path

from sledge.control import load_testbed, machines
from sledge.services import SERVICES
from tests.rigs.cli import write_testbed

INTERPRETER = "/usr/bin/python3"
CAPTURED = Path(__file__).parent / "captured"

_FLOOD = """
import socket, sys, time
sender = socket.socket(type=socket.SOCK_DGRAM)
while True:
    for _ in range(20):
        sender.sendto(bytes(int(sys.argv[2])), (sys.argv[1], 9))
    time.sleep(0.005)
"""


def n210(number, **keys):
    return {"model": "n210", "address": f"192.0.2.{number}", **keys}


def link(cluster="d1", links=1, **keys):
    return {"service": "wifi", "demand": {cluster: links}, **keys}


def arena(folder, slices=None, *, size=4, nodes=None, name="lab", **wifi):
    """Nodes edge1.. in clusters d1.., and as many clients viewer1.., each on a host of its own."""
    numbers = range(1, size + 1)
    usual = {
        f"edge{n}": {"cluster": f"d{n}", "host": f"e{n}.example", "cores": 6, "radios": [n210(n)]}
        for n in numbers
    }
    for node, keys in (nodes or {}).items():
        usual[node] = usual.get(node, {}) | keys
    clients = {f"viewer{n}": {"host": f"v{n}.example", "radio": n210(100 + n)} for n in numbers}
    keys = {"nodes": usual, "wifi": {"clients": clients, **wifi}, "slices": slices or {}}
    return load_testbed(write_testbed(folder / "testbed.yaml", name=name, **keys))


def behind(sshd, name, slices, radios, client_radios, *, node=None, **wifi):
    """The node `edge` and the clients viewer1.., all on the machine that `sshd` lets us in to."""
    machine = {"host": "lab", "python": sys.executable, "workdir": sshd.home / "état des liens"}
    edge = {**machine, "cluster": "d1", "cores": 2, "radios": radios, **(node or {})}
    clients = {f"viewer{n}": {**machine, "radio": r} for n, r in enumerate(client_radios, 1)}
    path = write_testbed(
        sshd.folder / "testbed.yaml",
        name=name,
        ssh={"config": sshd.config},
        nodes={"edge": edge},
        wifi={"clients": clients, **wifi},
        slices=slices,
    )
    return load_testbed(path)


def ping(testbed, plan, slice_name, *options):
    """From a slice's client to its access point, as a tenant would. Raises if nothing answers."""
    remarks = plan.slices[slice_name].remarks
    inside = ["ip", "netns", "exec", f"sledge-{testbed.name}-{remarks['client']}"]
    return subprocess.check_output([*inside, "ping", *options, remarks["address"]], text=True)


@contextmanager
def running(*argv, cwd=None):
    with subprocess.Popen(argv, cwd=cwd) as process:
        try:
            yield
        finally:
            process.terminate()


def flood(netns, plan, slice_name, size):
    """UDP from a slice's node to its client, far faster than the link, until the block ends."""
    client = IPv4Address(plan.slices[slice_name].remarks["address"]) + 1
    return running(
        "ip", "netns", "exec", netns, sys.executable, "-c", _FLOOD, str(client), str(size)
    )


def ends(plan):
    """The channel and client of each admitted slice."""
    return {
        name: (each.remarks["channel"], each.remarks["client"])
        for name, each in plan.slices.items()
        if each.admitted
    }


def actions(plan):
    return {(change.node, change.unit.name, change.action) for change in plan.changes}


def findings(status):
    return " ".join(finding for unit in status.units for finding in unit.findings)


def figures(control, testbed, slice_name):
    """A slice's samples, by the end of the metric's name and then the direction, if it has one."""
    observed = [u for name in machines(testbed) for u in control.sample(testbed, name).units]
    found = {}
    for sample in SERVICES["wifi"].samples(observed):
        if sample.labels["slice"] == slice_name:
            name = sample.metric.name.removeprefix("sledge_slice_")
            found[f"{name} {sample.labels.get('direction', '')}".strip()] = sample.value
    return found
