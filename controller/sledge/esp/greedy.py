"""What already runs, and how much of it can simply stay."""

from collections.abc import Collection, Iterable

from sledge.esp.elements import Grant, Grants, Request
from sledge.esp.occupancy import Ledger
from sledge.esp.problem import Problem
from sledge.esp.time_budget import Budget
from sledge.esp.verifier import request_faults


def held(problem: Problem, grants: Iterable[Grant], cluster: str) -> list[Grant]:
    """Those of `grants` that are on a node of `cluster`."""
    nodes = problem.node
    return [g for g in grants if g.node in nodes and nodes[g.node].cluster == cluster]


def by_priority(requests: Iterable[Request]) -> list[Request]:
    return sorted(requests, key=lambda r: (not r.protected, -r.value, not r.running, r.name))


def salvage(problem: Problem, proposed: Grants) -> Ledger:
    """As much of `proposed` as is valid and fits together, in order of priority."""
    ledger = Ledger(problem)
    for request in by_priority(problem.request[name] for name in proposed):
        grants = proposed[request.name]
        if not any(request_faults(problem, request, grants)) and ledger.accepts(request, grants):
            ledger.enter(request, grants)
    return ledger


def standing(problem: Problem) -> Ledger:
    """The requests that can go on exactly as they run now."""
    return salvage(problem, {request.name: request.running for request in problem.requests})


def fill(ledger: Ledger, budget: Budget, first: Collection[str] = ()) -> Grants:
    """Admit whatever still fits, in order of priority. Lack of time only stops newcomers."""
    for request in sorted(by_priority(ledger.problem.requests), key=lambda r: r.name not in first):
        due = request.name not in ledger.grants and (request.running or not budget.spent)
        if due and (grants := ledger.find_room(request)) is not None:
            ledger.enter(request, grants)
    return ledger.grants
