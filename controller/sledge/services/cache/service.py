"""The cache service, as the controller sees it. The modules beside this one do the work."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from sledge.esp import Grant
from sledge.hosts import Files, Finding, Need, Observed, Unit, UnitId
from sledge.services.cache import addresses, units
from sledge.services.cache.addresses import CacheId
from sledge.services.cache.fakes import FakeProxy
from sledge.services.cache.health import findings_of
from sledge.services.cache.metrics import samples_of
from sledge.services.cache.requirements import find_needs
from sledge.services.cache.settings import origin_urls
from sledge.services.cache.validation import CacheFormat
from sledge.services.service import Offer, Sample, Service, Situation
from sledge.testbed import Testbed


class Cache(CacheFormat, Service):
    """Slices of storage, each used by an HTTP cache in front of the slice's origin."""

    resource = "storage"
    imitations = {units.PROGRAM: FakeProxy()}

    def offer(self, testbed: Testbed, node: str) -> Offer | None:
        return Offer(storage=1) if testbed.nodes[node].storage else None

    def needs(self, testbed: Testbed, machine: str) -> Iterator[Need]:
        return find_needs(testbed, machine)

    def units(self, situation: Situation, grants: Mapping[str, Sequence[Grant]]) -> Iterator[Unit]:
        sizes = {CacheId(name, g.node): g.amount for name, placed in grants.items() for g in placed}
        origins = origin_urls(situation.testbed)
        for cache, address in addresses.assign(situation, sizes).items():
            yield units.grant(cache, sizes[cache], address)
            yield units.proxy(situation.testbed, cache, origins[cache.slice], address)

    def overlap(self, old: Files, new: Files) -> Files:
        return min(new, old, key=lambda grant: grant.shares[0].amount)

    def is_private(self, unit: Unit) -> bool:
        return True

    def dependencies(self, unit: Unit) -> Iterable[UnitId]:
        return [units.proxy_id(CacheId(share.slice, unit.node)) for share in unit.shares]

    def findings(self, observed: Observed, others: Sequence[Observed]) -> Iterator[Finding]:
        return findings_of(observed)

    def samples(self, observed: Sequence[Observed]) -> Iterator[Sample]:
        return samples_of(observed)

    def remarks(self, testbed: Testbed, name: str, units: Sequence[Unit]) -> Mapping[str, str]:
        urls = [unit.note["url"] for unit in sorted(units, key=lambda u: u.node) if unit.shares]
        return {"address": ", ".join(urls)} if urls else {}
