"""Find requests that cannot all be admitted, by adding up what they need of a cluster or a pool.

A conflict is certain. Its absence is not: the requests may still have no placement.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from sledge.esp.collateral import least_rates
from sledge.esp.elements import Request
from sledge.esp.hardware.parts import Part, least_reserved
from sledge.esp.problem import TOLERANCE, Problem

_Limit = tuple[float, list[tuple[float, str]]]  # a capacity, and what each request takes of it


def pool_conflict(problem: Problem, requests: Iterable[Request]) -> list[str]:
    claims = defaultdict(list)
    for request in requests:
        for pool, count in request.claims.items():
            claims[pool].append((float(count), request.name))
    return _first_exceeded((problem.pools.get(pool, 0), each) for pool, each in claims.items())


def cluster_conflict(problem: Problem, cluster: str, parts: Sequence[Part]) -> list[str]:
    return _first_exceeded(_limits(problem, cluster, parts))


def _limits(problem: Problem, cluster: str, parts: Sequence[Part]) -> Iterator[_Limit]:
    by_type = defaultdict(list)
    for part in sorted(parts, key=lambda part: -part.need):
        by_type[part.request.type].append(part)
    loads: list[list[tuple[float, str]]] = [[] for _ in problem.resources]
    for type, peers in by_type.items():
        servers = problem.servers(cluster, type)
        modes = [mode for node in servers for mode in node.modes(type).values()]
        if modes or not servers:
            yield sum(m.seats for m in modes), [(1, p.request.name) for p in peers]
            yield sum(sum(m.grains) for m in modes), [(p.need, p.request.name) for p in peers]
        # At least one device is on, or one for each request if none can be shared.
        starters = peers if all(mode.seats == 1 for mode in modes) else peers[:1]
        reserved = [least_reserved(problem, cluster, part.request) for part in peers]
        for z, rate in enumerate(least_rates(problem, cluster, type)):
            idle = min((mode.idle.get(problem.resources[z], 0) for mode in modes), default=0)
            for i, part in enumerate(peers):
                load = rate * part.need + reserved[i][z] + (idle if i < len(starters) else 0)
                loads[z].append((load, part.request.name))
    for z, taken in enumerate(loads):
        yield sum(node.capacity[z] for node in problem.clusters[cluster]), taken


def _first_exceeded(limits: Iterable[_Limit]) -> list[str]:
    """The fewest requests that together exceed the first limit that is exceeded, if any is."""
    for capacity, amounts in limits:
        names, taken = [], 0.0
        for amount, name in sorted(amounts, reverse=True):
            names.append(name)
            taken += amount
            if taken > capacity * (1 + 2 * TOLERANCE):
                return names
    return []
