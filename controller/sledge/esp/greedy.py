"""Admission without a solver: keep what already runs, then add requests while they fit."""

from collections.abc import Collection, Iterable

from sledge.esp.elements import Grant, Grants, Request
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import request_faults

_NODE_VISITS = 20_000  # that `admit_some` may make once time is up: a tenth of a second or so


def ranked(problem: Problem, names: Iterable[str]) -> list[Request]:
    """Running pins first, then by priority and value, and at equal value those that run."""
    requests = (problem.request[name] for name in names)
    return sorted(
        requests, key=lambda r: (-problem.pin_rank(r), -r.priority, -r.value, not r.running, r.name)
    )


def keep_valid(problem: Problem, proposed: Grants) -> Occupancy:
    """Those `proposed` grants that are valid and fit together, taken in order of rank."""
    occupancy = Occupancy(problem)
    for request in ranked(problem, proposed):
        grants = proposed[request.name]
        if not any(request_faults(problem, request, grants)) and occupancy.accepts(request, grants):
            occupancy.add(request, grants)
    return occupancy


def keep_running(problem: Problem) -> Occupancy:
    """The requests that can go on exactly as they run now."""
    requests = (r for r in problem.requests if r.running or not any(r.demand.values()))
    return keep_valid(problem, {request.name: request.running for request in requests})


def room_for(occupancy: Occupancy, request: Request) -> tuple[Grant, ...] | None:
    """Grants for `request` in what is left, or None. A fixed one can have only those it runs on."""
    if not request.fixed:
        return occupancy.find_room(request)
    valid = not any(request_faults(occupancy.problem, request, request.running))
    return request.running if valid and occupancy.accepts(request, request.running) else None


def without_stranded(problem: Problem) -> Problem:
    """`problem` without the fixed requests whose grants would not do even on empty nodes.

    The solvers rely on this: to them, every part of a fixed request can stay as it runs.
    """
    empty = Occupancy(problem)
    stranded = {r.name for r in problem.requests if r.fixed and room_for(empty, r) is None}
    return problem.only(problem.request.keys() - stranded) if stranded else problem


def fill(occupancy: Occupancy, budget: TimeBudget, first: Collection[str] = ()) -> Grants:
    """Admit whatever still fits, by rank. When time is up, only running requests are tried."""
    requests = ranked(occupancy.problem, occupancy.problem.request)
    for request in sorted(requests, key=lambda r: r.name not in first):
        due = request.name not in occupancy.grants and (request.running or not budget.spent)
        if due and (grants := room_for(occupancy, request)) is not None:
            occupancy.add(request, grants)
    return occupancy.grants


def admit_some(problem: Problem) -> Grants:
    """A short greedy admission for when time is up. It is empty only if no request fits."""
    occupancy, visits = Occupancy(problem), 0
    for request in ranked(problem, problem.request):
        if occupancy.grants and visits > _NODE_VISITS:
            break
        visits += sum(len(problem.clusters[cluster]) for cluster in request.demand)
        if (grants := room_for(occupancy, request)) is not None:
            occupancy.add(request, grants)
    return occupancy.grants
