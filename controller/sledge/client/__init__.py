"""Rent slices from `serve` with a URL and a token."""

from sledge.client.client import Client
from sledge.client.errors import (
    ConflictError,
    ForbiddenError,
    NotFoundError,
    RequestError,
    ServerError,
    TokenError,
    WaitError,
)
from sledge.server.storage.models import Event, SliceStatus

__all__ = [
    "Client",
    "ConflictError",
    "Event",
    "ForbiddenError",
    "NotFoundError",
    "RequestError",
    "ServerError",
    "SliceStatus",
    "TokenError",
    "WaitError",
]
