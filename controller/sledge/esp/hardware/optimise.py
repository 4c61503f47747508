"""Solve a hardware problem exactly, meeting its objectives strictly one after another."""

import time
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal

from sledge.esp.elements import Grants
from sledge.esp.greedy import fill, keep_running, keep_valid
from sledge.esp.hardware.model import AllocationModel
from sledge.esp.hardware.placement import place
from sledge.esp.hardware.program import total
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem, plain
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget

_MODELLING = 10  # how many times longer a model takes to build than a greedy admission


def optimise(problem: Problem, budget: TimeBudget) -> Proposal:
    """Keep pins, then maximise value, then evict least, and then place what is admitted."""
    budget.report("admitting")
    pins = {request.name for request in problem.requests if request.protected}
    started = time.monotonic()
    greedy = fill(keep_running(problem), budget.portion(0.9))
    set_up = time.monotonic() - started
    if budget.left <= _MODELLING * set_up and pins <= greedy.keys():
        return Proposal(greedy, plain(problem.worth(problem.request)))
    model = AllocationModel(problem, greedy)
    budget = budget.for_search(len(problem.nodes), set_up)
    bound = _maximise(model, pins, budget)
    budget.report("placing", bound=plain(bound))
    evictions = (1 - model.admitted[r.name] for r in problem.requests if r.running)
    model.program.minimise(total(evictions), budget)
    grants = place(model, budget)
    return Proposal(grants, plain(bound), problem.worth(grants) >= bound)


def most_valuable(problem: Problem, pins: Collection[str], budget: TimeBudget) -> Grants:
    """Keep `pins` and maximise value, with no care for where anything goes."""
    grants = fill(Occupancy(problem), budget, first=pins)
    if len(grants) == len(problem.requests) or (budget.spent and grants.keys() >= set(pins)):
        return grants
    model = AllocationModel(problem, grants)
    _maximise(model, pins, budget)
    return keep_valid(problem, model.grants()).grants


def rearrange(problem: Problem, grants: Grants, budget: TimeBudget) -> Grants:
    """The same admission, placed so as to disturb least what already runs."""
    if budget.spent:
        return grants
    admitted = tuple(request for request in problem.requests if request.name in grants)
    model = AllocationModel(replace(problem, requests=admitted), grants)
    model.hold_admission()
    return place(model, budget)


def _maximise(model: AllocationModel, pins: Collection[str], budget: TimeBudget) -> Decimal:
    """Return a proven bound on the value."""
    problem, out = model.problem, {name: 1 - y for name, y in model.admitted.items()}
    # A pin is a promise, and so it is kept even when time is up.
    ranks = {r.name: problem.pin_rank(r) for r in problem.requests if r.name in pins}
    for rank in sorted(set(ranks.values()), reverse=True):
        lost = total(out[name] for name in ranks if ranks[name] == rank)
        model.program.minimise(lost, TimeBudget())
    losses = [(Decimal(str(r.value)), out[r.name]) for r in problem.requests]
    return problem.worth(problem.request) - model.program.minimise_exactly(losses, budget)
