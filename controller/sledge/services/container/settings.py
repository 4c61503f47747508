"""The keys of the `container` section and of a container slice."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from ipaddress import IPv4Network
from typing import Annotated, Any, Self, cast

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sledge.errors import Mistake
from sledge.hosts.units import Pull
from sledge.services.addresses import HostName, IpAddress
from sledge.services.container.images import is_allowed
from sledge.testbed import Model, Section, Slice, Testbed
from sledge.testbed.fields import (
    ANY_CASE,
    COMMA_SEPARATED,
    Cluster,
    Cores,
    Count,
    FromTenantList,
    Megabytes,
    Name,
    OwnProgram,
    Seconds,
    Word,
    Words,
    declares,
    matching,
    refers_to,
    shell_syntax,
)

SERVICE = "container"
INTERNET = "internet"

_MOST_PORTS = 100
"""In a list with ranges. Docker starts a process on the node for each published port."""
_OF_OWN_IMAGES = (
    *("command", "entrypoint", "env", "ports", "memory", "storage"),
    *("once", "retries", "resume", "stop_timeout", "init"),
)
"""The keys that a tenant may set for an image of its own."""
_DOCKER_KEYS = {
    "args cmd": "It goes in command.",
    "environment": "It is called env.",
    "env_file": "List the variables in env.",
    "mem_limit mem_reservation memswap_limit mem": "Write memory, as in memory: 1 GB.",
    "shm_size": "/dev/shm is as large as memory, and counts against it.",
    "cpus cpu_quota cpu_shares cpuset cpus_per_task": "Write demand, as in demand: {d1: 0.5}.",
    "deploy resources": "Write the CPU in demand, and the memory in memory.",
    "pids_limit": "The operator sets container.pids.",
    "expose publish": "Write ports, as in ports: [80]. The node's port is chosen for you.",
    "restart": "A container is restarted whenever it stops. A job has once: true, and retries.",
    "stop_grace_period": "It is called stop_timeout.",
    "time": "Write duration, or end.",
    "volumes tmpfs": "A container sees none of the node's files. It can write to /results.",
    "build": "Build the image on the node, and give its name as image.",
    "container_name": "It is named after its slice.",
    "depends_on": "To run it only with another slice, write beside or group.",
    "user working_dir": "Set USER and WORKDIR in the image.",
    "network_mode networks": "Its network is chosen for you. Publish what it serves in ports.",
    "privileged cap_add devices gpus": "It gets no devices. For ping, write raw_sockets: true.",
}
"""Keys of Compose, `docker run` and Slurm, and what to write instead."""


def _port(typed: object) -> str:
    match = re.fullmatch(r"([0-9]{1,5})(?:/(tcp|udp))?", str(typed).strip().lower())
    if not (match and 0 < int(match[1]) < 65536):
        hint = ". The node's port is chosen for you" if ":" in str(typed) else ""
        raise ValueError(f"should be a port of the container, such as 8000 or 5000/udp{hint}")
    return f"{int(match[1])}/{match[2] or 'tcp'}"


def _with_ranges(typed: object) -> object:
    """A list of ports, with each range such as 5000-5003/udp written out."""
    ports: list[object] = []
    if not isinstance(typed, str | int | list | tuple):
        return typed
    for each in re.split(r"[\s,]+", str(typed).strip()) if isinstance(typed, str | int) else typed:
        if not (span := re.fullmatch(r"([0-9]{1,5})-([0-9]{1,5})(/\w+)?", str(each).strip())):
            ports.append(each)
        elif 0 < len(numbers := range(int(span[1]), int(span[2]) + 1)) <= _MOST_PORTS - len(ports):
            ports += (f"{number}{span[3] or ''}" for number in numbers)
        else:
            raise ValueError(f"has {span[0]}. Give a rising range, and at most {_MOST_PORTS} ports")
    return ports


def _variables(typed: object) -> object:
    """Read Docker's list of NAME=value. No error quotes an entry, since it may be a secret."""
    if not isinstance(typed, list):
        return typed
    for number, each in enumerate(typed, 1):
        if not (isinstance(each, str) and "=" in each):
            raise ValueError(
                f"entry {number} should be NAME=value. Nothing is taken from your own environment"
            )
    return dict(each.split("=", 1) for each in typed)


def _distinct(ports: tuple[str, ...]) -> tuple[str, ...]:
    if repeated := [port for port in ports if ports.count(port) > 1]:
        raise ValueError(f"has {repeated[0]} twice")
    return ports


def _destination(typed: str) -> str:
    try:
        return INTERNET if typed.strip().lower() == INTERNET else str(IPv4Network(typed.strip()))
    except ValueError:
        example = "192.0.2.7 or 192.0.2.0/24"
        raise ValueError(f"should be {INTERNET}, or IPv4 addresses such as {example}") from None


def _has_subnets(network: IPv4Network) -> IPv4Network:
    if not 12 <= network.prefixlen <= 24:
        raise ValueError("should be from a /12 to a /24, since each tenant takes a /24 of it")
    return network


