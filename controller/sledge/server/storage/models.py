"""The records that the server stores: requests, slice statuses, events and decisions."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from sledge.loading.tenant_keys import service_of, without_times
from sledge.testbed import Slice

Ending = Literal["withdrawn", "expired", "superseded"]
RequestState = (
    Literal["pending", "booked", "running", "down", "unknown", "done", "crashed"]
    | Literal["rejected", "evicted", "failed", "invalid"]
    | Ending
)
EventKind = (
    Literal["admitted", "started", "moved", "changed", "restarted", "recovered"]
    | Literal["refused", "preemption", "budget", "maintenance"]
    | RequestState
)


class Reason(NamedTuple):
    """Why something went wrong, worded once for the tenant and once for operators."""

    reason: str
    """Fit for the slice's tenant: no other tenant's slices, no host names and no logs."""
    detail: str | None = None
    """For operators."""


class Actor(BaseModel):
    """Who made a call, and with which token."""

    model_config = ConfigDict(frozen=True)

    name: str
    role: Literal["tenant", "operator"]
    token: str | None = Field(default=None, description="Its ID, as `token list` shows it.")
    label: str | None = None

    def __str__(self) -> str:
        who = f"the operator {self.name}" if self.role == "operator" else self.name
        return f"{who} ({', '.join(filter(None, [f'token {self.token}', self.label]))})"

    def for_tenant(self) -> Self:
        """Without the token, if that is an operator's."""
        hidden = {"token": None, "label": None} if self.role == "operator" else {}
        return self.model_copy(update=hidden)


@dataclass(frozen=True, eq=False)
class SliceRequest:
    """One version of what a tenant asks for. Another PUT or a DELETE makes another."""

    name: str
    tenant: str
    keys: Mapping[str, Any]
    """The request's keys as they were sent, to be validated again after the file changes."""
    expires_at: datetime | None = None
    withdrawn: bool = False
    starts_at: datetime | None = None
    if_it_fits: bool = False
    """Whether this version is to be refused, rather than wait, if it is not admitted."""
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    """The same for all versions, until the request ends and its name is free."""
    by: Actor | None = None
    """Who sent or withdrew this version. None if the server made it."""

    @property
    def service(self) -> str:
        return service_of(self.keys)

    @property
    def group(self) -> str | None:
        return None if (group := self.keys.get("group")) is None else str(group)

    @cached_property
    def ties(self) -> frozenset[tuple[str, ...]]:
        """Its group, its leader and its booking. A slice is named as `("slice", NAME)`."""
        leader, booking = self.keys.get("beside"), self.keys.get("within")
        groups = (("group", self.tenant, str(n)) for n in (self.group, booking) if n is not None)
        return frozenset(
            [*groups, *(("slice", str(n)) for n in (leader, booking) if n is not None)]
        )

    @property
    def version(self) -> object:
        """What is asked, and for when. It equals the `version` of the status that answers it."""
        return "api", self.tenant, self.keys, self.starts_at, self.expires_at

    def ending(self, at: datetime) -> Ending | None:
        if self.withdrawn:
            return "withdrawn"
        return "expired" if self.expires_at and self.expires_at <= at else None


class ImageStatus(BaseModel):
    """How far one node has come in getting a slice's image."""

    state: Literal["pulling", "ready", "failed"]
    summary: str = Field(description="The progress, or the cause of the failure, in words.")
    bytes: int | None = None
    total_bytes: int | None = Field(default=None, description="It grows as layers are begun.")
    digest: str | None = Field(default=None, description="The version that is to run.")


