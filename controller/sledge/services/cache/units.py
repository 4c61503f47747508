"""A cache slice's two units on a node: a file with its grant, and the proxy that reads the file.

The grant is a unit of its own so that a resize does not restart the proxy.
"""

import functools
from importlib import resources
from typing import TYPE_CHECKING

from sledge.hosts import Command, Files, Process, Share
from sledge.services.cache.addresses import Address, CacheId
from sledge.services.cache.health import HEALTH
from sledge.services.cache.programs.report import REPORT_FILE
from sledge.services.cache.settings import SERVICE, CacheSection
from sledge.services.host_programs import program_files, python
from sledge.services.service import usable_cpus
from sledge.testbed import Testbed

if TYPE_CHECKING:
    from jinja2 import Template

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
        command=Command(python(node.python, "-m", "programs.warden", grant_path)),
        files={
            "nginx.conf": _template().render(origin=origin, address=address, settings=settings),
            **program_files(__package__, "nginx", "report", "store", "warden"),
        },
        cpus=usable_cpus(node),
        claims=(f"port {address.port}",),
        health=HEALTH,
        watch=(REPORT_FILE,),
        cache=True,
    )


def _grant_name(cache: CacheId) -> str:
    return f"storage-{cache.slice}"


def _proxy_name(cache: CacheId) -> str:
    return f"cache-{cache.slice}"


@functools.cache
def _template() -> "Template":
    from jinja2 import StrictUndefined, Template

    text = (resources.files(__package__) / "nginx.conf.j2").read_text("utf-8")
    template: Template = Template(
        text, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return template
