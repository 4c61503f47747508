"""The data model of a testbed: nodes, radios and slices, as validated, immutable values.

Each service adds a subclass of Section and one of Slice.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, TypeVar, cast

from pydantic import Field, ValidationInfo, field_validator, model_validator

from sledge.errors import KeyPath, Mistake
from sledge.testbed import times
from sledge.testbed.fields import (
    ANY_CASE,
    GIPS_PER_CORE,
    Cluster,
    Cores,
    Count,
    LocalPath,
    Megabytes,
    Model,
    Moment,
    Name,
    Number,
    Priority,
    Scope,
    Seconds,
    Text,
    Version,
    declares,
    matching,
    measured,
    refers_to,
    respelled,
    scope_of,
)
from sledge.testbed.maintenance import Window
from sledge.testbed.quantities import CORES, SECONDS, lacks_unit
from sledge.testbed.radio import Radio
from sledge.testbed.spectrum import Spectrum
from sledge.testbed.subscriber_files import SubscriberList
from sledge.testbed.subscribers import Subscriber
from sledge.testbed.tenants import Tenant

_HOST = r"(\w[\w.@-]*@)?(\w[\w.-]*|\[[0-9A-Fa-f:.]+\])(:\d{1,5})?"
_LONGEST_BOOKING = 10 * 365 * 86_400
_SPAN_WITH_UNIT = replace(
    SECONDS, example="14d or 12h", spellings={k: v for k, v in SECONDS.spellings.items() if k}
)
"""For `keep_results`, where a bare 14 would delete results after 14 seconds."""

WholeCores = Annotated[int, Field(le=4096), measured(replace(CORES, whole=True, example="6"))]
Port = Annotated[Count, Field(ge=1, le=65535)]


class Ssh(Model):
    """SSH settings, for the whole testbed or for one machine."""

    config: LocalPath | None = None
    user: Annotated[str, matching(r"\w[\w.@\\-]*", "a user name")] | None = None
    port: Port | None = None
    identity_file: LocalPath | None = None
    known_hosts: LocalPath | None = None
    jump: Annotated[str, matching(f"{_HOST}(,{_HOST})*", "[user@]name[:port],...")] | None = None
    timeout: Annotated[Seconds, Field(gt=0, le=600)] = 15


class Collateral(Model):
    """The CPU and storage that one unit of a service, such as one RB, uses as a side effect.

    A key that is left out keeps the service's default.
    """

    cores: Cores | None = None
    storage: Megabytes | None = None
    idle_cores: Cores | None = None
    """The CPU that a radio's programs use with no traffic."""
    cores_curve: Mapping[Number, Cores] | None = None
    """In place of `cores`: the cores that the node's total of the service uses, by that total."""

    @field_validator("cores_curve")
    @classmethod
    def _rises_from_zero(cls, curve: Mapping[float, float]) -> Mapping[float, float]:
        if curve.get(0):
            raise ValueError("starts at 0 cores. Give the cost of no traffic as idle_cores")
        points = sorted(point for point in curve.items() if point[0])
        if not points:
            raise ValueError("needs a point above 0, as in {24: 0.5, 48: 3}")
        for (amount, cores), (more, then) in pairwise(points):
            if then < cores:
                raise ValueError(
                    f"falls from {cores:g} cores at {amount:g} to {then:g} at {more:g}. "
                    "A larger total cannot cost less"
                )
        return dict(points)

    @model_validator(mode="after")
    def _has_one_cost_of_cores(self) -> Self:
        if self.cores is not None and self.cores_curve:
            raise ValueError("has both cores and cores_curve. Keep one of them")
        return self


class Machine(Model):
    """A computer that the controller logs in to: a node or a WiFi client."""

    host: Annotated[
        str,
        matching(_HOST, "an ssh alias, [user@]name[:port], or local"),
        respelled(lambda host: host.removeprefix("ssh://")),
    ]
    ssh: Ssh = Field(default_factory=Ssh)
    python: Text = "python3"
    workdir: Text | None = None
    reserved_cores: WholeCores = 1


