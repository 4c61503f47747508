"""The definitions of the report's charts. A chart is left out if the run lacks its metrics."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sledge.telemetry import nodes, slices

_MBIT = 8 / 1e6


@dataclass(frozen=True)
class ChartPanel:
    """One metric against time. A counter is drawn as its rate."""

    title: str
    metric: str
    scale: float = 1
    stack_by: str | None = None
    where: Mapping[str, str] = field(default_factory=dict)
    lines: Mapping[str, str] = field(default_factory=dict)
    """Further metrics to draw over it, by what the legend calls them."""
    held: bool = False
    """Whether a value holds from its sample on, rather than being the mean since the one before."""


@dataclass(frozen=True)
class Chart:
    """The same panels for each slice or node that has a sample of the metric `of`."""

    name: str
    title: str
    caption: str
    each: str
    of: str
    panels: tuple[ChartPanel, ...]
    unless: str = ""
    """A metric. Whatever has a sample of it is left out."""

    @property
    def metrics(self) -> set[str]:
        drawn = (name for panel in self.panels for name in (panel.metric, *panel.lines.values()))
        return {self.of, self.unless, *drawn} - {""}


CHARTS = (
    Chart(
        "lte",
        "LTE resource blocks and throughput",
        "The RBs in each slice's masks, stacked by node, and its downlink, stacked by UE. "
        "Compare the paper's Fig. 13.",
        each="slice",
        of="sledge_slice_resource_blocks",
        panels=(
            ChartPanel("RBs", "sledge_slice_resource_blocks", stack_by="node", held=True),
            ChartPanel(
                "downlink (Mbit/s)",
                "sledge_ue_throughput_bytes_per_second",
                _MBIT,
                stack_by="subscriber",
                where={"direction": "downlink"},
                held=True,
            ),
        ),
    ),
    Chart(
        "video",
        "Video bitrate and buffer",
        "The rung that each player chose, and the video that it had in hand. "
        "Compare the paper's Fig. 14.",
        each="slice",
        of="sledge_slice_video_buffer_seconds",
        panels=(
            ChartPanel(
                "bitrate (Mbit/s)", "sledge_slice_video_bitrate_bytes_per_second", _MBIT, held=True
            ),
            ChartPanel("buffer (s)", "sledge_slice_video_buffer_seconds", held=True),
        ),
    ),
    Chart(
        "cpu",
        "CPU by service",
        "The cores that each service burnt, against the plan and the node's ceiling. "
        "Compare the paper's Fig. 15.",
        each="node",
        of=nodes.CEILING.name,
        panels=(
            ChartPanel(
                "cores",
                nodes.USED_CORES.name,
                stack_by="service",
                lines={"ceiling": nodes.CEILING.name, "planned": nodes.PLANNED_CORES.name},
            ),
        ),
    ),
    Chart(
        "transcoding",
        "Transcoding",
        "The cores that each job burnt against its quota, and the frames that it got for them.",
        each="slice",
        of="sledge_slice_frames_total",
        panels=(
            ChartPanel("cores", slices.CPU.name, lines={"quota": "sledge_slice_cpu_quota_cores"}),
            ChartPanel("frames a second", "sledge_slice_frames_total"),
        ),
    ),
    Chart(
        "containers",
        "Containers",
        "The cores that each container burnt against its quota, and its time spent throttled.",
        each="slice",
        of="sledge_slice_cpu_quota_cores",
        unless="sledge_slice_frames_total",
        panels=(
            ChartPanel("cores", slices.CPU.name, lines={"quota": "sledge_slice_cpu_quota_cores"}),
            ChartPanel("throttled (seconds a second)", "sledge_slice_cpu_throttled_seconds_total"),
        ),
    ),
    Chart(
        "cache",
        "Caches",
        "What each cache held against its grant, and the requests that it answered or passed on.",
        each="slice",
        of="sledge_slice_cache_granted_bytes",
        panels=(
            ChartPanel(
                "stored (MB)",
                "sledge_slice_cache_stored_bytes",
                1e-6,
                lines={"granted": "sledge_slice_cache_granted_bytes"},
                held=True,
            ),
            ChartPanel("hits a second", "sledge_slice_cache_hits_total"),
            ChartPanel("misses a second", "sledge_slice_cache_misses_total"),
        ),
    ),
)
