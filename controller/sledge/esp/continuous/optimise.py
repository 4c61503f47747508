"""O-ESP for continuous problems, at a cost that is linear in the nodes."""

import time

import numpy as np

from sledge.esp.continuous.clusters import Fleet, Limits
from sledge.esp.continuous.knapsack import Knapsack
from sledge.esp.problem import Problem
from sledge.esp.solution import Outcome
from sledge.esp.time_budget import Budget


def optimise(problem: Problem, budget: Budget) -> Outcome:
    budget.report("measuring clusters")
    started = time.monotonic()
    fleet = Fleet(problem, budget)
    if not fleet.complete:
        return Outcome({}, float(problem.worth(problem.request)))
    limits = Limits(fleet)
    values = np.array([request.value for request in problem.requests], float)
    budget = budget.leaving_time_to_deal(len(problem.nodes), time.monotonic() - started)
    knapsack = Knapsack(values, limits, budget)
    # The search passes over requests that are worth nothing, or next to nothing beside the rest.
    chosen = limits.top_up(knapsack.solve(), values, budget)
    budget.report("dealing out shares", knapsack.value, knapsack.bound)
    return Outcome(fleet.grants(chosen), float(f"{knapsack.bound:.14g}"), knapsack.proven)
