"""A cache slice's two units on a node: a file with its grant, and the proxy that reads the file.

The grant is a unit of its own so that a resize does not restart the proxy.
"""

from sledge.hosts import Command, Files, Process, Share, UnitId
from sledge.services.cache.addresses import Address, CacheId
from sledge.services.cache.config import nginx_conf
from sledge.services.cache.health import HEALTH
from sledge.services.cache.programs.stats import STATS_FILE
from sledge.services.cache.settings import SERVICE, CacheSection
from sledge.services.host_programs import program_files, python
from sledge.services.service import usable_cpus
from sledge.testbed import Testbed

PROGRAM = "caching proxy"
GRANT_FILE = "bytes"


def grant(cache: CacheId, megabytes: float, address: Address) -> Files:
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


def proxy(testbed: Testbed, cache: CacheId, origin: str, address: Address) -> Process:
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
            "nginx.conf": nginx_conf(origin, address, settings),
            **program_files(__package__, "eviction", "nginx", "proxy", "stats"),
        },
        cpus=usable_cpus(node),
        claims=(f"port {address.port}",),
        health=HEALTH,
        watch=(STATS_FILE,),
        cache=True,
    )


def proxy_id(cache: CacheId) -> UnitId:
    return UnitId(cache.node, _proxy_name(cache))


def _grant_name(cache: CacheId) -> str:
    return f"storage-{cache.slice}"


def _proxy_name(cache: CacheId) -> str:
    return f"cache-{cache.slice}"
