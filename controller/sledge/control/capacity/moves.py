"""Limit where slices may go, when a search for room moves them."""

from dataclasses import replace

from sledge import esp
from sledge.control.capacity.room import situation_of
from sledge.control.planning.admission import finished_slices
from sledge.control.planning.followers import Followers
from sledge.control.summaries.models import Plan
from sledge.services import SERVICES
from sledge.testbed import Slice


def followers_of(plan: Plan) -> Followers:
    situation = situation_of(plan)
    return Followers(situation, finished_slices(situation))


def as_enforced(plan: Plan) -> esp.Problem:
    """The plan's problem once its grants are in force, and its promises can no longer move."""
    problem, grants = plan.problem.with_running(plan.solution.grants), plan.solution.grants
    promised = plan.calendar.promised.keys() & grants.keys()
    requests = (
        replace(r, fixed=r.name in promised or (r.fixed and r.name in grants))
        for r in problem.requests
    )
    return replace(problem, requests=tuple(requests))


def held_in_place(plan: Plan, priority: int, frozen: frozenset[str] = frozenset()) -> esp.Problem:
    """The plan's problem, as a newcomer of this priority meets it.

    Higher priorities stay where they are, as do the slices on the `frozen` nodes, onto which no
    other may move. So do an admitted follower and its leader.
    """
    allocation, leaders = plan.solution.allocation, followers_of(plan).leaders
    tied = {name for pair in leaders.items() if pair[0] in allocation for name in pair}

    def limited(request: esp.Request) -> esp.Request:
        own = allocation.get(request.name, {}).keys()
        stays = request.name in tied or own & frozen
        barred = plan.problem.node.keys() - own if stays else frozen
        fixed = request.fixed or (bool(own) and request.priority > priority)
        return replace(request, excluded_nodes=request.excluded_nodes.union(barred), fixed=fixed)

    return replace(plan.problem, requests=tuple(map(limited, as_enforced(plan).requests)))


def closed_nodes(plan: Plan, name: str, asked: Slice) -> frozenset[str]:
    """The nodes that a slice may not use, or not without parting a follower from its leader."""
    nodes, followers = plan.problem.node, followers_of(plan)
    request = plan.problem.request.get(name)
    closed = set(request.excluded_nodes if request else ())
    is_rental = name in (situation_of(plan).testbed.rentals or ())
    if request and request.whole and request.fixed and is_rental:  # it grows only where it runs
        closed |= nodes.keys() - {grant.node for grant in request.running}
    alone = replace(situation_of(plan).testbed, slices={name: asked})
    if leader := SERVICES[asked.service].follows(alone, name):
        closed |= nodes.keys() - followers.homes(leader, plan.solution)
    for follower in (each for each, its in followers.leaders.items() if its == name):
        homes = plan.solution.allocation.get(follower, {})
        for home in homes:
            closed |= {n.name for n in plan.problem.clusters[nodes[home].cluster]} - homes.keys()
    return frozenset(closed)
