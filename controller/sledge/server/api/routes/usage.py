"""The route that tells who was granted what, and used what."""

from typing import Annotated

from fastapi import Query

from sledge.errors import InputError, Mistake
from sledge.server.api.auth import App, Caller
from sledge.server.api.routes.common import SEARCHES, Router, query_time
from sledge.server.usage.totals import UsageReport, report
from sledge.testbed import quantities

router = Router()


@router.get("/usage", dependencies=[SEARCHES])
def usage(
    app: App,
    caller: Caller,
    first: Annotated[str | None, Query(alias="from", description="ISO 8601. Any time.")] = None,
    last: Annotated[str | None, Query(alias="to", description="ISO 8601. Now.")] = None,
    slices: Annotated[bool, Query(description="Add each slice's own figures.")] = False,
    step: Annotated[str | None, Query(description="Add the totals of each `1d`, say.")] = None,
) -> UsageReport:
    """What you were granted of each service, and what you used. Operators get every tenant's."""
    try:
        seconds = None if step is None else quantities.SECONDS.parse(step)
    except ValueError as error:
        raise InputError(Mistake(("step",), str(error))) from None
    return report(
        app.loop.store.path,
        app.loop.now(),
        simulated=app.loop.controller.simulated,
        start=query_time("from", first),
        end=query_time("to", last),
        tenant=None if caller.operator else caller.tenant,
        by_slice=slices,
        step=seconds,
    )
