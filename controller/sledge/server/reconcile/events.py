"""Compare slices' statuses before and after a decision, and turn the differences into events."""

from collections.abc import Collection, Iterator, Mapping

from sledge.control import Plan, served
from sledge.server.reconcile.node_health import HealthSnapshot
from sledge.server.reconcile.slice_status import Statuses, earlier, out_of_service
from sledge.server.storage.models import Event, EventKind, Explanation, SliceStatus, now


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
    refusals: Mapping[str, Explanation],
    restarted: Mapping[str, str],
    lost: Collection[str],
) -> Iterator[Event]:
    at = now()
    for name, old in before.items():
        if name not in ended and not (name in after and earlier(after[name], before)):
            gone = old.model_copy(update={"admitted": False, "allocation": {}}).with_state(
                "withdrawn"
            )
            yield Event(at=at, event="withdrawn", why="it has left the testbed file", slice=gone)
    for status in ended.values():
        # A plan can find a rental expired a moment before its request is ended.
        if not ((was := earlier(status, before)) and was.state == status.state):
            yield Event(at=at, event=status.state, why=status.reason, slice=status)
    for name, new in after.items():
        if why := refusals.get(name):
            yield Event(at=at, event="refused", why=why.reason, detail=why.detail, slice=new)
        if change := _change(earlier(new, before), new, restarted.get(name), lost):
            yield Event(at=at, event=change[0], why=change[1], detail=new.detail, slice=new)


def _change(
    old: SliceStatus | None, new: SliceStatus, restart: str | None, lost: Collection[str]
) -> tuple[EventKind, str | None] | None:
    if new.admitted and not (old and old.admitted):
        return "admitted", new.reason
    if old is None or (new.state != old.state and new.state != "running"):
        return new.state, new.reason
    if (new.request, new.expires_at) != (old.request, old.expires_at):
        return "changed", new.reason
    if new.allocation != old.allocation:
        return "moved", out_of_service(old, lost) or "to make room"
    if restart and new.admitted:
        return "restarted", restart
    return ("recovered", None) if new.state != old.state else None
