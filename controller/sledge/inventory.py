"""Builds the Ansible inventory that playbooks/prepare.yml reads from a testbed.

Only named settings are copied, so that no SIM key or token can get in.
"""

import shlex
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import yaml

from sledge.control import machines, services_of, sites
from sledge.hosts import LOCAL, Endpoint
from sledge.hosts.transport.ssh.config import ADDRESS
from sledge.services import SERVICES
from sledge.services.container.requirements import images
from sledge.services.lte.radios import lte_radios
from sledge.services.lte.settings import LteSection
from sledge.services.transcode.settings import TranscodeSection
from sledge.services.wifi.settings import radios_on, settings_on
from sledge.testbed import Radio, Testbed


def inventory(testbed: Testbed) -> dict[str, Any]:
    """The inventory. Machines with one login become one host, or apt would run twice there."""
    logins = defaultdict(list)
    for name, site in sites(testbed).items():
        logins[replace(site.endpoint, python=Endpoint.python)].append(name)

    hosts: dict[str, Any] = {}
    groups: dict[str, Any] = {f"sledge_{service}": {"hosts": {}} for service in SERVICES}
    for endpoint, names in logins.items():
        host = "+".join(names)
        hosts[host] = {**_connection(endpoint), **_requirements(testbed, names)}
        for service in {service for name in names for service in services_of(testbed, name)}:
            groups[f"sledge_{service}"]["hosts"][host] = {}
    return {
        "sledge": {"vars": {"sledge_testbed": testbed.name}, "hosts": hosts, "children": groups}
    }


def as_yaml(document: Mapping[str, Any]) -> str:
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, width=float("inf"))


class _Dumper(yaml.SafeDumper):
    def text(self, text: str) -> yaml.ScalarNode:
        """Mark text with braces as !unsafe, or Ansible would evaluate it as a template."""
        return self.represent_scalar("!unsafe", text) if "{" in text else self.represent_str(text)


_Dumper.add_representer(str, _Dumper.text)


def _requirements(testbed: Testbed, names: Sequence[str]) -> dict[str, Any]:
    def serving(service: str) -> list[str]:
        return [name for name in names if service in services_of(testbed, name)]

    declared = machines(testbed)
    radios = [radio for name in names for radio in _radios(testbed, name)]
    return {
        "sledge_workdirs": sorted({workdir for n in names if (workdir := declared[n].workdir)}),
        "sledge_usrps": sorted({radio.model for radio in radios if not radio.virtual}),
        "sledge_images": sorted(
            {testbed.settings(TranscodeSection, name).image for name in serving("transcode")}
        ),
        "sledge_container_images": sorted(
            {image for name in serving("container") for image in images(testbed, name)}
        ),
        "sledge_cells": [_cell(testbed, name) for name in serving("lte")],
        "sledge_stations": [_station(testbed, name) for name in serving("wifi")],
    }


def _radios(testbed: Testbed, name: str) -> Sequence[Radio]:
    return testbed.nodes[name].radios if name in testbed.nodes else radios_on(testbed, name)


def _cell(testbed: Testbed, node: str) -> dict[str, Any]:
    settings = testbed.settings(LteSection, node)
    programs = {"srsenb": settings.srsenb, "srsepc": settings.srsepc}
    drivers = {"zmq" if radio.virtual else "uhd" for radio in lte_radios(testbed, node)}
    if settings.subscribers and "zmq" in drivers:
        programs["srsue"] = settings.srsue
    return {
        "stack": settings.stack,
        "programs": [{"name": name, "path": path} for name, path in programs.items()],
        "drivers": sorted(drivers),
        "environment": dict(settings.environment),
        "nat": settings.nat,
    }


def _station(testbed: Testbed, machine: str) -> dict[str, Any]:
    settings = settings_on(testbed, machine)
    return {
        "interpreter": settings.interpreter,
        "environment": dict(settings.environment),
        "phy_folder": settings.phy_folder or "",
        "access_point": machine in testbed.nodes,
    }


def _connection(endpoint: Endpoint) -> dict[str, Any]:
    if endpoint.host == LOCAL:
        return {"ansible_connection": "local"}
    name, user, port = _split(endpoint.host)
    options = [*_files(endpoint, "UserKnownHostsFile"), *_through(endpoint, endpoint.jump)]
    variables = {
        "ansible_host": name,
        "ansible_user": user or endpoint.user,
        "ansible_port": port or endpoint.port,
        "ansible_ssh_common_args": shlex.join(options),
        "ansible_ssh_timeout": max(1, round(endpoint.timeout)),
    }
    return {key: value for key, value in variables.items() if value}


def _split(host: str) -> tuple[str, str | None, int | None]:
    address = ADDRESS.fullmatch(host)
    assert address
    port = int(address["port"]) if address["port"] else None
    return address["name"] or address["bracketed"], address["user"], port


def _files(endpoint: Endpoint, known_hosts_option: str) -> Iterator[str]:
    if endpoint.config:
        yield from ("-F", endpoint.config)
    if endpoint.identity_file:
        yield from ("-i", endpoint.identity_file)
    if endpoint.known_hosts:
        yield from ("-o", f'{known_hosts_option}="{endpoint.known_hosts}"')


def _through(endpoint: Endpoint, jump: str | None) -> list[str]:
    """ssh options for jump hosts. `ssh -J` would pass them neither the key nor known hosts."""
    if not jump:
        return []
    if jump == "none":
        return ["-o", "ProxyJump=none"]
    earlier, _, last = jump.rpartition(",")
    name, user, port = _split(last)
    ssh = [
        "ssh",
        *_files(endpoint, "GlobalKnownHostsFile"),  # so that the user's own still counts
        *_through(endpoint, earlier),
        *(("-l", user) if user else ()),
        *(("-p", str(port)) if port else ()),
    ]
    return ["-o", f"ProxyCommand={shlex.join(ssh).replace('%', '%%')} -W '[%h]:%p' {name}"]
