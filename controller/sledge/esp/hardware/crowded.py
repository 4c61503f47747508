"""Clusters crowded with whole requests, where admission is bin packing and a MILP is slow.

A local search finds the packing, and the cluster's totals give the bound. The two often meet.
"""

import math
from collections import Counter
from collections.abc import Collection, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import truediv

from sledge.esp.elements import Grant, Grants, Request
from sledge.esp.greedy import admit, keep_running
from sledge.esp.hardware.objectives import Objective, Setback
from sledge.esp.hardware.parts import Part, least_loads, parts_by_cluster
from sledge.esp.occupancy import NodeLoads, Occupancy
from sledge.esp.problem import TOLERANCE, Problem
from sledge.esp.time_budget import TimeBudget

_CROWDED = 100  # whole parts times nodes. Below this, the MILP is quick
_FEWEST_NODES = 3
_BATCH = 50  # rounds of the local search between looks at the clock
_FINE = 1_000_000  # the pieces into which a resource is cut, to count it in whole numbers


def is_crowded(problem: Problem, cluster: str, parts: Sequence[Part]) -> bool:
    nodes = len(problem.clusters[cluster])
    whole = sum(part.request.whole and _movable(problem, part.request) for part in parts)
    return nodes >= _FEWEST_NODES and whole * nodes >= _CROWDED


def _movable(problem: Problem, request: Request) -> bool:
    """Whether all that `request` needs is a fixed load on any node of one cluster."""
    if request.type in problem.device_types or request.type in problem.curved_types:
        return False
    tied = request.name in problem.ties
    return not (request.fixed or tied or request.claims or len(request.demand) > 1)


class ClusterPacking:
    """The local search on one cluster, from the allocation `start`.

    It moves, admits and rejects the movable requests that are not split, and leaves the others as
    `start` has them. A running request is never moved, though it may be evicted unless pinned.
    """

    def __init__(
        self,
        problem: Problem,
        cluster: str,
        parts: Sequence[Part],
        start: Grants,
        objectives: Sequence[Objective],
        wanted: Container[Setback],
    ) -> None:
        """A movable request that neither runs nor is `wanted` is left out, to make room."""
        from sledge.esp.hardware.refill import Item, Refill

        movable = {
            part.request.name: part
            for part in parts
            if _movable(problem, part.request) and len(start.get(part.request.name, ())) < 2
            if not (part.request.protected and part.request.name in start)
        }
        fixed = Occupancy(problem, {name: start[name] for name in start if name not in movable})
        self._nodes = [node.name for node in problem.clusters[cluster]]
        self._movable = movable.keys()
        self._parts: dict[str, Part] = {}
        weights = _weights(objectives, movable)
        items, nowhere = [], (math.inf,) * len(problem.resources)
        for name, part in movable.items():
            request, now = part.request, [grant.node for grant in start.get(name, ())]
            if not (request.running or name in wanted):
                continue
            allowed = now if now and request.running else _fitting_nodes(fixed, cluster, part)
            if loads := {node: _load(problem, part, node) for node in (*now, *allowed)}:
                bin = self._nodes.index(now[0]) if now else None
                by_bin = [loads.get(node, nowhere) for node in self._nodes]
                items.append(Item(weights[name], by_bin, bin, bool(request.running)))
                self._parts[name] = part
        rooms = [_room(fixed, node) for node in self._nodes]
        self._search = Refill(rooms, items) if items else None
        free_to_move = (item for item in items if item.bin is None or not item.running)
        self._sizes = len({min(map(tuple, item.loads)) for item in free_to_move})
        self._rounds_without_gain = 0

    def has_stalled(self, *, persist: bool) -> bool:
        """Whether to give up. The more nodes and sizes there are, the more rounds are worth it."""
        patience = len(self._nodes) * self._sizes
        if persist:
            patience *= min(self._sizes, 2 * len(self._nodes))
        return self._rounds_without_gain >= patience

    def improve(self, grants: Grants) -> Grants | None:
        """Search a little further. If that finds a better packing, return `grants` with it."""
        self._rounds_without_gain += _BATCH
        if not (self._search and self._search.run(_BATCH)):
            return None
        self._rounds_without_gain = 0
        return {name: held for name, held in grants.items() if name not in self._movable} | {
            name: (Grant(self._nodes[bin], part.need),)
            for (name, part), bin in zip(self._parts.items(), self._search.best, strict=True)
            if bin is not None
        }


