"""The exceptions of a call to a server."""

from collections.abc import Mapping
from datetime import datetime

from sledge.errors import HostError, InputError, SledgeError
from sledge.server.storage.models import SliceStatus


class ServerError(HostError):
    """The server cannot be reached or trusted, or it could not do what was asked."""


class RequestError(InputError):
    """The server has refused a call, and changed nothing."""


class TokenError(RequestError):
    """The token is missing, wrong or revoked."""


class ForbiddenError(RequestError):
    """The request is beyond the tenant's limits or permissions."""


class NotFoundError(RequestError):
    """The tenant has no slice, group or results of that name."""


class ConflictError(RequestError):
    """The request is allowed, but cannot be met as things are."""

    earliest_start: datetime | None = None
    """For a booking: the first later start that has room."""
    largest_demand: Mapping[str, float] | None = None
    """For a request with `if_it_fits`: the most that fits in each cluster."""


class WaitError(SledgeError):
    """Slices have failed or ended before they got where they were awaited, or time has run out."""

    def __init__(self, message: str, slices: Mapping[str, SliceStatus]) -> None:
        super().__init__(message)
        self.slices = slices
        """The last status of each slice that was waited for."""
