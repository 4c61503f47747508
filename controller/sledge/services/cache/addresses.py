"""Where each cache listens, and what its clients are told."""

import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from itertools import count
from typing import NamedTuple

from sledge.hosts import Process
from sledge.services.cache.settings import CacheSection
from sledge.services.service import Situation

_SLOTS = 10_000


class Place(NamedTuple):
    slice: str
    node: str


@dataclass(frozen=True)
class Address:
    slot: int
    """Its port, counted from `cache.first_port`."""
    port: int
    listen: str
    host: str

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.port}"


def assign(situation: Situation, places: Iterable[Place]) -> dict[Place, Address]:
    return {
        place: _address(situation, place.node, slot)
        for place, slot in _slots(situation, sorted(places)).items()
    }


def _slots(situation: Situation, places: list[Place]) -> dict[Place, int]:
    """No two are alike, since any two nodes may be one machine.

    Each starts from a hash, so that it comes back after `destroy` and avoids other testbeds' ports.
    """
    held = {
        Place(unit.note["slice"], unit.node): int(unit.note["slot"])
        for unit in situation.running
        if isinstance(unit, Process)
    }
    slots = {place: held[place] for place in places if place in held}
    taken = set(held.values())
    for place in places:
        if place not in slots:
            wish = zlib.crc32(" ".join([situation.testbed.name, *place]).encode()) % _SLOTS
            slots[place] = next(slot for slot in count(wish) if slot not in taken)
            taken.add(slots[place])
    return slots


def _address(situation: Situation, node: str, slot: int) -> Address:
    settings = situation.testbed.settings(CacheSection, node)
    login = situation.addresses.get(node, node)  # offline, no host has said
    listen = settings.listen or _default_listen(login)
    reached = login if ip_address(listen).is_unspecified else listen
    host = settings.address or _bracketed(reached)
    return Address(slot, settings.first_port + slot, _bracketed(listen), host)


def _default_listen(login: str) -> str:
    """Every address, except on a node that is the operator's own machine."""
    with suppress(ValueError):
        if ip_address(login).is_loopback:
            return login
    return "::" if ":" in login else "0.0.0.0"


def _bracketed(address: str) -> str:
    return f"[{address}]" if ":" in address else address
