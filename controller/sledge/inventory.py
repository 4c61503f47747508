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
from sledge.control.discovery.observation import radios_of
from sledge.hosts import LOCAL, Endpoint
from sledge.hosts.transport.ssh.config import ADDRESS
from sledge.services import SERVICES
from sledge.testbed import Testbed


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
    """The variables that tell the playbook what to prepare for the machines of one host."""
    declared = machines(testbed)
    radios = [radio for name in names for radio in radios_of(testbed, name)]
    variables: dict[str, Any] = {
        "sledge_workdirs": sorted({workdir for n in names if (workdir := declared[n].workdir)}),
        "sledge_usrps": sorted({radio.model for radio in radios if not radio.virtual}),
    }
    for service in SERVICES.values():
        serving = [name for name in names if service.name in services_of(testbed, name)]
        variables |= service.inventory(testbed, serving)
    return variables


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
