"""FastAPI dependencies for token authentication and rate limits."""

import math
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from sledge.server.api.answers import AnswerCache
from sledge.server.api.rate_limit import RateLimiter
from sledge.server.reconcile.loop import ControlLoop
from sledge.server.tenancy.commands import TenantCommand
from sledge.server.tenancy.requests import SliceRequests
from sledge.server.tenancy.tokens import TokenOwner, Tokens

_ANONYMOUS_RATE = 25
_REFUSED_RATE = 2
_PROXIED = ("forwarded", "x-forwarded-for", "x-real-ip", "via")


@dataclass
class AppState:
    """The state that all routes of one server share."""

    loop: ControlLoop
    requests: SliceRequests
    tokens: Tokens
    private_metrics: bool
    rate_limiter: RateLimiter = field(default_factory=RateLimiter)
    open_calls: Counter[tuple[str, str]] = field(default_factory=Counter)
    """How many streams, downloads and the like are open, by kind and tenant."""
    commands: dict[tuple[str, str, str], TenantCommand] = field(default_factory=dict)
    """The running commands that take input, by tenant, slice and id."""
    closing: bool = False
    answers: AnswerCache = field(init=False)

    def __post_init__(self) -> None:
        self.answers = AnswerCache(self.loop.policy)


async def _app_state(request: Request) -> AppState:
    state: AppState = request.app.state.shared
    return state


App = Annotated[AppState, Depends(_app_state)]
Credentials = Annotated[
    HTTPAuthorizationCredentials | None,
    Depends(HTTPBearer(auto_error=False, description="From `sledge-ctl token create`.")),
]


def anyone(request: Request, app: App) -> None:
    _count(app, ("anonymous", _address(request)), _ANONYMOUS_RATE)


def _caller(request: Request, app: App, credentials: Credentials) -> TokenOwner:
    caller = app.tokens.owner(credentials.credentials) if credentials else None
    if not caller or caller.expired:
        # Counted apart, so that bad tokens behind a shared address lock no one else out.
        _count(app, ("refused", _address(request)), _REFUSED_RATE)
        advice = "send `Authorization: Bearer TOKEN`, with a token that has not been revoked"
        if caller:
            advice = "this token has expired. Ask the operator for a new one"
        raise HTTPException(401, advice, {"WWW-Authenticate": "Bearer"})
    app.tokens.note_use(caller)
    rate = app.loop.reloader.latest.of(caller.tenant).max_rate
    _count(app, ("tenant", caller.tenant, caller.operator), rate)
    return caller


Caller = Annotated[TokenOwner, Depends(_caller)]


def operator(caller: Caller) -> None:
    if not caller.operator:
        raise HTTPException(403, "this needs an operator's token")


def at_most(limit: int, kind: str) -> Callable[..., AsyncIterator[None]]:
    """A dependency that bounds how many long calls of one kind a tenant has open."""

    async def count(app: App, caller: Caller) -> AsyncIterator[None]:
        key = kind, caller.tenant
        if app.open_calls[key] >= limit:
            raise HTTPException(429, f"you have {limit} {kind} open", {"Retry-After": "5"})
        app.open_calls[key] += 1
        try:
            yield
        finally:
            app.open_calls[key] -= 1

    return count


def metrics_reader(request: Request, app: App, credentials: Credentials) -> TokenOwner | None:
    """The token's owner, or None for a program on this machine, which needs no token."""
    if credentials or app.private_metrics or not _is_local(request):
        return _caller(request, app, credentials)
    anyone(request, app)
    return None


def _is_local(request: Request) -> bool:
    """Whether a program on this machine made the call.

    A loopback address is not enough: a proxy has one, and so has a browser that a foreign web page
    sends here. So the Host header and the forwarding headers are checked too. A bare `proxy_pass`
    in nginx adds no such header, but in many versions it shows itself by speaking HTTP/1.0.
    """
    named = request.url.hostname or ""
    return (
        is_loopback(_address(request))
        and is_loopback(named)
        and request.scope["http_version"] != "1.0"
        and not any(header in request.headers for header in _PROXIED)
    )


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _address(request: Request) -> str:
    return request.client.host if request.client else ""


def _count(app: AppState, caller: tuple[object, ...], rate: float) -> None:
    if seconds := math.ceil(app.rate_limiter.delay(caller, rate)):
        advice = f"too many calls. Try again in {seconds} s"
        raise HTTPException(429, advice, {"Retry-After": str(seconds)})
