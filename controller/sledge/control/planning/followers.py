"""Keep a slice on the nodes of the slice that it follows, such as a stream with its transcoder.

The solver knows no such tie. So a follower that it puts elsewhere is confined to its leader's
nodes, and the problem is solved again. The leader gains nothing from its follower's value.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from sledge import esp
from sledge.control.planning.rejections import Rejection
from sledge.services import SERVICES, Situation


class Followers:
    """The slices of a situation that follow another, which is their leader."""

    def __init__(self, situation: Situation, finished: Mapping[str, Collection[str]]) -> None:
        """`finished` gives the nodes on which each slice has run to its end."""
        testbed = situation.testbed
        self._finished = finished
        self.leaders = {
            name: leader
            for name, each in sorted(testbed.slices.items())
            if (leader := SERVICES[each.service].follows(testbed, name))
        }

    def confine(self, problem: esp.Problem) -> esp.Problem:
        """Steer a new leader to nodes that suit its follower, and hold a running pair in place."""
        for name, leader in self.leaders.items():
            follower, followed = problem.request[name], problem.request.get(leader)
            homes = set(self._finished.get(leader, ()))
            if followed and followed.running:
                homes |= {grant.node for grant in followed.running}
            elif followed:
                problem = _steered(problem, leader, follower)
            together = follower.running and homes.issuperset(g.node for g in follower.running)
            if together and not (followed and problem.displaced(followed)):
                clusters = {problem.node[n].cluster for n in homes if n in problem.node}
                others = {node.name for k in clusters for node in problem.clusters[k]} - homes
                problem = _excluding(_excluding(problem, name, others), leader, others)
        return problem

    def solve(
        self, problem: esp.Problem, solve: Callable[[esp.Problem], esp.Solution]
    ) -> tuple[esp.Problem, esp.Solution]:
        """A solution in which every follower is with its leader, and the problem that it solves."""
        while True:
            solution, solved = solve(problem), problem
            for name, leader in self.leaders.items():
                homes = self.homes(leader, solution)
                if not homes.issuperset(grant.node for grant in solution.grants.get(name, ())):
                    problem = _excluding(problem, name, problem.node.keys() - homes)
                    if leader in solution.grants:  # or it could move away from its follower
                        problem = _excluding(problem, leader, problem.node.keys() - homes)
            if problem is solved:
                return problem, solution

    def reason(self, name: str, why: Rejection, solution: esp.Solution) -> Rejection:
        """Why a slice was rejected, with its leader's part in that."""
        if (leader := self.leaders.get(name)) is None:
            return why
        if not (homes := self.homes(leader, solution)):
            return Rejection(f"it follows {leader}, which is not admitted")
        where = ", ".join(sorted(homes))
        return replace(why, cause=f"it must be with {leader} on {where}: {why.cause}")

    def homes(self, leader: str, solution: esp.Solution) -> set[str]:
        """The nodes on which `leader` is placed, or has run to its end."""
        granted = {grant.node for grant in solution.grants.get(leader, ())}
        return granted.union(self._finished.get(leader, ()))


def _steered(problem: esp.Problem, leader: str, follower: esp.Request) -> esp.Problem:
    """Keep `leader` to nodes that could serve both, in each cluster that has some."""
    request = problem.request[leader]
    for cluster in follower.demand:
        own, others = (
            {node.name for node in problem.servers(cluster, each.type, each.excluded_nodes)}
            for each in (request, follower)
        )
        if own & others:
            problem = _excluding(problem, leader, own - others)
    return problem


def _excluding(problem: esp.Problem, name: str, nodes: Collection[str]) -> esp.Problem:
    requests = (
        replace(r, excluded_nodes=r.excluded_nodes.union(nodes)) if r.name == name else r
        for r in problem.requests
    )
    return replace(problem, requests=tuple(requests))
