"""Solve a hardware problem exactly, meeting its objectives strictly one after another."""

import time
from collections.abc import Collection
from dataclasses import replace

from sledge.esp.elements import Grants
from sledge.esp.greedy import fill, keep_running, keep_valid
from sledge.esp.hardware.objectives import count_of, evictions, pins_lost, value_lost
from sledge.esp.hardware.search import AllocationSearch
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem, plain
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import TimeBudget

_MODELLING = 5  # how many times longer a model takes to build than a greedy admission


def optimise(problem: Problem, budget: TimeBudget) -> Proposal:
    """Keep pins, then maximise value, then evict least, and then place what is admitted."""
    budget.report("admitting")
    started = time.monotonic()
    # A new request of no value may displace nothing. It is added at the end if it fits.
    wanted = _only(problem, {r.name for r in problem.requests if r.value or r.running})
    grants = greedy_with_pins(wanted, budget.portion(0.9))
    set_up = time.monotonic() - started
    value, unit = value_lost(wanted)
    least_loss = 0
    if budget.left > _MODELLING * set_up:
        pins = pins_lost(wanted)
        searching = budget.for_search(len(problem.nodes) + len(problem.requests), set_up)
        search = AllocationSearch(wanted, [*pins, value, evictions(wanted)], grants, searching)
        grants = search.run()
        # The bound on the value holds only among allocations that reach the bounds before it.
        if search.score[: len(pins)] == search.bound[: len(pins)]:
            least_loss = search.bound[len(pins)]
    most = sum(value.values()) - least_loss
    if wanted is not problem or sum(value.get(name, 0) for name in grants) < most:
        grants = fill(Occupancy(problem, grants), budget)
    proven = sum(value.get(name, 0) for name in grants) >= most
    return Proposal(grants, plain(most * unit), proven)


def greedy_with_pins(problem: Problem, budget: TimeBudget) -> Grants:
    """What runs, and whatever fits beside it, with as many pins kept as can be."""
    grants = fill(keep_running(problem), budget)
    pins = {request.name for request in problem.requests if request.protected}
    if pins <= grants.keys():
        return grants
    # A pin is a promise, and so this search has no time limit.
    start = {name: found for name, found in grants.items() if name in pins}
    kept = AllocationSearch(_only(problem, pins), pins_lost(problem), start, TimeBudget()).run()
    others = {name: found for name, found in grants.items() if name not in pins}
    return fill(keep_valid(problem, {**others, **kept}), budget)


def most_valuable(problem: Problem, pins: Collection[str], budget: TimeBudget) -> Grants:
    """Keep `pins`, which are known to fit together, and maximise value."""
    grants = fill(Occupancy(problem), budget, first=pins)
    if len(grants) == len(problem.requests):
        return grants
    if not grants.keys() >= set(pins):
        kept = AllocationSearch(_only(problem, pins), [count_of(pins)], {}, TimeBudget()).run()
        grants = fill(Occupancy(problem, kept), budget)
    if budget.spent:
        return grants
    value, _ = value_lost(problem)
    return AllocationSearch(problem, [count_of(pins), value], grants, budget).run()


def rearrange(problem: Problem, grants: Grants, budget: TimeBudget) -> Grants:
    """The same admission, placed so as to disturb least what already runs."""
    if budget.spent:
        return grants
    return AllocationSearch(_only(problem, grants), [count_of(grants)], grants, budget).run()


def _only(problem: Problem, names: Collection[str]) -> Problem:
    requests = tuple(request for request in problem.requests if request.name in names)
    return (
        problem if len(requests) == len(problem.requests) else replace(problem, requests=requests)
    )
