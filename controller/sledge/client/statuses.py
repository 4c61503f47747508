"""Put the API's statuses of slices in the terms of `status`, and tell what waiting would bring."""

from collections.abc import Mapping
from typing import Literal, cast

from sledge.control import SliceResult, Status
from sledge.control.summaries.models import State
from sledge.server.storage.models import SliceStatus

Goal = Literal["running", "done"]

ENDED = ("withdrawn", "expired", "superseded")

_STATES: Mapping[str, State] = {
    "evicted": "rejected",
    "invalid": "rejected",
    "failed": "down",
    "superseded": "withdrawn",
}
"""What `status` calls the states that only the API has."""


def as_status(slices: Mapping[str, SliceStatus], simulated: bool) -> Status:
    """A `Status` of these slices, with no units and no nodes."""
    results = {name: _as_result(each) for name, each in slices.items()}
    return Status(results, {name: _state(each) for name, each in slices.items()}, (), {}, simulated)


def _state(status: SliceStatus) -> State:
    if status.degraded and status.state == "running":
        return "degraded"
    return _STATES.get(status.state) or cast(State, status.state)


def _as_result(status: SliceStatus) -> SliceResult:
    extra = dict(status.model_extra or {})
    extra.pop("expired", None)
    return SliceResult(
        status.service,
        status.tenant,
        status.admitted,
        status.allocation,
        reason=None if status.admitted else status.detail or status.reason,
        cause=None if status.admitted else status.reason,
        evicted=bool(status.evicted),
        expires_at=status.expires_at,
        expired=status.state == "expired",
        starts_at=status.starts_at,
        booked=status.state == "booked",
        preempted_at=status.preempted_at,
        done=status.state == "done",
        crashed=status.state == "crashed",
        exit_code=status.exit_code,
        group=extra.pop("group", None) or status.request.get("group"),
        remarks=extra,
    )


def has_reached(status: SliceStatus, goal: Goal | None) -> bool:
    """With no `goal`, a job has to be done, and any other slice to run."""
    if status.state != "running":
        return status.state == "done"
    return goal == "running" or not (goal or status.job)


def is_hopeless(status: SliceStatus) -> bool:
    """Whether a slice has ended, or needs someone to put something right before it can run."""
    return status.state in (*ENDED, "failed", "invalid", "crashed")


def sentence(status: SliceStatus) -> str:
    return ": ".join(filter(None, [f"{status.name} is {status.state}", status.reason]))
