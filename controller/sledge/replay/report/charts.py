"""Choose the report's charts, and the slices or nodes that each one shows."""

from collections.abc import Iterator

from sledge.replay.recording.run_folder import Recorded, Run
from sledge.services import SERVICES, Chart, ChartPanel
from sledge.telemetry import nodes

_CPU = Chart(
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
)


def charted_metrics() -> set[str]:
    """The names of the metrics that a report reads."""
    return {metric for _, chart in _charts() for metric in chart.metrics}


def charts_of(run: Run, recorded: Recorded) -> Iterator[tuple[Chart, list[str]]]:
    """Each chart that the run has samples for, with the slices or nodes to draw."""
    slices = {(name, held["service"]) for at in run.timeline for name, held in at.slices.items()}
    for service, chart in _charts():
        subjects = [*dict.fromkeys(each.labels[chart.each] for each in recorded.select(chart.of))]
        if chart.each == "slice":
            subjects = [n for n in run.slices if n in subjects and (n, service) in slices]
        if subjects:
            yield chart, subjects


def _charts() -> list[tuple[str | None, Chart]]:
    """Each chart with its service. The radios' charts and the CPU's come first, as in the paper."""
    own = [(name, chart) for name, service in SERVICES.items() for chart in service.charts]
    radios = [(name, chart) for name, chart in own if SERVICES[name].step is None]
    return [*radios, (None, _CPU), *(each for each in own if each not in radios)]
