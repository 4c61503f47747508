"""Work out how each node's resources are spent, and the largest new request that fits."""

from collections import defaultdict

from sledge import esp
from sledge.control.capacity.models import Capacity, NodeCapacity, ResourceUse
from sledge.control.capacity.moves import held_in_place
from sledge.control.capacity.room import NEWCOMER, Room, budget_of, situation_of
from sledge.control.planning.admission import Policy
from sledge.control.summaries.models import Plan
from sledge.esp.collateral import added_load
from sledge.services import SERVICES
from sledge.testbed import Slice, Testbed

Largest = dict[str, dict[str, float]]  # by cluster and service

_RESOURCE_NAMES = {"cores": "compute"}  # where a service and the problem name one differently


def capacity_of(
    plan: Plan,
    policy: Policy | None = None,
    *,
    excluded: frozenset[str] = frozenset(),
    priority: int = 0,
) -> Capacity:
    """What is used, and what is free for a newcomer of this priority, once `plan` is in force.

    Only the policy's time limit matters. Nothing new is placed on the `excluded` nodes, and the
    slices on them do not move.
    """
    situation, problem = situation_of(plan), held_in_place(plan, priority, excluded)
    room = Room(
        situation, problem, plan.solution.grants, budget_of(policy.time_limit if policy else None)
    )
    clusters = _largest(room, situation.testbed, excluded, priority)
    unmoved = Room(situation, problem, plan.solution.grants, budget_of(0))
    nodes = {}
    for name, resources in _spent(plan).items():
        node = problem.node[name]
        available = {kind: _sellable(room, node, kind, use) for kind, use in resources.items()}
        for service in filter(node.modes, problem.types):
            in_cluster = clusters[node.cluster][service]
            available[service] = _on_radios(unmoved, problem, node, service, in_cluster)
        if name in excluded:
            available = dict.fromkeys(available, 0)
        nodes[name] = NodeCapacity(node.cluster, resources, available)
    absent = tuple(sorted(situation.testbed.nodes.keys() - nodes.keys()))
    return Capacity(clusters, nodes, absent, not plan.changes, room.exact, plan.simulated)


def _largest(room: Room, testbed: Testbed, excluded: frozenset[str], priority: int) -> Largest:
    return {
        cluster: {
            name: room.largest(NEWCOMER, plain_slice(name, priority), cluster, excluded=excluded)
            for name in SERVICES
        }
        for cluster in sorted({node.cluster for node in testbed.nodes.values()})
    }


def plain_slice(service: str, priority: int = 0) -> Slice:
    """A slice that asks for nothing yet, and has the default of every other key."""
    return SERVICES[service].slice_kind.model_construct(
        service=service, demand={}, priority=priority
    )


def _sold_by(service: str) -> str | None:
    """The resource that a service's demand is an amount of, if any."""
    resource = SERVICES[service].resource
    return resource and _RESOURCE_NAMES.get(resource, resource)


def _spent(plan: Plan) -> dict[str, dict[str, ResourceUse]]:
    problem = plan.problem
    totals: dict[tuple[str, str], float] = defaultdict(float)  # by node and service
    radios_on: dict[tuple[str, str], esp.Mode] = {}
    for name, grants in plan.solution.grants.items():
        service = problem.request[name].type
        for grant in grants:
            node = problem.node[grant.node]
            totals[node.name, service] += grant.amount
            if grant.device is not None:
                radios_on[node.name, grant.device] = node.modes(service)[grant.device]
    collateral: dict[tuple[str, str], float] = defaultdict(float)  # by node and resource
    for (name, service), total in totals.items():
        taken = added_load(problem, problem.node[name], service, total)
        for resource, load in zip(problem.resources, taken, strict=True):
            collateral[name, resource] += load - total if resource == _sold_by(service) else load
    idle: dict[tuple[str, str], float] = defaultdict(float)
    for (name, _), mode in radios_on.items():
        for resource, amount in mode.idle.items():
            idle[name, resource] += amount

    def use(node: str, resource: str, left: float) -> ResourceUse:
        """`left` is the problem's capacity, which lacks what the results of ended slices take."""
        budget = plan.nodes[node].budgets.get(resource)
        capacity = budget.capacity if budget else left
        used = sum(loads[node][resource].values()) + capacity - left
        extra, fixed = collateral[node, resource], idle[node, resource]
        parts = capacity, used - extra - fixed, extra, fixed, capacity - used
        return ResourceUse(*map(_rounded, parts))

    loads = esp.loads(problem, plan.solution)
    return {
        node.name: {
            resource: use(node.name, resource, capacity)
            for resource, capacity in zip(problem.resources, node.capacity, strict=True)
            if resource == "compute" or resource in plan.nodes[node.name].budgets
        }
        for node in problem.nodes
    }


def _sellable(room: Room, node: esp.Node, resource: str, use: ResourceUse) -> float:
    """The most of a resource that a request could get on a node, in whole steps of a service."""
    sellers = [name for name in SERVICES if _sold_by(name) == resource]
    offers = (room.unmoved(plain_slice(name), node) for name in sellers)
    return _rounded(max(offers, default=use.free))


def _on_radios(
    unmoved: Room, problem: esp.Problem, node: esp.Node, service: str, in_cluster: float
) -> float:
    """A radio service's largest request on one node.

    For the only such node of a cluster, that is the cluster's. Otherwise no slice is taken to
    move, or a busy radio would seem free whenever its slice could use another.
    """
    others = frozenset(each.name for each in problem.servers(node.cluster, service)) - {node.name}
    if not (in_cluster and others):
        return in_cluster
    return unmoved.largest(NEWCOMER, plain_slice(service), node.cluster, excluded=others)


def _rounded(amount: float) -> float:
    amount = max(0, round(amount, 6))
    return int(amount) if amount == int(amount) else amount
