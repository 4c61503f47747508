"""Write a run's report: one self-contained HTML page, and each plot as an SVG file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from sledge.errors import SledgeError
from sledge.replay.recording.run_folder import PLOTS, REPORT, Recorded, Run, TimelineEntry
from sledge.replay.report.charts import CHARTS

_MOST_SUBJECTS = 24


@dataclass(frozen=True)
class _Plot:
    name: str
    caption: str
    svg: str


def write_report(run: Run) -> Path:
    """Draw it from the folder alone, so that a run which was killed can have one too."""
    recorded = run.samples({metric for chart in CHARTS for metric in chart.metrics})
    drawn = _plots(run, recorded)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html.j2").render(
        manifest=run.manifest,
        decisions=list(decisions(run.timeline)),
        plots=drawn,
        most_admitted=max(map(_admitted, run.timeline), default=0),
    )
    try:
        (run.folder / PLOTS).mkdir(exist_ok=True)
        for plot in drawn:
            (run.folder / PLOTS / f"{plot.name}.svg").write_text(plot.svg, encoding="utf-8")
        (run.folder / REPORT).write_text(page, encoding="utf-8")
    except OSError as error:
        raise SledgeError(f"{run.folder}: the report cannot be written: {error.strerror}") from None
    return run.folder / REPORT


def decisions(timeline: Sequence[TimelineEntry]) -> Iterator[tuple[TimelineEntry, dict[str, str]]]:
    """Each entry, with what became of the slices whose allocation it changed."""
    before: dict[str, str] = {}
    for entry in timeline:
        now = {name: entry.allocation(name) or "waits" for name in entry.slices}
        outcomes = {}
        for name, allocation in now.items():
            if allocation != before.get(name):
                held = entry.slices[name]
                state = "is evicted" if held.get("evicted") else "waits"
                outcomes[name] = (
                    f"gets {allocation}" if held["admitted"] else f"{state}: {held['reason']}"
                )
        yield entry, outcomes | dict.fromkeys(sorted(before.keys() - now.keys()), "leaves")
        before = now


def _admitted(entry: TimelineEntry) -> int:
    return sum(held["admitted"] for held in entry.slices.values())


def _plots(run: Run, recorded: Recorded) -> list[_Plot]:
    from sledge.replay.report import plots  # matplotlib is slow to import

    end = max([*recorded.times, *(entry.at + entry.late for entry in run.timeline), 0.1])
    if run.manifest.outcome == "completed":
        end = max(end, run.manifest.duration)
    with plots.styled():
        caption = "What each slice was granted at each event's time, and when it had to wait."
        drawn = [_Plot("admission", caption, plots.admissions(run, end))]
        for chart in CHARTS:
            seen = {each.labels[chart.each]: None for each in recorded.select(chart.of)}
            order = run.slices if chart.each == "slice" else seen
            subjects = [name for name in order if name in seen]
            caption = chart.caption
            if len(subjects) > _MOST_SUBJECTS:
                caption += f" These are {_MOST_SUBJECTS} of {len(subjects)}; samples.csv has all."
            if subjects:
                svg = plots.chart(run, end, chart, subjects[:_MOST_SUBJECTS], recorded)
                drawn.append(_Plot(chart.name, caption, svg))
    return drawn
