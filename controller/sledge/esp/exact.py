"""O-ESP, by whichever of its two exact methods suits the problem."""

import math

from sledge.esp.problem import Problem
from sledge.esp.solution import Outcome
from sledge.esp.time_budget import Budget

_MOST_CORNERS, _MOST_NUMBERS = 5000, 50_000_000


def has_regions(problem: Problem) -> bool:
    """Whether clusters are convex, with few enough types to list the corners of every node."""
    types = len({request.type for request in problem.requests})
    corners = math.comb(types + len(problem.resources), types)
    affordable = corners <= _MOST_CORNERS and corners * types * len(problem.nodes) <= _MOST_NUMBERS
    return problem.continuous and affordable


def optimise(problem: Problem, budget: Budget) -> Outcome:
    if has_regions(problem):
        from sledge.esp.continuous import optimise as cuts

        return cuts.optimise(problem, budget)
    from sledge.esp.hardware import optimise as milp

    return milp.optimise(problem, budget)


def admit(problem: Problem, pins: frozenset[str], budget: Budget) -> frozenset[str]:
    """The most valuable admission that keeps the most `pins`, wherever it may be placed."""
    if has_regions(problem) and not pins:
        return frozenset(optimise(problem, budget).grants)
    from sledge.esp.hardware import optimise as milp

    return frozenset(milp.most_valuable(problem, pins, budget))
