"""The Prometheus metrics of a cache, and its chart."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from sledge.hosts import Observed
from sledge.services.cache.health import latest_stats
from sledge.services.charts import Chart, ChartPanel
from sledge.services.service import Metric, Sample

GRANTED = Metric("sledge_slice_cache_granted_bytes", "The storage that the cache may fill.")
STORED = Metric("sledge_slice_cache_stored_bytes", "The disk that its objects take.")
HITS = Metric("sledge_slice_cache_hits_total", "Requests answered from the cache.", "counter")
MISSES = Metric("sledge_slice_cache_misses_total", "Requests left to the origin.", "counter")

CHART = Chart(
    "cache",
    "Caches",
    "What each cache held against its grant, and the requests that it answered or passed on.",
    of=GRANTED.name,
    panels=(
        ChartPanel("stored (MB)", STORED.name, 1e-6, lines={"granted": GRANTED.name}, held=True),
        ChartPanel("hits a second", HITS.name),
        ChartPanel("misses a second", MISSES.name),
    ),
)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    for each in observed:
        for share in each.unit.shares:
            yield GRANTED(share.amount * 1e6, slice=share.slice, node=each.unit.node)
        if stats := latest_stats(each):
            labels = {"slice": each.unit.note["slice"], "node": each.unit.node}
            yield STORED(stats.stored_bytes, **labels)
            yield HITS(stats.hits, **labels)
            yield MISSES(stats.misses, **labels)


def megabytes_stored(observed: Sequence[Observed]) -> dict[str, float]:
    stored: defaultdict[str, float] = defaultdict(float)
    for each in observed:
        if stats := latest_stats(each):
            stored[each.unit.note["slice"]] += stats.stored_bytes / 1e6
    return stored
