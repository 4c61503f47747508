"""What a node must have to run a cache."""

from collections.abc import Iterator

from sledge.hosts import Command, Need
from sledge.services.cache.settings import CacheSection, origin_urls
from sledge.services.requirements import program
from sledge.testbed import Testbed


def find_needs(testbed: Testbed, machine: str) -> Iterator[Need]:
    yield program("nginx", "Install the package nginx.")
    settings = testbed.settings(CacheSection, machine)
    origins = [*settings.origins.values(), *origin_urls(testbed).values()]
    if any(origin.startswith("https:") for origin in origins):
        yield Need(
            "CA certificates",
            Command(("test", "-r", settings.ca_file)),
            "Install the package ca-certificates, or correct cache.ca_file.",
        )
