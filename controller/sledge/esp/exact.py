"""O-ESP, the exact algorithm: choose between its continuous and its hardware method."""

import math

from sledge.esp.problem import Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget

# The continuous method lists the corners of what each node can carry, if there are few enough.
_MOST_CORNERS = 5000  # of one node
_MOST_NUMBERS = 250_000_000  # in the corners of all nodes, which take 2 GB


def has_regions(problem: Problem) -> bool:
    """Whether clusters are convex, with few enough types to list the corners of every node."""
    types = len({request.type for request in problem.requests})
    corners = math.comb(types + len(problem.resources), types)
    affordable = corners <= _MOST_CORNERS and corners * types * len(problem.nodes) <= _MOST_NUMBERS
    return problem.continuous and affordable


def optimise(problem: Problem, budget: TimeBudget) -> Proposal:
    if has_regions(problem):
        from sledge.esp.continuous import knapsack

        return knapsack.optimise(problem, budget)
    from sledge.esp.hardware import optimise as hardware

    return hardware.optimise(problem, budget)


def admit(problem: Problem, pins: frozenset[str], budget: TimeBudget) -> frozenset[str]:
    """The names of the most valuable admission that keeps the most `pins`. Nothing is placed."""
    if has_regions(problem) and not pins:
        return frozenset(optimise(problem, budget).grants)
    from sledge.esp.hardware import optimise as hardware

    return frozenset(hardware.most_valuable(problem, pins, budget))
