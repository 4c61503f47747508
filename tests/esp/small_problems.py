"""Seeded hardware problems small enough to try every allocation, and the code that tries them.

Nothing here uses the package's bookkeeping or verifier, so that it can judge them too.
"""

import math
import random
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from itertools import combinations, pairwise, product

from sledge.esp import Device, Grant, Mode, Node, Problem, Request

RESOURCES = ("compute", "storage")
TYPES = ("lte", "wifi", "transcode", "cache")
STEPS = {"transcode": 0.5, "cache": 1}
WIFI = Mode("wifi", (1,), {"compute": 0.5})


def small_problem(seed, values=(1, 1, 2, 3)):
    """A few nodes and requests. In most, some already run, as placed on a testbed that differed."""
    rng = random.Random(seed)
    nodes = [_node(rng, f"n{i}", rng.choice("aab")) for i in range(rng.randint(2, 3))]
    requests = [_request(rng, f"r{i}", values) for i in range(rng.randint(3, 5))]
    problem = Problem.of(RESOURCES, TYPES, nodes, requests, STEPS, {"channels": rng.randint(1, 2)})
    if rng.random() < 0.3:
        return problem
    return _changed(rng, problem.with_running(rng.choice(list(allocations(problem)))))


def with_priorities(problem, seed, priorities=(-(10**30), 0, 0, 1, 1, 10**30)):
    """The same problem with random priorities, and with no value for some requests."""
    rng = random.Random(f"priorities {seed}")
    requests = (
        replace(r, priority=rng.choice(priorities), value=r.value * (rng.random() > 0.15))
        for r in problem.requests
    )
    return replace(problem, requests=tuple(requests))


def with_reserves(problem, seed):
    """The same problem with memory, which some requests reserve. Some must also be whole."""
    rng = random.Random(f"reserves {seed}")
    nodes = tuple(
        replace(
            n, capacity=(*n.capacity, rng.choice([2, 3, 5])), collateral=(*n.collateral, (0,) * 4)
        )
        for n in problem.nodes
    )

    def reserves():
        amounts = {"memory": rng.randint(1, 3), "storage": rng.choice([0, 0, 1])}
        return {n.name: amounts for n in nodes if rng.random() < 0.8} if rng.random() < 0.6 else {}

    requests = (replace(r, whole=rng.random() < 0.4, reserves=reserves()) for r in problem.requests)
    return replace(problem, resources=(*RESOURCES, "memory"), nodes=nodes, requests=tuple(requests))


def with_staying(problem, seed):
    """The same problem with two or three priorities. Most requests are steady, and some fixed."""
    rng = random.Random(f"staying {seed}")
    requests = (
        replace(
            r,
            priority=rng.choice([1, 1, 2, 0] if r.running else [0, 0, 1]),
            steady=rng.random() < 0.8,
            fixed=rng.random() < (0.25 if r.running else 0.03),
        )
        for r in problem.requests
    )
    return replace(problem, requests=tuple(requests))


def with_ties(problem, seed):
    """The same problem with some groups, and some requests beside others, perhaps in a circle."""
    rng = random.Random(f"ties {seed}")
    requests = {
        r.name: replace(r, group=rng.choice([None] * 3 + ["g", "g", "h"])) for r in problem.requests
    }
    earlier = set()
    for name, request in requests.items():
        others = [r for r in requests.values() if r is not request]
        leaders = [r for r in others if r.demand.keys() == request.demand.keys()]
        if rng.random() < 0.2:  # one that asks elsewhere, and that is in no circle
            leaders = [r for r in others if r.beside is None and r.name in earlier]
        earlier.add(name)
        if leaders and rng.random() < 0.45:
            requests[name] = replace(request, beside=rng.choice(leaders).name)
    return replace(problem, requests=tuple(requests.values()))


def ties_hold(problem, grants):
    for name, held in grants.items():
        request = problem.request[name]
        mates = [r.name for r in problem.requests if request.group and r.group == request.group]
        if not all(other in grants for other in filter(None, [*mates, request.beside])):
            return False
        if request.beside and {g.node for g in held} - {g.node for g in grants[request.beside]}:
            return False
    return True


def varied(problem, seed, plain):
    """As it is for the first `plain` seeds. Then with reserves, priorities or both, by turns."""
    if seed < plain:
        return problem
    if seed % 3 != 0:
        problem = with_priorities(problem, seed)
    return with_reserves(problem, seed) if seed % 3 != 1 else problem


def _changed(rng, problem):
    """With some demands and nodes changed, perhaps a node gone, and some nodes excluded."""
    requests = [
        replace(r, demand=_demand(rng, r.type)) if rng.random() < 0.25 else r
        for r in problem.requests
    ]
    nodes = [_node(rng, n.name, n.cluster) if rng.random() < 0.15 else n for n in problem.nodes]
    nodes = nodes[rng.random() < 0.1 :]
    requests = [
        replace(r, excluded_nodes=frozenset({rng.choice(nodes).name})) if rng.random() < 0.15 else r
        for r in requests
    ]
    return replace(problem, nodes=tuple(nodes), requests=tuple(requests))


