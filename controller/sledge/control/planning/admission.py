"""Decide which slices to admit: build the Edge Slicing Problem, solve it, and make the units."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from sledge import esp
from sledge.control.planning.rejections import Rejection, lost_by_growing, reason
from sledge.errors import InputError, Mistake
from sledge.hosts import DockerQuery, Report, Unit, UnitId
from sledge.services import SERVICES, Offer, Situation
from sledge.testbed import Node, Testbed


@dataclass(frozen=True)
class Policy:
    """The options of `plan` and `apply`."""

    algorithm: esp.Algorithm = "o-esp"
    epsilon: float = 0.1
    time_limit: float | None = None
    count: bool = False
    """Maximise the number of slices admitted, instead of their value."""
    without: frozenset[str] = frozenset()
    """Nodes to drain. Their units are stopped if they answer. If they do not, that is no error."""
    unrepaired: frozenset[UnitId] = frozenset()
    """Broken units to leave as they are, for a caller that backs off between restarts."""
    restart: frozenset[str] = frozenset()
    """Slices whose programs are to be restarted, even if they are healthy."""
    avoid: frozenset[tuple[str, str]] = frozenset()
    """Pairs of a slice and a node that it must not be placed on."""
    unreachable: frozenset[str] = frozenset()
    """Machines to plan without, and neither to contact nor to change."""
    frozen: Mapping[str, Report] = field(default_factory=dict, hash=False, repr=False)
    """Machines not to contact or change, each with its last report, which is taken to hold."""
    until: datetime | None = None
    """Set or move the testbed's deadline. Without this or `forever`, it stays as it is."""
    forever: bool = False
    """Lift the deadline that `until` has set."""
    promised: frozenset[str] | None = None
    """The bookings and non-preemptible slices that were accepted as they now are, and so come
    before other ones. By default, those that run."""
    held: frozenset[str] = frozenset()
    """Running slices to treat as non-preemptible in this admission only."""

    def __post_init__(self) -> None:
        if self.until and self.forever:
            raise InputError("a deadline cannot be both set and lifted")
        if self.algorithm == "coupling-blind":
            raise InputError(
                "coupling-blind over-provisions, so it is never planned or applied. "
                "To study it, run `plan --export FILE` and then `solve FILE`"
            )


@dataclass(frozen=True)
class Admission:
    """A solved problem, with the units that enforce it."""

    problem: esp.Problem
    solution: esp.Solution
    units: tuple[Unit, ...]
    reasons: Mapping[str, Rejection]
    """For each slice that is not admitted."""
    warnings: tuple[str, ...]


def admit(situation: Situation, policy: Policy) -> Admission:
    problem = build_problem(situation, policy.avoid)
    if policy.count:
        problem = problem.with_unit_values()
    solution = esp.solve(
        problem, policy.algorithm, epsilon=policy.epsilon, time_limit=policy.time_limit
    )
    shortfalls = esp.explain_all(problem, solution)
    reasons = {name: reason(lack, solution.algorithm) for name, lack in shortfalls.items()}
    units: list[Unit] = []
    warnings = [*lost_by_growing(problem, reasons)]
    for service in SERVICES.values():
        grants = {
            n: g for n, g in solution.grants.items() if problem.request[n].type == service.name
        }
        view = _seen_by(service.name, situation)
        own = list(service.units(view, grants))
        units += own
        warnings += service.plan_warnings(view, own)
    return Admission(problem, solution, tuple(units), reasons, tuple(warnings))


def refuse_evicting_pinned(situation: Situation, admission: Admission) -> None:
    """Raise if a running, non-preemptible slice is evicted although it has lost no machine."""
    mistakes = [
        Mistake(
            ("slices", name),
            f"is running and not preemptible, but no longer fits: {why}. Nothing was changed. "
            "Lower its demand, or make it preemptible",
        )
        for name, why in admission.reasons.items()
        if (request := admission.problem.request[name]).protected
        and not admission.problem.displaced(request)
        and not (request.claims and situation.lost)  # a lost client or channel shrinks a pool
    ]
    if mistakes:
        raise InputError(*mistakes)


