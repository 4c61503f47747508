"""Run a command on a node, in a container slice, or in a place that a service names."""

import contextlib
import io
import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import wait
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sledge.control.access.sessions import AccessSessions
from sledge.control.discovery.observation import sites
from sledge.errors import HostError, InputError, SledgeError, suggest
from sledge.hosts import Container, Site, Unit, in_background
from sledge.hosts.access import HostAccess
from sledge.services import SERVICES
from sledge.testbed import Testbed

TIMED_OUT = 124
"""The exit code of a command that we ended, as `timeout` has it."""

_THROUGH_SHELL = ("sh", "-c", 'exec "$@"', "sh")
"""Expands nothing, and exits 127 or 126 if the start fails, where `ip netns exec` would exit 1."""
_INPUT_BYTES = 1 << 18
_POLL_SECONDS = 0.1
_LAST_OUTPUT_SECONDS = 2


class Readable(Protocol):
    """A binary file to read from."""

    def read(self, size: int, /) -> bytes | None: ...


class Writable(Protocol):
    """A binary file to write to."""

    def write(self, data: bytes, /) -> object: ...

    def flush(self) -> object: ...


@dataclass(frozen=True)
class CommandResult:
    """How a command ended, and the output that was not sent elsewhere."""

    exit_code: int
    """128 plus the signal's number if one killed it, and 124 if it was `ended`."""
    stdout: bytes = b""
    stderr: bytes = b""
    ended: bool = False
    """Whether sledge ended it, at its timeout or when told to stop."""
    simulated: bool = False
    """Whether it was not run, since the hosts are the mock."""


class _Target(NamedTuple):
    site: Site
    prefix: tuple[str, ...] = ()
    """The words before the command. With any, it runs as root."""
    container: Container | None = None
    running: bool = True


def run_command(
    sessions: AccessSessions,
    testbed: Testbed,
    target: str,
    command: Sequence[str],
    stdin: bytes | Readable,
    stdout: Writable | None,
    stderr: Writable | None,
    timeout: float | None,
    stop: threading.Event | None,
    env: Mapping[str, str] | None = None,
) -> CommandResult:
    check_command(command, env or {})
    if timeout is not None and not timeout > 0:
        raise InputError("a command's timeout must be above 0 s")
    place = _find(sessions, testbed, target)
    if sessions.simulated:
        return CommandResult(0, simulated=True)

    kept = io.BytesIO(), io.BytesIO()
    with sessions.own(place.site) as host:
        prefix = (*place.prefix, *_THROUGH_SHELL) if place.prefix else ()
        host.start_command([*prefix, *command], env or {}, bool(prefix), place.container)
        deadline = time.monotonic() + (timeout or math.inf)
        source = io.BytesIO(stdin) if isinstance(stdin, bytes) else stdin
        in_background(lambda file: _pass_input(host, file), source)
        sinks = stdout or kept[0], stderr or kept[1]
        code = in_background(lambda files: _pass_output(host, *files), sinks)
        while not wait([code], _POLL_SECONDS).done:
            if time.monotonic() > deadline or (stop and stop.is_set()):
                host.finish()
                wait([code], _LAST_OUTPUT_SECONDS)
                return CommandResult(TIMED_OUT, kept[0].getvalue(), kept[1].getvalue(), ended=True)
        return CommandResult(code.result(), kept[0].getvalue(), kept[1].getvalue())


def check_command(command: Sequence[str], env: Mapping[str, str]) -> None:
    if isinstance(command, str) or not command or not all(isinstance(w, str) for w in command):
        raise InputError("a command is a list of words, with the program first")
    if any("\0" in word for word in command):
        raise InputError("a command's words cannot hold a NUL character")
    for name, value in env.items():
        if not (name.isascii() and name.isidentifier()) or "\0" in value:
            raise InputError(f"{name!r} is not the name of a variable, or its value holds a NUL")


def target_names(testbed: Testbed, units: Sequence[Unit]) -> set[str]:
    """The targets that these units provide, besides the machines."""
    provided = {name for name, _, _ in _of_services(testbed, units)}
    return provided | {name for name, _ in _of_containers(units)}


def _pass_input(host: HostAccess, source: Readable) -> None:
    read = getattr(source, "read1", source.read)  # which does not wait for a full buffer
    with contextlib.suppress(HostError):
        with contextlib.suppress(OSError):  # input that cannot be read has ended
            while data := read(_INPUT_BYTES):
                if not host.write_input(data):
                    return
        host.write_input(b"")


def _pass_output(host: HostAccess, stdout: Writable, stderr: Writable) -> int:
    while True:
        parts, code = host.read_output()
        for descriptor, data in parts:
            sink = stdout if descriptor == 1 else stderr
            sink.write(data)
            sink.flush()
        if code is not None:
            return code


def _find(sessions: AccessSessions, testbed: Testbed, target: str) -> _Target:
    """`target` is a name, or `NAME@NODE` for one that is on several nodes or is a node's too."""
    machines = sites(testbed)
    if target in testbed.nodes:
        return _Target(machines[target])
    observation = sessions.observe(testbed)
    name, _, node = target.partition("@")
    provided, containers = [], []
    for site, observed in observation.observed.items():
        units, running = observation.units[site], {s.unit.id for s in observed if s.running}
        for each, unit, prefix in _of_services(testbed, units):
            provided.append((each, _Target(site, prefix, running=unit.id in running)))
        for each, inside in _of_containers(units):
            containers.append((each, _Target(site, (), inside, inside.id in running)))
    clients = [(each, _Target(site)) for each, site in machines.items() if not node]
    # Slices come last, so that no tenant can draw a command to itself by its choice of a name.
    for candidates in (provided, clients, containers):
        found = [t for each, t in candidates if each == name and node in ("", t.site.node)]
        if len(found) > 1:
            choices = " or ".join(f"{name}@{each.site.node}" for each in found)
            raise InputError(f"{name} runs on several nodes. Name one: {choices}")
        if found and not found[0].running:
            raise SledgeError(f"{name} has stopped, so no command can run there. See `status`")
        if found:
            return found[0]
    if observation.troubles:
        raise HostError("\n".join([*observation.troubles.values(), f"{target} was not found."]))
    known = {each for each, _ in (*provided, *clients, *containers)} | machines.keys()
    if name in testbed.slices or name in known:
        where = f" on {node}" if node else ""
        raise InputError(f"{name} has no running container{where}. `status` shows what runs")
    raise InputError(
        f'there is no node, running container or other target "{name}".' + suggest(name, known)
    )


def _of_services(
    testbed: Testbed, units: Sequence[Unit]
) -> Iterator[tuple[str, Unit, tuple[str, ...]]]:
    for service in SERVICES.values():
        own = [unit for unit in units if unit.service == service.name]
        for name, (unit, prefix) in service.targets(testbed, own).items():
            yield name, unit, prefix


def _of_containers(units: Sequence[Unit]) -> Iterator[tuple[str, Container]]:
    return ((unit.shares[0].slice, unit) for unit in units if isinstance(unit, Container))
