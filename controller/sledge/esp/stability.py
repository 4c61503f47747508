"""Give an approximation the manners of the exact method towards what already runs."""

from collections.abc import Callable
from dataclasses import replace

from sledge.esp.elements import Grants
from sledge.esp.greedy import fill, salvage, standing
from sledge.esp.occupancy import Ledger
from sledge.esp.problem import Problem
from sledge.esp.solution import Outcome
from sledge.esp.time_budget import Budget

Approximation = Callable[[Problem, frozenset[str], Budget], Outcome]


def steadily(approximation: Approximation, problem: Problem, budget: Budget) -> Outcome:
    """Keep the pins, and leave what runs alone unless the approximation finds more value.

    It is shown the pins and nothing else of what runs. Since admitting a pinned request changes
    that, it is asked again until it has no better idea, or else the next decision would differ.
    """
    if problem.continuous and not any(request.pinned for request in problem.requests):
        return approximation(problem, frozenset(), budget)
    fresh = problem.with_running({})
    best = _with_pins(problem, budget)
    pins = frozenset(name for name in best if problem.request[name].protected)
    while True:
        proposal = approximation(fresh, pins, budget)
        proposed = salvage(fresh, proposal.grants).grants
        if pins <= proposed.keys() and problem.worth(proposed) > problem.worth(best):
            best = _settled(problem, proposed, budget)
        before, pins = pins, frozenset(name for name in best if problem.request[name].pinned)
        if pins == before or budget.spent:
            return replace(proposal, grants=best)


def _with_pins(problem: Problem, budget: Budget) -> Grants:
    """What runs, and whatever fits beside it, with as many pins kept as can be."""
    from sledge.esp.hardware.optimise import optimise

    grants = fill(standing(problem), budget)
    pinned = tuple(request for request in problem.requests if request.protected)
    if any(request.name not in grants for request in pinned):
        kept = optimise(replace(problem, requests=pinned), budget).grants
        others = {
            name: found for name, found in grants.items() if not problem.request[name].protected
        }
        grants = fill(salvage(problem, {**others, **kept}), budget)
    return _settled(problem, grants, budget)


def _settled(problem: Problem, grants: Grants, budget: Budget) -> Grants:
    from sledge.esp.hardware.optimise import rearrange

    return fill(Ledger(problem, rearrange(problem, grants, budget)), budget)
