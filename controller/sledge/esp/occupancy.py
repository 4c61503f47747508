"""Track what grants use of nodes, devices and pools, and find room for one more request."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import combinations
from operator import add
from typing import NamedTuple

from sledge.esp.collateral import added_load, largest_amount
from sledge.esp.elements import Grant, Grants, Mode, Node, Request
from sledge.esp.problem import TOLERANCE, Problem, multiple

Place = tuple[str, str | None]  # a node, and perhaps a device of it
GrainCounts = tuple[tuple[int, int], ...]  # (size, count) pairs, the largest size first


class DeviceUse(NamedTuple):
    """The mode that a device is in, and the seats and grains that it has left."""

    type: str
    seats: int
    grains: GrainCounts


class NodeLoads:
    """What grants use of nodes and devices, whoever holds them. It is cheap to copy."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.used: dict[str, Sequence[float]] = {}  # by node and resource
        self.devices: dict[Place, DeviceUse] = {}  # those that are on
        self.totals: dict[tuple[str, str], float] = {}  # by node and type, on nodes with curves
        self._nothing = (0.0,) * len(problem.resources)

    def load(self, node: str) -> Sequence[float]:
        return self.used.get(node, self._nothing)

    def take(self, request: Request, grants: Sequence[Grant]) -> None:
        """Add `grants`, whether or not they fit. They are all that `request` has on their nodes."""
        if request.reserves:
            for name in dict.fromkeys(grant.node for grant in grants):
                reserved = self.problem.reserved(request, name)
                self.used[name] = list(map(add, self.load(name), reserved))
        problem, type = self.problem, request.type
        for grant in grants:
            node, total = problem.node[grant.node], 0.0
            if node.curves:
                total = self.totals.get((node.name, type), 0)
                self.totals[node.name, type] = total + grant.amount
            load = added_load(problem, node, type, grant.amount, total)
            if grant.device is not None:
                place = grant.node, grant.device
                if (use := self.devices.get(place)) is None:
                    mode = node.modes(type)[grant.device]
                    use = DeviceUse(type, mode.seats, count_grains(mode.grains))
                    for resource, idle in mode.idle.items():
                        load[problem.resources.index(resource)] += idle
                left = tuple([(size, n - grant.grains.count(size)) for size, n in use.grains])
                self.devices[place] = DeviceUse(use.type, use.seats - 1, left)
            self.used[grant.node] = tuple(map(add, self.load(grant.node), load))

    def after(self, request: Request, grants: Sequence[Grant]) -> "NodeLoads | None":
        """A copy with `grants` added, or None if they do not fit."""
        after = NodeLoads(self.problem)
        after.used, after.devices = dict(self.used), dict(self.devices)
        after.totals = dict(self.totals)
        after.take(request, grants)
        return after if after._holds(request.type, grants) else None

    def fits(self, request: Request, grants: Sequence[Grant]) -> bool:
        """Whether `grants` fit. Unlike `after`, it copies only the places that they are on."""
        local = NodeLoads(self.problem)
        for grant in grants:
            local.used[grant.node] = self.load(grant.node)
            if total := self.totals.get(key := (grant.node, request.type)):
                local.totals[key] = total
            if use := self.devices.get(place := (grant.node, grant.device)):
                local.devices[place] = use
        local.take(request, grants)
        return local._holds(request.type, grants)

    def _holds(self, type: str, grants: Iterable[Grant]) -> bool:
        """Whether the places of `grants`, which have been taken, are within their limits."""
        for grant in grants:
            capacities = self.problem.node[grant.node].capacity
            for used, capacity in zip(self.used[grant.node], capacities, strict=True):
                if used > capacity * (1 + TOLERANCE):
                    return False
            if grant.device is not None:
                use = self.devices[grant.node, grant.device]
                if use.type != type or use.seats < 0 or any(n < 0 for _, n in use.grains):
                    return False
        return True

    def spare_grains(self, node: Node, device: str, mode: Mode) -> GrainCounts:
        """The grains that a newcomer could have: none without a seat, or in another mode."""
        if (use := self.devices.get((node.name, device))) is None:
            return count_grains(mode.grains)
        if use.type != mode.type or use.seats <= 0:
            return ()
        return tuple([(size, count) for size, count in use.grains if count > 0])

    def room_in(self, cluster: str, request: Request, need: float) -> tuple[Grant, ...] | None:
        """Grants that meet `need` in what is left of `cluster`. None means that there are none."""
        offers = self.offers(cluster, request, need)
        if falls_short(offers, need):
            return None
        home = {grant.node for grant in request.running}
        offers.sort(key=lambda offer: (offer.node not in home, -offer.amount))
        return tuple(trim(offers, need, self.problem.step(request.type)))

    def offers(self, cluster: str, request: Request, need: float) -> list[Grant]:
        """The most that `cluster` could still give: from one node, if `request` must be whole."""
        offers = self.node_offers(cluster, request, need)
        if not (request.whole and offers):
            return offers
        amounts, home = amounts_by_node(offers), {grant.node for grant in request.running}
        best = max(amounts, key=lambda node: (min(amounts[node], need), node in home))
        return [offer for offer in offers if offer.node == best]

    def node_offers(self, cluster: str, request: Request, need: float) -> list[Grant]:
        """The most that each node of `cluster` could still give to `request`."""
        type = request.type
        nodes = self.problem.servers(cluster, type, request.excluded_nodes)
        if type in self.problem.device_types:
            choices = (self._device_offers(node, request) for node in nodes)
            return [g for offers in choices for g in max(offers, key=total_amount, default=[])]
        rooms = ((node, self._room(node, request, need)) for node in nodes)
        return [Grant(node.name, room) for node, room in rooms if room > 0]

    def _room(
        self, node: Node, request: Request, limit: float, started: Sequence[Mode] = ()
    ) -> float:
        """How much, up to `limit`, `request` can have of the node once `started` modes are on."""
        problem, type = self.problem, request.type
        step, load, spare = problem.step(type), self.load(node.name), []
        if request.reserves:
            load = list(map(add, load, problem.reserved(request, node.name)))
        margin = 1 + TOLERANCE / 2 if step else 1
        for z, capacity in enumerate(node.capacity):
            used = load[z]
            for mode in started:
                used += mode.idle.get(problem.resources[z], 0)
            if used > capacity * (1 + TOLERANCE):
                return 0
            spare.append(max(0, capacity * margin - used))
        most = largest_amount(problem, node, type, spare, self.totals.get((node.name, type), 0))
        if most >= limit:
            return limit
        return multiple(math.floor(most / step * (1 + 1e-14)), step) if step else most

    def _device_offers(self, node: Node, request: Request) -> Iterator[list[Grant]]:
        """The largest offer from each subset of devices, since each one's idle cost takes room."""
        modes = node.modes(request.type)
        spare = {d: list_grains(self.spare_grains(node, d, mode)) for d, mode in modes.items()}
        usable = [device for device, grains in spare.items() if grains]
        for count in range(1, len(usable) + 1):
            for devices in combinations(usable, count):
                held = {device: spare[device] for device in devices}
                started = [modes[d] for d in devices if (node.name, d) not in self.devices]
                everything = sum(map(sum, held.values()))
                if (room := self._room(node, request, everything, started)) < everything:
                    held = _largest_subset(held, room)
                yield [grant_of(node.name, d, sizes) for d, sizes in held.items() if sizes]


