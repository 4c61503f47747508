"""Repair an allocation in which requests of lower priority keep out one of a higher priority.

A proven optimum has no such fault. A greedy start, an approximation or a stopped search may.
"""

from collections import defaultdict
from dataclasses import replace

from sledge.esp.elements import Grants, Request
from sledge.esp.greedy import admit, adopt, ranked, to_admit
from sledge.esp.hardware.packing import pack
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget


def uphold_priorities(
    problem: Problem, grants: Grants, budget: TimeBudget, *, repack: bool = True
) -> Grants:
    """Take over `grants` from the highest priority down, adding whatever fits at each.

    With `repack`, requests of the same or a higher priority are moved if that makes room. When time
    is up, only running requests are still tried.
    """
    if len(problem.priorities) < 2:
        return grants
    grace = budget.with_grace()
    levels = defaultdict(list)
    for request in ranked(problem, problem.request):
        levels[request.priority].append(request)
    held = Occupancy(problem)
    for pin in ranked(problem, (name for name in grants if problem.request[name].protected)):
        adopt(held, pin, grants)
    for priority in problem.priorities:
        waiting = [request for request in levels[priority] if not adopt(held, request, grants)]
        for request in sorted(waiting, key=lambda request: not request.running):
            if not request.running and budget.spent:
                break
            if not admit(held, request) and repack and priority > problem.priorities[-1]:
                # Each gets half of the time left, so that one hard case leaves some for the rest.
                held = _repacked(held, request, (grace if request.running else budget).portion(0.5))
    return held.grants


def _repacked(held: Occupancy, request: Request, budget: TimeBudget) -> Occupancy:
    """`held` with `request` added, if moving others makes room for it, and otherwise as it is.

    Fixed requests are not moved, and nor are steady ones of a higher priority.
    """
    problem = held.problem
    if held.exhausted_pools(request):
        return held
    others = (
        replace(
            other,
            running=held.grants[other.name],
            fixed=other.fixed
            or (bool(other.running) and other.steady and other.priority > request.priority),
        )
        for other in problem.only(held.grants).requests
    )
    grants = pack(replace(problem, requests=(*others, *to_admit(held, request))), budget)
    return held if grants is None else Occupancy(problem, grants)
