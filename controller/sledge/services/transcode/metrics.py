"""The Prometheus metrics of a transcoder."""

import re
from collections.abc import Iterator, Sequence

from sledge.hosts import Container, Observed
from sledge.services.service import Metric, Sample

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
        output = each.tails["stdout"].text if "stdout" in each.tails else ""
        if frames := re.findall(r"^frame=\s*(\d+)", output, re.MULTILINE):
            yield FRAMES(int(frames[-1]), **labels)
