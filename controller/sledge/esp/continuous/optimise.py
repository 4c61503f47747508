"""Solve a continuous problem exactly, in time that is linear in the nodes."""

import time

import numpy as np

from sledge.esp.continuous.clusters import ClusterRegions, Cuts
from sledge.esp.continuous.knapsack import Knapsack
from sledge.esp.problem import Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget


def optimise(problem: Problem, budget: TimeBudget) -> Proposal:
    budget.report("measuring clusters")
    started = time.monotonic()
    regions = ClusterRegions(problem, budget)
    if not regions.complete:
        return Proposal({}, float(problem.worth(problem.request)))
    cuts = Cuts(regions)
    values = np.array([request.value for request in problem.requests], float)
    budget = budget.for_search(
        len(problem.nodes) + len(problem.requests), time.monotonic() - started
    )
    knapsack = Knapsack(values, cuts, budget)
    # The search ignores requests of zero or negligible value, so add those that still fit.
    chosen = cuts.top_up(knapsack.solve(), values, budget)
    budget.report("assigning shares", knapsack.value, knapsack.bound)
    return Proposal(regions.grants(chosen), float(f"{knapsack.bound:.14g}"), knapsack.proven)