def build_problem(situation: Situation, avoid: Collection[tuple[str, str]] = ()) -> esp.Problem:
    testbed = situation.testbed
    running = running_grants(testbed, situation.running)
    views = {name: _seen_by(name, situation) for name in SERVICES}
    avoided = defaultdict(set)
    for name, node in avoid:
        avoided[name].add(node)
    requests = []
    kept: defaultdict[str, float] = defaultdict(float)  # finished slices' results, by node
    for name, each in sorted(testbed.slices.items()):
        finished = SERVICES[each.service].finished(views[each.service], name)
        for node, megabytes in finished.items():
            kept[node] += megabytes
        request = replace(
            build_request(views[each.service], name),
            running=_with_unseen(situation, name, running.get(name, ())),
            excluded_nodes=frozenset(avoided[name]),
        )
        requests.append(_unfinished(testbed, request, finished))
    resources = _resources(testbed)
    in_service = sorted(testbed.nodes.keys() - situation.lost)
    return esp.Problem.of(
        resources,
        SERVICES,
        (_node(situation, name, resources, kept[name]) for name in in_service),
        requests,
        steps={name: service.step for name, service in SERVICES.items() if service.step},
        pools={
            pool: size
            for name, service in SERVICES.items()
            for pool, size in service.pools(views[name]).items()
        },
    )


def build_request(situation: Situation, name: str) -> esp.Request:
    """What one slice asks for, as if it did not run yet."""
    testbed, asked = situation.testbed, situation.testbed.slices[name]
    service = SERVICES[asked.service]
    reserves = {
        node_name: declared
        for node_name, node in testbed.nodes.items()
        if node.cluster in asked.demand and node_name not in situation.lost
        if (declared := _declared(node, service.reserves(testbed, name, node_name)))
    }
    return esp.Request(
        name,
        asked.service,
        asked.value,
        asked.demand,
        claims=service.claims(_seen_by(service.name, situation), name),
        pinned=not asked.preemptible,
        priority=asked.priority,
        whole=service.whole(testbed, name),
        reserves=reserves,
    )


def _declared(node: Node, amounts: Mapping[str, float]) -> dict[str, float]:
    """Those amounts of memory and storage that count. What a node leaves out limits nothing."""
    capacity = {"memory": node.memory, "storage": node.storage}
    return {name: each for name, each in amounts.items() if each and capacity[name] is not None}


def _resources(testbed: Testbed) -> tuple[str, ...]:
    if any(node.memory is not None for node in testbed.nodes.values()):
        return "compute", "storage", "memory"
    return "compute", "storage"


def _unfinished(testbed: Testbed, request: esp.Request, finished: Collection[str]) -> esp.Request:
    """`request` without the clusters of the nodes on which it has run to its end."""
    if not finished:
        return request
    done = {testbed.nodes[name].cluster for name in finished if name in testbed.nodes}
    return replace(
        request,
        demand={k: amount for k, amount in request.demand.items() if k not in done},
        running=tuple(
            grant
            for grant in request.running
            if grant.node not in testbed.nodes or testbed.nodes[grant.node].cluster not in done
        ),
    )


def running_grants(testbed: Testbed, units: Iterable[Unit]) -> dict[str, tuple[esp.Grant, ...]]:
    """What the testbed's slices hold, according to the units that hosts report."""
    grants: defaultdict[str, tuple[esp.Grant, ...]] = defaultdict(tuple)
    for unit in units:
        for share in unit.shares:
            asked = testbed.slices.get(share.slice)
            if asked and asked.service == unit.service and share.amount > 0:
                grants[share.slice] += (
                    esp.Grant(unit.node, share.amount, share.radio, share.grains),
                )
    return dict(grants)


