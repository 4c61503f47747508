"""Give each slice its status in the API, from a decision and from what the machines show."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from sledge.control import SliceResult
from sledge.control.discovery.observation import drained
from sledge.control.summaries.slice_state import MISSING, SliceState, state_of
from sledge.hosts import Container
from sledge.server.reconcile.decision import Outcome
from sledge.server.reconcile.machines import MachineView
from sledge.server.storage.models import Reason, RequestState, SliceStatus
from sledge.testbed import Testbed

Statuses = Mapping[str, SliceStatus]

_OF_STARTED: dict[str, RequestState] = {
    "running": "running",
    "degraded": "running",
    "done": "done",
    "crashed": "crashed",
    "unknown": "unknown",
    "down": "down",
    "absent": "down",
}
"""The API's state for what is seen of a slice that has been started."""


def decided(outcome: Outcome, before: Statuses, view: MachineView) -> dict[str, SliceStatus]:
    """The status that each of a decision's slices has once the hosts carry that decision."""
    plan, testbed = outcome.plan, outcome.observation.testbed
    frozen_clusters = {
        testbed.nodes[node].cluster: why
        for node, why in {**outcome.holds.engines, **outcome.holds.machines}.items()
        if node in testbed.nodes
    }
    lost = drained(testbed, outcome.observation.now).union(view.faults)

    def of(status: SliceStatus, demand: Collection[str]) -> SliceStatus:
        name, old = status.name, status.earlier_in(before)
        if name in outcome.deferred:
            return before.get(name) or status.with_state("pending", outcome.deferred[name])
        if old and name in outcome.finished:
            return old.model_copy(
                update={"request": status.request, "expires_at": status.expires_at}
            )
        result, has_run = plan.slices.get(name), bool(old and (old.has_room or old.evicted))
        failed = outcome.failed.get(name)
        if (result and result.admitted) or (result and result.booked and not failed):
            return _placed(status, result)
        if (
            failed
            and not (result and result.expired)
            and (failed.avoid or failed.takes != "its due")
        ):
            return status.with_state("failed", failed.why).model_copy(
                update={"evicted": has_run or None, "exit_code": failed.exit_code}
            )
        assert result
        if result.booked:
            return _placed(status, result)
        if status.source == "file":
            status = status.model_copy(update={"expires_at": result.expires_at})
        if result.expired:
            return status.with_state(
                "withdrawn" if result.destroyed else "expired", Reason(result.reason or "")
            )
        status = status.model_copy(update=result.remarks)
        if old and has_run:
            return _evicted(status, result, out_of_service(old, lost))
        if old is None or old.state == "pending":
            # It may well fit once that machine can be used, so a rejection would be premature.
            for cluster in sorted(frozen_clusters.keys() & demand):
                return status.with_state("pending", frozen_clusters[cluster])
        return status.with_state("rejected", Reason(result.cause or "", result.reason))

    return {
        name: of(
            each.status.model_copy(update={"priority": each.asked.priority}), each.asked.demand
        )
        for name, each in outcome.versions.items()
    }


def _placed(status: SliceStatus, result: SliceResult) -> SliceStatus:
    """The status of a slice that is admitted, or promised for later."""
    flags = ("booked", "done", "crashed")
    planned = {k: v for k, v in result.to_dict().items() if k not in flags}
    own = ("name", "source", "request", "priority", "starts_at", "expires_at", "simulated")
    identity = {key: getattr(status, key) for key in own}
    if status.source == "file":
        del identity["expires_at"]
    return SliceStatus.model_validate({**planned, **identity, "state": state_of(result)})


def _evicted(status: SliceStatus, result: SliceResult, loss: str | None) -> SliceStatus:
    prefix = f"{loss}, and " if loss else ""
    why = Reason(f"{prefix}{result.cause or ''}", f"{prefix}{result.reason}")
    return status.with_state("evicted", why).model_copy(update={"evicted": True})


def with_health(statuses: Statuses, running: Testbed, view: MachineView) -> dict[str, SliceStatus]:
    """Give each started slice the state that it is seen in, and the findings meant for it."""
    states, findings = view.states(running), defaultdict(set)
    for seen in view.seen:
        for finding in seen.findings:
            findings[finding.slice].add(finding.message)

    once = (each.unit for each in view.seen if isinstance(each.unit, Container) and each.unit.once)
    jobs = {share.slice for unit in once for share in unit.shares}

    def updated(status: SliceStatus) -> SliceStatus:
        seen = states.get(status.name, SliceState("absent"))
        if status.state in ("done", "crashed") and seen.state in ("absent", "unknown"):
            return status  # a job stays finished when its node goes
        extra = {
            "degraded": seen.state == "degraded" or None,
            "job": status.name in jobs or (status.job if seen.state != "running" else None),
            "exit_code": seen.exit_code,
            "findings": sorted(findings[status.name]) or None,
        }
        return status.with_state(_OF_STARTED[seen.state], _why(seen, view)).model_copy(update=extra)

    return {
        name: updated(each) if each.admitted and each.state != "booked" else each
        for name, each in statuses.items()
    }


def _why(seen: SliceState, view: MachineView) -> Reason | None:
    machine = seen.machine
    if seen.state == "absent":
        return Reason("its programs have gone, and it waits to be restarted")
    if seen.state == "unknown":
        who = machine if machine in view.errors else f"Docker on {machine}"
        return Reason(f"{who} does not answer", view.faults[machine])
    if seen.state == "crashed":
        return Reason(f"its program ended with exit code {seen.exit_code}, and has no retries left")
    if seen.state != "down":
        return None
    reason = f"it has stopped working on {machine}, and waits to be restarted"
    if not seen.broken:
        return Reason(reason, f"{machine} {seen.missing[0].name}: {MISSING}")
    first = seen.broken[0]
    faults = " ".join(each.message for each in first.findings if each.fatal)
    return Reason(faults if first.outgrown else reason, f"{machine} {first.unit.name}: {faults}")


def out_of_service(status: SliceStatus, lost: Collection[str]) -> str | None:
    nodes = [node for node in status.allocation if node in lost]
    return f"{', '.join(nodes)} went out of service" if nodes else None
