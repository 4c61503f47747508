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


def held_in_place(plan: Plan, frozen: frozenset[str] = frozenset()) -> esp.Problem:
    """The plan's problem, in which no slice may move onto the `frozen` nodes.

    The slices on those stay where they are. So do an admitted follower and its leader.
    """
    allocation, leaders = plan.solution.allocation, followers_of(plan).leaders
    tied = {name for pair in leaders.items() if pair[0] in allocation for name in pair}

    def limited(request: esp.Request) -> esp.Request:
        own = allocation.get(request.name, {}).keys()
        stays = request.name in tied or own & frozen
        barred = plan.problem.node.keys() - own if stays else frozen
        return replace(request, excluded_nodes=request.excluded_nodes.union(barred))

    return replace(plan.problem, requests=tuple(map(limited, plan.problem.requests)))


def closed_nodes(plan: Plan, name: str, asked: Slice) -> frozenset[str]:
    """The nodes that a slice may not use, or not without parting a follower from its leader."""
    nodes, followers = plan.problem.node, followers_of(plan)
    request = plan.problem.request.get(name)
    closed = set(request.excluded_nodes if request else ())
    alone = replace(situation_of(plan).testbed, slices={name: asked})
    if leader := SERVICES[asked.service].follows(alone, name):
        closed |= nodes.keys() - followers.homes(leader, plan.solution)
    for follower in (each for each, its in followers.leaders.items() if its == name):
        homes = plan.solution.allocation.get(follower, {})
        for home in homes:
            closed |= {n.name for n in plan.problem.clusters[nodes[home].cluster]} - homes.keys()
    return frozenset(closed)
