"""Repair an allocation in which requests of lower priority keep out one of a higher priority.

A proven optimum has no such fault. A greedy start, an approximation or a stopped search may.
"""

from collections import defaultdict

from sledge.esp.elements import Grants, Request
from sledge.esp.greedy import ranked
from sledge.esp.hardware.packing import pack
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget


def uphold_priorities(
    problem: Problem, grants: Grants, budget: TimeBudget, *, repack: bool = True
) -> Grants:
    """Take over `grants` from the highest priority down, adding whatever fits at each.

    To make room for a running request, the others are repacked however long that takes. For a new
    one that is done only with `repack`, and while there is time.
    """
    if len(problem.priorities) < 2:
        return grants
    levels = defaultdict(list)
    for request in ranked(problem, problem.request):
        levels[request.priority].append(request)
    held = Occupancy(problem, {n: g for n, g in grants.items() if problem.request[n].protected})
    for priority in problem.priorities:
        waiting = []
        for request in levels[priority]:
            if request.name in held.grants:
                continue
            if request.name in grants and held.accepts(request, grants[request.name]):
                held.add(request, grants[request.name])
            else:
                waiting.append(request)
        for request in sorted(waiting, key=lambda request: not request.running):
            if not request.running and budget.spent:
                break
            if (found := held.find_room(request)) is not None:
                held.add(request, found)
            elif priority > problem.priorities[-1] and (request.running or repack):
                held = _repacked(held, request, TimeBudget() if request.running else budget)
    return held.grants


def _repacked(held: Occupancy, request: Request, budget: TimeBudget) -> Occupancy:
    """`held` with `request` added, if moving the others makes room for it."""
    problem = held.problem
    if held.exhausted_pools(request):
        return held
    together = problem.only({*held.grants, request.name}).with_running(held.grants)
    grants = pack(together, budget)
    return held if grants is None else Occupancy(problem, grants)
