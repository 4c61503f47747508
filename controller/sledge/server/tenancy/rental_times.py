"""Read when a rental starts and ends, from the `start`, `duration` and `end` of its request."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from sledge.errors import InputError, Mistake
from sledge.loading.tenant_keys import ForbiddenError
from sledge.server.storage.models import SliceRequest
from sledge.testbed import Tenant, quantities, times

_LONGEST_RENTAL = 10 * 365 * 86_400
_SLACK = timedelta(minutes=1)
"""How far in the past a start may be, since the caller's clock is not ours."""

Parsed = TypeVar("Parsed")


def read_times(
    name: str, body: Mapping[str, Any], limits: Tenant, now: datetime, booked: datetime | None
) -> tuple[datetime | None, datetime | None]:
    """The start, if it is a booking, and the earlier of its `end` and the end of its `duration`.

    With neither, it lasts as long as the tenant may have it. `booked` is the start that the
    request had so far, which may be kept although it has passed.
    """

    def read(key: str, parse: Callable[[Any], Parsed]) -> Parsed | None:
        try:
            return None if body.get(key) is None else parse(body[key])
        except ValueError as error:
            raise InputError(Mistake((name, key), str(error))) from None

    start, end = read("start", times.parse), read("end", times.parse)
    if start and start != booked:
        _check_start(name, start, limits, now)
    began = start.astimezone(UTC) if start else now
    given = {
        "duration": read("duration", quantities.SECONDS.parse),
        "end": (end - began).total_seconds() if end else None,
    }
    lengths = {key: length for key, length in given.items() if length is not None}
    longest = limits.max_duration
    if not lengths:
        if not longest:
            return start, None
        lengths = {"duration": min(longest, _LONGEST_RENTAL)}
    key = min(lengths, key=lengths.__getitem__)
    if longest and lengths[key] > longest:
        raise ForbiddenError(Mistake((name, key), f"is over your limit of {longest:.12g} s"))
    if not 0 < lengths[key] <= _LONGEST_RENTAL:
        away = "" if key == "duration" else " from its start" if start else " from now"
        cause = f"should be more than 0 s and at most ten years{away}"
        raise InputError(Mistake((name, key), cause))
    end = began + timedelta(seconds=lengths[key])
    if start and end <= now:
        raise InputError(Mistake((name, key), f"makes it end at {times.show(end)}, in the past"))
    return start, end


def end_within(booking: str, held: Iterable[SliceRequest], end: datetime | None) -> datetime | None:
    """The earlier of a slice's own end, and that of the booking or booked group of this name."""
    booked = (r.expires_at for r in held if r.starts_at and booking in (r.name, r.group))
    return min(filter(None, [end, *booked]), default=None)


def with_booked_times(
    body: Mapping[str, Any], start: datetime, end: datetime | None, now: datetime
) -> dict[str, Any]:
    """A change to a booking, with the booking's own times in place of those that it leaves out.

    So only `"start": null` gives up the booking. Once it has started, a `duration` that comes
    without a `start` counts from now, as for any other rental.
    """
    if "start" in body:
        return dict(body)
    whole = {**body, "start": start.isoformat()}
    if body.get("duration") is None and body.get("end") is None and end:
        whole["end"] = end.isoformat()
    elif start < now and body.get("duration") is not None:
        with suppress(ValueError):  # `read_times` says what is wrong with it
            elapsed = (now - start).total_seconds()
            whole["duration"] = f"{quantities.SECONDS.parse(body['duration']) + elapsed:.6f}s"
    return whole


def _check_start(name: str, start: datetime, limits: Tenant, now: datetime) -> None:
    if not limits.max_advance:
        cause = "is for bookings, which the operator has not allowed you. Leave it out"
        raise ForbiddenError(Mistake((name, "start"), cause))
    if start < now - _SLACK:
        raise InputError(Mistake((name, "start"), f"has passed. It is now {times.show(now)}"))
    if limits.max_advance < (start - now).total_seconds():
        cause = f"is further ahead than your limit of {times.show_span(limits.max_advance)}"
        raise ForbiddenError(Mistake((name, "start"), cause))
