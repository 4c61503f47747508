"""The routes that tell a tenant what it can rent, and how the testbed is."""

from dataclasses import replace

from fastapi import Response
from fastapi.responses import JSONResponse

from sledge.control.discovery.observation import drained, machines
from sledge.control.summaries.status import unit_statuses
from sledge.hosts import UnitId
from sledge.server.api import catalog
from sledge.server.api.auth import App, Caller
from sledge.server.api.output_schemas import MachineHealth, Units
from sledge.server.api.routes.common import NO_PLAN, Router, latest_plan
from sledge.server.api.schemas import BudgetInfo, Nodes, TenantInfo
from sledge.server.tenancy.budgets import Budgets
from sledge.server.usage.totals import hours_of
from sledge.services import SERVICES

router = Router()


@router.get("/me")
def me(app: App, caller: Caller) -> TenantInfo:
    """Your limits, and the keys that you may set for each service."""
    limits = app.loop.reloader.latest
    own = limits.of(caller.tenant)
    budgets = Budgets(limits, app.loop.store, app.loop.now())
    return TenantInfo(
        budgets={
            service: BudgetInfo(
                hours=hours,
                unit=hours_of(service)[0],
                period=own.budget["period"],
                left=budgets.hours_left(caller.tenant, service),
            )
            for service, hours in own.budget.items()
            if service in SERVICES
        },
        simulated=app.loop.controller.simulated,
        testbed=limits.testbed.name,
        tenant=caller.tenant,
        operator=caller.operator,
        services=catalog.services(own),
        **own.model_dump(include=TenantInfo.model_fields.keys() - {"services"}),
    )


@router.get("/nodes")
async def nodes(app: App, caller: Caller) -> Nodes:
    """What can be rented, and how much of it would be admitted now."""
    loop, plan, view = app.loop, app.loop.plan, app.loop.view
    testbed = loop.reloader.in_force.testbed
    silent, priority = frozenset(view.errors), loop.reloader.in_force.of(caller.tenant).priority
    capacity = await app.answers.capacity(plan, silent, priority) if plan else None
    listed = catalog.nodes(
        testbed,
        plan.nodes if plan else {},
        capacity,
        view,
        loop.controller.now(),
        operator=caller.operator,
    )
    nothing = {node.cluster: dict.fromkeys(SERVICES, 0) for node in testbed.nodes.values()}
    return Nodes(
        simulated=loop.controller.simulated,
        nodes=listed,
        clusters={**nothing, **(capacity.clusters if capacity else {})},
        units={name: service.measure.unit for name, service in SERVICES.items()},
        with_results=[name for name, service in SERVICES.items() if service.keeps_results],
    )


@router.get("/capacity", responses=NO_PLAN)
async def capacity(app: App, caller: Caller) -> Response:
    """What `capacity --json` prints, for a request of your priority."""
    plan, limits = latest_plan(app), app.loop.reloader.in_force.of(caller.tenant)
    found = await app.answers.capacity(plan, frozenset(app.loop.view.errors), limits.priority)
    return JSONResponse(replace(found, applied=True).to_dict())  # the server applies each plan


@router.get("/units")
def units(app: App, caller: Caller) -> Units:
    """The health of each program that serves your slices, and whether each machine answers."""
    view, testbed = app.loop.view, app.loop.reloader.in_force.testbed
    listed = unit_statuses(view.seen, view.states(testbed))
    expected = drained(testbed, app.loop.controller.now())
    faults = {name: why for name, why in view.faults.items() if name not in expected}
    known = [*machines(testbed)]
    if not caller.operator:
        # Other findings may quote a log or name a host, and other machines are tenants' clients.
        own = app.requests.slices(caller)
        for_tenant = {
            seen.unit.id: tuple(each.message for each in seen.findings if each.slice in own)
            for seen in view.seen
        }
        listed = [
            replace(
                unit,
                slices=names,
                findings=for_tenant.get(UnitId(unit.node, unit.name))
                or (() if unit.healthy else ("It does not work. The operator can see why.",)),
            )
            for unit in listed
            if (names := tuple(name for name in unit.slices if name in own and own[name].admitted))
        ]
        known = [*testbed.nodes, *(unit.node for unit in listed)]
        faults = {
            name: f"{name if name in view.errors else f'Docker on {name}'} does not answer"
            for name in faults
        }
    nodes = {name: MachineHealth(up=name not in faults, error=faults.get(name)) for name in known}
    return Units(simulated=app.loop.controller.simulated, units=listed, nodes=nodes)