def uses_docker(testbed: Testbed, service: str, machine: str) -> bool:
    needs = SERVICES[service].needs(testbed, machine)
    return any(isinstance(need.command, DockerQuery) for need in needs)


def _with_unseen(
    situation: Situation, name: str, seen: tuple[esp.Grant, ...]
) -> tuple[esp.Grant, ...]:
    """A slice's running grants, and what it lacks in each cluster that has a node out of sight.

    That part is taken to have been on that node, so the slice counts as displaced.
    """
    testbed, asked = situation.testbed, situation.testbed.slices[name]
    hidden = [*situation.lost]
    hidden += (n for n in situation.without_docker if uses_docker(testbed, asked.service, n))
    if not (seen and hidden):
        return seen
    lacking = defaultdict(float, asked.demand)
    for grant in seen:
        if node := testbed.nodes.get(grant.node):
            lacking[node.cluster] -= grant.amount
    hiding = {testbed.nodes[n].cluster: n for n in sorted(hidden) if n in testbed.nodes}
    return (*seen, *(esp.Grant(n, lacking[k]) for k, n in hiding.items() if lacking[k] > 1e-6))


def _seen_by(service: str, situation: Situation) -> Situation:
    """The situation with only this service's units."""
    return replace(
        situation,
        running=tuple(unit for unit in situation.running if unit.service == service),
        observed=tuple(seen for seen in situation.observed if seen.unit.service == service),
    )


def _node(situation: Situation, name: str, resources: Sequence[str], kept: float) -> esp.Node:
    testbed, node = situation.testbed, situation.testbed.nodes[name]
    offers = {
        service: offer
        for service in SERVICES
        if (offer := _offer(testbed, name, service))
        and not (name in situation.without_docker and uses_docker(testbed, service, name))
    }
    devices = tuple(
        esp.Device(
            radio.address,
            tuple(
                esp.Mode(service, offer.grains, _idle(node, offer), offer.seats)
                for service, offer in offers.items()
                if offer.grains and radio.serves(service)
            ),
        )
        for radio in node.radios
    )
    costs = [offers.get(service, Offer()) for service in SERVICES]
    # On a node that declares no storage, storage limits nothing.
    storage = tuple(0 if node.storage is None else cost.storage for cost in costs)
    capacity = {
        "compute": max(0, len(node.usable_cores) - situation.without_docker.get(name, 0)),
        "storage": max(0, (node.storage or 0) - kept),
        "memory": node.memory or 0,
    }
    collateral = {
        "compute": tuple(cost.cores for cost in costs),
        "storage": storage,
        "memory": (0,) * len(costs),  # it is only reserved, and grows with no slice's demand
    }
    return esp.Node(
        name,
        node.cluster,
        capacity=tuple(capacity[resource] for resource in resources),
        collateral=tuple(collateral[resource] for resource in resources),
        devices=tuple(device for device in devices if device.modes),
        barred=frozenset(SERVICES.keys() - offers.keys()),
    )


def _idle(node: Node, offer: Offer) -> dict[str, float]:
    return {"compute": offer.idle_cores, **_declared(node, {"memory": offer.idle_memory})}


def _offer(testbed: Testbed, name: str, service: str) -> Offer | None:
    """The service's offer, at the costs that the node's `collateral` gives."""
    node = testbed.nodes[name]
    if SERVICES[service].step is None and not any(radio.serves(service) for radio in node.radios):
        return None
    offer = SERVICES[service].offer(testbed, name)
    if offer is None or service not in node.collateral:
        return offer
    # Collateral adds to the service's own resource: a core of transcoding costs that core plus
    # its collateral.
    own = SERVICES[service].resource
    costs = node.collateral[service].model_dump(exclude_none=True)
    if own in costs:
        costs[own] += getattr(offer, own)
    return replace(offer, **costs)
