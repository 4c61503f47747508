"""Track what grants use of nodes, devices and pools, and find room for one more request."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from operator import add

from sledge.esp.elements import Grant, Grants, Mode, Node, Request
from sledge.esp.problem import TOLERANCE, Problem, multiple


class Occupancy:
    """What a growing set of grants uses of a problem's nodes, devices and pools."""

    def __init__(self, problem: Problem, grants: Grants | None = None) -> None:
        self.problem = problem
        self.grants: dict[str, tuple[Grant, ...]] = {}
        self.used: dict[str, list[float]] = defaultdict(lambda: [0.0] * len(problem.resources))
        self.users: dict[tuple[str, str], list[tuple[Request, Grant]]] = {}  # by node and device
        self.claimed: Counter[str] = Counter()
        for name, held in (grants or {}).items():
            self.add(problem.request[name], held)

    def add(self, request: Request, grants: tuple[Grant, ...]) -> None:
        self.grants[request.name] = grants
        self.claimed.update(request.claims)
        nodes, column = self.problem.node, self.problem.types.index(request.type)
        for grant in grants:
            used = self.used[grant.node]
            if grant.device is None:  # without `cost`, as there may be a million of these
                for z, row in enumerate(nodes[grant.node].collateral):
                    used[z] += row[column] * grant.amount
            else:
                used[:] = map(add, used, self.cost(request.type, grant))
                self.users.setdefault((grant.node, grant.device), []).append((request, grant))

    def cost(self, type: str, grant: Grant) -> list[float]:
        """What `grant` would add to its node's load, with the idle cost if its device is off."""
        node = self.problem.node[grant.node]
        cost = [rate * grant.amount for rate in self.problem.rates(node, type)]
        if grant.device is None or (grant.node, grant.device) in self.users:
            return cost
        idle = node.modes(type)[grant.device].idle
        return [c + idle.get(z, 0) for c, z in zip(cost, self.problem.resources, strict=True)]

    def costs(self, type: str, grants: Iterable[Grant]) -> dict[str, list[float]]:
        """What `grants` would add to the load of each of their nodes."""
        by_node = defaultdict(list)
        for grant in grants:
            by_node[grant.node].append(self.cost(type, grant))
        return {node: list(map(sum, zip(*costs, strict=True))) for node, costs in by_node.items()}

    def free(self, node: Node) -> list[float]:
        used = self.used[node.name]
        return [max(0.0, c - u) for c, u in zip(node.capacity, used, strict=True)]

    def lacks(self, node: Node, cost: Sequence[float]) -> list[int]:
        """The resources of which `node` has less than `cost` left."""
        used = self.used[node.name]
        return [z for z, c in enumerate(node.capacity) if used[z] + cost[z] > c * (1 + TOLERANCE)]

    def exhausted_pools(self, request: Request) -> list[str]:
        pools = self.problem.pools
        return [p for p, n in request.claims.items() if self.claimed[p] + n > pools.get(p, 0)]

    def spare_grains(self, node: Node, device: str, mode: Mode) -> Counter[int]:
        """The grains that a newcomer could have: none without a seat, or in another mode."""
        users = self.users.get((node.name, device), [])
        if len(users) >= mode.seats or any(user.type != mode.type for user, _ in users):
            return Counter()
        return Counter(mode.grains) - Counter(g for _, grant in users for g in grant.grains)

    def accepts(self, request: Request, grants: Sequence[Grant]) -> bool:
        """Whether exactly these grants fit in what is left."""
        nodes = self.problem.node
        for grant in grants:
            if grant.device is not None:
                node = nodes[grant.node]
                mode = node.modes(request.type)[grant.device]
                if Counter(grant.grains) - self.spare_grains(node, grant.device, mode):
                    return False
        costs = self.costs(request.type, grants)
        overloads = any(self.lacks(nodes[name], cost) for name, cost in costs.items())
        return not overloads and not self.exhausted_pools(request)

    def find_room(self, request: Request) -> tuple[Grant, ...] | None:
        """Grants for `request` in what is left. None means that there are none."""
        if self.exhausted_pools(request):
            return None
        grants: list[Grant] = []
        for cluster, need in self.problem.needs(request).items():
            offers = self.offers(cluster, request, need)
            if falls_short(offers, need):
                return None
            home = {grant.node for grant in request.running}
            offers.sort(key=lambda offer: (offer.node not in home, -offer.amount))
            grants += trim(offers, need, self.problem.step(request.type))
        return tuple(grants)

    def offers(self, cluster: str, request: Request, need: float) -> list[Grant]:
        """The most that each node of `cluster` could still give to `request`."""
        type = request.type
        nodes = self.problem.servers(cluster, type, request.excluded_nodes)
        if type in self.problem.device_types:
            choices = (self._device_offers(node, type) for node in nodes)
            return [
                grant for offers in choices for grant in max(offers, key=total_amount, default=[])
            ]
        rooms = ((node, self._room(node, type, need, [])) for node in nodes)
        return [Grant(node.name, room) for node, room in rooms if room > 0]

    def _room(self, node: Node, type: str, limit: float, started: Iterable[str]) -> float:
        """How much of `type`, up to `limit`, fits on the node with `started` devices on."""
        step = self.problem.step(type)
        idle = self.costs(type, (Grant(node.name, 0, device) for device in started))
        idle_load = idle.get(node.name, [0.0] * len(node.capacity))
        if self.lacks(node, idle_load):
            return 0
        margin = 1 + TOLERANCE / 2 if step else 1
        for z, rate in enumerate(self.problem.rates(node, type)):
            if rate:
                left = node.capacity[z] * margin - self.used[node.name][z] - idle_load[z]
                limit = min(limit, max(0, left) / rate)
        return multiple(math.floor(limit / step * (1 + 1e-14)), step) if step else limit

    def _device_offers(self, node: Node, type: str) -> Iterator[list[Grant]]:
        """The largest offer from each subset of devices, since each one's idle cost takes room."""
        spare = {d: self.spare_grains(node, d, mode) for d, mode in node.modes(type).items()}
        usable = [device for device, grains in spare.items() if grains]
        for count in range(1, len(usable) + 1):
            for devices in combinations(usable, count):
                pieces = [(d, size) for d in devices for size in spare[d].elements()]
                room = self._room(node, type, sum(size for _, size in pieces), devices)
                sums: dict[int, tuple[tuple[str, int], ...]] = {0: ()}
                for device, size in pieces:
                    for reached, chosen in list(sums.items()):
                        if reached + size <= room:
                            sums.setdefault(reached + size, (*chosen, (device, size)))
                best = sums[max(sums)]
                held = {d: [size for owner, size in best if owner == d] for d in devices}
                yield [grant_of(node.name, d, sizes) for d, sizes in held.items() if sizes]


def grant_of(node: str, device: str | None, grains: Iterable[int]) -> Grant:
    sizes = tuple(sorted(grains, reverse=True))
    return Grant(node, sum(sizes), device, sizes)


def total_amount(grants: Iterable[Grant]) -> float:
    return math.fsum(grant.amount for grant in grants)


def falls_short(grants: Iterable[Grant], need: float) -> bool:
    return total_amount(grants) < need * (1 - 1e-12)


def trim(offers: Iterable[Grant], need: float, step: float | None) -> list[Grant]:
    """The first of `offers` that together meet `need`, less any amount or grain in excess."""
    taken: list[Grant] = []
    excess = -need
    for offer in offers:
        taken.append(offer)
        excess += offer.amount
        if excess >= -need * 1e-12:
            break
    if taken[-1].device is None:
        rest = taken[-1].amount - max(0, excess)
        amount = multiple(round(rest / step), step) if step else rest
        return [*taken[:-1], Grant(taken[-1].node, amount)]
    trimmed = []
    for offer in reversed(taken):
        kept = []
        for size in offer.grains:
            if size <= excess:
                excess -= size
            else:
                kept.append(size)
        if kept:
            trimmed.append(grant_of(offer.node, offer.device, kept))
    return trimmed[::-1]
