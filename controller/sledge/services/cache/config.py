"""Render a cache's nginx.conf."""

from functools import cache
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

from sledge.services.cache.addresses import Address
from sledge.services.cache.settings import CacheSection

if TYPE_CHECKING:
    from jinja2 import Template

_DEFAULT_PORTS = {"http": 80, "https": 443}


class _Origin(NamedTuple):
    url: str
    scheme: str
    host: str
    port: int
    authority: str
    """The host, and the port unless it is the scheme's default."""
    path: str
    """Without the final slash."""


def nginx_conf(origin_url: str, address: Address, settings: CacheSection) -> str:
    return _template().render(origin=_split(origin_url), address=address, settings=settings)


def _split(url: str) -> _Origin:
    parts = urlsplit(url)
    host = parts.netloc.rpartition(":")[0] if parts.port else parts.netloc
    port = parts.port or _DEFAULT_PORTS[parts.scheme]
    authority = host if port == _DEFAULT_PORTS[parts.scheme] else f"{host}:{port}"
    return _Origin(url, parts.scheme, host, port, authority, parts.path.removesuffix("/"))


@cache
def _template() -> "Template":
    from jinja2 import StrictUndefined, Template

    text = (resources.files(__package__) / "nginx.conf.j2").read_text("utf-8")
    template: Template = Template(
        text, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return template
