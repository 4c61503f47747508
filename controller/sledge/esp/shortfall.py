"""Explain a solution: who uses each resource, and why a rejected request does not fit."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from sledge.esp.collateral import added_load
from sledge.esp.elements import Grant, Grants, Node, Request
from sledge.esp.greedy import confined, place_in_turn, room_for, to_admit
from sledge.esp.occupancy import (
    NodeLoads,
    Occupancy,
    amounts_by_node,
    falls_short,
    grant_of,
    list_grains,
    total_amount,
    trim,
)
from sledge.esp.problem import TOLERANCE, Problem
from sledge.esp.solution import Solution
from sledge.esp.verifier import request_faults

Loads = Mapping[str, Mapping[str, Mapping[str, float]]]  # by node, resource and request


@dataclass(frozen=True)
class Shortfall:
    """The reason that a request does not fit. `free` is always less than `needed`.

    resource: `name` is the resource. `needed` includes collateral, idle cost and reserves, and
        `free` counts only what the request could use, if the plain total would seem to be enough.
    grains: `name` is the type, and too few of its pieces are left.
    device, seats: `name` is the type. It takes one more device that is not in another mode,
        or one more seat.
    pool: `name` is the pool, and there is no cluster.
    absent: `name` is the type, which no node of the cluster serves, excluded ones aside.
        Or the request is fixed, and the grants that it runs on can no longer serve it.
    """

    cluster: str | None
    kind: Literal["resource", "grains", "device", "seats", "pool", "absent"]
    name: str
    free: float
    needed: float
    holders: tuple[tuple[str, float], ...] = ()  # admitted requests, largest first
    node: str | None = None  # the one that comes nearest for a whole request, or a fixed one's
    outranked: bool = False  # whether what higher priorities hold is enough to keep it out
    # For a request with ties: the one that this is about, which is itself or one that it needs.
    member: str | None = None
    beside_on: tuple[str, ...] = ()  # if `member` follows: the nodes that would carry its leader


def loads(problem: Problem, solution: Solution) -> Loads:
    """Who takes how much of each node's resources.

    A device's users share its idle cost equally, and a curve's load in proportion to their amounts.
    """
    return _loads(problem, solution.grants)


def _loads(problem: Problem, admitted: Grants) -> Loads:
    totals: dict[tuple[str, str], float] = defaultdict(float)  # by node and type
    for name, grants in admitted.items():
        for grant in grants:
            totals[grant.node, problem.request[name].type] += grant.amount
    users = Counter((g.node, g.device) for grants in admitted.values() for g in grants)
    taken: dict[str, dict[str, dict[str, float]]] = {
        node.name: {resource: {} for resource in problem.resources} for node in problem.nodes
    }
    for name, grants in admitted.items():
        request = problem.request[name]
        type = request.type
        for host in request.reserves.keys() & {grant.node for grant in grants}:
            for resource, amount in request.reserves[host].items():
                if amount and resource in taken[host]:
                    taken[host][resource][name] = amount
        for grant in grants:
            node = problem.node[grant.node]
            idle = {} if grant.device is None else node.modes(type)[grant.device].idle
            total = totals[node.name, type]
            together = added_load(problem, node, type, total)
            for resource, load in zip(problem.resources, together, strict=True):
                share = idle.get(resource, 0) / users[grant.node, grant.device]
                if amount := load * grant.amount / (total or 1) + share:
                    holders = taken[node.name][resource]
                    holders[name] = _clean(holders.get(name, 0) + amount)
    return taken


def explain(problem: Problem, solution: Solution, request_name: str) -> Shortfall | None:
    """Why a request is out, or None if it is admitted or would fit in what is left."""
    if request_name in solution.grants:
        return None
    return _explain(problem, solution, [problem.request[request_name]])[request_name]


def explain_all(problem: Problem, solution: Solution) -> dict[str, Shortfall | None]:
    """`explain` for every rejected request, far quicker than one at a time."""
    rejected = [request for request in problem.requests if request.name not in solution.grants]
    return _explain(problem, solution, rejected)


def _explain(
    problem: Problem, solution: Solution, rejected: list[Request]
) -> dict[str, Shortfall | None]:
    occupancy, taken = Occupancy(problem, solution.grants), loads(problem, solution)
    found = {
        r.name: (_of_members if r.name in problem.ties.needs else _shortfall)(occupancy, taken, r)
        for r in rejected
    }
    admitted = sorted(map(problem.request.__getitem__, solution.grants), key=lambda r: r.priority)
    empty, higher = Occupancy(problem), Occupancy(problem)
    for request in sorted(rejected, key=lambda request: -request.priority):
        while admitted and admitted[-1].priority > request.priority:
            above = admitted.pop()
            higher.add(above, solution.grants[above.name])
        if (lack := found[request.name]) and higher.grants and room_for(higher, request) is None:
            found[request.name] = replace(lack, outranked=room_for(empty, request) is not None)
    return found


def _of_members(occupancy: Occupancy, taken: Loads, request: Request) -> Shortfall | None:
    """Which of `request` and those that it needs does not fit: alone, or else after the others."""
    problem, members = occupancy.problem, to_admit(occupancy, request)

    def about(member: Request, held: Occupancy, lack: Shortfall) -> Shortfall:
        nodes = {grant.node for grant in held.grants.get(member.beside or "", ())}
        return replace(lack, member=member.name, beside_on=tuple(sorted(nodes)))

    for member in members:
        if lack := _shortfall(occupancy, taken, confined(occupancy, member)):
            return about(member, occupancy, lack)
    if room_for(occupancy, request) is not None:
        return None
    trial, stuck = place_in_turn(occupancy, members)
    if stuck:
        lack = _shortfall(trial, _loads(problem, trial.grants), stuck)
        return lack and about(stuck, trial, lack)
    # They follow each other in a circle, and the first has ended up on nodes that the last has not.
    for member in members:
        if member.name in problem.ties.leader and (
            nodes := problem.astray(member.name, trial.grants)
        ):
            cluster = problem.node[nodes[0]].cluster
            lack = Shortfall(cluster, "absent", member.type, 0, member.demand[cluster])
            return about(member, trial, lack)
    return None


def _shortfall(occupancy: Occupancy, taken: Loads, request: Request) -> Shortfall | None:
    problem = occupancy.problem
    needs = problem.needs(request)
    for cluster, need in needs.items():
        if not problem.servers(cluster, request.type, request.excluded_nodes):
            return Shortfall(cluster, "absent", request.type, 0, need)
    if request.fixed and (lack := _where_it_runs(occupancy, taken, request)):
        return lack
    for cluster, need in needs.items():
        if falls_short(occupancy.offers(cluster, request, need), need):
            return _in_cluster(occupancy, taken, cluster, request, need)
    for pool in occupancy.exhausted_pools(request):
        claims = ((name, problem.request[name].claims.get(pool, 0)) for name in occupancy.grants)
        free = problem.pools.get(pool, 0) - occupancy.claimed[pool]
        return Shortfall(None, "pool", pool, free, request.claims[pool], _ranked(claims))
    return None


def _where_it_runs(occupancy: Occupancy, taken: Loads, request: Request) -> Shortfall | None:
    """What keeps a fixed request from having exactly the grants that it runs on."""
    problem, type = occupancy.problem, request.type
    if any(request_faults(problem, request, request.running)):
        cluster, need = next(iter(problem.needs(request).items()), (None, 1))
        return Shortfall(cluster, "absent", type, 0, need)
    for grant in request.running:
        if grant.device is not None and (lack := _of_one_device(occupancy, type, grant)):
            return lack
    for name, costs in _added_load(occupancy, request, request.running).items():
        node = problem.node[name]
        for z, resource in enumerate(problem.resources):
            if (used := occupancy.load(name)[z]) + costs[z] > node.capacity[z] * (1 + TOLERANCE):
                free, needed = _clean(max(0, node.capacity[z] - used)), _clean(costs[z])
                holders = _ranked(taken[name][resource].items())
                return Shortfall(node.cluster, "resource", resource, free, needed, holders, name)
    return None


def _of_one_device(occupancy: Occupancy, type: str, grant: Grant) -> Shortfall | None:
    node, device = occupancy.problem.node[grant.node], grant.device or ""
    mode, users = node.modes(type)[device], occupancy.users.get((node.name, device), [])
    other_mode = any(user.type != type for user, _ in users)
    if other_mode or len(users) >= mode.seats:
        holders = _ranked((user.name, 1) for user, _ in users)
        kind: Literal["device", "seats"] = "device" if other_mode else "seats"
        return Shortfall(node.cluster, kind, type, 0, 1, holders, node.name)
    spare = Counter(dict(occupancy.spare_grains(node, device, mode)))
    if (free := sum((Counter(grant.grains) & spare).elements())) < grant.amount:
        holders = _ranked((user.name, held.amount) for user, held in users)
        return Shortfall(node.cluster, "grains", type, free, grant.amount, holders, node.name)
    return None


def _added_load(
    occupancy: Occupancy, request: Request, grants: Sequence[Grant]
) -> Mapping[str, Sequence[float]]:
    """What `grants` would add, by node and resource. Devices that are on add no idle cost."""
    added = NodeLoads(occupancy.problem)
    added.devices, added.totals = dict(occupancy.devices), dict(occupancy.totals)
    added.take(request, grants)
    return added.used


def _in_cluster(
    occupancy: Occupancy, taken: Loads, cluster: str, request: Request, need: float
) -> Shortfall:
    servers = occupancy.problem.servers(cluster, request.type, request.excluded_nodes)
    if not request.whole or len(servers) == 1:
        return _of_devices(occupancy, cluster, request, need) or _of_resources(
            occupancy, taken, cluster, request, need
        )
    everyone = frozenset(node.name for node in occupancy.problem.clusters[cluster])

    def on(node: Node) -> Shortfall:
        confined = replace(request, excluded_nodes=everyone - {node.name})
        return replace(_in_cluster(occupancy, taken, cluster, confined, need), node=node.name)

    return max(map(on, servers), key=lambda lack: lack.free / lack.needed)


def _of_devices(
    occupancy: Occupancy, cluster: str, request: Request, need: float
) -> Shortfall | None:
    type = request.type
    if type not in occupancy.problem.device_types:
        return None
    spare = unseated = in_other_modes = 0.0
    peers: list[tuple[str, float]] = []
    seated: list[tuple[str, float]] = []
    other_modes: list[tuple[str, float]] = []
    for node in occupancy.problem.servers(cluster, type, request.excluded_nodes):
        for device, mode in node.modes(type).items():
            users = occupancy.users.get((node.name, device), [])
            if any(user.type != type for user, _ in users):
                in_other_modes += sum(mode.grains)
                other_modes += [(user.name, 1) for user, _ in users]
                continue
            left = sum(mode.grains) - total_amount(grant for _, grant in users)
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
    if other_modes and (spare + unseated + in_other_modes >= need or not (spare or peers)):
        return Shortfall(cluster, "device", type, 0, 1, _ranked(other_modes))
    return Shortfall(cluster, "grains", type, spare + unseated, need, _ranked(peers))


def _of_resources(
    occupancy: Occupancy, taken: Loads, cluster: str, request: Request, need: float
) -> Shortfall:
    """Place the request regardless of capacity, and name the resource that it overdraws most."""
    problem, type = occupancy.problem, request.type
    nodes = problem.servers(cluster, type, request.excluded_nodes)
    forced = _forced(occupancy, nodes, type, need, occupancy.offers(cluster, request, need))
    costs = _added_load(occupancy, request, forced)
    lacking = {
        z
        for name, cost in costs.items()
        for z, capacity in enumerate(problem.node[name].capacity)
        if occupancy.load(name)[z] + cost[z] > capacity * (1 + TOLERANCE)
    }

    def left(node: Node, z: int) -> float:
        return max(0.0, node.capacity[z] - occupancy.load(node.name)[z])

    def shortfall(z: int) -> Shortfall:
        resource = problem.resources[z]
        needed = _clean(sum(cost[z] for cost in costs.values()))
        free = _clean(sum(left(node, z) for node in nodes))
        if free >= needed:
            usable = (min(c[z], left(problem.node[name], z)) for name, c in costs.items())
            free = _clean(sum(usable))
        holders = (held for node in nodes for held in taken[node.name][resource].items())
        return Shortfall(cluster, "resource", resource, free, needed, _ranked(holders))

    # A request can miss by less than the tolerance, and then no resource counts as lacking.
    suspects = lacking or {z for cost in costs.values() for z, c in enumerate(cost) if c}
    return min(map(shortfall, sorted(suspects)), key=lambda s: s.free / s.needed)


def _forced(
    occupancy: Occupancy, nodes: list[Node], type: str, need: float, offers: list[Grant]
) -> list[Grant]:
    """Grants that meet `need`, on the nodes that offer most, if resources were no limit."""
    offered = amounts_by_node(offers)
    nodes = sorted(nodes, key=lambda node: -offered.get(node.name, 0))
    if type not in occupancy.problem.device_types:
        return [*offers, Grant(nodes[0].name, need - total_amount(offers))]
    spare = (
        grant_of(node.name, device, list_grains(occupancy.spare_grains(node, device, mode)))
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
