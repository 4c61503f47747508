"""What can be rented: nodes with their free capacity, and services with a tenant's limits."""

from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, Field

from sledge.control import NodeResult, Plan, in_force, measure_of
from sledge.server.reconcile.node_health import HealthSnapshot
from sledge.server.tenancy.limits import OpenKey, open_keys
from sledge.services import SERVICES
from sledge.testbed import Tenant, Testbed


class Capacity(BaseModel):
    """How much of one resource a node has, and how much of it is free."""

    unit: str
    capacity: float
    free: float


class NodeInfo(BaseModel):
    """A node, as a tenant sees it."""

    cluster: str
    position: tuple[float, float] | None = None
    state: Literal["up", "silent", "lost"]
    services: list[str]
    resources: dict[str, Capacity] = Field(description="Compute, storage and each radio service.")
    host: str | None = Field(default=None, description="Only operators get it.")
    error: str | None = Field(default=None, description="Only operators get it.")


class ServiceInfo(BaseModel):
    """A service's unit, and what one tenant may ask of it."""

    unit: str
    example: str
    max_demand: float | None = None
    keys: dict[str, OpenKey]


def nodes(
    testbed: Testbed, plan: Plan | None, health: HealthSnapshot, *, operator: bool
) -> dict[str, NodeInfo]:
    planned = plan.nodes if plan else {}
    idle = in_force(testbed, []) if testbed.nodes.keys() - planned.keys() else {}
    listed = {}
    for name, node in testbed.nodes.items():
        result = planned.get(name) or idle[name]
        # A lost node that answers again is back once a decision has stopped its stale units.
        lost = name in health.lost or (name in health.returned and name not in planned)
        in_service = not lost and name not in health.errors
        free = _free(plan, name) if plan and name in planned and in_service else {}
        listed[name] = NodeInfo(
            cluster=node.cluster,
            position=node.position,
            state="up" if in_service else "lost" if lost else "silent",
            services=list(result.services),
            resources=_resources(result, free),
            host=node.host if operator else None,
            error=health.errors.get(name) if operator else None,
        )
    return listed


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
    """A node's free capacity. A radio in use for one service has nothing free for the others."""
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


def services(limits: Tenant) -> dict[str, ServiceInfo]:
    return {
        name: ServiceInfo(
            unit=service.measure.unit,
            example=service.measure.example,
            max_demand=limits.max_demand.get(name),
            keys=open_keys(name, limits),
        )
        for name, service in SERVICES.items()
    }
