"""What the controller asks of a cache, answered by the modules beside this one."""

from collections.abc import Iterator, Mapping, Sequence

from sledge.esp import Grant
from sledge.hosts import Command, Files, Finding, Need, Observed, Unit
from sledge.services.cache import addresses, units
from sledge.services.cache.addresses import Place
from sledge.services.cache.fakes import Proxy
from sledge.services.cache.programs.report import REPORT_FILE, Report
from sledge.services.cache.settings import SERVICE, CacheSection, CacheSlice, origin_urls
from sledge.services.requirements import program
from sledge.services.service import Metric, Offer, Sample, Service, Situation
from sledge.testbed import Testbed, quantities

GRANTED = Metric("sledge_slice_cache_granted_bytes", "The storage that the cache may fill.")
STORED = Metric("sledge_slice_cache_stored_bytes", "The disk that its objects take.")
HITS = Metric("sledge_slice_cache_hits_total", "Requests answered from the cache.", "counter")
MISSES = Metric("sledge_slice_cache_misses_total", "Requests left to the origin.", "counter")

_STALE_SECONDS = 60


class Cache(Service):
    name = SERVICE
    measure = quantities.MEGABYTES
    step = 1
    resource = "storage"
    slice_kind = CacheSlice
    section = CacheSection
    imitations = {units.PROGRAM: Proxy()}

    def offer(self, testbed: Testbed, node: str) -> Offer | None:
        return Offer(storage=1) if testbed.nodes[node].storage else None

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

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        sizes = {Place(name, g.node): g.amount for name, placed in grants.items() for g in placed}
        origins = origin_urls(situation.testbed)
        for place, address in addresses.assign(situation, sizes).items():
            yield units.grant(place, sizes[place], address)
            yield units.proxy(situation.testbed, place, origins[place.slice], address)

    def overlap(self, old: Files, new: Files) -> Files:
        return min(new, old, key=lambda grant: grant.shares[0].amount)

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        if any(tail.age > _STALE_SECONDS for tail in observed.tails.values()):
            yield Finding("It has stopped reporting, and may outgrow its grant.", fatal=True)
        elif (report := _report(observed)) and report.origin_fails:
            yield Finding("Its last request to the origin failed. `logs` tells why.")

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        for each in observed:
            for share in each.unit.shares:
                yield GRANTED(share.amount * 1e6, slice=share.slice, node=each.unit.node)
            if report := _report(each):
                labels = {"slice": each.unit.note["slice"], "node": each.unit.node}
                yield STORED(report.stored_bytes, **labels)
                yield HITS(report.hits, **labels)
                yield MISSES(report.misses, **labels)

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        urls = [unit.note["url"] for unit in sorted(units, key=lambda u: u.node) if unit.shares]
        return {"address": ", ".join(urls)} if urls else {}


def _report(observed: Observed) -> Report | None:
    tail = observed.tails.get(REPORT_FILE)
    try:
        return Report.decode(tail.text) if tail and tail.age <= _STALE_SECONDS else None
    except (TypeError, ValueError):  # one damaged file must not cost every slice its metrics
        return None
