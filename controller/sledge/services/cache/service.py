"""The cache service, as the controller sees it."""

from collections.abc import Iterator, Mapping, Sequence

from sledge.hosts import Command, Files, Need, Unit
from sledge.services.cache import fakes, health, metrics, units
from sledge.services.cache.settings import SERVICE, CacheSection, CacheSlice, origin_urls
from sledge.services.requirements import program
from sledge.services.service import Offer, Service
from sledge.testbed import Testbed, quantities


class Cache(Service):
    """Slices of storage, each used by an HTTP cache in front of the slice's origin."""

    name = SERVICE
    measure = quantities.MEGABYTES
    step = 1
    resource = "storage"
    slice_kind = CacheSlice
    section = CacheSection
    imitations = {units.PROGRAM: fakes.FakeProxy()}
    charts = (metrics.CHART,)

    dependencies = staticmethod(units.dependencies)
    units = staticmethod(units.units)
    findings = staticmethod(health.findings)
    samples = staticmethod(metrics.samples)
    in_use = staticmethod(metrics.megabytes_stored)

    def offer(self, testbed: Testbed, node: str) -> Offer | None:
        return Offer(storage=1) if testbed.nodes[node].storage else None

    def versions(self, testbed: Testbed, machine: str) -> Mapping[str, Command]:
        return {"nginx": Command(("nginx", "-v"))}

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        yield program("nginx", "Install the package nginx.")
        settings = testbed.settings(CacheSection, machine)
        origins = [*settings.origins.values(), *origin_urls(testbed).values()]
        if any(origin.startswith("https:") for origin in origins):
            yield Need(
                "CA certificates",
                Command(("test", "-r", settings.ca_file)),
                "Install the package ca-certificates, or correct cache.ca_file.",
            )

    def overlap(self, old: Files, new: Files) -> Files:
        return min(new, old, key=lambda grant: grant.shares[0].amount)

    def is_private(self, unit: Unit) -> bool:
        return True

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        urls = [unit.note["url"] for unit in sorted(units, key=lambda u: u.node) if unit.shares]
        return {"address": ", ".join(urls)} if urls else {}
