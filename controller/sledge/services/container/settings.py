"""The keys of the `container` section and of a container slice."""

import re
from collections.abc import Mapping
from typing import Annotated, Self, cast

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from sledge.services.addresses import HostName, IpAddress
from sledge.testbed import Model, Section, Slice, Testbed
from sledge.testbed.fields import (
    Cluster,
    Cores,
    Count,
    FromTenantList,
    Megabytes,
    Name,
    Variable,
    Word,
    Words,
    declares,
    matching,
    refers_to,
)

SERVICE = "container"


def _port(typed: object) -> str:
    match = re.fullmatch(r"([0-9]{1,5})(?:/(tcp|udp))?", str(typed).strip().lower())
    if not (match and 0 < int(match[1]) < 65536):
        hint = ". The node's port is chosen for you" if ":" in str(typed) else ""
        raise ValueError(f"should be a port of the container, such as 8000 or 5000/udp{hint}")
    return f"{int(match[1])}/{match[2] or 'tcp'}"


def _distinct(ports: tuple[str, ...]) -> tuple[str, ...]:
    if repeated := [port for port in ports if ports.count(port) > 1]:
        raise ValueError(f"has {repeated[0]} twice")
    return ports


Image = Annotated[str, matching(r"\w[\w.:/@-]*", "the name of an image")]
Memory = Annotated[Megabytes, Field(ge=16, le=1e9)]
Storage = Annotated[Megabytes, Field(ge=0.1, le=1e9)]
Pids = Annotated[Count, Field(ge=16, le=4_194_304)]
_Ports = Annotated[
    tuple[Annotated[str, BeforeValidator(_port, json_schema_input_type=int | str)], ...],
    BeforeValidator(lambda typed: [typed] if isinstance(typed, str | int) else typed),
    AfterValidator(_distinct),
]


class Job(Model):
    """What a container runs, and its limits. A preset and a slice both have these keys."""

    hints = {
        "environment": "It is called env.",
        "args": "They go in command.",
        "volumes": "A container sees none of the node's files. It can write to /results.",
    }

    image: Image | None = None
    entrypoint: Words = ()
    command: Words = ()
    env: Annotated[Mapping[Variable, Word], Field(repr=False)] = {}
    ports: _Ports = ()
    memory: Memory | None = None
    storage: Storage | None = None
    once: bool = False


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


class QuotaSlice(Slice):
    """A slice of CPU that containers use: a container slice, or a transcode slice."""

    demand: Mapping[Cluster, Cores]


class ContainerSlice(Job, QuotaSlice):
    """A slice that runs an image, once in each cluster that it asks for."""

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
