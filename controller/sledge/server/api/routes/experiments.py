"""The routes with which a tenant checks an experiment beforehand, and records it."""

import time

from fastapi import Request
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError

from sledge.control.discovery.observation import virtual_radios
from sledge.loading.tenant_keys import open_keys
from sledge.server.api.auth import App, Caller
from sledge.server.api.experiment_schemas import Allowed, Check, Checked, Samples, SampleValue
from sledge.server.api.routes.common import SEARCHES, Router, errors
from sledge.services import SERVICES
from sledge.telemetry import samples as samples_of

_MAX_CHECK_BYTES = 1 << 18
_ROUND_SECONDS = 0.5
"""How long to wait for a round that is under way, so that all its samples are of one moment."""

router = Router()


@router.post(
    "/check",
    dependencies=[SEARCHES],
    max_body_size=_MAX_CHECK_BYTES,
    responses=errors(
        _403="Beyond your limits or grants", _409="A name is taken", _422="The body has mistakes"
    ),
    openapi_extra={
        "requestBody": {"content": {"application/json": {"schema": Check.model_json_schema()}}}
    },
)
async def check(app: App, caller: Caller, call: Request) -> Checked:
    """Refuse requests as a PUT would, but keep and decide nothing."""
    try:  # read here, so that the token is checked first and any Content-Type will do
        asked = Check.model_validate_json(await call.body())
    except ValidationError as error:
        mistakes = [{**each, "loc": ("body", *each["loc"])} for each in error.errors()]
        raise RequestValidationError(mistakes) from None
    read = await run_in_threadpool(app.requests.check, caller, asked.slices, asked.assuming)
    allowed = {name: Allowed(value=s.value, demand=dict(s.demand)) for name, s in read.items()}
    return Checked(simulated=app.loop.controller.simulated, slices=allowed, now=app.loop.now())


@router.get("/samples")
def samples(app: App, caller: Caller) -> Samples:
    """Your slices' series of /metrics, with the time at which they were taken."""
    app.loop.sampler.await_answers(_ROUND_SECONDS)
    snapshot, own = app.loop.sampler.snapshot(), app.requests.slices(caller)
    now = time.monotonic()
    began = max(
        (each.asked_at for each in snapshot.readings.values() if not each.error), default=now
    )
    testbed, limits = snapshot.testbed, app.loop.reloader.latest.of(caller.tenant)
    # A machine that is no node may be another tenant's, so it is named only to those granted it.
    keys = (key for service in SERVICES for key in open_keys(service, limits).values())
    known = {*testbed.nodes, *(name for key in keys if key.grant for name in key.choices)}
    return Samples(
        simulated=snapshot.simulated,
        round=began,
        age=now - began,
        samples=[
            SampleValue(metric=each.metric.name, labels=dict(each.labels), value=each.value)
            for each in samples_of(snapshot)
            if each.labels.get("slice") in own
        ],
        virtual_radios=[r for r in virtual_radios(testbed) if r.partition("/")[0] in known],
    )
