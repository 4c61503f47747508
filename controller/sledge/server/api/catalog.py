"""What can be rented: nodes with their free capacity, and services with a tenant's limits."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Literal

from sledge.control import NodeResult, in_force, measure_of
from sledge.control.capacity import Capacity
from sledge.loading.tenant_keys import open_keys
from sledge.server.api.schemas import CpuUse, NodeInfo, ResourceInfo, ServiceInfo
from sledge.server.reconcile.machines import MachineView
from sledge.services import SERVICES
from sledge.testbed import Tenant, Testbed


def nodes(
    testbed: Testbed,
    planned: Mapping[str, NodeResult],
    capacity: Capacity | None,
    view: MachineView,
    now: float,
    *,
    operator: bool,
) -> dict[str, NodeInfo]:
    idle = in_force(testbed, []) if testbed.nodes.keys() - planned.keys() else {}
    listed = {}
    for name, node in testbed.nodes.items():
        result, state = planned.get(name) or idle[name], _state(name, view)
        usable = capacity.nodes.get(name) if capacity and state == "up" else None
        listed[name] = NodeInfo(
            cluster=node.cluster,
            position=node.position,
            state=state,
            out_of_service=node.is_drained(now) or None,
            services=list(result.services),
            resources={
                kind: ResourceInfo(
                    unit=measure_of(kind).unit,
                    capacity=budget.capacity,
                    free=usable.available.get(kind, 0) if usable else 0,
                )
                for kind, budget in result.budgets.items()
            },
            cpu=CpuUse(**asdict(usable.resources["compute"])) if usable else None,
            host=node.host if operator else None,
            error=view.errors.get(name) if operator else None,
        )
    return listed


def _state(name: str, view: MachineView) -> Literal["up", "silent", "lost"]:
    # A lost node that answers again is back once its stale units have been stopped.
    if name in view.lost or name in view.returned:
        return "lost"
    return "silent" if name in view.errors else "up"


def services(limits: Tenant) -> dict[str, ServiceInfo]:
    return {
        name: ServiceInfo(
            unit=service.measure.unit,
            example=service.measure.example,
            max_demand=limits.max_demand.get(name),
            keys=open_keys(name, limits),
            results=service.keeps_results,
        )
        for name, service in SERVICES.items()
        if limits.services is None or name in limits.services
    }
