"""Render a cache's nginx.conf."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from sledge.services.cache.addresses import Address
from sledge.services.cache.settings import CacheSection

_TEMPLATE = Path(__file__).with_name("nginx.conf.j2")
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
    from sledge.services.templates import render  # Jinja is slow to import

    text = render(_TEMPLATE, origin=_split(origin_url), address=address, settings=settings)
    return text.removesuffix("\n")  # as running caches have it, or they would be restarted


def _split(url: str) -> _Origin:
    parts = urlsplit(url)
    host = parts.netloc.rpartition(":")[0] if parts.port else parts.netloc
    port = parts.port or _DEFAULT_PORTS[parts.scheme]
    authority = host if port == _DEFAULT_PORTS[parts.scheme] else f"{host}:{port}"
    return _Origin(url, parts.scheme, host, port, authority, parts.path.removesuffix("/"))
