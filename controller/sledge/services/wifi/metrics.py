"""WiFi's metrics, read from the report files that the transceivers and the player keep writing."""

from collections.abc import Iterator, Sequence

from sledge.hosts import Observed
from sledge.services.charts import MEGABITS, Chart, ChartPanel
from sledge.services.service import Metric, Sample
from sledge.services.wifi.links import Link
from sledge.services.wifi.programs.records import AnyRecord, Traffic, Viewing

DELIVERED = Metric(
    "sledge_slice_link_bytes_total", "IP bytes that have crossed a WiFi link.", "counter"
)
THROUGHPUT = Metric(
    "sledge_slice_link_throughput_bytes_per_second", "What crossed a WiFi link in the last second."
)
BITRATE = Metric(
    "sledge_slice_video_bitrate_bytes_per_second", "The rung of the player's latest segment."
)
BUFFER = Metric("sledge_slice_video_buffer_seconds", "Video fetched and not yet played.")
STALLS = Metric("sledge_slice_video_stalls_total", "Times that the buffer ran dry.", "counter")
STALLED = Metric(
    "sledge_slice_video_stalled_seconds_total", "Time spent with an empty buffer.", "counter"
)

STALE_SECONDS = 15

CHART = Chart(
    "video",
    "Video bitrate and buffer",
    "The rung that each player chose, and the video that it had in hand. "
    "Compare the paper's Fig. 14.",
    of=BUFFER.name,
    panels=(
        ChartPanel("bitrate (Mbit/s)", BITRATE.name, MEGABITS, held=True),
        ChartPanel("buffer (s)", BUFFER.name, held=True),
    ),
)


def samples(observed: Sequence[Observed]) -> Iterator[Sample]:
    for each in observed:
        yield from _unit_samples(each)


def _unit_samples(observed: Observed) -> Iterator[Sample]:
    """One unit's samples. At both ends, the `node` label is the node of the slice's grant."""
    link = Link.of(observed.unit)
    labels = {"slice": link.slice, "node": link.node, "client": link.client}
    if traffic := fresh_record(observed, Traffic):
        direction = "downlink" if observed.unit.node == link.client else "uplink"
        yield DELIVERED(traffic.received_bytes, **labels, direction=direction)
        yield THROUGHPUT(traffic.bytes_per_second, **labels, direction=direction)
    if viewing := fresh_record(observed, Viewing):
        yield BITRATE(viewing.bitrate / 8, **labels)
        yield BUFFER(viewing.buffer_seconds, **labels)
        yield STALLS(viewing.stalls, **labels)
        yield STALLED(viewing.stalled_seconds, **labels)


def fresh_record(observed: Observed, kind: type[AnyRecord]) -> AnyRecord | None:
    tail = observed.tails.get(kind.FILE)
    if not (observed.running and tail and tail.age <= STALE_SECONDS):
        return None
    try:
        return kind.parse(tail.text)
    except (TypeError, ValueError):  # one damaged file must not cost every slice its metrics
        return None
