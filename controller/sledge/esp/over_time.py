"""Give each request one placement that holds at every moment at which the request is present.

Bookings need this: each keeps its nodes for its whole length, while others come and go.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from sledge.esp.elements import Grant, Grants
from sledge.esp.hardware.packing import pack_or_refute
from sledge.esp.problem import Problem
from sledge.esp.time_budget import TimeBudget
from sledge.esp.verifier import faults, tie_faults


def place(
    problem: Problem, moments: Sequence[Collection[str]], budget: TimeBudget
) -> Grants | None:
    """Place each moment alone, and if those placements disagree, solve one MILP for them all."""
    problem = replace(problem, requests=tuple(replace(r, claims={}) for r in problem.requests))
    absent = problem.request.keys() - {name for moment in moments for name in moment}
    distinct = dict.fromkeys(map(frozenset, [*moments, *([name] for name in sorted(absent))]))
    views = [_present(problem, names) for names in distinct]
    grants: dict[str, tuple[Grant, ...]] = {}
    for view in views:
        # What earlier moments chose is tried first, so that the placements tend to agree.
        hints = {r.name: grants.get(r.name, r.running) for r in view.requests}
        if (found := pack_or_refute(view.with_running(hints), budget)) is None:
            return None
        grants.update(found)
    views = [view for view in views if not all(request.fixed for request in view.requests)]
    clash = any(any(faults(view, {n: grants[n] for n in view.request})) for view in views)
    if not (clash or any(tie_faults(problem, grants, grants))):
        return grants
    from sledge.esp.pulp_stages import place_all

    needed = {name for view in views for name in view.request}
    needed.update(name for name in problem.request if name in problem.ties)
    found = place_all(problem.only(needed), [view.requests for view in views] or [()], budget)
    return None if found is None else grants | dict(found)


def _present(problem: Problem, names: Collection[str]) -> Problem:
    """The problem at one moment. Unlike `Problem.only`, this does not visit every request."""
    return replace(problem, requests=tuple(problem.request[name] for name in sorted(names)))
