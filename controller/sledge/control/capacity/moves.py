"""Limit where slices may go, when a search for room moves them."""

from dataclasses import replace

from sledge import esp
from sledge.control.capacity.room import situation_of, trial_request
from sledge.control.planning.admission import finished_slices
from sledge.control.planning.ties import with_ties
from sledge.control.summaries.models import Plan
from sledge.testbed import Slice


def as_enforced(plan: Plan) -> esp.Problem:
    """The plan's problem once its grants are in force, and its promises can no longer move."""
    grants = plan.solution.grants
    problem = (plan.solved or plan.problem).with_running(grants)
    promised = plan.decision.calendar.promised.keys() & grants.keys()
    requests = (
        replace(r, fixed=r.name in promised or (r.fixed and r.name in grants))
        for r in problem.requests
    )
    return replace(problem, requests=tuple(requests))


def held_in_place(plan: Plan, priority: int, frozen: frozenset[str] = frozenset()) -> esp.Problem:
    """The plan's problem, as a newcomer of this priority meets it.

    Higher priorities stay where they are, as do the slices on the `frozen` nodes, onto which no
    other may move.
    """
    problem, allocation = as_enforced(plan), plan.solution.allocation

    def limited(request: esp.Request) -> esp.Request:
        own = allocation.get(request.name, {}).keys()
        barred = problem.node.keys() - own if own & frozen else frozen
        fixed = request.fixed or (bool(own) and request.priority > priority)
        return replace(request, excluded_nodes=request.excluded_nodes.union(barred), fixed=fixed)

    return replace(problem, requests=tuple(map(limited, problem.requests)))


def with_asked(plan: Plan, name: str, asked: Slice) -> esp.Problem:
    """`held_in_place`, with this slice in place of the plan's one of that name, if it has one."""
    situation, problem = situation_of(plan), held_in_place(plan, asked.priority)
    before = plan.problem.request.get(name)
    closed = set(before.excluded_nodes if before else ())
    if before and before.whole and before.fixed and name in (situation.testbed.rentals or ()):
        closed |= problem.node.keys() - {grant.node for grant in before.running}  # it cannot move
    request = replace(trial_request(situation, name, asked), excluded_nodes=frozenset(closed))
    if before:  # what it has written is already taken off the nodes
        for node in request.reserves.keys() & before.reserves.keys():
            written = _storage(before, node) - _storage(problem.request[name], node)
            rest = {**request.reserves[node], "storage": max(0, _storage(request, node) - written)}
            request = replace(request, reserves={**request.reserves, node: rest})
    others = (each for each in problem.requests if each.name != name)
    problem = replace(problem, requests=(*others, request))
    testbed = replace(situation.testbed, slices={**situation.testbed.slices, name: asked})
    return with_ties(problem, testbed, finished_slices(situation))


def _storage(request: esp.Request, node: str) -> float:
    return request.reserves[node].get("storage", 0)
