"""State slices' ties for the solver: their `group`, and the leader that each must be beside."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from sledge import esp
from sledge.control.planning.rejections import Rejection
from sledge.esp.ties import clusters_apart
from sledge.services import SERVICES
from sledge.testbed import Slice, Testbed


def leader_of(testbed: Testbed, name: str) -> str | None:
    """The slice that this one must be beside: its `beside`, or else the one its service names."""
    asked = testbed.slices[name]
    return asked.beside or SERVICES[asked.service].follows(testbed, name)


def group_of(asked: Slice) -> str | None:
    """A slice's group, under a name that no other tenant's group has."""
    return asked.group and f"{asked.tenant}/{asked.group}"


def with_ties(
    problem: esp.Problem, testbed: Testbed, finished: Mapping[str, Collection[str]]
) -> esp.Problem:
    """Give each request the `group` and the leader of its slice.

    `finished` has the nodes on which each slice has run to its end. One that has ended everywhere
    has no ties. A follower whose leader is absent or has ended is instead excluded from the nodes
    that it may not use.
    """

    def tied(request: esp.Request) -> esp.Request:
        group, name = group_of(testbed.slices[request.name]), leader_of(testbed, request.name)
        if not (request.demand and (group or name)):
            return request
        leader = problem.request.get(name or "")
        if name is None or (leader and not clusters_apart(request, leader)):
            return replace(request, group=group, beside=name)
        homes = set(finished.get(name, ()))
        if leader and homes:
            homes.update(grant.node for grant in leader.running)
        excluded = request.excluded_nodes.union(problem.node.keys() - homes)
        return replace(request, group=group, excluded_nodes=excluded)

    return replace(problem, requests=tuple(map(tied, problem.requests)))


def tied_reason(
    testbed: Testbed,
    name: str,
    why: Rejection,
    lack: esp.Shortfall,
    finished: Mapping[str, Collection[str]],
) -> Rejection:
    """Add to a slice's rejection which of the slices that it needs does not fit, and beside what.

    `why` puts `lack` into words. No slice of another tenant is named.
    """
    asked, member = testbed.slices[name], lack.member or name

    def called(other: str) -> str:
        is_own = testbed.slices.get(other, asked).tenant == asked.tenant
        return other if is_own else "another tenant's slice"

    if called(member) != member:
        return Rejection(f"it needs {called(member)}, which is not admitted")
    cause = why.cause
    if leader := leader_of(testbed, member):
        if homes := ", ".join(lack.beside_on or sorted(finished.get(leader, ()))):
            there = f"no {lack.name} slice can run there" if lack.kind == "absent" else cause
            cause = f"it must be with {called(leader)} on {homes}: {there}"
        elif leader not in testbed.slices:
            cause = f"it follows {leader}, which is not admitted"
        elif apart := testbed.slices[member].demand.keys() - testbed.slices[leader].demand.keys():
            cause = f"it follows {called(leader)}, which asks for nothing in {min(apart)}"
    if member != name:
        in_group = asked.group and testbed.slices[member].group == asked.group
        who = f"{member}, of its group {asked.group}," if in_group else f"it needs {member}, which"
        cause = f"{who} does not fit: {cause}"
    return replace(why, cause=cause)
