"""Compare the requests of a restored backup with the hosts, which may have moved on since."""

from dataclasses import dataclass, field
from datetime import datetime

from sledge.control.discovery.rentals import Rental, rentals_of
from sledge.server.reconcile.machines import MachineView
from sledge.server.storage.models import SliceRequest
from sledge.server.storage.store import ServerStore


@dataclass
class Review:
    """What the hosts say of the restored requests. Those on silent hosts are left for later."""

    checked: set[str] = field(default_factory=set)
    changed: set[str] = field(default_factory=set)
    """The hosts run a later version of these."""
    ended: set[str] = field(default_factory=set)
    """These ran at the time of the backup and no longer do, or another slice has their name."""


def review(store: ServerStore, view: MachineView, now: datetime) -> Review:
    found = Review(checked=store.restored - store.requests.keys())
    if not store.restored:
        return found
    on_hosts = rentals_of(view.units)
    for name in store.restored & store.requests.keys():
        request, status, rental = store.requests[name], store.statuses.get(name), on_hosts.get(name)
        if rental and not store.has_ended(rental.id):
            stored = request.version, status and status.version
            if as_request(name, rental).version not in stored:
                (found.changed if rental.id == request.id else found.ended).add(name)
        elif status and status.admitted:
            if status.allocation.keys() & view.faults.keys():
                continue
            # Hosts that run nothing at all may have been rebuilt, so their slices start again.
            if view.units and not request.ending(now):
                found.ended.add(name)
        elif view.faults:  # it may have been admitted since, on a host that is silent
            continue
        found.checked.add(name)
    return found


def as_request(name: str, rental: Rental) -> SliceRequest:
    return SliceRequest(
        name, rental.tenant, rental.keys, rental.end, starts_at=rental.start, id=rental.id
    )