def _weights(objectives: Sequence[Objective], names: Collection[str]) -> dict[str, int]:
    """One weight for each request, whose sums compare as the objectives do in their order."""
    weights = dict.fromkeys(names, 0)
    for objective in objectives:
        most = sum(objective.get(name, 0) for name in names)
        weights = {name: weights[name] * (most + 1) + objective.get(name, 0) for name in names}
    return weights


def _fitting_nodes(loads: NodeLoads, cluster: str, part: Part) -> list[str]:
    """The nodes that have room for all of `part`."""
    offers = loads.node_offers(cluster, part.request, part.need)
    return [offer.node for offer in offers if offer.amount >= part.need * (1 - 1e-12)]


def _load(problem: Problem, part: Part, node: str) -> tuple[float, ...]:
    alone = NodeLoads(problem)
    alone.take(part.request, [Grant(node, part.need)])
    return tuple(alone.load(node))


def _room(loads: NodeLoads, node: str) -> list[float]:
    pairs = zip(loads.problem.node[node].capacity, loads.load(node), strict=True)
    return [max(0, capacity * (1 + TOLERANCE / 2) - used) for capacity, used in pairs]


def pooled(problem: Problem, crowded: Mapping[str, Sequence[Part]]) -> Problem:
    """A relaxation, in which the whole requests of `crowded` clusters may be split.

    What remains of their being whole is stated as claims on pools. See `_pools`.
    """
    requests, pools, empty = dict(problem.request), dict(problem.pools), NodeLoads(problem)
    claims = {request.name: dict(request.claims) for request in problem.requests}
    for cluster, asked in crowded.items():
        parts = [part for part in asked if part.request.whole]
        for pool, size, counts in _pools(problem, cluster, parts):
            pools[pool] = size
            for part, count in zip(parts, counts, strict=True):
                claims[part.request.name][pool] = count
        nodes = frozenset(node.name for node in problem.clusters[cluster])
        for part in parts:
            if _movable(problem, part.request):
                too_small = nodes.difference(_fitting_nodes(empty, cluster, part))
                requests[part.request.name] = replace(
                    part.request, whole=False, reserves={}, running=(), excluded_nodes=too_small
                )
    relaxed = tuple(replace(request, claims=claims[name]) for name, request in requests.items())
    return replace(problem, requests=relaxed, pools=pools)


def _pools(
    problem: Problem, cluster: str, parts: Sequence[Part]
) -> Iterator[tuple[str, int, list[int]]]:
    """Names and sizes of pools, each with what the `parts` claim of it.

    A pool counts a resource in some unit, rounding down on each node and for each part. A tiny unit
    gives the cluster's total. A size that many parts have gives more: two nodes of 5 cores hold
    four containers of 2 cores, and not five.
    """
    nodes, loads = problem.clusters[cluster], least_loads(problem, cluster, parts).values()
    for z, resource in enumerate(problem.resources):
        sizes = [load[z] for load in loads]
        common = (size for size, n in Counter(sizes).most_common(8) if n >= len(nodes))
        for unit in filter(None, (sum(node.capacity[z] for node in nodes) / _FINE, *common)):
            size = sum(int(node.capacity[z] * (1 + 2 * TOLERANCE) / unit) for node in nodes)
            counts = [int(each * (1 + 1e-12) / unit) for each in sizes]
            if sum(counts) > size:
                yield f"{resource} of cluster {cluster}, by {unit}", size, counts


def pack_all(problem: Problem, cluster: str, budget: TimeBudget) -> Grants | None:
    """Grants for every request of a problem of one cluster, if the local search finds them.

    The search starts from what runs, but may move it.
    """
    fresh = problem.with_running({r.name: r.running for r in problem.requests if r.fixed})
    parts = parts_by_cluster(fresh)[cluster]
    held = keep_running(problem)
    for part in sorted(parts, key=lambda part: _movable(fresh, part.request)):
        admit(held, part.request)
    # What counts is the share of the cluster that is packed, summed over the resources.
    capacities = zip(*(node.capacity for node in problem.nodes), strict=True)
    totals = [sum(each) or 1 for each in capacities]
    shares: Objective = {
        part.request.name: 1 + int(_FINE * sum(map(truediv, load, totals)))
        for part, load in least_loads(fresh, cluster, parts).items()
    }
    grants: Grants = held.grants
    search = ClusterPacking(fresh, cluster, parts, grants, [shares], shares)
    while len(grants) < len(parts) and not (search.has_stalled(persist=True) or budget.spent):
        grants = search.improve(grants) or grants
    return grants if len(grants) == len(parts) else None
