"""The routes under /api/v1, a module for each subject."""

from fastapi import APIRouter

from sledge.server.api.routes import (
    calendar,
    commands,
    events,
    experiments,
    operators,
    outputs,
    rates,
    slices,
    testbed,
    usage,
)
from sledge.server.api.routes.common import errors

router = APIRouter(
    prefix="/api/v1",
    responses=errors(_401="No valid token", _429="Too many calls: see Retry-After"),
)
for subject in (
    testbed,
    calendar,
    slices,
    outputs,
    commands,
    rates,
    events,
    experiments,
    usage,
    operators,
):
    router.include_router(subject.router)
