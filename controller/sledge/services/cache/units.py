"""A cache slice's two units on a node: a file with its grant, and the proxy that reads the file.

The grant is a unit of its own so that a resize does not restart the proxy.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from sledge.esp import Grant
from sledge.hosts import Command, Files, Process, Share, Unit, UnitId
from sledge.services.addresses import bracketed, listening_at, slots
from sledge.services.cache.health import HEALTH
from sledge.services.cache.programs.stats import STATS_FILE
from sledge.services.cache.settings import SERVICE, CacheSection, origin_urls
from sledge.services.host_programs import program_files, python, render
from sledge.services.service import Situation, usable_cpus
from sledge.testbed import Testbed

PROGRAM = "caching proxy"
GRANT_FILE = "bytes"

_TEMPLATE = Path(__file__).with_name("nginx.conf.j2")
_DEFAULT_PORTS = {"http": 80, "https": 443}


class CacheId(NamedTuple):
    """Identifies one cache. A slice has one on each of its nodes."""

    slice: str
    node: str


class Address(NamedTuple):
    """Where one cache listens, and the host name by which its clients reach it."""

    slot: int
    """The port's offset from `cache.first_port`."""
    port: int
    listen: str
    host: str

    @property
    def url(self) -> str:
        return f"http://{self.host}:{self.port}"


class _Origin(NamedTuple):
    url: str
    scheme: str
    host: str
    port: int
    authority: str
    """The host, and the port unless it is the scheme's default."""
    path: str
    """The URL's path, without the final slash."""


def units(situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
    testbed, origins = situation.testbed, origin_urls(situation.testbed)
    sizes = {CacheId(name, g.node): g.amount for name, placed in grants.items() for g in placed}
    held = {
        CacheId(unit.note["slice"], unit.node): int(unit.note["slot"])
        for unit in situation.running
        if isinstance(unit, Process)
    }
    for cache, slot in slots(testbed.name, sizes, held).items():
        address = _address(situation, cache.node, slot)
        yield _grant(cache, sizes[cache], address)
        yield _proxy(testbed, cache, origins[cache.slice], address)


def dependencies(unit: Unit) -> list[UnitId]:
    return [UnitId(unit.node, _proxy_name(CacheId(s.slice, unit.node))) for s in unit.shares]


def _address(situation: Situation, node: str, slot: int) -> Address:
    settings = situation.testbed.settings(CacheSection, node)
    login = situation.addresses.get(node, node)  # an offline plan knows no addresses
    listen, host = listening_at(login, settings.listen, settings.address)
    return Address(slot, settings.first_port + slot, bracketed(listen), host)


def _grant(cache: CacheId, megabytes: float, address: Address) -> Files:
    return Files(
        node=cache.node,
        name=_grant_name(cache),
        service=SERVICE,
        shares=(Share(cache.slice, megabytes),),
        group=_proxy_name(cache),
        note={"url": address.url},
        files={GRANT_FILE: f"{round(megabytes * 1e6)}\n"},
        settle=1,
    )


def _proxy(testbed: Testbed, cache: CacheId, origin: str, address: Address) -> Process:
    node, settings = testbed.nodes[cache.node], testbed.settings(CacheSection, cache.node)
    grant_path = f"../{_grant_name(cache)}/{GRANT_FILE}"
    return Process(
        node=cache.node,
        name=_proxy_name(cache),
        service=SERVICE,
        stage=1,
        group=_proxy_name(cache),
        note={"slice": cache.slice, "slot": address.slot},
        program=PROGRAM,
        command=Command(python(node.python, "-m", "programs.proxy", grant_path)),
        files={
            "nginx.conf": _nginx_conf(origin, address, settings),
            **program_files(__package__, "eviction", "nginx", "proxy", "stats"),
        },
        cpus=usable_cpus(node),
        claims=(f"port {address.port}",),
        health=HEALTH,
        watch=(STATS_FILE,),
        cache=True,
    )


def _nginx_conf(origin_url: str, address: Address, settings: CacheSection) -> str:
    text = render(_TEMPLATE, origin=_split(origin_url), address=address, settings=settings)
    return text.removesuffix("\n")  # released caches have no final newline, and would restart


def _split(url: str) -> _Origin:
    parts = urlsplit(url)
    host = parts.netloc.rpartition(":")[0] if parts.port else parts.netloc
    port = parts.port or _DEFAULT_PORTS[parts.scheme]
    authority = host if port == _DEFAULT_PORTS[parts.scheme] else f"{host}:{port}"
    return _Origin(url, parts.scheme, host, port, authority, parts.path.removesuffix("/"))


def _grant_name(cache: CacheId) -> str:
    return f"storage-{cache.slice}"


def _proxy_name(cache: CacheId) -> str:
    return f"cache-{cache.slice}"