class Occupancy(NodeLoads):
    """What a growing set of admitted requests uses of a problem's nodes, devices and pools."""

    def __init__(self, problem: Problem, grants: Grants | None = None) -> None:
        super().__init__(problem)
        self.grants: dict[str, tuple[Grant, ...]] = {}
        self.users: dict[Place, list[tuple[Request, Grant]]] = defaultdict(list)  # by device
        self.claimed: Counter[str] = Counter()
        self.add_all(grants or {})

    def copy(self) -> "Occupancy":
        copy = Occupancy(self.problem)
        copy.used, copy.devices = dict(self.used), dict(self.devices)
        copy.totals = dict(self.totals)
        copy.grants, copy.claimed = dict(self.grants), self.claimed.copy()
        copy.users.update((place, list(users)) for place, users in self.users.items())
        return copy

    def add_all(self, grants: Grants) -> None:
        for name, held in grants.items():
            self.add(self.problem.request[name], held)

    def add(self, request: Request, grants: tuple[Grant, ...]) -> None:
        self.grants[request.name] = grants
        if request.claims:
            self.claimed.update(request.claims)
        self.take(request, grants)
        for grant in grants:
            if grant.device is not None:
                self.users[grant.node, grant.device].append((request, grant))

    def exhausted_pools(self, request: Request) -> list[str]:
        pools = self.problem.pools
        return [p for p, n in request.claims.items() if self.claimed[p] + n > pools.get(p, 0)]

    def accepts(self, request: Request, grants: Sequence[Grant]) -> bool:
        """Whether exactly these grants fit in what is left."""
        return not self.exhausted_pools(request) and self.fits(request, grants)

    def find_room(self, request: Request) -> tuple[Grant, ...] | None:
        """Grants for `request` in what is left, or None. It ignores `fixed` and any tie."""
        if self.exhausted_pools(request):
            return None
        grants: tuple[Grant, ...] = ()
        for cluster, need in self.problem.needs(request).items():
            if (found := self.room_in(cluster, request, need)) is None:
                return None
            grants += found
        return grants


@lru_cache(256)
def count_grains(grains: tuple[int, ...]) -> GrainCounts:
    return tuple(sorted(Counter(grains).items(), reverse=True))


def list_grains(counts: Iterable[tuple[int, int]]) -> list[int]:
    return [size for size, count in counts for _ in range(count)]


def _largest_subset(grains: Mapping[str, list[int]], room: float) -> dict[str, list[int]]:
    """Those `grains`, by device, whose sum is the largest that is within `room`."""
    sums: dict[int, tuple[tuple[str, int], ...]] = {0: ()}
    for device, sizes in grains.items():
        for size in sizes:
            for reached, chosen in list(sums.items()):
                if reached + size <= room:
                    sums.setdefault(reached + size, (*chosen, (device, size)))
    best = sums[max(sums)]
    return {device: [size for owner, size in best if owner == device] for device in grains}


def grant_of(node: str, device: str | None, grains: Iterable[int]) -> Grant:
    sizes = tuple(sorted(grains, reverse=True))
    return Grant(node, sum(sizes), device, sizes)


def total_amount(grants: Iterable[Grant]) -> float:
    return math.fsum(grant.amount for grant in grants)


def amounts_by_node(grants: Iterable[Grant]) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for grant in grants:
        amounts[grant.node] = amounts.get(grant.node, 0) + grant.amount
    return amounts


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
