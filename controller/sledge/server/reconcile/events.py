"""Compare slices' statuses before and after a decision, and turn the differences into events."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime

from sledge.control import Plan, served
from sledge.server.reconcile.node_health import HealthSnapshot
from sledge.server.reconcile.proposal import Refusal
from sledge.server.reconcile.slice_status import Statuses, earlier, out_of_service
from sledge.server.storage.models import Event, EventKind, SliceStatus
from sledge.testbed import times


def restarted(plan: Plan, health: HealthSnapshot) -> dict[str, str]:
    """For each slice that had a unit started, the reason. `health` is from after the plan."""
    started = {c.unit.id: c for c in plan.changes if c.action in ("start", "restart")}
    names = served(health.units) if started else {}
    return {
        name: "its settings changed"
        if change.old and change.old.digest != change.unit.digest
        else "it had stopped working"
        for id, change in started.items()
        for name in names.get(id, ())
    }


def between(
    before: Statuses,
    after: Statuses,
    *,
    ended: Statuses,
    refusals: Mapping[str, Refusal],
    restarted: Mapping[str, str],
    lost: Collection[str],
    at: datetime,
) -> Iterator[Event]:
    for name, old in before.items():
        if name not in ended and not (name in after and earlier(after[name], before)):
            gone = old.model_copy(update={"admitted": False, "allocation": {}}).with_state(
                "withdrawn"
            )
            yield Event(at=at, event="withdrawn", why="it has left the testbed file", slice=gone)
    for status in ended.values():
        # A plan can find a rental expired a moment before its request is ended.
        was = earlier(status, before)
        if not (status.name in refusals or (was and was.state == status.state)):
            yield Event(at=at, event=status.state, why=status.reason, slice=status)
    for name, refusal in refusals.items():
        (why, detail), status = refusal.why, after.get(name) or ended[name]
        yield Event(at=at, event="refused", why=why, detail=detail, slice=status)
    for name, new in after.items():
        was = earlier(new, before)
        if change := _change(was, new, restarted.get(name), lost):
            yield Event(at=at, event=change[0], why=change[1], detail=new.detail, slice=new)
        if new.admitted and new.preempted_at != (was and was.preempted_at):
            yield Event(at=at, event="preemption", why=_notice(new.preempted_at), slice=new)


def _notice(time: datetime | None) -> str:
    if time:
        return f"a booking takes its room at {times.show(time)}"
    return "no booking needs its room any longer"


def _change(
    old: SliceStatus | None, new: SliceStatus, restart: str | None, lost: Collection[str]
) -> tuple[EventKind, str | None] | None:
    if new.state == "booked":
        if old and old.state == "booked":
            return ("changed", None) if new.version != old.version else None
        return "booked", None
    if new.admitted and old and old.state == "booked":
        return "started", new.reason
    if new.admitted and not (old and old.admitted):
        return "admitted", new.reason
    if old is None or (new.state != old.state and new.state != "running"):
        return new.state, new.reason
    if (new.version, new.expires_at) != (old.version, old.expires_at):
        return "changed", new.reason
    if new.allocation != old.allocation:
        return "moved", out_of_service(old, lost) or "to make room"
    if restart and new.admitted:
        return "restarted", restart
    return ("recovered", None) if new.state != old.state else None
