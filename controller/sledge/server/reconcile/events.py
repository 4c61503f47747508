"""Turn the difference between two statuses of a slice into events."""

from collections.abc import Collection, Iterator
from datetime import datetime

from sledge.control import Change
from sledge.server.reconcile.slice_status import out_of_service
from sledge.server.storage.models import Event, EventKind, Reason, SliceStatus
from sledge.testbed import times


def why_restarted(change: Change) -> Reason:
    is_edit = change.old and change.old.digest != change.unit.digest
    detail = f"{change.node} {change.unit.name}: {change.why or 'It was missing.'}"
    return Reason("its settings changed" if is_edit else "it had stopped working", detail)


def between(
    old: SliceStatus | None,
    new: SliceStatus,
    restart: Reason | None,
    lost: Collection[str],
    at: datetime,
) -> Iterator[Event]:
    """`restart` is why one of its units was started again, and `lost` the nodes out of service."""
    if change := _change(old, new, restart, lost):
        kind, why = change
        detail = restart.detail if restart and kind == "restarted" else new.detail
        yield Event(at=at, event=kind, why=why, detail=detail, slice=new)
    if new.admitted and new.preempted_at != (old and old.preempted_at):
        yield Event(at=at, event="preemption", why=_notice(new.preempted_at), slice=new)
    if new.maintenance_at and new.maintenance_at != (old and old.maintenance_at):
        why = (
            f"its node goes into maintenance at {times.show(new.maintenance_at)}. It is then "
            "restarted on another node if one has room, and otherwise waits"
        )
        yield Event(at=at, event="maintenance", why=why, slice=new)


def _notice(time: datetime | None) -> str:
    if time:
        return f"a booking takes its room at {times.show(time)}"
    return "none of the next bookings needs its room any longer"


def _change(
    old: SliceStatus | None, new: SliceStatus, restart: Reason | None, lost: Collection[str]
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
    # A job that finishes on a node keeps that node in its allocation, with an amount of 0.
    if any(amount and amount != old.allocation.get(n) for n, amount in new.allocation.items()):
        return "moved", out_of_service(old, lost) or "to make room"
    if restart and new.admitted:
        return "restarted", restart.reason
    return ("recovered", None) if new.state != old.state else None
