"""A slice's two units on a node: its grant, which changes in place, and the proxy that reads it."""

from functools import cache
from importlib import resources
from typing import TYPE_CHECKING

from sledge.hosts import Command, Files, Process, Share
from sledge.services.cache.addresses import Address, Place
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


def grant(place: Place, megabytes: float, address: Address) -> Files:
    return Files(
        node=place.node,
        name=_grant_name(place),
        service=SERVICE,
        shares=(Share(place.slice, megabytes),),
        group=_proxy_name(place),
        note={"url": address.url},
        files={GRANT_FILE: f"{round(megabytes * 1e6)}\n"},
        settle=1,
    )


def proxy(testbed: Testbed, place: Place, origin: str, address: Address) -> Process:
    node, settings = testbed.nodes[place.node], testbed.settings(CacheSection, place.node)
    grant_path = f"../{_grant_name(place)}/{GRANT_FILE}"
    return Process(
        node=place.node,
        name=_proxy_name(place),
        service=SERVICE,
        stage=1,
        group=_proxy_name(place),
        note={"slice": place.slice, "slot": address.slot},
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


def _grant_name(place: Place) -> str:
    return f"storage-{place.slice}"


def _proxy_name(place: Place) -> str:
    return f"cache-{place.slice}"


@cache
def _template() -> "Template":
    from jinja2 import StrictUndefined, Template

    text = (resources.files(__package__) / "nginx.conf.j2").read_text("utf-8")
    template: Template = Template(
        text, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return template
