"""Admission without a solver: keep what already runs, then add requests while they fit."""

from collections import ChainMap
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from sledge.esp.elements import Grant, Grants, Request
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.ties import clusters_apart
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import request_faults, tie_faults

_NODE_VISITS = 20_000  # the nodes that `admit_some` may look at, which takes about 0.1 s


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
        adopt(occupancy, request, proposed)
    return occupancy


def adopt(occupancy: Occupancy, request: Request, proposed: Grants) -> bool:
    """Admit `request` and those that it needs with their `proposed` grants, if all of those fit."""
    if request.name in occupancy.grants:
        return True
    tied = request.name in occupancy.problem.ties.needs
    trial = occupancy.copy() if tied else occupancy  # since a later one may fail
    joining = to_admit(occupancy, request)
    for each in joining:
        if each.name not in proposed or not _can_have(trial, each, proposed[each.name]):
            return False
        trial.add(each, proposed[each.name])
    if tied:
        grants = {each.name: proposed[each.name] for each in joining}
        if _breaks_ties(occupancy, grants):
            return False
        occupancy.add_all(grants)
    return True


def to_admit(occupancy: Occupancy, request: Request) -> list[Request]:
    """A request that is not admitted, and those that it still needs. Leaders come first."""
    if request.name not in (ties := occupancy.problem.ties).needs:
        return [request]
    names = (name for name in ties.required([request.name]) if name not in occupancy.grants)
    requests = ranked(occupancy.problem, names)
    return sorted(requests, key=lambda r: (len(ties.leaders(r.name)), not r.fixed))


def _can_have(occupancy: Occupancy, request: Request, grants: Sequence[Grant]) -> bool:
    valid = not any(request_faults(occupancy.problem, request, grants))
    return valid and occupancy.accepts(request, grants)


def _breaks_ties(occupancy: Occupancy, added: dict[str, tuple[Grant, ...]]) -> bool:
    return any(tie_faults(occupancy.problem, added, ChainMap(added, occupancy.grants)))


def keep_running(problem: Problem) -> Occupancy:
    """The requests that can go on exactly as they run now."""
    requests = (r for r in problem.requests if r.running or not any(r.demand.values()))
    return keep_valid(problem, {request.name: request.running for request in requests})


def room_for(occupancy: Occupancy, request: Request) -> Grants | None:
    """Grants in what is left for `request` and those that it needs, or None if it finds none.

    If a follower has no room beside a leader that is new too, the leader is tried on other nodes.
    Even so, tied requests may have room that this does not find.
    """
    problem = occupancy.problem
    if request.name not in problem.ties:
        found = _room_alone(occupancy, request)
        return None if found is None else {request.name: found}
    joining, avoided = to_admit(occupancy, request), frozenset[str]()
    while True:
        trial, stuck = place_in_turn(occupancy, joining, avoided)
        if stuck is None:
            grants = {each.name: trial.grants[each.name] for each in joining}
            return None if _breaks_ties(occupancy, grants) else grants
        if stuck.beside is None or stuck.beside in occupancy.grants:
            return None
        needs = problem.needs(stuck)
        full = {k for k in needs if stuck.fixed or trial.room_in(k, stuck, needs[k]) is None}
        nodes = {grant.node for grant in trial.grants.get(stuck.beside, ())} - avoided
        if not (nodes := {node for node in nodes if problem.node[node].cluster in full}):
            return None
        avoided |= nodes


def place_in_turn(
    occupancy: Occupancy, requests: Sequence[Request], avoided: frozenset[str] = frozenset()
) -> tuple[Occupancy, Request | None]:
    """A copy of `occupancy` with `requests` added, up to the first that has no room, and that one.

    Each stays where it runs if it can. Leaders are kept off the `avoided` nodes.
    """
    trial = occupancy.copy()
    for request in requests:
        limited = confined(trial, request)
        if request.name in occupancy.problem.ties.followed:
            limited = replace(limited, excluded_nodes=limited.excluded_nodes | avoided)
        stays = _can_have(trial, limited, request.running)
        if (found := request.running if stays else _room_alone(trial, limited)) is None:
            return trial, limited
        trial.add(request, found)
    return trial, None


def confined(occupancy: Occupancy, request: Request) -> Request:
    """`request`, excluded from the nodes that do not carry its leader, if that is admitted."""
    problem, leader = occupancy.problem, request.beside
    if leader is None or leader not in occupancy.grants:
        return request
    nodes = {node.name for cluster in request.demand for node in problem.clusters[cluster]}
    others = nodes - problem.carriers(problem.request[leader], occupancy.grants[leader])
    return replace(request, excluded_nodes=request.excluded_nodes | others)


def _room_alone(occupancy: Occupancy, request: Request) -> tuple[Grant, ...] | None:
    if request.fixed:
        return request.running if _can_have(occupancy, request, request.running) else None
    return occupancy.find_room(request)


def admit(occupancy: Occupancy, request: Request) -> bool:
    """Admit `request` and those that it needs, if `room_for` finds room for them."""
    if request.name not in occupancy.grants:
        occupancy.add_all(room_for(occupancy, request) or {})
    return request.name in occupancy.grants


def without_stranded(problem: Problem) -> Problem:
    """`problem` without the requests that have no place to go, or that need one that has none.

    Those are fixed requests whose grants would not do even on empty nodes, and followers that ask
    in a cluster where their leader does not. The solvers rely on there being none of either.
    """
    empty, request = Occupancy(problem), problem.request
    stranded = [r.name for r in problem.requests if r.fixed and not _can_have(empty, r, r.running)]
    for follower, leader in problem.ties.leader.items():
        if clusters_apart(request[follower], request[leader]):
            stranded.append(follower)
    if not stranded:
        return problem
    return problem.only(request.keys() - problem.ties.dependent(stranded))


def fill(occupancy: Occupancy, budget: TimeBudget, first: Collection[str] = ()) -> Grants:
    """Admit whatever still fits, by rank. When time is up, only running requests are tried."""
    requests = ranked(occupancy.problem, occupancy.problem.request)
    groups_tried = set()
    for request in sorted(requests, key=lambda r: r.name not in first):
        due = request.name not in occupancy.grants and (request.running or not budget.spent)
        if due and request.group not in groups_tried:
            admit(occupancy, request)
            if request.group is not None:
                groups_tried.add(request.group)
    return occupancy.grants


def admit_some(problem: Problem) -> Grants:
    """A short greedy admission for when time is up. It is empty only if no request finds room."""
    occupancy, visits = Occupancy(problem), 0
    for request in ranked(problem, problem.request):
        if occupancy.grants and visits > _NODE_VISITS:
            break
        visits += sum(len(problem.clusters[cluster]) for cluster in request.demand)
        admit(occupancy, request)
    return occupancy.grants
