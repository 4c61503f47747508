"""An Edge Slicing Problem: what the nodes can carry, and what is asked of them."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, Self

from sledge.esp import problem_file
from sledge.esp.elements import Grant, Grants, Node, Request
from sledge.esp.ties import Ties

# The relative error that is allowed in sums of floats: 0.1 + 0.2 cores fit in 0.3.
TOLERANCE = 1e-9
# Of its demand in a cluster, what a request with no step must have on a node to count as there.
_LEAST_FRACTION = 1e-3


@dataclass(frozen=True)
class Problem:
    """An instance of the Edge Slicing Problem: nodes, and the requests that compete for them.

    `from_dict` checks its input. `of` and the constructor do not.
    """

    resources: tuple[str, ...]
    types: tuple[str, ...]
    nodes: tuple[Node, ...]
    requests: tuple[Request, ...]
    steps: Mapping[str, float] = field(default_factory=dict)  # the granularity of a type
    pools: Mapping[str, int] = field(default_factory=dict)  # counts shared by all clusters

    @classmethod
    def of(
        cls,
        resources: Iterable[str],
        types: Iterable[str],
        nodes: Iterable[Node],
        requests: Iterable[Request],
        steps: Mapping[str, float] | None = None,
        pools: Mapping[str, int] | None = None,
    ) -> Self:
        return cls(
            tuple(resources),
            tuple(types),
            tuple(nodes),
            tuple(requests),
            dict(steps or {}),
            dict(pools or {}),
        )

    @staticmethod
    def from_dict(data: object) -> "Problem":
        """Read a parsed problem file, or raise an InputError with the keys of each mistake."""
        return Problem(*problem_file.read(data))

    def to_dict(self) -> dict[str, Any]:
        """The problem as the contents of a problem file."""
        document = {"version": 1, **problem_file.as_json(self)}
        if self.types == self.resources:
            del document["types"]
        if not all(self.clusters.values()):
            document["clusters"] = list(self.clusters)
        return document

    def with_running(self, grants: Grants) -> Self:
        """The same problem once `grants` have been enforced."""
        requests = (replace(r, running=grants.get(r.name, ())) for r in self.requests)
        return replace(self, requests=tuple(requests))

    def with_unit_values(self) -> Self:
        """The problem of admitting as many requests as possible."""
        return replace(self, requests=tuple(replace(r, value=1) for r in self.requests))

    def only(self, names: Collection[str]) -> Self:
        """The same problem without the requests that are not named, or any tie to them."""
        requests = tuple(
            r if r.beside is None or r.beside in names else replace(r, beside=None)
            for r in self.requests
            if r.name in names
        )
        return self if len(requests) == len(self.requests) else replace(self, requests=requests)

    def within(self, cluster: str, names: Iterable[str]) -> Self:
        """The problem cut down to one cluster's nodes, and what the named requests ask of them."""
        nodes = self.clusters[cluster]
        own = {node.name for node in nodes}
        requests = (
            replace(
                request,
                demand={cluster: request.demand[cluster]},
                claims={},
                reserves={node: each for node, each in request.reserves.items() if node in own},
                running=tuple(grant for grant in request.running if grant.node in own),
            )
            for request in map(self.request.__getitem__, names)
        )
        # Bar a type whose devices are all in other clusters, or it would seem to need no device.
        if missing := self.device_types - replace(self, nodes=tuple(nodes)).device_types:
            nodes = [replace(node, barred=node.barred | missing) for node in nodes]
        return replace(self, nodes=tuple(nodes), requests=tuple(requests), pools={})

    @cached_property
    def node(self) -> Mapping[str, Node]:
        return {node.name: node for node in self.nodes}

    @cached_property
    def request(self) -> Mapping[str, Request]:
        return {request.name: request for request in self.requests}

    @cached_property
    def ties(self) -> Ties:
        return Ties(self.request)

    @cached_property
    def clusters(self) -> Mapping[str, list[Node]]:
        """The nodes of every cluster, including one that is asked for and has none."""
        members: dict[str, list[Node]] = {}
        for node in self.nodes:
            members.setdefault(node.cluster, []).append(node)
        for request in self.requests:
            for cluster in request.demand:
                members.setdefault(cluster, [])
        return members

    @cached_property
    def device_types(self) -> frozenset[str]:
        """The types that are served only through devices."""
        return frozenset(m.type for n in self.nodes for d in n.devices for m in d.modes)

    @cached_property
    def curved_types(self) -> frozenset[str]:
        """The types whose collateral is a curve on some node."""
        return frozenset(curve.type for node in self.nodes for curve in node.curves)

    @cached_property
    def continuous(self) -> bool:
        """Whether this is the paper's own problem, where what a cluster can carry is convex."""
        if self.curved_types and any(r.type in self.curved_types for r in self.requests):
            return False
        return len(self.priorities) < 2 and not any(
            self.step(r.type)
            or r.claims
            or r.running
            or r.excluded_nodes
            or r.whole
            or r.reserves
            or r.beside
            for r in self.requests
        )

    @cached_property
    def priorities(self) -> tuple[int, ...]:
        """The priorities that the requests have, the highest first."""
        return tuple(sorted({request.priority for request in self.requests}, reverse=True))

    def servers(self, cluster: str, type: str, excluded: Collection[str] = ()) -> list[Node]:
        """The nodes of `cluster` that could serve `type`, less those named in `excluded`."""
        return [node for node in self.clusters[cluster] if self._serves(node, type, excluded)]

    def _serves(self, node: Node, type: str, excluded: Collection[str]) -> bool:
        if type in node.barred or node.name in excluded:
            return False
        return type not in self.device_types or bool(node.modes(type))

    def may_serve(self, node: str, request: Request) -> bool:
        """Whether the node of this name exists, and could serve `request`."""
        found = self.node.get(node)
        return found is not None and self._serves(found, request.type, request.excluded_nodes)

    def displaced(self, request: Request) -> bool:
        """Whether `request` runs on a node that is gone, or that may no longer serve it."""
        return not all(self.may_serve(grant.node, request) for grant in request.running)

    def pin_rank(self, request: Request) -> int:
        """2 for a pin whose nodes are all there, 1 for a displaced pin, and 0 for the rest.

        No number of requests of a lower rank may take the place of one of a higher rank.
        """
        if not request.protected:
            return 0
        return 1 if self.displaced(request) else 2

    def rates(self, node: Node, type: str) -> list[float]:
        """How much of each resource one unit of `type` takes on `node`, curves aside."""
        column = self.types.index(type)
        return [row[column] for row in node.collateral]

    def reserved(self, request: Request, node: str) -> list[float]:
        """How much of each resource `request` takes by having any grant on `node`."""
        amounts = request.reserves.get(node, {})
        return [amounts.get(resource, 0) for resource in self.resources]

    def step(self, type: str) -> float | None:
        """What every grant of `type` is a multiple of, or None if any amount will do."""
        return 1 if type in self.device_types else self.steps.get(type)

    def needs(self, request: Request) -> dict[str, float]:
        """The demand, rounded up to whole steps, in each cluster where there is any."""
        asked = {cluster: amount for cluster, amount in request.demand.items() if amount > 0}
        if step := self.step(request.type):
            return {k: multiple(steps_to_cover(amount, step), step) for k, amount in asked.items()}
        return asked

    def least_share(self, request: Request, cluster: str) -> float:
        """What a node of `cluster` must give `request` in order to carry it, for `beside`."""
        return self.step(request.type) or request.demand.get(cluster, 0) * _LEAST_FRACTION

    def carriers(self, request: Request, grants: Iterable[Grant]) -> frozenset[str]:
        """The nodes that carry `request` if it has `grants`. A follower can be only on these."""
        return frozenset(
            grant.node
            for grant in grants
            if grant.amount >= self.least_share(request, self.node[grant.node].cluster) * (1 - 1e-6)
        )

    def astray(self, follower: str, grants: Grants) -> list[str]:
        """The nodes on which `grants` put `follower`, although they do not carry its leader."""
        leader = self.ties.leader[follower]
        carriers = self.carriers(self.request[leader], grants[leader])
        return [grant.node for grant in grants[follower] if grant.node not in carriers]

    def worth(self, admitted: Iterable[str]) -> Decimal:
        """The total value, in decimal so that 0.1 and 0.2 are worth exactly 0.3."""
        return sum((Decimal(str(self.request[name].value)) for name in admitted), Decimal())


@lru_cache(4096)
def multiple(count: int, step: float) -> float:
    """`count` steps, as a person would write it: 0.07, not 0.07000000000000001."""
    return plain(count * Decimal(str(step)))


def plain(number: Decimal | Fraction) -> float:
    return int(number) if number == int(number) else float(number)


def steps_to_cover(amount: float, step: float) -> int:
    return math.ceil(amount / step * (1 - 1e-14))
