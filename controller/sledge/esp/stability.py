"""Make V-ESP and DC-ESP keep running slices in place, as O-ESP does."""

from collections.abc import Callable
from dataclasses import replace

from sledge.esp.elements import Grants
from sledge.esp.greedy import fill, keep_valid
from sledge.esp.hardware.objectives import by_priority, losses_of, pins_lost
from sledge.esp.hardware.optimise import greedy_with_pins, rearrange
from sledge.esp.hardware.priorities import uphold_priorities
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget

Approximation = Callable[[Problem, frozenset[str], TimeBudget], Proposal]


def keep_in_place(approximation: Approximation, problem: Problem, budget: TimeBudget) -> Proposal:
    """Keep the pins, and leave what runs alone unless the approximation finds more value.

    The approximation is run for each priority from the highest down. It is told to keep the pins
    and what higher priorities have won, and nothing else of what runs. A newly admitted request
    can be a new pin, so this is repeated until the pins stay the same. Otherwise the next decision,
    with the same requests, could differ from this one.
    """
    if problem.continuous and not any(request.pinned for request in problem.requests):
        return approximation(problem, frozenset(), budget)
    fresh = problem.with_running({r.name: r.running for r in problem.requests if r.fixed})
    objectives = [*pins_lost(problem), *(each for each, _ in by_priority(problem))]
    best = _placed(problem, greedy_with_pins(problem, budget), budget)
    pins = frozenset(name for name in best if problem.request[name].protected)
    while True:
        for priority in problem.priorities:
            peers = {request.name for request in problem.requests if request.priority == priority}
            # The lowest priority is always solved, since its proposal has the details to report.
            if priority > problem.priorities[-1] and (peers <= best.keys() or budget.spent):
                continue
            held = pins | {name for name in best if problem.request[name].priority > priority}
            held = frozenset(problem.ties.required(held))
            contenders = set(problem.ties.required(held | peers))
            proposal = approximation(fresh.only(contenders), held, budget)
            proposed = keep_valid(fresh, proposal.grants).grants
            gain = problem.worth(peers & proposed.keys()) - problem.worth(peers & best.keys())
            if held <= proposed.keys() and gain > 0:
                lower = {name: best[name] for name in best if name not in peers}
                better = _placed(problem, lower | proposed, budget)
                # Keep the old allocation if the new one moves steady requests for lack of time.
                best = min(better, best, key=lambda each: losses_of(problem, objectives, each))
        before, pins = pins, frozenset(name for name in best if problem.request[name].pinned)
        if pins == before or budget.spent:
            return replace(proposal, grants=best)


def _placed(problem: Problem, grants: Grants, budget: TimeBudget) -> Grants:
    """Add what fits, and place it all. Where `grants` collide, the higher priority keeps them."""
    grants = uphold_priorities(problem, grants, budget)
    return fill(Occupancy(problem, rearrange(problem, grants, budget)), budget)
