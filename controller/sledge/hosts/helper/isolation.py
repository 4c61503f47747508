"""Give each tenant's isolated containers a network of their own, behind the node's firewall.

The firewall is one nftables table for each node. A packet that any table refuses is lost, so no
rule that Docker or a radio service adds elsewhere can open it. The table closes every bridge whose
name has the node's prefix, and lists the exceptions, so a lost record opens nothing.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from ipaddress import IPv4Network
from pathlib import Path
from typing import Any
from urllib.parse import quote

from sledge.hosts.helper import containers, deadlines, disk, unit_folder
from sledge.hosts.helper.system import Json, RefusedError, System

FIREWALL_FILE = "firewall.nft"
"""In the node's folder: the rules in force. It exists while the node may have such networks."""

_LABEL = "sledge.networks"
_BRIDGE_NAME = "com.docker.network.bridge.name"
_PREFIX_LENGTH = 24
_ELSEWHERE = "Docker's bridges are not in the machine's own network, as with rootless Docker"

_RULES = """\
add table inet {table}
delete table inet {table}
table inet {table} {{
    chain prerouting {{
        type filter hook prerouting priority -310;
        iifname {bridges} meta nfproto ipv6 drop
        iifname {bridges} fib saddr . iif oif missing drop
    }}
    chain input {{
        type filter hook input priority -10;
        iifname {bridges} jump to_node
    }}
    chain forward {{
        type filter hook forward priority -10;
        {within}
        iifname {bridges} jump outward
        oifname {bridges} jump inward
    }}
    chain to_node {{
        ct direction reply accept
        {published}
        goto refuse
    }}
    chain outward {{
        ct direction reply return
        {egress}
        goto refuse
    }}
    chain inward {{
        ct direction reply accept
        ct status dnat accept
        goto refuse
    }}
    chain refuse {{
        meta l4proto tcp reject with tcp reset
        reject with icmpx type admin-prohibited
    }}
}}
"""
"""Docker leads a published port to its container by DNAT, or by a proxy on the node."""


def examine(system: System, query: Json) -> tuple[bool, str]:
    """Whether the machine can isolate containers, and if not, why. It changes nothing."""
    try:
        engine = _ask(system, "GET", "/info")
        bridge = (_ask(system, "GET", "/networks/bridge") or {}).get("Options", {})
        if "rootless" in str(engine.get("SecurityOptions")) or (
            _BRIDGE_NAME in bridge and not system.has_interface(bridge[_BRIDGE_NAME])
        ):
            return False, _ELSEWHERE
        if query["runtime"] and query["runtime"] not in engine["Runtimes"]:
            return False, f"Docker has no runtime {query['runtime']}"
        _nft(system, "--check", _rules("slcheck", []))
    except RefusedError as error:
        return False, str(error)
    except OSError as error:
        return False, containers.outage(error).rpartition(". ")[0]
    return True, ""


