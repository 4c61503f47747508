"""Expose samples through a Prometheus registry."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.registry import Collector

from sledge.telemetry.samples import samples
from sledge.telemetry.snapshot import Snapshot


class _Collector(Collector):
    """Builds every series afresh for each scrape, so that those of a removed slice vanish."""

    def __init__(self, snapshot: Callable[[], Snapshot]) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        snapshot = self._snapshot()
        families: dict[str, Metric] = {}
        for sample in samples(snapshot):
            metric = sample.metric
            if metric.name not in families:
                text = f"{metric.help} (simulated)" if snapshot.simulated else metric.help
                families[metric.name] = Metric(
                    metric.name.removesuffix("_total"), text, metric.kind
                )
            families[metric.name].add_sample(metric.name, dict(sample.labels), float(sample.value))
        yield from families.values()


def registry_of(snapshot: Callable[[], Snapshot]) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_Collector(snapshot))
    return registry
