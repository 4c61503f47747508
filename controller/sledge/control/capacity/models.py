"""The results of `capacity` and `explain`, and their JSON forms."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self


@dataclass(frozen=True)
class ResourceUse:
    """How a node's cores, or MB of storage or memory, are spent. The parts sum to `capacity`."""

    capacity: float
    own: float
    """What slices asked for, such as a transcoder's cores."""
    collateral: float
    """What slices take as a side effect, such as the CPU that each RB costs."""
    idle: float
    """What radios take for being on, whatever their load."""
    free: float


@dataclass(frozen=True)
class NodeCapacity:
    """What is used of one node, and what a new request could get there."""

    cluster: str
    resources: Mapping[str, ResourceUse]
    """For `compute`, and for `storage` and `memory` if the node declares them."""
    available: Mapping[str, float]
    """For each resource and radio service, the most that a new request could get on this node."""

    def to_dict(self) -> dict[str, Any]:
        resources = {name: asdict(use) for name, use in self.resources.items()}
        return {"cluster": self.cluster, **resources, "available": dict(self.available)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        others = ("cluster", "available")
        resources = {name: ResourceUse(**use) for name, use in data.items() if name not in others}
        return cls(data["cluster"], resources, data["available"])


@dataclass(frozen=True)
class Capacity:
    """The result of `capacity`: what is used and what is free, once a plan is in force."""

    clusters: Mapping[str, Mapping[str, float]]
    """By cluster and service, the largest new request that is admitted with nothing evicted."""
    nodes: Mapping[str, NodeCapacity]
    out_of_service: tuple[str, ...]
    """The nodes that are drained or lost, and so are not in `nodes`."""
    applied: bool
    """Whether the hosts already carry the plan's slices. If not, this holds after `apply`."""
    exact: bool
    """False if a time limit cut a search short. More may then fit than is shown, but never less."""
    simulated: bool

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": 1,
            "simulated": self.simulated,
            "applied": self.applied,
            "exact": self.exact,
            "clusters": {name: dict(largest) for name, largest in self.clusters.items()},
            "nodes": {name: node.to_dict() for name, node in self.nodes.items()},
            "out_of_service": list(self.out_of_service),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        nodes = {name: NodeCapacity.from_dict(each) for name, each in data["nodes"].items()}
        flags = data["applied"], data["exact"], data["simulated"]
        return cls(data["clusters"], nodes, tuple(data["out_of_service"]), *flags)


@dataclass(frozen=True)
class Explanation:
    """The result of `explain`: what would get a slice in, or what keeps it in."""

    slice: str
    service: str
    admitted: bool
    booked: bool
    """Whether it is promised for later."""
    value: float | None
    """None if its value plays no part, as for a booking or a slice that has ended."""
    reason: str | None
    """Why it is not admitted."""
    cause: str | None
    """The reason without the names of other slices."""
    value_to_beat: float | None
    """At any value above this it is admitted, and at any below it is not. None if no value wins."""
    obstacle: str | None
    """Why no value wins. It names no slice."""
    would_evict: tuple[str, ...]
    """The admitted slices that would lose their place if it won."""
    would_admit: tuple[str, ...]
    """The waiting slices that would get what those leave. Their value lowers the price."""
    largest_demand: Mapping[str, float]
    """For each cluster that it asks for, the most that it could have with nothing evicted."""
    exact: bool
    """False if a time limit cut a search short, so that the figures are estimates."""
    simulated: bool
    would_evict_others: bool = False
    """In a tenant's view: whether slices that are not its own would be evicted too."""

    def for_tenant(self, own: Collection[str]) -> Self:
        """What a tenant may know, given the names of its slices.

        Other tenants' slices are not even counted, so the price tells no single one's value.
        """
        named = tuple(name for name in self.would_evict if name in own)
        others = self.would_evict_others or named != self.would_evict
        return replace(
            self,
            reason=self.cause,
            would_evict=named,
            would_evict_others=others,
            would_admit=tuple(name for name in self.would_admit if name in own),
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "version": 1,
            "simulated": self.simulated,
            "slice": self.slice,
            "service": self.service,
            "admitted": self.admitted,
            **({"booked": True} if self.booked else {}),
            "value": self.value,
            **({"reason": self.reason} if self.reason else {}),
            "value_to_beat": self.value_to_beat,
            **({"obstacle": self.obstacle} if self.obstacle else {}),
            "would_evict": list(self.would_evict),
            **({"would_evict_others": True} if self.would_evict_others else {}),
            "would_admit": list(self.would_admit),
            "largest_demand": dict(self.largest_demand),
            "exact": self.exact,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(
            slice=data["slice"],
            service=data["service"],
            admitted=data["admitted"],
            booked=data.get("booked", False),
            value=data["value"],
            reason=data.get("reason"),
            cause=data.get("reason"),
            value_to_beat=data["value_to_beat"],
            obstacle=data.get("obstacle"),
            would_evict=tuple(data["would_evict"]),
            would_admit=tuple(data["would_admit"]),
            largest_demand=data["largest_demand"],
            exact=data["exact"],
            simulated=data["simulated"],
            would_evict_others=data.get("would_evict_others", False),
        )