def medium_problem(seed):
    """Too large to try every allocation. Most come from a testbed that ran and then changed."""
    rng = random.Random(seed)
    nodes = [_node(rng, f"n{i}", rng.choice("aab")) for i in range(rng.randint(3, 6))]
    requests = [_request(rng, f"r{i}", range(1, 6)) for i in range(rng.randint(8, 20))]
    problem = Problem.of(RESOURCES, TYPES, nodes, requests, STEPS, {"channels": rng.randint(1, 2)})
    if rng.random() < 0.2:
        return problem
    running = {}
    for request in rng.sample(requests, len(requests) * 2 // 3):
        ways = [_ways(problem, request, k, asked) for k, asked in request.demand.items()]
        for _ in range(5 if all(ways) else 0):
            tried = running | {request.name: sum(map(rng.choice, ways), ())}
            running = tried if fits(problem, tried) else running
    return _changed(rng, problem.with_running(running))


def _node(rng, name, cluster):
    lte = Mode("lte", (3, 3, 2), {"compute": rng.choice([0, 0.5])}, seats=rng.randint(1, 3))
    radios = rng.choices([(lte,), (lte, WIFI), (WIFI,)], k=rng.choice([0, 1, 1, 1, 2]))
    return Node(
        name,
        cluster,
        (rng.choice([1, 1.5, 2, 3]), rng.choice([0, 4, 6])),
        ((rng.choice([0, 0.125]), 0.25, 1, 0), (rng.choice([0, 0, 0.5]), 0, 0, 1)),
        tuple(Device(f"radio{i}", modes) for i, modes in enumerate(radios)),
        frozenset({"lte", "wifi"} - {mode.type for modes in radios for mode in modes}),
    )


def _demand(rng, type):
    amounts = {"lte": [1, 2, 4, 6, 9], "wifi": [1], "transcode": [0.4, 1, 2], "cache": [2, 3, 5]}
    return {k: rng.choice(amounts[type]) for k in rng.choice(["a", "a", "a", "b", "ab"])}


def _request(rng, name, values):
    type = rng.choices(TYPES, [3, 2, 3, 1])[0]
    claims = {"channels": 1} if type == "wifi" else {}
    return Request(
        name, type, rng.choice(values), _demand(rng, type), claims, (), rng.random() < 0.2
    )


def options(problem, request):
    """Every way to meet a request, with nothing to spare, if capacity were no limit."""
    parts = [_ways(problem, request, k, asked) for k, asked in request.demand.items()]
    ways = [sum(choice, ()) for choice in product(*parts)]
    return [way for way in ways if not request.fixed or set(way) == set(request.running)]


def usable_nodes(problem, request):
    nodes = (n for n in problem.nodes if n.name not in request.excluded_nodes)
    return {n.name: n for n in nodes if request.type not in n.barred}


def _ways(problem, request, cluster, asked):
    ways = _ways_on_any_nodes(problem, request, cluster, asked)
    return [way for way in ways if not request.whole or len({g.node for g in way}) == 1]


def _ways_on_any_nodes(problem, request, cluster, asked):
    type = request.type
    nodes = [n for n in usable_nodes(problem, request).values() if n.cluster == cluster]
    if type in STEPS:
        count = math.ceil(asked / STEPS[type])
        return [
            tuple(Grant(n.name, c * STEPS[type]) for n, c in zip(nodes, counts, strict=True) if c)
            for counts in product(range(count + 1), repeat=len(nodes))
            if sum(counts) == count
        ]
    grains = [
        (n.name, d, size) for n in nodes for d, m in n.modes(type).items() for size in m.grains
    ]
    ways = {}
    for count in range(1, asked + 1):
        for chosen in dict.fromkeys(combinations(grains, count)):
            sizes = [size for *_, size in chosen]
            if sum(sizes) - min(sizes) < asked <= sum(sizes):
                held = {(n, d): tuple(s for *p, s in chosen if p == [n, d]) for n, d, _ in chosen}
                ways[tuple(Grant(n, sum(s), d, s) for (n, d), s in held.items())] = None
    return list(ways)


def fits(problem, grants):
    used, totals, users, claimed = Counter(), Counter(), {}, Counter()
    for name, held in grants.items():
        request = problem.request[name]
        if request.fixed and set(held) != set(request.running):
            return False
        claimed.update(request.claims)
        for node in {grant.node for grant in held}:
            used.update({(node, z): n for z, n in request.reserves.get(node, {}).items()})
        for grant in held:
            totals[grant.node, request.type] += grant.amount
            if grant.device:
                users.setdefault((grant.node, grant.device), []).append((request.type, grant))
    for (node, type), total in totals.items():
        curves = {c.resource: c.points for c in problem.node[node].curves if c.type == type}
        for z, row in zip(problem.resources, problem.node[node].collateral, strict=True):
            used[node, z] += (
                _along(curves[z], total) if z in curves else row[TYPES.index(type)] * total
            )
    for (node, device), sharing in users.items():
        mode = problem.node[node].modes(sharing[0][0])[device]
        taken = Counter(size for _, grant in sharing for size in grant.grains)
        if {t for t, _ in sharing} != {mode.type} or len(sharing) > mode.seats:
            return False
        if taken - Counter(mode.grains):
            return False
        used.update({(node, z): idle for z, idle in mode.idle.items()})
    return not claimed - Counter(problem.pools) and all(
        amount <= problem.node[node].capacity[problem.resources.index(z)]
        for (node, z), amount in used.items()
    )


def _along(points, total):
    """A curve's load at `total`, on the first line between points that reaches that far."""
    lines = list(pairwise([(0, 0), *points]))
    (x0, y0), (x1, y1) = next((line for line in lines if total <= line[1][0]), lines[-1])
    return y0 + (y1 - y0) * (total - x0) / (x1 - x0)


def allocations(problem):
    found = [{}]
    for request in problem.requests:
        ways = options(problem, request)
        extended = ({**grants, request.name: way} for grants in found for way in ways)
        found += [grants for grants in extended if fits(problem, grants)]
    return [grants for grants in found if ties_hold(problem, grants)]


def score(problem, grants):
    """Pins lost, losses by priority, disturbance, moves, splits and waste. Less is better."""
    setbacks = [r.name for r in problem.requests if r.name not in grants]
    placement = [0, 0, 0, 0]
    for name, held in grants.items():
        request = problem.request[name]
        for cluster, asked in request.demand.items():
            costs = _part_score(problem, request, cluster, asked, held)
            placement = [a + b for a, b in zip(placement, costs, strict=True)]
            if _moved(problem, request, cluster, held):
                setbacks.append((name, cluster))
    pins, admission = (
        tuple(sum(costs.get(setback, 0) for setback in setbacks) for costs in objectives)
        for objectives in costs_of_rejection(problem)
    )
    return pins, admission, *placement


def costs_of_rejection(problem):
    """The objectives of the pins and then of the priorities, each as a cost by setback."""
    priorities = sorted({r.priority for r in problem.requests}, reverse=True)
    levels = [[r for r in problem.requests if r.priority == p] for p in priorities]
    pins = [
        {
            r.name: 1
            for r in level
            if r.pinned and r.running
            if all(g.node in usable_nodes(problem, r) for g in r.running) == intact
        }
        for intact in (True, False)
        for level in levels
    ]
    admission = []
    for level in levels:
        admission.append({r.name: Fraction(str(r.value)) for r in level})
        admission.append({r.name: 1 for r in level if r.running})
        if level is not levels[-1]:
            admission.append({(r.name, k): 1 for r in level if r.steady for k in r.demand})
            admission.append({r.name: 1 for r in level if not r.running and not r.value})
    return pins, admission


def could_stay(problem, request, cluster, old):
    """Whether `old`, its running grants in `cluster`, are still a way to meet a request there."""
    nodes, asked, held = (
        usable_nodes(problem, request),
        request.demand[cluster],
        sum(g.amount for g in old),
    )
    if not old or any(grant.node not in nodes for grant in old):
        return False
    if request.whole and len({grant.node for grant in old}) > 1:
        return False
    if request.type in STEPS:
        exact = held == math.ceil(asked / STEPS[request.type]) * STEPS[request.type]
    else:
        on_devices = all(g.device in nodes[g.node].modes(request.type) for g in old)
        exact = on_devices and asked <= held < asked + min(min(g.grains) for g in old)
    return exact and fits(problem, {request.name: old})


def _moved(problem, request, cluster, held):
    """Whether `held` changes more in `cluster` than the request's demand and nodes call for."""
    here = {n.name for n in problem.nodes if n.cluster == cluster}
    old, new = ({g for g in grants if g.node in here} for grants in (request.running, held))
    if could_stay(problem, request, cluster, old):
        return old != new
    before, after = Counter(), Counter()
    for grant in old:
        before[grant.node] += grant.amount * (grant.node in usable_nodes(problem, request))
    for grant in new:
        after[grant.node] += grant.amount
    need = after.total() if request.type in STEPS else request.demand[cluster]
    return bool(after - before if before.total() > need else before - after)


def _part_score(problem, request, cluster, asked, held):
    here = {n.name for n in problem.nodes if n.cluster == cluster}
    old, new = ({g for g in grants if g.node in here} for grants in (request.running, held))
    old_places, new_places = ({(g.node, g.device) for g in grants} for grants in (old, new))
    before, after = (sum(g.amount for g in grants) for grants in (old, new))
    intact = could_stay(problem, request, cluster, old)
    shrinks = not intact and before > (after if request.type in STEPS else asked)
    moves = len(new_places - old_places if shrinks else new_places ^ old_places) if old else 0
    waste = 0 if request.type in STEPS else after - asked
    return intact and old != new, moves, len(new) - 1, waste
