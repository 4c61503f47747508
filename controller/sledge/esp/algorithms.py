"""One way in to every algorithm, and one way out: through the verifier."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from threading import Event

from sledge.esp.budget import Budget, Progress
from sledge.esp.problem import Grant, Grants, Problem, plain
from sledge.esp.solution import Algorithm, Outcome, Solution
from sledge.esp.standing import standing
from sledge.esp.verifier import verify


def solve(
    problem: Problem,
    algorithm: Algorithm = "o-esp",
    *,
    epsilon: float = 0.1,
    time_limit: float | None = None,
    stop: Event | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Admit and place requests. When time is up or `stop` is set, return the best so far."""
    started = time.monotonic()
    budget = Budget(started + (math.inf if time_limit is None else time_limit), stop, progress)
    outcome = _decide(problem, budget)
    value = plain(problem.worth(outcome.grants))
    solution = Solution(
        algorithm,
        "optimal" if outcome.proven else "feasible",
        value,
        value if outcome.proven else outcome.bound,
        0,
        _in_order(problem, outcome.grants),
        outcome.details,
    )
    verify(problem, solution)
    return replace(solution, seconds=time.monotonic() - started)


def _decide(problem: Problem, budget: Budget) -> Outcome:
    grants = standing(problem).grants
    if len(grants) == len(problem.requests):
        return Outcome(grants, proven=True)
    from sledge.esp.milp import optimise

    return optimise(problem, budget)


def _in_order(problem: Problem, grants: Grants) -> Grants:
    """Requests in the problem's order, and each one's grants by place, however they were found."""

    def place(grant: Grant) -> tuple[str, str]:
        return grant.node, grant.device or ""

    admitted = (request.name for request in problem.requests if request.name in grants)
    return {name: tuple(sorted(grants[name], key=place)) for name in admitted}
