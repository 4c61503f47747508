"""Who is calling, and whether they may call now."""

import math
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from sledge.server.api.rate_limit import Throttle
from sledge.server.reconcile.loop import ControlLoop
from sledge.server.tenancy.requests import Desk
from sledge.server.tenancy.tokens import Bearer, Tokens

_ANONYMOUS_RATE = 25
_REFUSED_RATE = 2
_PROXIED = ("forwarded", "x-forwarded-for", "x-real-ip", "via")


@dataclass
class Office:
    """All that the routes of one server share."""

    loop: ControlLoop
    desk: Desk
    tokens: Tokens
    private_metrics: bool
    throttle: Throttle = field(default_factory=Throttle)
    streams: list[str] = field(default_factory=list)
    """The tenant of each open stream."""
    closing: bool = False


async def _office(request: Request) -> Office:
    office: Office = request.app.state.office
    return office


TheOffice = Annotated[Office, Depends(_office)]
Credentials = Annotated[
    HTTPAuthorizationCredentials | None,
    Depends(HTTPBearer(auto_error=False, description="From `sledge-ctl token create`.")),
]


def anyone(request: Request, office: TheOffice) -> None:
    _count(office, ("anonymous", _address(request)), _ANONYMOUS_RATE)


def _bearer(request: Request, office: TheOffice, credentials: Credentials) -> Bearer:
    if not (bearer := credentials and office.tokens.bearer(credentials.credentials)):
        # Counted apart, so that bad tokens behind a shared address lock no one else out.
        _count(office, ("refused", _address(request)), _REFUSED_RATE)
        advice = "send `Authorization: Bearer TOKEN`, with a token that has not been revoked"
        raise HTTPException(401, advice, {"WWW-Authenticate": "Bearer"})
    rate = office.loop.edits.latest.of(bearer.tenant).max_rate
    _count(office, ("tenant", bearer.tenant, bearer.operator), rate)
    return bearer


Caller = Annotated[Bearer, Depends(_bearer)]


def operator(bearer: Caller) -> None:
    if not bearer.operator:
        raise HTTPException(403, "this needs an operator's token")


def metrics_reader(request: Request, office: TheOffice, credentials: Credentials) -> Bearer | None:
    """None for a program on this machine, which needs no token."""
    if credentials or office.private_metrics or not _is_local(request):
        return _bearer(request, office, credentials)
    anyone(request, office)
    return None


def _is_local(request: Request) -> bool:
    """A proxy also calls from loopback, and so does a browser that a web page has sent here."""
    named = request.url.hostname or ""
    return (
        is_loopback(_address(request))
        and is_loopback(named)
        and not any(header in request.headers for header in _PROXIED)
    )


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _address(request: Request) -> str:
    return request.client.host if request.client else ""


def _count(office: Office, caller: tuple[object, ...], rate: float) -> None:
    if seconds := math.ceil(office.throttle.delay(caller, rate)):
        advice = f"too many calls. Try again in {seconds} s"
        raise HTTPException(429, advice, {"Retry-After": str(seconds)})
