"""Choose the IP address and port that each cache listens on, and the URL that clients use."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from sledge.hosts import Process
from sledge.services.addresses import bracketed, listening_at, slots
from sledge.services.cache.settings import CacheSection
from sledge.services.service import Situation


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
    held = {
        CacheId(unit.note["slice"], unit.node): int(unit.note["slot"])
        for unit in situation.running
        if isinstance(unit, Process)
    }
    given = slots(situation.testbed.name, caches, held)
    return {cache: _address(situation, cache.node, slot) for cache, slot in given.items()}


def _address(situation: Situation, node: str, slot: int) -> Address:
    settings = situation.testbed.settings(CacheSection, node)
    login = situation.addresses.get(node, node)  # an offline plan knows no addresses
    listen, host = listening_at(login, settings.listen, settings.address)
    return Address(slot, settings.first_port + slot, bracketed(listen), host)
