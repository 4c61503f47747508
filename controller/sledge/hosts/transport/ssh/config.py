"""Resolve a host's settings from OpenSSH's configuration, by running `ssh -G`."""

import getpass
import hashlib
import os
import pwd
import re
import socket
import subprocess
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sledge.errors import HostError
from sledge.hosts.transport.endpoint import Endpoint
from sledge.hosts.transport.ssh.deadline import Deadline

# User and host names end up in a ProxyCommand's shell line, so shell metacharacters are refused.
USER = re.compile(r"\w[\w.@+\\-]*(?<!\\)")
ADDRESS = re.compile(
    r"(?:ssh://)?(?:(?P<user>.+)@)?"
    r"(?:(?P<name>\w[\w.+/-]*)|\[(?P<bracketed>[\w:][\w:.%-]*)\])"
    r"(?::(?P<port>[0-9]+))?"
)

Settings = Mapping[str, list[str]]


@dataclass(frozen=True)
class HostConfig:
    """One host's resolved SSH settings: how to reach it, check its key and log in."""

    hostname: str
    port: int
    user: str
    family: socket.AddressFamily
    gateway: Endpoint | None
    proxy_command: str | None
    host_key_alias: str | None
    user_known_hosts: tuple[Path, ...]
    global_known_hosts: tuple[Path, ...]
    identity_files: tuple[Path, ...]
    certificate_files: tuple[Path, ...]
    identities_only: bool
    agent: str | None

    @property
    def address(self) -> str:
        return f"{self.hostname} port {self.port}"


def resolve(endpoint: Endpoint, deadline: Deadline, *, as_gateway: bool = False) -> HostConfig:
    settings = _settings(_arguments(endpoint), deadline)
    first = {key: values[0] for key, values in settings.items() if values[0] != "none"}
    tokens = _tokens(settings)

    identity_files = [_path(name, tokens) for name in settings.get("identityfile", [])]
    if endpoint.identity_file:
        identity_files.insert(0, _path(endpoint.identity_file, tokens))
        if not os.path.isfile(identity_files[0]):
            raise HostError(f"there is no key file {identity_files[0]}. Correct ssh.identity_file.")

    known_hosts = _file_list(first.get("userknownhostsfile", ""))
    if endpoint.known_hosts:
        # A testbed's own file need not list the gateways that lead to it.
        known_hosts = (_path(endpoint.known_hosts, tokens), *(known_hosts if as_gateway else ()))

    command = None if endpoint.jump else first.get("proxycommand")
    families = {"inet": socket.AF_INET, "inet6": socket.AF_INET6}
    return HostConfig(
        hostname=tokens["h"],
        port=int(tokens["p"]),
        user=tokens["r"],
        family=families.get(first["addressfamily"], socket.AF_UNSPEC),
        gateway=_gateway(
            endpoint, _expand(endpoint.jump or first.get("proxyjump", "none"), tokens)
        ),
        proxy_command=command and _expand(command, tokens),
        host_key_alias=first.get("hostkeyalias"),
        user_known_hosts=known_hosts,
        global_known_hosts=_file_list(first.get("globalknownhostsfile", "")),
        identity_files=tuple(dict.fromkeys(identity_files)),
        certificate_files=tuple(_path(n, tokens) for n in settings.get("certificatefile", [])),
        identities_only=first["identitiesonly"] == "yes",
        agent=_agent(settings.get("identityagent", ["SSH_AUTH_SOCK"])[0]),
    )


