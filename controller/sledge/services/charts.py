"""How a service describes its charts in a run's report."""

from collections.abc import Mapping
from dataclasses import dataclass, field

MEGABITS = 8 / 1e6
"""The `scale` that turns bytes into megabits."""


@dataclass(frozen=True)
class ChartPanel:
    """One metric against time. A counter is drawn as its rate."""

    title: str
    metric: str
    scale: float = 1
    stack_by: str | None = None
    """A label. Each of its values is drawn as a layer."""
    where: Mapping[str, str] = field(default_factory=dict)
    """The labels that a sample must have to be drawn."""
    lines: Mapping[str, str] = field(default_factory=dict)
    """Further metrics to draw over it, by what the legend calls them."""
    held: bool = False
    """Whether a value holds from its sample on, rather than being the mean since the one before."""


@dataclass(frozen=True)
class Chart:
    """The same panels for each slice that has a sample of the metric `of`."""

    name: str
    """The name of its SVG file."""
    title: str
    caption: str
    of: str
    panels: tuple[ChartPanel, ...]
    each: str = "slice"
    """The label that tells its subjects apart, such as "node" in place of "slice"."""

    @property
    def metrics(self) -> set[str]:
        drawn = (name for panel in self.panels for name in (panel.metric, *panel.lines.values()))
        return {self.of, *drawn}
