"""The keys of the `cache` section and of a cache slice."""

import re
from collections.abc import Mapping
from typing import Annotated
from urllib.parse import quote

from pydantic import AfterValidator, Field, ValidationInfo

from sledge.errors import suggest
from sledge.services.addresses import HOST, HostName, IpAddress
from sledge.testbed import Section, Slice, Testbed
from sledge.testbed.fields import (
    Cluster,
    Count,
    FromTenantList,
    Megabytes,
    Name,
    Seconds,
    Text,
    declares,
    matching,
    scope_of,
)

SERVICE = "cache"

_ORIGIN = "cache origin"
_URL = re.compile(rf"((?i:https?)://(?:{HOST})(?::([0-9]{{1,5}}))?)(/[^?#]*)?")


def _url(text: str) -> str:
    """Normalise an origin's URL: end it with a slash, and escape what nginx would interpret."""
    match = _URL.fullmatch(text)
    if not match or not 0 < int(match[2] or 80) < 65536:
        raise ValueError(
            "should be http://host[:port][/path] or the same with https, "
            "without a password, a query or a fragment"
        )
    path = quote(match[3] or "", safe="/%:@!&()*+,=")
    return f"{match[1].lower()}{path.removesuffix('/')}/"


def _url_or_name(text: str, info: ValidationInfo) -> str:
    if "://" in text:
        return _url(text)
    if text not in (names := scope_of(info).names[_ORIGIN]):
        raise ValueError(
            f"should be an http or https URL, or a name in cache.origins.{suggest(text, names)}"
        )
    return text


class CacheSection(Section):
    """The `cache` section of a testbed file."""

    key = SERVICE
    testbed_wide = frozenset({"origins", "first_port"})

    origins: Mapping[Annotated[Name, declares(_ORIGIN)], Annotated[Text, AfterValidator(_url)]] = {}
    """Origins by name, so that a tenant can choose one without giving a URL."""
    listen: IpAddress | None = None
    address: HostName | None = None
    """The host name or IP address by which clients reach the node."""
    first_port: Annotated[Count, Field(ge=1024, le=50_000)] = 20_000
    fresh_for: Annotated[Seconds, Field(ge=1, le=365 * 86_400)] = 3600
    """How long a response without cache headers is served before the origin is asked again."""
    stale_after: Annotated[Seconds, Field(ge=1, le=60)] = 5
    """How long the origin may stay silent before an expired copy is served in its place."""
    ca_file: Annotated[Text, matching("/.+", "an absolute path on the node")] = (
        "/etc/ssl/certs/ca-certificates.crt"
    )


class CacheSlice(Slice):
    """A slice that caches one origin."""

    demand: Mapping[Cluster, Megabytes]
    origin: Annotated[
        Text, AfterValidator(_url_or_name), FromTenantList("origins", _ORIGIN, required=True)
    ]


def origin_urls(testbed: Testbed) -> dict[str, str]:
    """The URL of each cache slice's origin, by the slice's name."""
    named = testbed.settings(CacheSection).origins
    return {
        name: named.get(asked.origin, asked.origin)
        for name, asked in testbed.slices_of(CacheSlice).items()
    }
