"""UEs that are not in the slice that the plan gave them."""

from collections.abc import Iterator, Mapping

from sledge.hosts import Finding, Tail
from sledge.services.lte.reports import connected, scheduled_numbers
from sledge.services.lte.slicing import Slicing

_PERIODS_TO_ATTACH = 10


def strays(slicing: Slicing, tails: Mapping[str, Tail]) -> Iterator[Finding]:
    """A restart drops every UE of the cell, so only what will not mend by itself is fatal."""
    scheduled, planned = scheduled_numbers(tails), slicing.numbers
    owners = {seat.number: seat.slice for seat in slicing.seats}
    names = {
        imsi: name
        for seat in (*slicing.vacated, *slicing.seats)
        for name, imsi in seat.subscribers.items()
    }
    for ue in connected(tails):
        if ue.imsi is None:
            if ue.periods > _PERIODS_TO_ATTACH:
                message = f"The UE with RNTI {ue.rnti} never gave its IMSI, so it is in no slice."
                yield Finding(message, fatal=ue.queued_bytes > 0)
            continue
        name = names.get(ue.imsi, f"The UE with RNTI {ue.rnti}")
        number = scheduled.get(ue.rnti)
        if number is None or number == planned.get(ue.imsi):
            continue
        if number in owners:
            message = f"{name} has left {owners[number]}, but uses its RBs until it reconnects."
            yield Finding(message, fatal=True)
        elif ue.imsi in planned:
            yield Finding(f"{name} gets nothing of {owners[planned[ue.imsi]]} until it reconnects.")
        else:
            yield Finding(f"{name} is connected, but in no slice of this cell, so it gets nothing.")
