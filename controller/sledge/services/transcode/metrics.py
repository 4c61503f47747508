"""The Prometheus metrics of a transcoder."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Container, Observed
from sledge.services.service import Metric, Sample
from sledge.services.transcode.health import frames

QUOTA = Metric("sledge_slice_cpu_quota_cores", "The CFS quota that Docker holds for the slice.")
THROTTLED = Metric(
    "sledge_slice_cpu_throttled_seconds_total", "Time spent waiting for quota.", "counter"
)
FRAMES = Metric("sledge_slice_frames_total", "Frames transcoded.", "counter")


def samples_of(observed: Sequence[Observed]) -> Iterator[Sample]:
    for each in observed:
        if not (each.running and each.usage and isinstance(each.unit, Container)):
            continue
        labels = {"slice": each.unit.shares[0].slice, "node": each.unit.node}
        yield QUOTA(each.unit.cores, **labels)
        yield THROTTLED(each.usage.throttled_seconds, **labels)
        if (count := frames(each.tails.get("stdout"))) is not None:
            yield FRAMES(count, **labels)