class Node(Machine):
    """An edge node: a machine whose cores, storage and radios are shared out among slices."""

    cluster: Annotated[Text, declares("cluster")]
    cores: Annotated[WholeCores, Field(ge=1)]
    first_core: Count = 0
    """The number of the node's first CPU, for nodes that share a machine."""
    overbook: bool = False
    """Whether the node knowingly shares its cores with another node on the same machine."""
    out_of_service: bool = False
    """Whether the node is drained: its slices move to other nodes, or wait."""
    maintenance: tuple[Window, ...] = ()
    """The times at which it is out of service. No booking is promised into them."""
    storage: Megabytes | None = None
    memory: Megabytes | None = None
    radios: tuple[Radio, ...] = ()
    collateral: Mapping[Annotated[str, refers_to("service"), ANY_CASE], Collateral] = {}
    position: tuple[Number, Number] | None = None

    @field_validator("collateral", mode="before")
    @classmethod
    def _read_units_of_curves(cls, collateral: Any, info: ValidationInfo) -> Any:
        """Let a curve's totals have their service's unit, as in {24 RB: 0.5}."""

        def read(service: str, costs: Any) -> Any:
            measure = scope_of(info).measures.get(service.strip().lower())
            curve = costs.get("cores_curve") if isinstance(costs, dict) else None
            if not (measure and isinstance(curve, dict)):
                return costs
            try:
                totals = {measure.parse(total): cores for total, cores in curve.items()}
            except ValueError as error:
                raise ValueError(f"in the cores_curve of {service}: {error}") from None
            return costs | {"cores_curve": totals}

        if not isinstance(collateral, dict):
            return collateral
        return {service: read(service, costs) for service, costs in collateral.items()}

    @model_validator(mode="after")
    def _has_a_core_left(self) -> Self:
        if self.reserved_cores >= self.cores:
            raise ValueError(
                f"reserves {self.reserved_cores} of its {self.cores} cores, which leaves none. "
                "Lower reserved_cores"
            )
        return self

    @property
    def usable_cores(self) -> range:
        """The CPUs for slices. The reserved ones come before them, as the kernel favours CPU 0."""
        return range(self.first_core + self.reserved_cores, self.first_core + self.cores)

    def is_drained(self, now: float) -> bool:
        """Whether the file takes it out of service at this Unix time."""
        return self.out_of_service or any(each.meets(now, now) for each in self.maintenance)

    def radio(self, address: str | None) -> Radio:
        return next(radio for radio in self.radios if radio.address == address)


class Section(Model):
    """A service's settings, under its name. Every key has a default, and a node may override it."""

    key: ClassVar[str]
    testbed_wide: ClassVar[frozenset[str]] = frozenset()
    """The keys that a node may not override."""
    machines_key: ClassVar[str | None] = None
    """The key, if any, under which the section lists machines of its own by name."""