class TenantNetworks:
    """The tenants' networks of the node whose folder is `home`, and their firewall."""

    def __init__(self, system: System, site: Json, home: Path) -> None:
        self._system = system
        self._home = home
        self._file = home / FIREWALL_FILE
        self._prefix = "sl" + _digest(f"{site['testbed']} {site['node']}", 5)

    def make(self, tenant: str, subnets: str) -> str:
        """Create a tenant's network, in a free part of `subnets`. Returns its name."""
        name = _network(self._prefix, tenant)
        with unit_folder.locked(self._system, self._file):
            self._file.touch(0o600)
            if not _ask(self._system, "GET", f"/networks/{name}"):
                self._create(name, IPv4Network(subnets))
        if not self._system.has_interface(name):  # the firewall would not see its packets
            raise RefusedError(_ELSEWHERE)
        return name

    def load_firewall(self) -> None:
        """Put in force the rules that the containers' live settings call for."""
        with unit_folder.locked(self._system, self._file):
            rules = self._wanted_rules()
            _nft(self._system, rules)
            disk.write(self._file, rules)

    def exist(self) -> bool:
        return self._file.exists()

    def has_lost_firewall(self) -> bool:
        """Whether its rules have gone, as they do when someone flushes all of the machine's."""
        if not disk.text(self._file):
            return False
        try:
            return "reject" not in _nft(self._system, f"list chain inet {self._prefix} refuse")
        except RefusedError:
            return True

    def sweep(self, in_use: Collection[str]) -> None:
        """Remove the networks that are not `in_use`, and the firewall with the last one."""
        if not self.exist():
            return
        filters = quote(json.dumps({"label": [f"{_LABEL}={self._prefix}"]}))
        with contextlib.suppress(RefusedError, OSError):  # the next sweep tries again
            names = {n["Name"] for n in _ask(self._system, "GET", f"/networks?filters={filters}")}
            for name in names.difference(in_use):
                _ask(self._system, "DELETE", f"/networks/{name}")
            if names.isdisjoint(in_use):
                table = f"table inet {self._prefix}"
                _nft(self._system, f"add {table}; delete {table}")
                self._file.unlink()
            elif disk.text(self._file) != self._wanted_rules():
                self.load_firewall()

    def _wanted_rules(self) -> str:
        files = sorted(disk.children(self._home / deadlines.CONTAINERS), key=_modified)
        stored = map(deadlines.read_json, files)
        return _rules(self._prefix, [each for each in stored if each.get("firewall")])

    def _create(self, name: str, subnets: IPv4Network) -> None:
        networks = _ask(self._system, "GET", "/networks")
        used = [each["Subnet"] for n in networks for each in n["IPAM"]["Config"] or ()]
        taken = [IPv4Network(each, strict=False) for each in used if ":" not in each]
        taken += map(IPv4Network, self._system.routes())
        for subnet in subnets.subnets(new_prefix=_PREFIX_LENGTH):
            if any(map(subnet.overlaps, taken)):
                continue
            settings = {
                "Name": name,
                "CheckDuplicate": True,
                "IPAM": {"Config": [{"Subnet": str(subnet)}]},
                "Options": {_BRIDGE_NAME: name, **_mtu(networks)},
                "Labels": {_LABEL: self._prefix},
            }
            try:
                _ask(self._system, "POST", "/networks/create", settings)
                return
            except RefusedError as error:
                if "overlap" not in str(error):  # or another node has just taken that subnet
                    raise
        raise RefusedError(
            f"{subnets} has no /{_PREFIX_LENGTH} left that this host does not use already. "
            "Set container.network to another range"
        )


def _modified(file: Path) -> int:
    with contextlib.suppress(OSError):
        return file.stat().st_mtime_ns
    return 0


def _mtu(networks: Iterable[Json]) -> Json:
    """The MTU that the operator has given Docker, which applies it to its default bridge alone."""
    options = next((each["Options"] for each in networks if each["Name"] == "bridge"), None) or {}
    return {key: value for key, value in options.items() if key.endswith(".mtu")}


def _network(prefix: str, tenant: str) -> str:
    """The name of a network, and of its bridge. Linux allows 15 characters."""
    return prefix + _digest(tenant, 8)


def _digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]


def _rules(prefix: str, isolated: list[Json]) -> str:
    """The node's table, for the live settings of its isolated containers, the newest last."""
    within, published = [], []
    for settings in isolated:
        bridge = f'"{_network(prefix, settings["isolated_for"])}"'
        within.append(f"iifname {bridge} oifname {bridge} accept")
        for port, (_, number) in settings["ports"].items():
            protocol = "udp" if port.endswith("udp") else "tcp"
            published.append(f"iifname {bridge} {protocol} dport {int(number)} accept")
    # It is the same for the whole node, once a change has reached every container's settings.
    egress = [*_egress(isolated[-1]["firewall"])] if isolated else []
    parts = {"within": within, "published": published, "egress": egress}
    lines = {key: "\n        ".join(dict.fromkeys(rules)) for key, rules in parts.items()}
    return _RULES.format(table=prefix, bridges=f'"{prefix}*"', **lines)


def _egress(firewall: Json) -> Iterator[str]:
    for allowed, network in firewall["egress"]:
        yield f"ip daddr {IPv4Network(network)} {'return' if allowed else 'goto refuse'}"


def _nft(system: System, *arguments: str) -> str:
    command = {"argv": ["nft", *arguments], "env": {}, "root": True, "timeout": 30}
    code, output = system.run(command, Path("/"))
    if code:
        raise RefusedError(f"`nft` failed: {output.splitlines()[0] if output else code}")
    return output


def _ask(system: System, method: str, path: str, body: Json | None = None) -> Any:
    """Docker's answer, or None if it has no such thing."""
    status, answer = system.docker(method, path, json.dumps(body) if body else "", method != "GET")
    if status >= 400 and status != 404:
        raise RefusedError(f"Docker refused: {json.loads(answer).get('message')}")
    return json.loads(answer) if answer and status != 404 else None
