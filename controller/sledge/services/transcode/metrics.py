"""The Prometheus metrics of a transcoder, and its chart."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Observed
from sledge.services.charts import Chart, ChartPanel
from sledge.services.container import metrics as container
from sledge.services.service import Metric, Sample
from sledge.services.transcode.health import frames

FRAMES = Metric("sledge_slice_frames_total", "Frames transcoded.", "counter")

CHART = Chart(
    "transcoding",
    "Transcoding",
    "The cores that each job burnt against its quota, and the frames that it got for them.",
    of=FRAMES.name,
    panels=(container.CORES_PANEL, ChartPanel("frames a second", FRAMES.name)),
)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    yield from container.samples(observed)
    for each in observed:
        count = frames(each.tails.get("stdout"))
        if each.running and each.usage and count is not None:
            yield FRAMES(count, slice=each.unit.shares[0].slice, node=each.unit.node)
