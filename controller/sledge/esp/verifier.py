"""Check an allocation against its problem by plain arithmetic, trusting no solver."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from sledge.errors import SledgeError
from sledge.esp.elements import Grant, Grants, Request
from sledge.esp.occupancy import Occupancy, total_amount
from sledge.esp.problem import TOLERANCE, Problem
from sledge.esp.solution import Solution


class VerificationError(SledgeError):
    """An allocation breaks its problem's rules, and must not be enforced."""


def verify(problem: Problem, solution: Solution) -> None:
    """Raise a VerificationError unless `solution` is feasible and worth what it says."""
    found = list(islice(faults(problem, solution.grants), 5))
    if not found and not math.isclose(solution.value, worth := problem.worth(solution.grants)):
        found = [f"its value is given as {solution.value} and adds up to {worth}"]
    if found:
        raise VerificationError(
            f"The {solution.algorithm} allocation cannot be used: {'; '.join(found)}."
        )


def faults(problem: Problem, grants: Grants) -> Iterator[str]:
    """Every way in which `grants` are infeasible."""
    malformed = [f"there is no request {name}" for name in grants if name not in problem.request]
    for request in problem.requests:
        if request.name in grants:
            malformed += request_faults(problem, request, grants[request.name])
    if malformed:
        yield from malformed
        return
    yield from tie_faults(problem, (name for name in problem.ties.needs if name in grants), grants)
    yield from _overuse(Occupancy(problem, grants))


def tie_faults(problem: Problem, names: Iterable[str], grants: Grants) -> Iterator[str]:
    """Every way in which `grants` break the `group` or `beside` of the named, admitted requests."""
    for name in names:
        for needed in problem.ties.needs.get(name, ()):
            if needed not in grants:
                yield f"{name} is admitted without {needed}"
        if (leader := problem.ties.leader.get(name)) is not None and leader in grants:
            for node in problem.astray(name, grants):
                yield f"{name} is on {node}, which does not carry {leader}"


def request_faults(problem: Problem, request: Request, grants: Sequence[Grant]) -> Iterator[str]:
    """What is wrong with one request's grants, whoever else is admitted."""
    if request.fixed and set(grants) != set(request.running):
        yield f"{request.name} is fixed, and does not have the grants that it runs on"
    parts = defaultdict(list)
    for grant in grants:
        if node := problem.node.get(grant.node):
            parts[node.cluster].append(grant)
        else:
            yield f"{request.name} is on {grant.node}, which does not exist"
    needs = problem.needs(request)
    for cluster in {**needs, **parts}:
        for fault in part_faults(problem, request, needs.get(cluster, 0), parts[cluster]):
            yield f"{request.name} in {cluster} {fault}"


def part_faults(
    problem: Problem, request: Request, need: float, grants: Sequence[Grant]
) -> Iterator[str]:
    """Every way in which `grants`, all in one cluster, fail to meet `need` exactly."""
    type = request.type
    step = problem.step(type)
    on_devices = type in problem.device_types
    for grant in grants:
        node = problem.node[grant.node]
        if not 0 < grant.amount < math.inf:
            yield f"holds {grant.amount} on {node.name}"
        elif type in node.barred:
            yield f"is on {node.name}, which cannot serve {type}"
        elif node.name in request.excluded_nodes:
            yield f"is on {node.name}, which it excludes"
        elif on_devices:
            mode = node.modes(type).get(grant.device or "")
            if mode is None:
                yield f"is on no device of {node.name} that serves {type}"
            elif grant.amount != sum(grant.grains) or Counter(grant.grains) - Counter(mode.grains):
                yield f"holds {grant.amount:g} on {node.name}, which its grains do not make up"
        elif grant.device is not None or grant.grains:
            yield f"holds a device of {node.name}, and {type} uses none"
        elif step and not math.isclose(grant.amount / step, round(grant.amount / step)):
            yield f"holds {grant.amount:g} on {node.name}, which is no multiple of {step:g}"
    nodes = {grant.node for grant in grants}
    places = {(grant.node, grant.device) for grant in grants} if on_devices else nodes
    if len(places) < len(grants):
        yield "holds two grants in one place"
    if request.whole and len(nodes) > 1:
        yield "is split over several nodes, and must be whole"
    held = total_amount(grants)
    slack = step / 2 if step else need * TOLERANCE
    smallest = min((size for grant in grants for size in grant.grains), default=1)
    if not need - slack <= held <= need + smallest - 1 + slack:
        yield f"needs {need:.12g} and holds {held:.12g}"


def _overuse(occupancy: Occupancy) -> Iterator[str]:
    problem = occupancy.problem
    for name, used in occupancy.used.items():
        for z, capacity in enumerate(problem.node[name].capacity):
            if used[z] > capacity * (1 + TOLERANCE):
                yield f"{name} uses {used[z]:.12g} of {capacity:.12g} {problem.resources[z]}"
    for (name, device), users in occupancy.users.items():
        mode = problem.node[name].modes(users[0][0].type)[device or ""]
        if any(request.type != mode.type for request, _ in users):
            yield f"{device} of {name} is in two modes"
        elif len(users) > mode.seats:
            yield f"{device} of {name} has {len(users)} users and {mode.seats} seats"
        elif Counter(g for _, grant in users for g in grant.grains) - Counter(mode.grains):
            yield f"{device} of {name} gives out grains that it does not have"
    for pool, claimed in occupancy.claimed.items():
        if claimed > problem.pools.get(pool, 0):
            yield f"{claimed} of {problem.pools.get(pool, 0)} {pool} are claimed"
