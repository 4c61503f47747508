"""The Prometheus metrics of a transcoder."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Observed
from sledge.services.service import Metric, Sample
from sledge.services.transcode.health import frames

FRAMES = Metric("sledge_slice_frames_total", "Frames transcoded.", "counter")


def samples_of(observed: Sequence[Observed]) -> Iterator[Sample]:
    for each in observed:
        count = frames(each.tails.get("stdout"))
        if each.running and each.usage and count is not None:
            yield FRAMES(count, slice=each.unit.shares[0].slice, node=each.unit.node)
