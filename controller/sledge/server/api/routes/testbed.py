"""The routes that tell a tenant what it can rent."""

from sledge.server.api import catalog
from sledge.server.api.auth import App, Caller
from sledge.server.api.routes.common import Router
from sledge.server.api.schemas import Nodes, TenantInfo
from sledge.services import SERVICES

router = Router()


@router.get("/me")
def me(app: App, caller: Caller) -> TenantInfo:
    """Your limits, and the keys that you may set for each service."""
    limits = app.loop.reloader.latest
    own = limits.of(caller.tenant)
    return TenantInfo(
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
        testbed, plan.nodes if plan else {}, capacity, view, operator=caller.operator
    )
    nothing = {node.cluster: dict.fromkeys(SERVICES, 0) for node in testbed.nodes.values()}
    return Nodes(
        simulated=loop.controller.simulated,
        nodes=listed,
        clusters={**nothing, **(capacity.clusters if capacity else {})},
        units={name: service.measure.unit for name, service in SERVICES.items()},
    )
