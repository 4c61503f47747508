"""Make V-ESP and DC-ESP keep running slices in place, as O-ESP does."""

from collections.abc import Callable
from dataclasses import replace

from sledge.esp.elements import Grants
from sledge.esp.greedy import fill, keep_valid
from sledge.esp.hardware.optimise import greedy_with_pins, rearrange
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget

Approximation = Callable[[Problem, frozenset[str], TimeBudget], Proposal]


def keep_in_place(approximation: Approximation, problem: Problem, budget: TimeBudget) -> Proposal:
    """Keep the pins, and leave what runs alone unless the approximation finds more value.

    The approximation is told the pins, and nothing else of what runs. A newly admitted request
    can be a new pin, so it is run until the pins stay the same. Otherwise the next decision, with
    the same requests, could differ from this one.
    """
    if problem.continuous and not any(request.pinned for request in problem.requests):
        return approximation(problem, frozenset(), budget)
    fresh = problem.with_running({})
    best = _placed(problem, greedy_with_pins(problem, budget), budget)
    pins = frozenset(name for name in best if problem.request[name].protected)
    while True:
        proposal = approximation(fresh, pins, budget)
        proposed = keep_valid(fresh, proposal.grants).grants
        if pins <= proposed.keys() and problem.worth(proposed) > problem.worth(best):
            best = _placed(problem, proposed, budget)
        before, pins = pins, frozenset(name for name in best if problem.request[name].pinned)
        if pins == before or budget.spent:
            return replace(proposal, grants=best)


def _placed(problem: Problem, grants: Grants, budget: TimeBudget) -> Grants:
    return fill(Occupancy(problem, rearrange(problem, grants, budget)), budget)
