"""What can be rented: nodes with their free capacity, and the terms of one tenant."""

from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, Field

from sledge.control import NodeResult, Plan, in_force, measure_of
from sledge.server.reconcile.node_health import Sighting
from sledge.server.tenancy.limits import Key, open_keys
from sledge.services import SERVICES
from sledge.testbed import Tenant, Testbed


class Capacity(BaseModel):
    unit: str
    capacity: float
    free: float


class NodeOffer(BaseModel):
    cluster: str
    position: tuple[float, float] | None = None
    state: Literal["up", "silent", "lost"]
    services: list[str]
    resources: dict[str, Capacity] = Field(description="Compute, storage and each radio service.")
    host: str | None = Field(default=None, description="Only operators get it.")
    error: str | None = Field(default=None, description="Only operators get it.")


class ServiceOffer(BaseModel):
    unit: str
    example: str
    max_demand: float | None = None
    keys: dict[str, Key]


def nodes(
    testbed: Testbed, plan: Plan | None, sighting: Sighting, *, operator: bool
) -> dict[str, NodeOffer]:
    planned = plan.nodes if plan else {}
    idle = in_force(testbed, []) if testbed.nodes.keys() - planned.keys() else {}
    offers = {}
    for name, node in testbed.nodes.items():
        result = planned.get(name) or idle[name]
        in_service = name not in sighting.lost and name not in sighting.errors
        free = _free(plan, name) if plan and name in planned and in_service else {}
        offers[name] = NodeOffer(
            cluster=node.cluster,
            position=node.position,
            state="up" if in_service else "lost" if name in sighting.lost else "silent",
            services=list(result.services),
            resources=_resources(result, free),
            host=node.host if operator else None,
            error=sighting.errors.get(name) if operator else None,
        )
    return offers


def _resources(result: NodeResult, free: Mapping[str, float]) -> dict[str, Capacity]:
    return {
        name: Capacity(
            unit=measure_of(name).unit,
            capacity=budget.capacity,
            free=free.get(name, 0),
        )
        for name, budget in result.budgets.items()
    }


def _free(plan: Plan, name: str) -> dict[str, float]:
    """A radio that serves in one role has nothing free in its others."""
    roles = {
        grant.device: plan.slices[holder].service
        for holder, grants in plan.solution.grants.items()
        for grant in grants
        if grant.node == name
    }
    node = plan.problem.node[name]

    def diverted(service: str) -> int:
        modes = node.modes(service).items()
        return sum(
            sum(mode.grains) for radio, mode in modes if roles.get(radio, service) != service
        )

    return {kind: each.free - diverted(kind) for kind, each in plan.nodes[name].budgets.items()}


def services(limits: Tenant) -> dict[str, ServiceOffer]:
    return {
        name: ServiceOffer(
            unit=service.measure.unit,
            example=service.measure.example,
            max_demand=limits.max_demand.get(name),
            keys=open_keys(name, limits),
        )
        for name, service in SERVICES.items()
    }
