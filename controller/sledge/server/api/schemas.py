"""The JSON bodies of the API's requests and responses."""

from typing import Any, Literal, Self

from pydantic import BaseModel, Field

from sledge.server.api.catalog import NodeInfo, ServiceInfo
from sledge.server.reconcile.loop import ControlLoop
from sledge.server.storage.models import DecisionRecord, Event, SliceStatus
from sledge.server.tenancy.limits import OpenKey, open_keys
from sledge.services import SERVICES
from sledge.testbed import Tenant

ServerHealth = Literal["ok", "degraded", "stalled"]


class ErrorBody(BaseModel):
    """The body of every error response."""

    detail: str = Field(description="A line for each mistake: where, what, and what to do.")


class ApiResponse(BaseModel):
    """The fields that every listing and report has."""

    version: Literal[1] = 1
    simulated: bool = Field(description="Whether the figures come from mock hardware.")


class TenantInfo(ApiResponse):
    """The caller's identity and limits."""

    testbed: str
    tenant: str
    operator: bool
    max_value: float
    max_slices: int
    max_duration: float | None = Field(default=None, description="In seconds.")
    max_rate: float
    non_preemptible: bool
    services: dict[str, ServiceInfo]


class Nodes(ApiResponse):
    """The testbed's nodes, by name."""

    nodes: dict[str, NodeInfo]


class Slices(ApiResponse):
    """The slices that the caller may see, by name."""

    slices: dict[str, SliceStatus]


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
        health, stall, file_error = loop.health, loop.stall, loop.reloader.error
        interrupted = any(
            each.state in ("down", "unknown") or (each.state == "failed" and each.evicted)
            for each in loop.store.statuses.values()
        )
        faults = health.faults or health.returned or health.broken or loop.unstoppable
        degraded = faults or interrupted or file_error
        return cls(
            simulated=loop.controller.simulated,
            status="stalled" if stall else "degraded" if degraded else "ok",
            file_error=file_error,
            stall=stall.detail if stall else None,
            machines=health.faults,
            unstoppable=dict(loop.unstoppable),
        )


def slice_body() -> dict[str, Any]:
    """For OpenAPI: the body of a PUT, with only the keys that are open to tenants."""
    schema = {"oneOf": [_slice_schema(service) for service in SERVICES]}
    return {"required": True, "content": {"application/json": {"schema": schema}}}


def _slice_schema(service: str) -> dict[str, Any]:
    keys = open_keys(service, Tenant())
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
            "end": {"type": "string", "description": "A time in ISO 8601."},
            **{name: _key_schema(key) for name, key in keys.items()},
        },
    }


def _key_schema(key: OpenKey) -> dict[str, Any]:
    if key.type == "boolean":
        return {"type": "boolean", "default": key.default}
    if not key.grant:
        return {"enum": key.choices, "default": key.default}
    name = {"type": "string", "description": f"One of your {key.grant}."}
    return {"type": "array", "items": name} if key.type == "choices" else name
