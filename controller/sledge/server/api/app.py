"""The web application: the API, the page, /metrics and /healthz."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, Metric, generate_latest
from prometheus_client.registry import Collector

from sledge.errors import InputError, Mistake
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.api import auth, routes
from sledge.server.api.auth import App, AppState
from sledge.server.api.schemas import Liveness, ServerStatus
from sledge.server.storage.sqlite import StorageError
from sledge.server.tenancy.budgets import OverBudgetError
from sledge.server.tenancy.requests import ConflictError, UnknownSliceError
from sledge.server.tenancy.tokens import TokenOwner
from sledge.telemetry import registry_of

MAX_BODY_BYTES = 16_384

HEADERS = [
    ("Cache-Control", "no-store"),
    ("X-Content-Type-Options", "nosniff"),
    ("Referrer-Policy", "no-referrer"),
    (
        "Content-Security-Policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'",
    ),
]
"""Sent with every response. They make a browser refuse to parse any string as markup."""

_CODES = {ForbiddenError: 403, UnknownSliceError: 404, ConflictError: 409, InputError: 422}
_MEDIA = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}

log = logging.getLogger(__name__)
router = APIRouter()


def create_app(state: AppState) -> FastAPI:
    app = FastAPI(
        title="sledge-ctl tenant API",
        version=version("sledge-ctl"),
        # FastAPI's own pages load their scripts from a CDN.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        max_body_size=MAX_BODY_BYTES,
    )
    app.state.shared = state
    app.include_router(routes.router)
    app.include_router(router)
    for file in files("sledge.server").joinpath("page").iterdir():
        app.add_api_route(
            "/" if file.name == "index.html" else f"/page/{file.name}",
            _sending(file.read_bytes(), _MEDIA[file.name.rpartition(".")[2]]),
            dependencies=[Depends(auth.anyone)],
            include_in_schema=False,
        )
    for error in (InputError, RequestValidationError, StorageError):
        app.add_exception_handler(error, _refusal)
    return app


def _sending(content: bytes, media_type: str) -> Callable[[], Awaitable[Response]]:
    async def send() -> Response:
        return Response(content, media_type=media_type)

    return send


async def _refusal(_: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = InputError(*(Mistake(each["loc"][1:], each["msg"]) for each in error.errors()))
    if isinstance(error, InputError):
        code = next(code for kind, code in _CODES.items() if isinstance(error, kind))
        extra = error.extra if isinstance(error, ConflictError | OverBudgetError) else {}
        return JSONResponse({"detail": str(error), **extra}, code)
    log.warning("%s", error)
    return JSONResponse({"detail": "the server cannot use its records. Nothing was changed"}, 503)


@router.get("/healthz", dependencies=[Depends(auth.anyone)], responses={503: {"model": Liveness}})
def healthz(app: App, response: Response) -> Liveness:
    """Needs no token. 503 while decisions fail."""
    status = ServerStatus.of(app.loop)
    if status.status == "stalled":
        response.status_code = 503
    return Liveness(simulated=status.simulated, status=status.status)


@router.get("/metrics", response_class=Response)
def metrics(
    app: App, reader: Annotated[TokenOwner | None, Depends(auth.metrics_reader)]
) -> Response:
    """Prometheus text: all of it for an operator, and for a tenant that of its own slices."""
    collector: Collector = registry_of(app.loop.sampler.snapshot)
    if reader and not reader.operator:
        collector = _OwnSeries(collector, {*app.requests.slices(reader)})
    return Response(generate_latest(collector), media_type=CONTENT_TYPE_PLAIN_0_0_4)


@dataclass(frozen=True)
class _OwnSeries(Collector):
    everything: Collector
    slices: set[str]

    def collect(self) -> Iterator[Metric]:
        for family in self.everything.collect():
            if family.name != "sledge_simulated":
                family.samples = [s for s in family.samples if s.labels.get("slice") in self.slices]
            if family.samples:
                yield family
