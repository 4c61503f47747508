"""The elements of a problem: nodes and their devices, and requests and their grants."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sledge.esp.curve import Curve


@dataclass(frozen=True, slots=True)
class Mode:
    """One role that a device can take, such as being an LTE cell."""

    type: str
    grains: tuple[int, ...]  # the sizes of its indivisible pieces
    idle: Mapping[str, float] = field(default_factory=dict)  # by resource: the cost of being on
    seats: int = 1  # the most requests that may share it


@dataclass(frozen=True, slots=True)
class Device:
    """Hardware that is in one mode at a time. Its name is unique within its node."""

    name: str
    modes: tuple[Mode, ...]


@dataclass(frozen=True, slots=True)
class Node:
    """An edge node. One unit of type t takes `collateral[z][t]` of resource z.

    Where one of its `curves` is for that type and resource, the curve holds instead.
    """

    name: str
    cluster: str
    capacity: tuple[float, ...]
    collateral: tuple[tuple[float, ...], ...]
    devices: tuple[Device, ...] = ()
    barred: frozenset[str] = frozenset()  # the types that it cannot serve
    curves: tuple[Curve, ...] = ()

    def modes(self, type: str) -> dict[str, Mode]:
        """The mode in which each device would serve `type`, by the device's name."""
        return {d.name: mode for d in self.devices for mode in d.modes if mode.type == type}


@dataclass(frozen=True, slots=True)
class Grant:
    """What a request holds on one node or device. On a device, `amount` is the sum of `grains`."""

    node: str
    amount: float
    device: str | None = None
    grains: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Request:
    """A request for a slice, which is admitted whole or not at all."""

    name: str
    type: str
    value: float
    demand: Mapping[str, float]  # by cluster
    claims: Mapping[str, int] = field(default_factory=dict)  # by pool
    running: tuple[Grant, ...] = ()
    pinned: bool = False
    excluded_nodes: frozenset[str] = frozenset()  # it is granted nothing on these
    priority: int = 0  # no sum of values at a lower one displaces it
    whole: bool = False  # whether one node must meet its demand in each cluster
    # By node and resource: what it takes wherever it has a grant, whatever that grant's size.
    reserves: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    fixed: bool = False  # whether it gets exactly its `running` grants, or is rejected
    steady: bool = False  # whether moving it counts for more than any value at lower priorities
    group: str | None = None  # requests with the same one are all admitted, or none is
    beside: str | None = None  # it is admitted only with this request, and on nodes that carry it

    @property
    def protected(self) -> bool:
        """Whether it is pinned and running. A pin gives a new request no advantage."""
        return self.pinned and bool(self.running)


Grants = Mapping[str, tuple[Grant, ...]]  # by admitted request
