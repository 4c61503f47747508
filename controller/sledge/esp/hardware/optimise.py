"""Solve a hardware problem exactly, meeting its objectives strictly one after another."""

import time
from collections.abc import Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from operator import le

from sledge.esp.elements import Grants
from sledge.esp.greedy import fill, keep_running, keep_valid
from sledge.esp.hardware.objectives import (
    by_priority,
    count_of,
    losses_of,
    moves_of,
    pins_lost,
    value_lost,
)
from sledge.esp.hardware.priorities import uphold_priorities
from sledge.esp.hardware.search import AllocationSearch
from sledge.esp.occupancy import Occupancy
from sledge.esp.problem import Problem, plain
from sledge.esp.solution import Proposal
from sledge.esp.time_budget import Progress, TimeBudget

_MODELLING = 5  # how many times longer a model takes to build than a greedy admission


def optimise(problem: Problem, budget: TimeBudget) -> Proposal:
    """Keep pins. At each priority, maximise value and evict least. Then place what is admitted."""
    budget.report("admitting")
    started = time.monotonic()
    # A new request of no value and the lowest priority displaces nothing. It is added at the end.
    lowest = problem.priorities[-1]
    counted = (r.name for r in problem.requests if r.value or r.running or r.priority > lowest)
    wanted = problem.only(set(problem.ties.required(counted)))
    starting = budget.portion(0.9)
    grants = uphold_priorities(wanted, greedy_with_pins(wanted, starting), starting, repack=False)
    set_up = time.monotonic() - started
    objectives, units = zip(*by_priority(problem), strict=True)
    least = [0] * len(objectives)

    def most_value(least: Sequence[int]) -> float:
        rows = zip(objectives, least, units, strict=True)
        return plain(Fraction(sum((sum(each.values()) - loss) * unit for each, loss, unit in rows)))

    def report(progress: Progress) -> None:
        """Add the value and the bound to a report from the search, which knows only losses."""
        bound = most_value(search.least_losses()[len(pins) :]) if any(search.bound) else None
        budget.report(progress.stage, plain(problem.worth(search.best)), bound)

    if budget.left > _MODELLING * set_up:
        pins = pins_lost(wanted)
        searching = budget.for_search(len(problem.nodes) + len(problem.requests), set_up)
        searching = replace(searching, listener=report if budget.listener else None)
        search = AllocationSearch(wanted, [*pins, *objectives], grants, searching)
        grants = search.run()
        least = search.least_losses()[len(pins) :]

    def is_best(grants: Grants) -> bool:
        """Whether `grants` reach every bound but that of the last objective, a tie-breaker."""
        return all(map(le, losses_of(problem, objectives[:-1], grants), least))

    if wanted is not problem or not is_best(grants):
        grants = fill(Occupancy(problem, grants), budget)
    if not is_best(grants):
        grants = uphold_priorities(problem, grants, budget)
    return Proposal(grants, most_value(least), is_best(grants))


def greedy_with_pins(problem: Problem, budget: TimeBudget) -> Grants:
    """What runs, and whatever fits beside it, with as many pins kept as can be."""
    grants = fill(keep_running(problem), budget)
    pins = {request.name for request in problem.requests if request.protected}
    if pins <= grants.keys():
        return grants
    needed = set(problem.ties.required(pins))
    start = {name: found for name, found in grants.items() if name in needed}
    search = AllocationSearch(problem.only(needed), pins_lost(problem), start, budget.with_grace())
    kept = search.run()
    others = {
        name: found for name, found in grants.items() if name not in kept and name not in pins
    }
    return fill(keep_valid(problem, {**others, **kept}), budget)


def most_valuable(problem: Problem, pins: Collection[str], budget: TimeBudget) -> Grants:
    """Maximise value, but keep `pins`, which must fit together and include all that they need."""
    grants = fill(Occupancy(problem), budget, first=pins)
    if len(grants) == len(problem.requests):
        return grants
    if not grants.keys() >= set(pins):
        search = AllocationSearch(problem.only(pins), [count_of(pins)], {}, budget.with_grace())
        grants = fill(Occupancy(problem, search.run()), budget)
    if budget.spent:
        return grants
    value, _ = value_lost(problem.requests)
    # The approximations keep only the names, and later place them again with no time limit. That
    # can take very long for a packing as tight as the local search's.
    search = AllocationSearch(problem, [count_of(pins), value], grants, budget)
    return search.run(local_search=False)


def rearrange(problem: Problem, grants: Grants, budget: TimeBudget) -> Grants:
    """The same admission, placed so as to disturb least what already runs.

    A request is dropped only if it would move a steady one of a higher priority.
    """
    if budget.spent:
        return grants
    admitted = problem.only(grants)
    objectives = [count_of(grants)]
    if len(admitted.priorities) > 1 and moves_of(admitted.requests):
        objectives = [*pins_lost(admitted), *(each for each, _ in by_priority(admitted))]
    return AllocationSearch(admitted, objectives, grants, budget).run()
