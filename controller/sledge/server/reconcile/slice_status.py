"""Compute each slice's status from a plan, and keep it up to date from the samples."""

from collections.abc import Collection, Mapping

from sledge.control import Plan, SliceResult
from sledge.control.results.slice_state import SliceState
from sledge.server.reconcile.round import ReconcileRound
from sledge.server.storage.models import Explanation, SliceStatus
from sledge.testbed import Slice

Statuses = Mapping[str, SliceStatus]


def decided(round_: ReconcileRound, plan: Plan) -> dict[str, SliceStatus]:
    requests = round_.tenants_requests()
    _, barred = round_.limits.partition(requests)
    asked = [
        *(
            _of_the_file(n, each, plan.simulated)
            for n, each in round_.limits.testbed.slices.items()
        ),
        *(SliceStatus.of(request, "pending", plan.simulated) for request in requests),
    ]

    def settled(status: SliceStatus) -> SliceStatus:
        name = status.name
        if name in barred:
            return status.with_state(
                "invalid", Explanation(f"the testbed has changed: {barred[name]}")
            )
        if name in round_.aside:
            return status.with_state("failed", round_.failures.reasons[name])
        return _planned(status, plan.slices[name], round_.before, round_.health.lost)

    return {status.name: settled(status) for status in asked}


def _of_the_file(name: str, asked: Slice, simulated: bool) -> SliceStatus:
    return SliceStatus(
        name=name,
        service=asked.service,
        tenant=asked.tenant,
        state="pending",
        source="file",
        # Its other keys may hold the operator's paths and URLs.
        request=asked.model_dump(include={"service", "value", "demand", "preemptible"}),
        simulated=simulated,
    )


def _planned(
    status: SliceStatus, result: SliceResult, before: Statuses, lost: Collection[str]
) -> SliceStatus:
    if result.admitted:
        return SliceStatus.model_validate({**result.to_dict(), **_identity(status)})
    why = Explanation(result.cause or "", result.reason)
    old = earlier(status, before)
    if not (old and (old.admitted or old.evicted)):
        return status.with_state("rejected", why)
    if gone := out_of_service(old, lost):
        why = Explanation(f"{gone}, and {why.reason}", f"{gone}, and {why.detail}")
    return status.with_state("evicted", why).model_copy(update={"evicted": True})


def _identity(status: SliceStatus) -> dict[str, object]:
    own = {"name", "source", "request", "expires_at", "simulated"}
    return {**status.model_dump(include=own), "state": "running"}


def with_health(
    statuses: Statuses, states: Mapping[str, SliceState], errors: Mapping[str, str]
) -> dict[str, SliceStatus]:
    """Give each admitted slice the state in which it is seen. `errors` are by machine."""

    def updated(status: SliceStatus) -> SliceStatus:
        state, machine, broken = states.get(status.name, SliceState("running"))
        if state == "down":
            faults = " ".join(each.message for each in broken[0].findings if each.fatal)
            reason = f"it has stopped working on {machine}, and waits to be restarted"
            detail = f"{machine} {broken[0].unit.name}: {faults}"
            return status.with_state("down", Explanation(reason, detail))
        if state == "unknown":
            why = Explanation(f"{machine} does not answer", errors[machine])
            return status.with_state("unknown", why)
        return status.with_state("running")

    return {name: updated(each) if each.admitted else each for name, each in statuses.items()}


def earlier(status: SliceStatus, before: Statuses) -> SliceStatus | None:
    """The slice's previous status, unless its name then belonged to another slice."""
    old = before.get(status.name)
    return old if old and (old.tenant, old.source) == (status.tenant, status.source) else None


def out_of_service(status: SliceStatus, lost: Collection[str]) -> str | None:
    nodes = [node for node in status.allocation if node in lost]
    return f"{', '.join(nodes)} went out of service" if nodes else None
