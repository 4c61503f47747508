"""The JSON bodies of the API's requests and responses."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, Self

from pydantic import BaseModel, Field

from sledge.control import served
from sledge.control.discovery.observation import drained
from sledge.loading.tenant_keys import OpenKey, every_open_key
from sledge.server.reconcile.loop import ControlLoop
from sledge.server.storage.models import DecisionRecord, Event, SliceStatus
from sledge.services import SERVICES

ServerHealth = Literal["ok", "degraded", "stalled"]
Amount = int | float
ByCluster = Mapping[str, Mapping[str, Amount]]


class ErrorBody(BaseModel):
    """The body of every error response."""

    detail: str = Field(description="A line for each mistake: where, what, and what to do.")


class ConflictBody(ErrorBody):
    """The body of a 409, with what could be had instead."""

    earliest_start: datetime | None = Field(
        default=None, description="For a booking that cannot be promised. Null if there is none."
    )
    largest_demand: dict[str, Amount] | None = Field(
        default=None, description="For a request with `if_it_fits`: what fits, by cluster."
    )


class ApiResponse(BaseModel):
    """The fields that every listing and report has."""

    version: Literal[1] = 1
    simulated: bool = Field(description="Whether the figures come from mock hardware.")


class ServiceInfo(BaseModel):
    """A service's unit, and what one tenant may ask of it."""

    unit: str
    example: str
    max_demand: float | None = None
    keys: dict[str, OpenKey]
    results: bool = Field(description="Whether its slices can leave results to download.")


class BudgetInfo(BaseModel):
    """The most that you may have of a service in any period."""

    hours: float
    unit: str
    period: float = Field(description="In seconds.")
    left: float = Field(description="Of the period that ends now. Bookings are not yet taken off.")


class TenantInfo(ApiResponse):
    """The caller's identity and limits."""

    testbed: str
    tenant: str
    operator: bool
    max_value: float
    max_slices: int
    max_duration: float | None = Field(default=None, description="In seconds.")
    max_rate: float
    max_advance: float = Field(description="How many seconds ahead you may book. 0 is not at all.")
    priority: int
    non_preemptible: bool
    services: dict[str, ServiceInfo] = Field(description="Those that you may ask for.")
    budgets: dict[str, BudgetInfo] = Field(default={}, description="By service.")


class ResourceInfo(BaseModel):
    """How much of one resource a node has, and the most that a new request could get of it."""

    unit: str
    capacity: float
    free: float


class CpuUse(BaseModel):
    """How a node's cores are spent. The other four fields sum to `capacity`."""

    capacity: float
    own: float = Field(description="What slices asked for.")
    collateral: float = Field(description="What slices take as a side effect, as RBs do.")
    idle: float = Field(description="What radios take for being on.")
    free: float


class NodeInfo(BaseModel):
    """A node, as a tenant sees it."""

    cluster: str
    position: tuple[float, float] | None = None
    state: Literal["up", "silent", "lost"]
    out_of_service: bool | None = Field(default=None, description="The operator has drained it.")
    services: list[str]
    resources: dict[str, ResourceInfo] = Field(description="Each resource and radio service.")
    cpu: CpuUse | None = Field(default=None, description="Left out unless it is up and in service.")
    host: str | None = Field(default=None, description="Only operators get it.")
    error: str | None = Field(default=None, description="Only operators get it.")


class Nodes(ApiResponse):
    """The testbed's nodes, by name, and what fits on them."""

    nodes: dict[str, NodeInfo]
    clusters: ByCluster = Field(
        description="The largest request of each service that is admitted with nothing evicted."
    )
    units: dict[str, str] = Field(description="The unit of each service's amounts.")
    with_results: list[str] = Field(default=[], description="The services that can leave results.")


class Slices(ApiResponse):
    """The slices that the caller may see, by name."""

    slices: dict[str, SliceStatus]


class Group(Slices):
    """The members of one group, by name."""

    group: str


class SliceExplanation(ApiResponse):
    """What would get a slice in, or what keeps it in."""

    slice: str
    service: str
    admitted: bool
    value: Amount | None
    reason: str | None = None
    value_to_beat: Amount | None = Field(description="Any value above it wins. Null if none does.")
    obstacle: str | None = Field(default=None, description="Why no value wins.")
    would_evict: list[str] = Field(description="A tenant gets only its own slices.")
    would_evict_others: bool = Field(default=False, description="Other tenants' slices too.")
    would_admit: list[str] = Field(default=[], description="Waiting slices that would get in too.")
    largest_demand: dict[str, Amount] = Field(description="What fits with nothing evicted.")
    exact: bool = Field(description="False if a time limit cut a search short.")


class UnitLog(BaseModel):
    """The end of one program's output."""

    node: str
    unit: str
    text: str


