"""Turn a snapshot into samples of every metric, and expose them to Prometheus."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import prometheus_client
from prometheus_client.registry import Collector, CollectorRegistry

from sledge.services import SERVICES, Metric, Sample
from sledge.telemetry import nodes, slices
from sledge.telemetry.snapshot import Snapshot

SIMULATED = Metric("sledge_simulated", "1 if these figures come from mock hardware.")
SOLVES = Metric("sledge_solves_total", "Admissions solved by applies.", "counter")
SOLVING = Metric("sledge_solve_seconds_total", "Time that applies spent solving.", "counter")
LAST_SOLVE = Metric("sledge_last_solve_seconds", "How long the latest apply spent solving.")
APPLIES = Metric("sledge_applies_total", "Applies, whether or not they succeeded.", "counter")
APPLYING = Metric("sledge_apply_seconds_total", "Time spent in applies.", "counter")
LAST_APPLY = Metric("sledge_last_apply_seconds", "How long the latest apply took.")
FAILURES = Metric("sledge_apply_failures_total", "Applies that failed.", "counter")
_BY_TENANT = ("sledge_slice_cpu_", "sledge_slice_memory_")
"""The metrics that begin so get the label `tenant`, whichever service gives them."""

log = logging.getLogger(__name__)


def samples(snapshot: Snapshot) -> Iterator[Sample]:
    """The samples of the controller, the nodes, the slices and the services."""
    tenants = snapshot.tenants
    for sample in _all_samples(snapshot):
        if sample.metric.name.startswith(_BY_TENANT):
            tenant = tenants.get(sample.labels.get("slice", ""))
            yield replace(sample, labels={**sample.labels, "tenant": tenant}) if tenant else sample
        else:
            yield sample


def _all_samples(snapshot: Snapshot) -> Iterator[Sample]:
    yield SIMULATED(snapshot.simulated)
    solves, applies = snapshot.tally.solves, snapshot.tally.applies
    yield from (SOLVES(solves.count), SOLVING(solves.total), LAST_SOLVE(solves.last))
    yield from (APPLIES(applies.count), APPLYING(applies.total), LAST_APPLY(applies.last))
    yield FAILURES(snapshot.tally.failures)
    yield from nodes.samples(snapshot)
    yield from slices.samples(snapshot)
    live = snapshot.live
    for service in SERVICES.values():
        try:
            yield from service.samples([seen for seen in live if seen.unit.service == service.name])
        except Exception as error:  # one service's bug must not cost the whole scrape
            log.warning("some metrics of %s are missing: %r", service.name, error)


class _Collector(Collector):
    """Builds every series afresh for each scrape, so that those of a removed slice vanish."""

    def __init__(self, snapshot: Callable[[], Snapshot]) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[prometheus_client.Metric]:
        snapshot = self._snapshot()
        families: dict[str, prometheus_client.Metric] = {}
        for sample in samples(snapshot):
            metric = sample.metric
            if metric.name not in families:
                text = f"{metric.help} (simulated)" if snapshot.simulated else metric.help
                families[metric.name] = prometheus_client.Metric(
                    metric.name.removesuffix("_total"), text, metric.kind
                )
            families[metric.name].add_sample(metric.name, dict(sample.labels), float(sample.value))
        yield from families.values()


def registry_of(snapshot: Callable[[], Snapshot]) -> CollectorRegistry:
    """A Prometheus registry that takes a new snapshot for each scrape."""
    registry = CollectorRegistry()
    registry.register(_Collector(snapshot))
    return registry
