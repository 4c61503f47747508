"""The routes that only operators may call."""

from fastapi import Depends

from sledge.server.api import auth
from sledge.server.api.auth import App
from sledge.server.api.routes.common import PAGE_SIZE, Limit, Router, errors
from sledge.server.api.schemas import Decisions, ServerStatus

router = Router(
    dependencies=[Depends(auth.operator)], responses=errors(_403="Not an operator's token")
)


@router.get("/status")
def status(app: App) -> ServerStatus:
    """For operators: what is wrong with the file, the machines or the last decision."""
    return ServerStatus.of(app.loop)


@router.get("/decisions")
def decisions(app: App, limit: Limit = PAGE_SIZE) -> Decisions:
    """For operators: the latest decisions that changed something or failed, oldest first."""
    loop = app.loop
    return Decisions(simulated=loop.controller.simulated, decisions=loop.store.decisions(limit))