class Logs(ApiResponse):
    """The logs of a slice's programs."""

    slice: str
    logs: list[UnitLog]


class DeletedResults(ApiResponse):
    """The nodes on which a slice's results were deleted."""

    slice: str
    nodes: list[str]


class Events(ApiResponse):
    """A page of events, oldest first."""

    events: list[Event]
    last: int = Field(description="What to give as `after` next time.")


class Decisions(ApiResponse):
    """The latest decisions, oldest first."""

    decisions: list[DecisionRecord]


class Liveness(ApiResponse):
    """The server's health in one word."""

    status: ServerHealth


class ServerStatus(Liveness):
    """The server's health, with the reasons, for operators."""

    file_error: str | None = None
    stall: str | None = Field(default=None, description="Why nothing can be decided now.")
    machines: dict[str, str] = Field(description="The error of each silent machine or dead Docker.")
    unstoppable: dict[str, str] = Field(description="The error of each unit that will not stop.")

    @classmethod
    def of(cls, loop: ControlLoop) -> Self:
        view, stall, file_error = loop.view, loop.stall, loop.reloader.error
        statuses = loop.store.statuses
        interrupted = any(
            each.state in ("down", "unknown") or (each.state == "failed" and each.evicted)
            for each in statuses.values()
            if each.exit_code is None or (each.source == "file" and not each.job)
        )
        # The operator may well switch off a node that it has drained.
        expected = drained(loop.reloader.in_force.testbed, loop.controller.now())
        machines = {name: error for name, error in view.faults.items() if name not in expected}
        stuck = loop.outcome.holds.units if loop.outcome else {}
        unstoppable = {f"{unit.node} {unit.name}": why.detail or "" for unit, why in stuck.items()}
        # A newcomer that fails to start is its tenant's trouble, and not the server's.
        names, admitted = served(view.units), {n for n, s in statuses.items() if s.admitted}
        broken = [id for id in view.broken if not names[id] or admitted.intersection(names[id])]
        faults = machines or view.returned - expected or broken or unstoppable
        degraded = faults or interrupted or file_error
        return cls(
            simulated=loop.controller.simulated,
            status="stalled" if stall else "degraded" if degraded else "ok",
            file_error=file_error,
            stall=stall.detail if stall else None,
            machines=machines,
            unstoppable=unstoppable,
        )


def slice_body() -> dict[str, Any]:
    """For OpenAPI: the body of a PUT, with only the keys that are open to tenants."""
    schema = {"oneOf": [_slice_schema(service) for service in SERVICES]}
    return {"required": True, "content": {"application/json": {"schema": schema}}}


def group_body() -> dict[str, Any]:
    """For OpenAPI: the body of a group's PUT."""
    members = {"type": "object", "additionalProperties": {"oneOf": [*map(_slice_schema, SERVICES)]}}
    schema = {"type": "object", "required": ["slices"], "properties": {"slices": members}}
    return {"required": True, "content": {"application/json": {"schema": schema}}}


def _slice_schema(service: str) -> dict[str, Any]:
    keys = every_open_key(service)
    amount = {"type": ["number", "string"], "description": SERVICES[service].measure.example}
    return {
        "title": service,
        "type": "object",
        "required": ["service", "demand", *(name for name, key in keys.items() if key.required)],
        "properties": {
            "service": {"const": service},
            "demand": {"type": "object", "additionalProperties": amount},
            "value": {"type": "number", "exclusiveMinimum": 0, "default": 1},
            "preemptible": {"type": "boolean", "default": True},
            "duration": {"type": ["number", "string"], "description": "90s, 30m or 2h"},
            "start": {"type": "string", "description": "A time in ISO 8601. It makes a booking."},
            "end": {"type": "string", "description": "A time in ISO 8601."},
            "group": {"type": "string", "description": "Its members stand or fall together."},
            "within": {"type": "string", "description": "A booking whose room it draws on."},
            "beside": {"type": "string", "description": "A slice of yours whose nodes it uses."},
            "if_it_fits": {"type": "boolean", "default": False},
            **{name: _key_schema(key) for name, key in keys.items()},
        },
    }


def _key_schema(key: OpenKey) -> dict[str, Any]:
    if key.type == "boolean":
        return {"type": "boolean", "default": key.default}
    if key.patterns:
        return {"type": "string", "description": f"It must match one of your {key.grant}."}
    if key.only_with:
        types = {"words": ["array", "string"], "variables": ["object", "array"]}
        about = f"Only with {key.only_with}. As in a testbed file."
        return {"type": types.get(key.type, ["string", "number"]), "description": about}
    if not key.grant:
        return {"enum": key.choices, "default": key.default}
    name = {"type": "string", "description": f"One of your {key.grant}."}
    return {"type": "array", "items": name} if key.type == "choices" else name
