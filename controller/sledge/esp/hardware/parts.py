"""Split requests into their demands in each cluster, and say what a placement of one costs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sledge.esp.collateral import least_rates
from sledge.esp.elements import Grant, Request
from sledge.esp.occupancy import NodeLoads, amounts_by_node, total_amount
from sledge.esp.problem import TOLERANCE, Problem
from sledge.esp.verifier import part_faults


class PlacementCost(NamedTuple):
    """The objectives of a placement, in their order. Less is better."""

    disturbed: int = 0  # parts that could have kept their grants, and did not
    moves: int = 0  # places that a running part starts on, or leaves without shrinking
    splits: int = 0  # places beyond one for each part
    waste: float = 0  # what whole grains give beyond the need

    def plus(self, other: "PlacementCost") -> "PlacementCost":
        (a, b, c, d), (e, f, g, h) = self, other
        return PlacementCost(a + e, b + f, c + g, d + h)


@dataclass(frozen=True, eq=False, slots=True)
class Part:
    """One request's demand in one cluster."""

    request: Request
    need: float
    old: tuple[Grant, ...]  # what it runs on in this cluster
    intact: bool  # whether `old` is exactly what it needs, and could stay
    cluster: str
    homes: Mapping[str, float]  # if it is steady: what it runs on each node that can still serve it
    followed: bool  # whether another request is beside it

    @property
    def key(self) -> tuple[str, str]:
        return self.request.name, self.cluster

    @property
    def shrinks(self) -> bool:
        return not self.intact and total_amount(self.old) > self.need

    @property
    def outgrows_homes(self) -> bool:
        """Whether it needs at least as much as it has left on its `homes`."""
        return sum(self.homes.values()) <= self.need * (1 + TOLERANCE)

    @property
    def traced(self) -> bool:
        """Whether a MILP must know its own amount on each node, and not only its type's total."""
        return self.followed or (bool(self.homes) and not self.intact)

    def moved(self, grants: Sequence[Grant]) -> bool:
        """Whether `grants` move a steady part more than a change of its demand or nodes requires.

        An intact part must keep its grants. One that needs more than it has left must keep at
        least that on each node, and one that needs less must gain on no node.
        """
        if not self.homes:
            return False
        if self.intact:
            return set(grants) != set(self.old)
        amounts = amounts_by_node(grants)
        less, more = (self.homes, amounts) if self.outgrows_homes else (amounts, self.homes)
        return any(less[node] > more.get(node, 0) + self.need * TOLERANCE for node in less)

    def cost(self, grants: Sequence[Grant]) -> PlacementCost:
        waste = 0 if grants[0].device is None else total_amount(grants) - self.need
        if not self.old or (self.intact and set(grants) == set(self.old)):
            return PlacementCost(0, 0, len(grants) - 1, waste)
        before, after = ({(g.node, g.device) for g in each} for each in (self.old, grants))
        moves = len(after - before if self.shrinks else after ^ before)
        return PlacementCost(int(self.intact), moves, len(grants) - 1, waste)


Placement = Mapping[Part, tuple[Grant, ...]]


def parts_by_cluster(problem: Problem) -> dict[str, list[Part]]:
    parts, empty = defaultdict(list), NodeLoads(problem)
    for request in problem.requests:
        for cluster, need in problem.needs(request).items():
            old = grants_in(problem, request.running, cluster)
            valid = bool(old) and not any(part_faults(problem, request, need, old))
            intact = valid and empty.fits(request, old)
            usable = (grant for grant in old if problem.may_serve(grant.node, request))
            homes = amounts_by_node(usable) if request.steady else {}
            followed = request.name in problem.ties.followed
            parts[cluster].append(Part(request, need, old, intact, cluster, homes, followed))
    return dict(parts)


def grants_in(problem: Problem, grants: Iterable[Grant], cluster: str) -> tuple[Grant, ...]:
    """Those of `grants` that are on a node of `cluster`."""
    nodes = problem.node
    return tuple([g for g in grants if g.node in nodes and nodes[g.node].cluster == cluster])


def least_reserved(problem: Problem, cluster: str, request: Request) -> list[float]:
    """The least of each resource that `request` reserves on any node of `cluster`."""
    nodes = problem.servers(cluster, request.type) if request.reserves else []
    reserved = [problem.reserved(request, node.name) for node in nodes]
    return [min((each[z] for each in reserved), default=0) for z in range(len(problem.resources))]


def least_loads(problem: Problem, cluster: str, parts: Sequence[Part]) -> dict[Part, list[float]]:
    """The least of each resource that each part takes, wherever in `cluster` it is placed."""
    rates = {type: least_rates(problem, cluster, type) for type in {p.request.type for p in parts}}
    loads = {}
    for part in parts:
        reserved = least_reserved(problem, cluster, part.request)
        rows = zip(rates[part.request.type], reserved, strict=True)
        loads[part] = [rate * part.need + amount for rate, amount in rows]
    return loads


def placement_cost(placement: Placement) -> PlacementCost:
    costs = (part.cost(grants) for part, grants in placement.items())
    return PlacementCost(*map(sum, zip(*costs, strict=True)))