class Slice(Model):
    """A tenant's request. Each service narrows `demand` to its own unit, and adds its own keys."""

    service: Annotated[str, ANY_CASE]
    tenant: Text = "default"
    value: Annotated[Number, Field(gt=0)] = 1
    priority: Priority = 0
    demand: Mapping[Cluster, float]
    preemptible: bool = True
    start: Moment | None = None
    """When it begins, if it is a booking."""
    duration: Annotated[Seconds, Field(gt=0)] | None = None
    """How long a booking lasts. `end` already takes it into account."""
    end: Moment | None = Field(default=None, validate_default=True)
    """When its hosts stop it: the earlier of the `end` given and the end of its `duration`."""
    group: Name | None = None
    """A tenant's slices of the same group are admitted, booked and evicted together."""
    beside: Name | None = None
    """Another slice of the tenant. This one is admitted only with it, and only on its nodes."""
    within: Name | None = None
    """A booking or booked group of the tenant. This slice has a part of its room, and no other."""

    @classmethod
    def doubts(cls, typed: Mapping[str, Any]) -> Iterator[Mistake]:
        yield from super().doubts(typed)
        if (duration := typed.get("duration")) is not None and lacks_unit(duration):
            cause = f"{duration} has no unit, so it counts seconds. Write 2h or 90s"
            yield Mistake(("duration",), cause)

    @field_validator("demand")
    @classmethod
    def _asks_for_something(cls, demand: Mapping[str, float]) -> Mapping[str, float]:
        if not any(demand.values()):
            raise ValueError("asks for nothing. Give an amount for at least one cluster")
        return {cluster: amount for cluster, amount in demand.items() if amount}

    @field_validator("duration")
    @classmethod
    def _counts_from_start(cls, duration: float | None, info: ValidationInfo) -> float | None:
        if duration and "start" in info.data and not info.data["start"]:
            raise ValueError("needs a start to count from. Give one, or give an end instead")
        if duration and duration > _LONGEST_BOOKING:
            raise ValueError("should be at most ten years")
        return duration

    @field_validator("end")
    @classmethod
    def _earliest_end(cls, end: datetime | None, info: ValidationInfo) -> datetime | None:
        start, duration = info.data.get("start"), info.data.get("duration")
        if start and end and end <= start:
            raise ValueError(f"should be after the start, {times.show(start)}")
        if not (start and duration):
            return end
        # In UTC, because adding to a time in a named zone ignores clock changes.
        elapsed = start.astimezone(UTC) + timedelta(seconds=duration)
        return min(end, elapsed) if end else elapsed


class TopLevel(SubscriberList):
    """The keys at the top of a testbed file that belong to no service."""

    version: Version
    name: Name
    end: Moment | None = None
    """When the hosts stop every slice."""
    spectrum: Spectrum | None = None
    """The frequencies that every carrier and channel must lie within."""
    keep_results: Annotated[float, Field(gt=0), measured(_SPAN_WITH_UNIT)] | None = None
    """How long the results of an ended slice are kept. By default, for ever."""
    gips_per_core: Annotated[Number, Field(gt=0)] = GIPS_PER_CORE
    ssh: Ssh = Field(default_factory=Ssh)
    nodes: Mapping[str, Any]
    slices: Mapping[str, Any] = {}
    tenants: Mapping[Text, Any] = {}


AnySection = TypeVar("AnySection", bound=Section)
AnySlice = TypeVar("AnySlice", bound=Slice)


@dataclass(frozen=True)
class Testbed:
    """A whole testbed file, read and checked."""

    __test__ = False  # pytest collects classes whose names start with "Test"

    path: Path
    name: str
    ssh: Ssh
    nodes: Mapping[str, Node]
    slices: Mapping[str, Slice]
    sections: Mapping[tuple[str, str | None], Section]
    """The services' settings by (section, node). The node is None for the top-level section."""
    scope: Scope = field(compare=False, repr=False)
    """The context in which the file was read, for reading further slices against it."""
    tenants: Mapping[str, Tenant] = field(default_factory=dict)
    end: datetime | None = None
    rentals: Mapping[str, Mapping[str, Any]] | None = None
    """The record of each slice in `slices` that a tenant rents. None if only the hosts know."""
    spectrum: Spectrum | None = None
    keep_results: float | None = None
    """The seconds for which the results of an ended slice are kept, or None for ever."""
    subscribers: Mapping[str, Subscriber] = field(default_factory=dict, repr=False)
    """Every SIM by name, whether the top level lists it or a service's section."""

    def subscriber_path(self, name: str) -> KeyPath:
        """Where the file lists a SIM."""
        for (key, _), section in self.sections.items():
            if isinstance(section, SubscriberList) and name in section.subscribers:
                return key, "subscribers", name
        return "subscribers", name

    def settings(self, section: type[AnySection], node: str | None = None) -> AnySection:
        """A service's settings, with the node's overrides."""
        found = self.sections.get((section.key, node)) or self.sections[section.key, None]
        return cast(AnySection, found)

    def slices_of(self, kind: type[AnySlice]) -> dict[str, AnySlice]:
        return {name: each for name, each in self.slices.items() if isinstance(each, kind)}
