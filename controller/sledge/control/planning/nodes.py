"""State a testbed's nodes for the solver: what each has, and what each service costs on it."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from sledge import esp
from sledge.esp.collateral import added_load
from sledge.esp.occupancy import NodeLoads
from sledge.hosts import Container, Unit
from sledge.services import SERVICES, Offer, Situation
from sledge.testbed import Node, Testbed


def declared(node: Node, amounts: Mapping[str, float]) -> dict[str, float]:
    """Those amounts of memory and storage that count. What a node leaves out limits nothing."""
    capacity = {"memory": node.memory, "storage": node.storage}
    return {name: each for name, each in amounts.items() if each and capacity[name] is not None}


def resources_of(testbed: Testbed) -> tuple[str, ...]:
    if any(node.memory is not None for node in testbed.nodes.values()):
        return "compute", "storage", "memory"
    return "compute", "storage"


def build_node(
    situation: Situation, name: str, resources: Sequence[str], down: Collection[str]
) -> esp.Node:
    """`down` names the services that the node cannot run for now."""
    testbed, node = situation.testbed, situation.testbed.nodes[name]
    offers = {
        service: offer
        for service in SERVICES
        if service not in down and (offer := _offer(testbed, name, service))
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
        "storage": node.storage or 0,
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
        curves=tuple(_curves(node, offers)),
    )


def _curves(node: Node, offers: Mapping[str, Offer]) -> Iterator[esp.Curve]:
    """Each `cores_curve`, plus the cores themselves for a service that sells cores."""
    for service, offer in offers.items():
        if (costs := node.collateral.get(service)) and costs.cores_curve:
            own = offer.cores if SERVICES[service].resource == "cores" else 0
            points = ((total, cores + own * total) for total, cores in costs.cores_curve.items())
            yield esp.Curve(service, "compute", tuple(points))


def _idle(node: Node, offer: Offer) -> dict[str, float]:
    return {"compute": offer.idle_cores, **declared(node, {"memory": offer.idle_memory})}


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
    costs = node.collateral[service].model_dump(exclude_none=True, exclude={"cores_curve"})
    if own in costs:
        costs[own] += getattr(offer, own)
    return replace(offer, **costs)


def can_serve(problem: esp.Problem, service: str, grant: esp.Grant) -> bool:
    """Whether the problem has the node of a grant, and its radio if it names one."""
    node = problem.node.get(grant.node)
    return node is not None and (grant.device is None or grant.device in node.modes(service))


def less_results(
    problem: esp.Problem,
    kept: Mapping[str, float],
    written: Mapping[str, Mapping[str, float]],
    running: Iterable[Unit],
) -> esp.Problem:
    """Take the megabytes of results off each node's storage, since no admission can free them.

    `kept` has those of ended slices, by node. `written` has those of the problem's requests, by
    request and node, and a request reserves that much less there. What running slices or promises
    hold is never taken, or one slice's end could evict another.
    """
    if not (written or any(kept.values())):
        return problem
    z, held = problem.resources.index("storage"), dict.fromkeys(problem.node, 0.0)
    for unit in (unit for unit in running if unit.node in held):
        for share in (s for s in unit.shares if s.amount and s.slice in problem.request):
            service = problem.request[share.slice].type
            load = added_load(problem, problem.node[unit.node], service, share.amount)
            reserved = (unit.storage or 0) / 1e6 if isinstance(unit, Container) else 0
            unwritten = reserved - written.get(share.slice, {}).get(unit.node, 0)
            held[unit.node] += load[z] + max(0, unwritten)

    def unwritten_part(request: esp.Request) -> esp.Request:
        reserves = dict(request.reserves)
        for node in reserves.keys() & written.get(request.name, {}):
            rest = reserves[node].get("storage", 0) - written[request.name][node]
            reserves[node] = {**reserves[node], "storage": max(0, rest)}
        return replace(request, reserves=reserves) if request.name in written else request

    problem = replace(problem, requests=tuple(map(unwritten_part, problem.requests)))
    promised = NodeLoads(problem)
    for request in (r for r in problem.requests if r.fixed and r.pinned):
        promised.take(request, [grant for grant in request.running if grant.node in held])

    def less(node: esp.Node) -> esp.Node:
        total, owed = node.capacity[z], max(held[node.name], promised.load(node.name)[z])
        taken = kept.get(node.name, 0) + sum(each.get(node.name, 0) for each in written.values())
        left = max(total - taken, min(total, owed))
        return replace(node, capacity=(*node.capacity[:z], left, *node.capacity[z + 1 :]))

    return replace(problem, nodes=tuple(map(less, problem.nodes)))
