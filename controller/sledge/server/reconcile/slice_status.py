"""Compute each slice's status from a plan, and keep it up to date from the samples."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from sledge.control import Plan, SliceResult
from sledge.control.discovery.observation import drained
from sledge.control.summaries.slice_state import MISSING, SliceState
from sledge.server.reconcile.node_health import HealthSnapshot
from sledge.server.reconcile.proposal import RoundProposal
from sledge.server.storage.models import Explanation, SliceStatus
from sledge.testbed import Testbed

Statuses = Mapping[str, SliceStatus]


def decided(proposal: RoundProposal, plan: Plan) -> dict[str, SliceStatus]:
    """The status of every slice of the file and every request, as a round has left it."""
    requests, before = proposal.tenants_requests(), proposal.before
    _, barred = proposal.limits.partition(requests)
    asked, deferred = proposal.asked(), proposal.deferred()
    filed = proposal.limits.testbed.slices
    pending = [
        *(SliceStatus.of_the_file(name, each, plan.simulated) for name, each in filed.items()),
        *(SliceStatus.of(request, "pending", plan.simulated) for request in requests),
    ]
    frozen_clusters = {
        asked.nodes[node].cluster: why
        for node, why in proposal.holds.machines.items()
        if node in asked.nodes
    }
    lost = drained(asked).union(proposal.health.faults)

    def settled(status: SliceStatus) -> SliceStatus:
        name, old = status.name, earlier(status, before)
        if name in deferred:
            return before.get(name) or status.with_state("pending", deferred[name])
        if name in barred:
            why = Explanation(f"the testbed has changed: {barred[name]}")
            return status.with_state("invalid", why)
        status = status.model_copy(update={"priority": asked.slices[name].priority})
        has_run = bool(old and old.has_had_room)
        if name in proposal.aside:
            failed = status.with_state("failed", proposal.failures.reasons[name])
            return failed.model_copy(update={"evicted": has_run or None})
        result = plan.slices[name]
        if result.admitted or result.booked:
            return _placed(status, result)
        if status.source == "file":
            status = status.model_copy(update={"expires_at": result.expires_at})
        if result.expired:
            return status.with_state("expired", Explanation(result.reason or ""))
        status = status.model_copy(update=result.remarks)
        if old and has_run:
            return _evicted(status, result, out_of_service(old, lost))
        if old is None or old.state == "pending":
            # It may well fit once that machine can be used, so a rejection would be premature.
            for cluster in sorted(frozen_clusters.keys() & asked.slices[name].demand):
                return status.with_state("pending", frozen_clusters[cluster])
        return status.with_state("rejected", Explanation(result.cause or "", result.reason))

    unchanged = {name: before[name] for name in deferred if name in before}
    return unchanged | {status.name: settled(status) for status in pending}


def _placed(status: SliceStatus, result: SliceResult) -> SliceStatus:
    """The status of a slice that is admitted, or promised for later."""
    planned = result.to_dict()
    state = next((key for key in ("booked", "done") if planned.pop(key, None)), "running")
    own = ("name", "source", "request", "priority", "starts_at", "expires_at", "simulated")
    identity = {key: getattr(status, key) for key in own}
    if status.source == "file":
        del identity["expires_at"]
    return SliceStatus.model_validate({**planned, **identity, "state": state})


def _evicted(status: SliceStatus, result: SliceResult, loss: str | None) -> SliceStatus:
    prefix = f"{loss}, and " if loss else ""
    why = Explanation(f"{prefix}{result.cause or ''}", f"{prefix}{result.reason}")
    return status.with_state("evicted", why).model_copy(update={"evicted": True})


def with_health(
    statuses: Statuses, running: Testbed, health: HealthSnapshot
) -> dict[str, SliceStatus]:
    """Give each started slice the state that it is seen in, and the findings meant for it."""
    states, findings = health.states(running), defaultdict(set)
    for seen in health.seen:
        for finding in seen.findings:
            findings[finding.slice].add(finding.message)

    def updated(status: SliceStatus) -> SliceStatus:
        current = states.get(status.name, SliceState("absent"))
        state, machine = current.state, current.machine
        if state == "down":
            status = status.with_state("down", _why_down(current))
        elif state == "absent":
            why = Explanation("its programs have gone, and it waits to be restarted")
            status = status.with_state("down", why)
        elif state == "unknown":
            who = machine if machine in health.errors else f"Docker on {machine}"
            why = Explanation(f"{who} does not answer", health.faults[machine])
            status = status.with_state("unknown", why)
        else:
            status = status.with_state("done" if state == "done" else "running")
        return status.model_copy(update={"findings": sorted(findings[status.name]) or None})

    return {
        name: updated(each) if each.admitted and each.state != "booked" else each
        for name, each in statuses.items()
    }


def _why_down(state: SliceState) -> Explanation:
    reason = f"it has stopped working on {state.machine}, and waits to be restarted"
    if not state.broken:
        return Explanation(reason, f"{state.machine} {state.missing[0].name}: {MISSING}")
    first = state.broken[0]
    faults = " ".join(each.message for each in first.findings if each.fatal)
    detail = f"{state.machine} {first.unit.name}: {faults}"
    return Explanation(faults if first.outgrown else reason, detail)


def earlier(status: SliceStatus, before: Statuses) -> SliceStatus | None:
    """The slice's previous status, unless its name then belonged to another slice."""
    old = before.get(status.name)
    return old if old and (old.tenant, old.source) == (status.tenant, status.source) else None


def out_of_service(status: SliceStatus, lost: Collection[str]) -> str | None:
    nodes = [node for node in status.allocation if node in lost]
    return f"{', '.join(nodes)} went out of service" if nodes else None
