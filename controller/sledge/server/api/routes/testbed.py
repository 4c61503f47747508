"""The routes that tell a tenant what it can rent."""

from sledge.server.api import catalog
from sledge.server.api.auth import App, Caller
from sledge.server.api.routes.common import Router
from sledge.server.api.schemas import Nodes, TenantInfo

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
        **own.model_dump(include=set(TenantInfo.model_fields)),
    )


@router.get("/nodes")
def nodes(app: App, caller: Caller) -> Nodes:
    """What can be rented."""
    loop = app.loop
    testbed = loop.reloader.in_force.testbed
    listed = catalog.nodes(testbed, loop.plan, loop.health, operator=caller.operator)
    return Nodes(simulated=loop.controller.simulated, nodes=listed)
