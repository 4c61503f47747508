"""The metrics of every container, including transcoders, and the chart of container slices."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Container, Observed
from sledge.services.charts import Chart, ChartPanel
from sledge.services.service import Metric, Sample

QUOTA = Metric("sledge_slice_cpu_quota_cores", "The CFS quota that Docker holds for the slice.")
THROTTLED = Metric(
    "sledge_slice_cpu_throttled_seconds_total", "Time spent waiting for quota.", "counter"
)
MEMORY_LIMIT = Metric("sledge_slice_memory_limit_bytes", "Beyond it, the container is killed.")
RESULTS = Metric("sledge_slice_results_bytes", "What the slice's results take on the node.")
RESULTS_LIMIT = Metric("sledge_slice_results_limit_bytes", "Beyond it, the container is stopped.")
DONE = Metric("sledge_slice_done", "1 once a slice that runs once has exited 0.")

CORES_PANEL = ChartPanel("cores", "sledge_slice_cpu_seconds_total", lines={"quota": QUOTA.name})
CHART = Chart(
    "containers",
    "Containers",
    "The cores that each container burnt against its quota, and its time spent throttled.",
    of=QUOTA.name,
    panels=(CORES_PANEL, ChartPanel("throttled (seconds a second)", THROTTLED.name)),
)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    for each in observed:
        if not isinstance(unit := each.unit, Container):
            continue
        labels = {"slice": unit.shares[0].slice, "node": unit.node}
        if each.running and each.usage:
            yield QUOTA(unit.cores, **labels)
            yield THROTTLED(each.usage.throttled_seconds, **labels)
            if unit.memory:
                yield MEMORY_LIMIT(unit.memory, **labels)
        if unit.storage:
            yield RESULTS(each.results_bytes, **labels)
            yield RESULTS_LIMIT(unit.storage, **labels)
        if unit.once:
            yield DONE(unit.done and not unit.exit_code, **labels)