Image = Annotated[str, matching(r"\w[\w.:/@-]*", "the name of an image")]
Memory = Annotated[Megabytes, Field(ge=16, le=1e9)]
Storage = Annotated[Megabytes, Field(ge=0.1, le=1e9)]
Retries = Annotated[Count, Field(le=1000)]
Pids = Annotated[Count, Field(ge=16, le=4_194_304)]
_Ports = Annotated[
    tuple[Annotated[str, BeforeValidator(_port, json_schema_input_type=int | str)], ...],
    BeforeValidator(_with_ranges),
    AfterValidator(_distinct),
]
_Variable = Annotated[str, matching(r"[A-Za-z_][A-Za-z0-9_.-]*", "the name of a variable")]
_Variables = Annotated[
    Mapping[_Variable, Word],
    BeforeValidator(_variables, json_schema_input_type=Mapping[_Variable, Word] | list[str]),
]


class Job(Model):
    """What a container runs, and its limits. A preset and a slice both have these keys."""

    hints = {key: hint for keys, hint in _DOCKER_KEYS.items() for key in keys.split()}

    image: Image | None = None
    entrypoint: Words = ()
    command: Words = ()
    env: Annotated[_Variables, Field(repr=False)] = {}
    ports: _Ports = ()
    memory: Memory | None = None
    storage: Storage | None = None
    once: bool = False
    retries: Retries | None = None
    """How often a job is tried again before it has `crashed`."""
    resume: bool | None = None
    """Whether a new run starts with the results of the one before."""
    stop_timeout: Annotated[Seconds, Field(ge=1, le=60)] | None = None
    """The time between SIGTERM and SIGKILL."""
    init: bool = True
    """Run it under Docker's init, which collects the processes that commands leave behind."""
    raw_sockets: bool = False
    """Let it open raw sockets, as `ping` does. An isolated container always may."""
    isolate: bool = False
    """Give it its tenant's own network, and count all that it writes against its storage."""

    @classmethod
    def doubts(cls, typed: Mapping[str, Any]) -> Iterator[Mistake]:
        yield from super().doubts(typed)
        for key in ("entrypoint", "command"):
            if cause := shell_syntax(typed.get(key)):
                yield Mistake((key,), cause)


class Preset(Job):
    """A job by name, so that a tenant can choose it."""

    image: Image


class ContainerSection(Section):
    """The `container` section of a testbed file."""

    key = SERVICE
    testbed_wide = frozenset({"presets", "first_port"})

    presets: Mapping[Annotated[Name, declares("preset")], Preset] = {}
    memory: Memory = 512
    """The memory limit of a slice that sets none. `storage` is the same for its results."""
    storage: Storage = 100
    pids: Pids = 4096
    """The most processes and threads that each container may have."""
    listen: IpAddress | None = None
    address: HostName | None = None
    """The host name or IP address by which clients reach the node."""
    first_port: Annotated[Count, Field(ge=1024, le=50_000)] = 10_000
    pull: Annotated[Pull, ANY_CASE] = "never"
    """When nodes fetch an image from its registry."""
    network: Annotated[IPv4Network, AfterValidator(_has_subnets)] = IPv4Network("10.63.0.0/16")
    """The range from which isolated containers get their addresses."""
    egress: Annotated[
        tuple[Annotated[str, AfterValidator(_destination)], ...], COMMA_SEPARATED
    ] = ()
    """Where isolated containers may connect to, beyond their node."""
    runtime: Name | None = None
    """The Docker runtime of isolated containers, such as gVisor's runsc."""

    @classmethod
    def doubts(cls, typed: Mapping[str, Any]) -> Iterator[Mistake]:
        for name, preset in (typed.get("presets") or {}).items():
            for each in Preset.doubts(preset):
                yield replace(each, path=("presets", name, *each.path))


class QuotaSlice(Slice):
    """A slice of CPU that containers use: a container slice, or a transcode slice."""

    demand: Mapping[Cluster, Cores]


class ContainerSlice(Job, QuotaSlice):
    """A slice that runs an image, once in each cluster that it asks for."""

    image: Annotated[
        Image | None, OwnProgram("images", is_allowed, "preset", _OF_OWN_IMAGES, ("isolate",))
    ] = None
    preset: Annotated[
        Annotated[str, refers_to("preset")] | None,
        FromTenantList("presets", "preset", required=True),
    ] = None

    @model_validator(mode="after")
    def _has_an_image(self) -> Self:
        if not (self.image or self.preset):
            raise ValueError("needs an image, or a preset")
        return self

    def job(self, section: ContainerSection) -> Job:
        """Its preset, with the keys that the slice sets itself. Variables are merged."""
        if not self.preset:
            return self
        preset = section.presets[self.preset]
        own = {key: getattr(self, key) for key in self.model_fields_set & Job.model_fields.keys()}
        return preset.model_copy(update=own | {"env": {**preset.env, **self.env}})


def job_of(testbed: Testbed, name: str) -> Job:
    """What a container slice runs."""
    return cast(ContainerSlice, testbed.slices[name]).job(testbed.settings(ContainerSection))