class SliceStatus(BaseModel):
    """A slice's state and allocation. Its service may add keys, such as `address`."""

    model_config = ConfigDict(frozen=True, extra="allow")

    name: str
    service: str
    tenant: str
    state: RequestState
    admitted: bool = False
    allocation: dict[str, int | float] = Field(default={}, description="By node.")
    reason: str | None = None
    detail: str | None = Field(default=None, description="Only operators get it.")
    degraded: bool | None = Field(
        default=None, description="It runs, with a fault that no restart mends."
    )
    job: bool | None = Field(default=None, description="It runs once, and will then be `done`.")
    findings: list[str] | None = Field(default=None, description="Such as a phone with no service.")
    exit_code: int | None = Field(default=None, description="If its program has ended by itself.")
    warnings: list[str] | None = Field(default=None, description="Only in the answer to a PUT.")
    images: dict[str, ImageStatus] | None = Field(
        default=None, description="By node, while it waits for its image or is booked."
    )
    evicted: bool | None = None
    source: Literal["api", "file"]
    request: dict[str, Any]
    priority: int | None = None
    starts_at: datetime | None = Field(default=None, description="Only bookings have it.")
    expires_at: datetime | None = None
    preempted_at: datetime | None = Field(default=None, description="When a booking takes over.")
    maintenance_at: datetime | None = Field(
        default=None, description="When a node that it runs on goes out of service."
    )
    simulated: bool

    @classmethod
    def of(cls, request: SliceRequest, state: RequestState, simulated: bool) -> Self:
        return cls(
            name=request.name,
            service=request.service,
            tenant=request.tenant,
            state=state,
            source="api",
            request=dict(request.keys),
            starts_at=request.starts_at,
            expires_at=request.expires_at,
            simulated=simulated,
        )

    @classmethod
    def of_the_file(cls, name: str, asked: Slice, simulated: bool) -> Self:
        shown = {"service", "value", "demand", "preemptible"}
        shown |= {key for key in ("group", "beside") if getattr(asked, key)}
        return cls(
            name=name,
            service=asked.service,
            tenant=asked.tenant,
            state="pending",
            source="file",
            # Its other keys may hold the operator's paths and URLs.
            request=asked.model_dump(
                include=shown | ({"end"} if asked.start else set()), mode="json"
            ),
            starts_at=asked.start,
            simulated=simulated,
        )

    def with_state(self, state: RequestState, why: Reason | None = None) -> Self:
        reason, detail = why or (None, None)
        return self.model_copy(update={"state": state, "reason": reason, "detail": detail})

    def as_request(self, id: str = "") -> SliceRequest:
        """The version of the request that this status was decided for."""
        return SliceRequest(
            self.name, self.tenant, self.request, self.expires_at, starts_at=self.starts_at, id=id
        )

    @property
    def version(self) -> object:
        """What was asked, and for when."""
        # The end of a slice of the file may be the testbed's deadline, so it is ignored.
        end = self.expires_at if self.source == "api" else None
        return self.source, self.tenant, self.request, self.starts_at, end

    @property
    def has_room(self) -> bool:
        """Whether it is admitted, or promised for later."""
        return self.admitted or self.state == "booked"

    def has_done(self, asked: "SliceStatus") -> bool:
        """Whether this is a finished job, and `asked` is the same job, perhaps for another time."""
        is_same = (self.source, self.tenant) == (asked.source, asked.tenant)
        return (
            self.state in ("done", "crashed")
            and is_same
            and without_times(self.request) == without_times(asked.request)
        )

    def earlier_in(self, statuses: Mapping[str, "SliceStatus"]) -> "SliceStatus | None":
        """The slice's previous status, unless its name then belonged to another slice."""
        old = statuses.get(self.name)
        return old if old and (old.tenant, old.source) == (self.tenant, self.source) else None

    def for_tenant(self) -> Self:
        return self.model_copy(update={"detail": None})

    def is_of(self, request: SliceRequest) -> bool:
        """Whether this is the status of some version of the request."""
        return self.source == "api" and self.tenant == request.tenant

    def answers(self, request: SliceRequest) -> bool:
        """Whether this is the status of that very version of the request."""
        return self.version == request.version


class Event(BaseModel):
    """A change in a slice's status."""

    model_config = ConfigDict(frozen=True)

    id: int = Field(default=0, description="Larger for each later event.")
    at: datetime
    event: EventKind
    why: str | None = None
    detail: str | None = Field(default=None, description="Only operators get it.")
    by: Actor | None = Field(default=None, description="Whose call this answers, if anyone's.")
    slice: SliceStatus

    def for_tenant(self) -> Self:
        by = self.by and self.by.for_tenant()
        return self.model_copy(update={"detail": None, "by": by, "slice": self.slice.for_tenant()})


class DecisionRecord(BaseModel):
    """One pass of the control loop that changed something, or failed to."""

    model_config = ConfigDict(frozen=True)

    id: int = 0
    at: datetime
    causes: list[str]
    seconds: float
    value: float | None = Field(default=None, description="Of all the admitted slices.")
    status: str | None = Field(default=None, description="`optimal` only when proven.")
    changes: list[dict[str, str]] = []
    errors: list[str] = []
