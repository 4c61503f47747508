"""Find the booking that a scenario is to be played in, and how long it is until it begins."""

from datetime import timedelta

from sledge.client import Client
from sledge.client.statuses import sentence
from sledge.errors import InputError, suggest
from sledge.server.api.experiment_schemas import Checked
from sledge.server.storage.models import SliceStatus
from sledge.testbed import times


def seconds_until(client: Client, booking: str, length: float) -> float:
    """The time until a booking or booked group begins, by the server's clock, or 0 if it has.

    Raises InputError unless the tenant has it, and `length` seconds of it are left.
    """
    bookings: dict[str, list[SliceStatus]] = {}
    for name, held in client.slices().items():
        for each in filter(None, {name, held.request.get("group")}) if held.starts_at else ():
            bookings.setdefault(each, []).append(held)
    if booking not in bookings:
        hint = suggest(booking, bookings) or " A booking is a request with a `start`."
        raise InputError(f'you have no booking "{booking}".{hint}')
    now = Checked(**client.call("POST", "check", {})).now
    start = max(now, *(each.starts_at or now for each in bookings[booking]))
    for held in bookings[booking]:
        if held.state in ("evicted", "invalid"):
            raise InputError(f"the booking holds no room, since {sentence(held)}")
        if held.expires_at and held.expires_at < start + timedelta(seconds=length):
            end = times.show(held.expires_at)
            raise InputError(f"{booking} ends at {end}, too soon for a run of {length:g} s")
    return (start - now).total_seconds()
