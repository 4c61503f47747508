"""Choose the IP address and port that each cache listens on, and the URL that clients use."""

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


class CacheId(NamedTuple):
    """Identifies one cache. A slice has one on each of its nodes."""

    slice: str
    node: str


@dataclass(frozen=True)
class Address:
    """Where one cache listens, and the host name by which its clients reach it."""

    slot: int
    """The port's offset from `cache.first_port`."""
    port: int
    listen: str
    host: str

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.port}"


def assign(situation: Situation, caches: Iterable[CacheId]) -> dict[CacheId, Address]:
    return {
        cache: _address(situation, cache.node, slot)
        for cache, slot in _slots(situation, sorted(caches)).items()
    }


def _slots(situation: Situation, caches: list[CacheId]) -> dict[CacheId, int]:
    """Give each cache a port offset that is unique in the testbed, as nodes may share a machine.

    A running cache keeps its offset. A new one takes the first free offset from a hash of its
    names, so that it gets the same port after `destroy` and rarely another testbed's port.
    """
    held = {
        CacheId(unit.note["slice"], unit.node): int(unit.note["slot"])
        for unit in situation.running
        if isinstance(unit, Process)
    }
    slots = {cache: held[cache] for cache in caches if cache in held}
    taken = set(held.values())
    for cache in caches:
        if cache not in slots:
            hashed = zlib.crc32(" ".join([situation.testbed.name, *cache]).encode()) % _SLOTS
            slots[cache] = next(slot for slot in count(hashed) if slot not in taken)
            taken.add(slots[cache])
    return slots


def _address(situation: Situation, node: str, slot: int) -> Address:
    settings = situation.testbed.settings(CacheSection, node)
    login = situation.addresses.get(node, node)  # an offline plan knows no addresses
    listen = settings.listen or _default_listen(login)
    reached = login if ip_address(listen).is_unspecified else listen
    host = settings.address or _bracketed(reached)
    return Address(slot, settings.first_port + slot, _bracketed(listen), host)


def _default_listen(login: str) -> str:
    """Listen on every address, unless the node is reached over loopback: then only on that."""
    with suppress(ValueError):
        if ip_address(login).is_loopback:
            return login
    return "::" if ":" in login else "0.0.0.0"


def _bracketed(address: str) -> str:
    return f"[{address}]" if ":" in address else address
