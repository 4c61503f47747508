"""The units of a cell's core: MongoDB, and eight network functions of Open5GS.

They run in the cell's network namespace, and all but the links to the gNB are on its loopback.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import yaml

from sledge.hosts import Command, Process
from sledge.services.cellular.network import as_root, core_network
from sledge.services.nr import health
from sledge.services.nr.policy import POOL
from sledge.services.nr.programs.files import SST
from sledge.services.nr.settings import NrCell

FUNCTIONS = {"nrf": 2, "upf": 2, "udr": 3, "udm": 3, "ausf": 3, "pcf": 3, "smf": 3, "amf": 3}
"""The stage of each. The others register with the NRF, and the SMF finds the UPF."""
ADDRESSES = {name: f"127.0.0.{host}" for host, name in enumerate(FUNCTIONS, 2)}
SERVICE_PORT, INFO_PORT, CONTROL_PORT = 7777, 9090, 8001
DATABASE = "mongodb://127.0.0.1/open5gs"

_MOST_UES = 128
_MONGOD_FLAGS = (
    *("--dbpath", "data", "--bind_ip", "127.0.0.1", "--nounixsocket", "--quiet"),
    *("--wiredTigerCacheSizeGB", "0.25"),
    *("--setParameter", "diagnosticDataCollectionEnabled=false"),
    *("--slowms", str(2**31 - 1)),  # a slow query would be logged, with its SIM's keys
)


def in_namespace(cell: NrCell) -> tuple[str, ...]:
    """What goes before a command to run it beside the core. Only root can."""
    return core_network(cell, "5gc").wrapper


def database(cell: NrCell) -> Process:
    """MongoDB, whose setup makes the namespace. Its data is in its folder, and goes with it."""
    network = core_network(cell, "5gc")
    argv = (*network.wrapper, cell.settings.mongod, *_MONGOD_FLAGS)
    inside = (f"{' '.join(network.wrapper)} {line}" for line in _inner_setup(cell))
    return replace(
        cell.process("db", "mongod"),
        command=Command(argv, root=True),
        stage=1,
        note={"address": str(cell.node_address)},
        files={"data/": ""},
        setup=(*network.setup, *as_root(*inside)),
        teardown=network.teardown,
        claims=(f"subnet {cell.subnet}",),
        health=health.DATABASE,
    )


def _inner_setup(cell: NrCell) -> Iterator[str]:
    """Make the UPF's device, and keep whatever comes out of it from the cell's own ports."""
    yield "ip link set lo up"
    yield "ip tuntap add name ogstun mode tun"
    yield f"ip address add {cell.subscriber_subnet[1]}/24 dev ogstun"
    yield "ip link set ogstun up"
    # A new namespace inherits this from the host, and it would open loopback to other devices.
    devices = ("all", "node", "ogstun")
    yield f"sysctl -qw {' '.join(f'net.ipv4.conf.{each}.route_localnet=0' for each in devices)}"
    yield "iptables -w -A INPUT -i ogstun ! -p icmp -j DROP"
    yield "iptables -w -A FORWARD -i ogstun -p udp --dport 2152 -j DROP"
    yield f"iptables -w -A FORWARD -d {cell.node_address} -p tcp --dport {CONTROL_PORT} -j DROP"


def network_functions(cell: NrCell) -> Iterator[Process]:
    for name, own in _settings(cell).items():
        if name != "upf":
            own["sbi"] = {"server": [{"address": ADDRESSES[name], "port": SERVICE_PORT}]}
        if name not in ("upf", "nrf"):
            own["sbi"]["client"] = {"nrf": [{"uri": f"http://{ADDRESSES['nrf']}:{SERVICE_PORT}"}]}
        settings = {"db_uri": DATABASE, "global": {"max": {"ue": _MOST_UES}}, name: own}
        argv = (*in_namespace(cell), cell.settings.core_program(name), "-c", "settings.yaml")
        yield replace(
            cell.process(name, f"open5gs-{name}d", *argv),
            stage=FUNCTIONS[name],
            files={"settings.yaml": yaml.safe_dump(settings, sort_keys=False)},
            health=health.network_function(name),
            watch=("log",) if name == "amf" else (),
        )


def _settings(cell: NrCell) -> dict[str, dict[str, Any]]:
    """Each function's own section. Nothing in it is used twice, or YAML would write an alias."""
    nr, subnet = cell.settings, cell.subscriber_subnet

    def plmn() -> dict[str, Any]:
        return {"plmn_id": {"mcc": nr.mcc, "mnc": nr.mnc}}

    def server(address: object, **more: int) -> dict[str, Any]:
        return {"server": [{"address": str(address), **more}]}

    session = [{"subnet": str(subnet), "gateway": str(subnet[1])}]
    return {
        "nrf": {"serving": [plmn()]},
        "upf": {
            "pfcp": server(ADDRESSES["upf"]),
            "gtpu": server(cell.core_address),
            "session": session,
        },
        **{name: {} for name in ("udr", "udm", "ausf", "pcf")},
        "smf": {
            "pfcp": server(ADDRESSES["smf"]) | {"client": {"upf": [{"address": ADDRESSES["upf"]}]}},
            "gtpu": server(ADDRESSES["smf"]),
            "session": session,
            "dns": [str(nr.dns or cell.node_address)],
            "mtu": 1400,
        },
        "amf": {
            "ngap": server(cell.core_address),
            "metrics": server(ADDRESSES["amf"], port=INFO_PORT),
            "guami": [plmn() | {"amf_id": {"region": 2, "set": cell.pci + 1}}],
            "tai": [plmn() | {"tac": cell.id}],
            "plmn_support": [plmn() | {"s_nssai": [{"sst": SST, "sd": f"{n:06x}"} for n in POOL]}],
            "security": {
                "integrity_order": ["NIA2", "NIA1"],
                "ciphering_order": ["NEA0", "NEA2", "NEA1"],
            },
            "network_name": {"full": "sledge"},
            "amf_name": cell.label("amf"),
            "time": {"t3512": {"value": 540}},
        },
    }
