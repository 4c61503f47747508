"""From a testbed and what runs on it to an Edge Slicing Problem, and back to wanted units."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from sledge import esp
from sledge.control.planning.rejections import Rejection, reason
from sledge.errors import InputError, Mistake
from sledge.hosts import Unit, UnitId
from sledge.services import SERVICES, Offer, Situation
from sledge.testbed import Testbed

RESOURCES = ("compute", "storage")


@dataclass(frozen=True)
class Policy:
    """How to admit."""

    algorithm: esp.Algorithm = "o-esp"
    epsilon: float = 0.1
    time_limit: float | None = None
    count: bool = False
    """Maximise the number of slices admitted, instead of their value."""
    without: frozenset[str] = frozenset()
    """Nodes that are out of service. Their units are stopped if they answer, and need not."""
    unrepaired: frozenset[UnitId] = frozenset()
    """Broken units to leave as they are, for a caller that backs off between restarts."""

    def __post_init__(self) -> None:
        if self.algorithm == "coupling-blind":
            raise InputError(
                "coupling-blind over-provisions, so it is never planned or applied. "
                "To study it, run `plan --export FILE` and then `solve FILE`"
            )


@dataclass(frozen=True)
class Admission:
    problem: esp.Problem
    solution: esp.Solution
    units: tuple[Unit, ...]
    reasons: Mapping[str, Rejection]
    """For each slice that is not admitted."""


def admit(situation: Situation, policy: Policy) -> Admission:
    problem = build_problem(situation)
    if policy.count:
        problem = problem.with_unit_values()
    solution = esp.solve(
        problem, policy.algorithm, epsilon=policy.epsilon, time_limit=policy.time_limit
    )
    refused = [each for each in problem.requests if each.name not in solution.grants]
    reasons = {each.name: reason(problem, solution, each) for each in refused}
    units: list[Unit] = []
    for service in SERVICES.values():
        grants = {
            n: g for n, g in solution.grants.items() if problem.request[n].type == service.name
        }
        units += service.units(_seen_by(service.name, situation), grants)
    return Admission(problem, solution, tuple(units), reasons)


def refuse_evicting_pinned(situation: Situation, admission: Admission) -> None:
    """Only the loss of a node may end a running slice that is not preemptible."""
    nodes = situation.testbed.nodes
    weakened = {nodes[name].cluster for name in situation.lost & nodes.keys()}
    mistakes = [
        Mistake(
            ("slices", name),
            f"is running and not preemptible, but no longer fits: {why}. Nothing was changed. "
            "Lower its demand, or make it preemptible",
        )
        for name, why in admission.reasons.items()
        if (request := admission.problem.request[name]).protected
        and not weakened & request.demand.keys()
        and not (request.claims and situation.lost)
    ]
    if mistakes:
        raise InputError(*mistakes)


def build_problem(situation: Situation) -> esp.Problem:
    testbed = situation.testbed
    running = running_grants(testbed, situation.running)
    views = {name: _seen_by(name, situation) for name in SERVICES}
    requests = [
        esp.Request(
            name,
            each.service,
            each.value,
            each.demand,
            claims=SERVICES[each.service].claims(views[each.service], name),
            running=running.get(name, ()),
            pinned=not each.preemptible,
        )
        for name, each in sorted(testbed.slices.items())
    ]
    return esp.Problem.of(
        RESOURCES,
        SERVICES,
        (_node(testbed, name) for name in sorted(testbed.nodes.keys() - situation.lost)),
        requests,
        steps={name: service.step for name, service in SERVICES.items() if service.step},
        pools={
            pool: size
            for name, service in SERVICES.items()
            for pool, size in service.pools(views[name]).items()
        },
    )


def running_grants(testbed: Testbed, units: Iterable[Unit]) -> dict[str, tuple[esp.Grant, ...]]:
    """What the testbed's slices hold, by the hosts' account."""
    grants: defaultdict[str, tuple[esp.Grant, ...]] = defaultdict(tuple)
    for unit in units:
        for share in unit.shares:
            asked = testbed.slices.get(share.slice)
            if asked and asked.service == unit.service and share.amount > 0:
                grants[share.slice] += (
                    esp.Grant(unit.node, share.amount, share.radio, share.grains),
                )
    return dict(grants)


def _seen_by(service: str, situation: Situation) -> Situation:
    own = tuple(unit for unit in situation.running if unit.service == service)
    return replace(situation, running=own)


def _node(testbed: Testbed, name: str) -> esp.Node:
    node = testbed.nodes[name]
    offers = {service: offer for service in SERVICES if (offer := _offer(testbed, name, service))}
    devices = tuple(
        esp.Device(
            radio.address,
            tuple(
                esp.Mode(service, offer.grains, {"compute": offer.idle_cores}, offer.seats)
                for service, offer in offers.items()
                if offer.grains and radio.serves(service)
            ),
        )
        for radio in node.radios
    )
    costs = [offers.get(service, Offer()) for service in SERVICES]
    # On a node that declares no storage, storage limits nothing.
    storage = tuple(0 if node.storage is None else cost.storage for cost in costs)
    return esp.Node(
        name,
        node.cluster,
        capacity=(len(node.usable_cores), node.storage or 0),
        collateral=(tuple(cost.cores for cost in costs), storage),
        devices=tuple(device for device in devices if device.modes),
        barred=frozenset(SERVICES.keys() - offers.keys()),
    )


def _offer(testbed: Testbed, name: str, service: str) -> Offer | None:
    """The service's offer, at the costs that the node's `collateral` gives."""
    node = testbed.nodes[name]
    if SERVICES[service].step is None and not any(radio.serves(service) for radio in node.radios):
        return None
    offer = SERVICES[service].offer(testbed, name)
    if offer is None or service not in node.collateral:
        return offer
    # A core of transcoding is a core, whatever else it takes.
    own = SERVICES[service].resource
    costs = node.collateral[service].model_dump(exclude_none=True)
    if own in costs:
        costs[own] += getattr(offer, own)
    return replace(offer, **costs)