def _settings(arguments: list[str], deadline: Deadline) -> Settings:
    """Run `ssh -G`, and return the values that it prints for each key."""
    try:
        ssh = subprocess.run(
            ["ssh", "-G", "-T", *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=deadline.left,
        )
    except subprocess.TimeoutExpired:
        raise deadline.missed(
            "`ssh -G` did not finish", "Check the `Match exec` lines of the ssh configuration"
        ) from None
    except OSError as error:
        raise HostError(
            f"cannot run ssh on this machine ({error.strerror}). Install the OpenSSH client."
        ) from None
    if ssh.returncode:
        message = "; ".join(ssh.stderr.decode(errors="replace").strip().splitlines())
        raise HostError(f'ssh cannot use its configuration: "{message}". Correct that file.')
    settings = defaultdict(list)
    for line in os.fsdecode(ssh.stdout).splitlines():
        key, _, value = line.partition(" ")
        settings[key].append(value)
    return dict(settings)


def _arguments(endpoint: Endpoint) -> list[str]:
    address = ADDRESS.fullmatch(endpoint.host)
    if not address:
        raise HostError(
            f"{endpoint.host!r} is not a host. "
            "Write an ssh alias or [user@]name[:port], with an IPv6 address in brackets."
        )
    arguments = []
    if endpoint.config:
        arguments += ["-F", _expand_home(endpoint.config)]
    if user := address["user"] or endpoint.user:
        if not USER.fullmatch(user):
            raise HostError(f"{user!r} is not a user name. Use letters, digits and . _ - @ only.")
        arguments += ["-l", user]
    if (port := address["port"] or endpoint.port) is not None:
        if not 0 < int(port) < 65536:
            raise HostError(f"{port} is not a port. Use a number from 1 to 65535.")
        arguments += ["-p", str(port)]
    return [*arguments, "--", address["name"] or address["bracketed"]]


def _gateway(endpoint: Endpoint, jump: str) -> Endpoint | None:
    """The last hop of a ProxyJump list, with the earlier hops as its own ProxyJump."""
    if jump == "none":
        return None
    earlier, _, last = jump.rpartition(",")
    return Endpoint(
        host=last.strip(),
        jump=earlier.strip() or None,
        config=endpoint.config,
        identity_file=endpoint.identity_file,
        known_hosts=endpoint.known_hosts,
    )


def _agent(setting: str) -> str | None:
    if setting == "none":
        return None
    if setting == "SSH_AUTH_SOCK" or setting.startswith("$"):
        return os.environ.get(setting.removeprefix("$")) or None
    return setting


def _tokens(settings: Settings) -> dict[str, str]:
    """The value of each %-token that ssh_config(5) defines, by its letter."""
    local = socket.gethostname()
    alias = settings.get("host", settings["hostname"])[0]
    tokens = {
        "%": "%",
        "d": _expand_home("~"),
        "h": settings["hostname"][0],
        "i": str(os.getuid()),
        "j": settings.get("proxyjump", [""])[0],
        "k": settings.get("hostkeyalias", [alias])[0],
        "L": local.partition(".")[0],
        "l": local,
        "n": alias,
        "p": settings["port"][0],
        "r": settings["user"][0],
        "u": getpass.getuser(),
    }
    connection = os.fsencode("".join(tokens[letter] for letter in "lhprj"))
    return tokens | {"C": hashlib.sha1(connection, usedforsecurity=False).hexdigest()}


def _expand(text: str, tokens: Mapping[str, str]) -> str:
    return re.sub("%(.)", lambda token: tokens.get(token[1], token[0]), text)


def _expand_home(path: str) -> str:
    # ssh takes the home from the password database, whatever $HOME says.
    if path.partition("/")[0] == "~":
        with suppress(KeyError):
            return pwd.getpwuid(os.getuid()).pw_dir + path[1:]
    return os.path.expanduser(path)


def _path(text: str, tokens: Mapping[str, str]) -> Path:
    text = _expand(_expand_home(text), tokens)
    return Path(re.sub(r"\$\{(\w+)\}", lambda name: os.environ.get(name[1], name[0]), text))


def _file_list(text: str) -> tuple[Path, ...]:
    """Split a list of paths from `ssh -G`, which joins them with spaces and no quotes.

    A path may contain spaces, so an ambiguous piece is settled by which files exist.
    """
    names = []
    for piece in filter(None, re.split(" (?=[/~])", text)):
        name = _expand_home(piece)
        several = not os.path.exists(name) and any(map(os.path.isfile, name.split()))
        names += name.split() if several else [name]
    return tuple(map(Path, names))
