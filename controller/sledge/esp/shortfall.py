"""Who takes what, and why a request does not fit beside them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from sledge.esp.elements import Grant, Node
from sledge.esp.occupancy import Ledger, falls_short, grant_of, total, trim
from sledge.esp.problem import Problem
from sledge.esp.solution import Solution

Loads = Mapping[str, Mapping[str, Mapping[str, float]]]  # by node, resource and request


@dataclass(frozen=True)
class Shortfall:
    """What keeps a request out, in its own units. `free` is always less than `needed`.

    resource: `name` is the resource. `needed` includes collateral and idle cost, and `free`
        leaves out scraps that the request could not use, where they would hide the lack.
    grains: `name` is the type, and too few of its pieces are left.
    device, seats: `name` is the type. It takes one more device that is not in another mode,
        or one more seat.
    pool: `name` is the pool, and there is no cluster.
    absent: `name` is the type, which nothing in the cluster serves.
    """

    cluster: str | None
    kind: Literal["resource", "grains", "device", "seats", "pool", "absent"]
    name: str
    free: float
    needed: float
    holders: tuple[tuple[str, float], ...] = ()  # admitted requests, largest first


def loads(problem: Problem, solution: Solution) -> Loads:
    """Who takes how much of each node's resources. A device's users share its idle cost."""
    users = Counter((g.node, g.device) for grants in solution.grants.values() for g in grants)
    taken: dict[str, dict[str, dict[str, float]]] = {
        node.name: {resource: {} for resource in problem.resources} for node in problem.nodes
    }
    for name, grants in solution.grants.items():
        type = problem.request[name].type
        for grant in grants:
            node = problem.node[grant.node]
            idle = {} if grant.device is None else node.modes(type)[grant.device].idle
            for resource, rate in zip(problem.resources, problem.rates(node, type), strict=True):
                share = idle.get(resource, 0) / users[grant.node, grant.device]
                if amount := rate * grant.amount + share:
                    holders = taken[node.name][resource]
                    holders[name] = _clean(holders.get(name, 0) + amount)
    return taken


def explain(problem: Problem, solution: Solution, request_name: str) -> Shortfall | None:
    """Why a request is out, or None if it is admitted or would fit in what is left."""
    if request_name in solution.grants:
        return None
    request = problem.request[request_name]
    needs = problem.needs(request)
    for cluster, need in needs.items():
        if not problem.servers(cluster, request.type):
            return Shortfall(cluster, "absent", request.type, 0, need)
    ledger = Ledger(problem, solution.grants)
    for cluster, need in needs.items():
        offers = ledger.offers(cluster, request.type, need)
        if falls_short(offers, need):
            return _of_devices(ledger, cluster, request.type, need) or _of_resources(
                ledger, loads(problem, solution), cluster, request.type, need, offers
            )
    for pool in ledger.exhausted_pools(request):
        claims = ((name, problem.request[name].claims.get(pool, 0)) for name in solution.grants)
        free = problem.pools.get(pool, 0) - ledger.claimed[pool]
        return Shortfall(None, "pool", pool, free, request.claims[pool], _ranked(claims))
    return None


def _of_devices(ledger: Ledger, cluster: str, type: str, need: float) -> Shortfall | None:
    if type not in ledger.problem.device_types:
        return None
    spare = unseated = diverted = 0.0
    peers: list[tuple[str, float]] = []
    seated: list[tuple[str, float]] = []
    strangers: list[tuple[str, float]] = []
    for node in ledger.problem.servers(cluster, type):
        for device, mode in node.modes(type).items():
            users = ledger.users.get((node.name, device), [])
            if any(user.type != type for user, _ in users):
                diverted += sum(mode.grains)
                strangers += [(user.name, 1) for user, _ in users]
                continue
            left = sum(mode.grains) - total(grant for _, grant in users)
            peers += [(user.name, grant.amount) for user, grant in users]
            if len(users) < mode.seats:
                spare += left
            elif left:
                unseated += left
                seated += [(user.name, 1) for user, _ in users]
    if spare >= need:
        return None
    if spare + unseated >= need:
        return Shortfall(cluster, "seats", type, 0, 1, _ranked(seated))
    if strangers and (spare + unseated + diverted >= need or not (spare or peers)):
        return Shortfall(cluster, "device", type, 0, 1, _ranked(strangers))
    return Shortfall(cluster, "grains", type, spare + unseated, need, _ranked(peers))


def _of_resources(
    ledger: Ledger, taken: Loads, cluster: str, type: str, need: float, offers: list[Grant]
) -> Shortfall:
    """Place the request regardless of capacity, and name the resource that it overdraws most."""
    problem = ledger.problem
    nodes = problem.servers(cluster, type)
    costs = ledger.costs(type, _forced(ledger, nodes, type, need, offers))
    lacking = {z for name, cost in costs.items() for z in ledger.lacks(problem.node[name], cost)}

    def shortfall(z: int) -> Shortfall:
        resource = problem.resources[z]
        needed = _clean(sum(cost[z] for cost in costs.values()))
        free = _clean(sum(ledger.free(node)[z] for node in nodes))
        if free >= needed:
            usable = (min(c[z], ledger.free(problem.node[name])[z]) for name, c in costs.items())
            free = _clean(sum(usable))
        holders = (held for node in nodes for held in taken[node.name][resource].items())
        return Shortfall(cluster, "resource", resource, free, needed, _ranked(holders))

    # A miss within the verifier's tolerance overdraws nothing, and is still a miss.
    suspects = lacking or {z for cost in costs.values() for z, c in enumerate(cost) if c}
    return min(map(shortfall, sorted(suspects)), key=lambda s: s.free / s.needed)


def _forced(
    ledger: Ledger, nodes: list[Node], type: str, need: float, offers: list[Grant]
) -> list[Grant]:
    """Grants that meet `need`, on the nodes that offer most, if resources were no limit."""
    offered = {node.name: 0.0 for node in nodes}
    for offer in offers:
        offered[offer.node] += offer.amount
    nodes = sorted(nodes, key=lambda node: -offered[node.name])
    if type not in ledger.problem.device_types:
        return [*offers, Grant(nodes[0].name, need - total(offers))]
    spare = (
        grant_of(node.name, device, ledger.spare_grains(node, device, mode).elements())
        for node in nodes
        for device, mode in node.modes(type).items()
    )
    return trim((grant for grant in spare if grant.amount), need, 1)


def _ranked(holdings: Iterable[tuple[str, float]]) -> tuple[tuple[str, float], ...]:
    sums: dict[str, float] = defaultdict(float)
    for name, amount in holdings:
        sums[name] += amount
    held = ((name, _clean(amount)) for name, amount in sums.items() if amount)
    return tuple(sorted(held, key=lambda holder: (-holder[1], holder[0])))


def _clean(amount: float) -> float:
    return float(f"{amount:.14g}")
