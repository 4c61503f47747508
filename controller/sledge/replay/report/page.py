"""Write a run's report: one self-contained HTML page, and each plot as an SVG file."""

import math
import shlex
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from statistics import median

import jinja2

from sledge.errors import SledgeError
from sledge.replay.recording.run_folder import (
    MEASUREMENTS,
    PLOTS,
    REPORT,
    Measurements,
    Recorded,
    Run,
    TimelineEntry,
)
from sledge.replay.report.charts import charted_metrics, charts_of

MOST_MEASUREMENTS = 8
_MOST_SUBJECTS = 24


@dataclass(frozen=True)
class Plot:
    """One figure of a page."""

    name: str
    caption: str
    svg: str


def write_report(run: Run) -> Path:
    """Write a run's report from its folder alone, so that a killed run can have one too."""
    recorded = run.samples(charted_metrics())
    measured = run.measurements()
    drawn = _plots(run, recorded, measured)
    page = rendered(
        "report.html.j2",
        manifest=run.manifest,
        decisions=list(decisions(run.timeline)),
        plots=drawn,
        most_admitted=max((entry.admitted for entry in run.timeline), default=0),
        commands=run.commands,
        summaries=list(_by_phase(run, measured)),
    )
    return write_page(run.folder, page, drawn)


def write_page(folder: Path, page: str, drawn: Sequence[Plot]) -> Path:
    """Write a folder's report.html, and its plots."""
    try:
        (folder / PLOTS).mkdir(exist_ok=True)
        for plot in drawn:
            (folder / PLOTS / f"{plot.name}.svg").write_text(plot.svg, encoding="utf-8")
        (folder / REPORT).write_text(page, encoding="utf-8")
    except OSError as error:
        raise SledgeError(f"{folder}: the report cannot be written: {error.strerror}") from None
    return folder / REPORT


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


def rendered(template: str, **context: object) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["shell"] = shlex.join
    return environment.get_template(template).render(context)


def end_of(run: Run, recorded: Recorded) -> float:
    """The time up to which a run was recorded."""
    end = max([*recorded.times, *(entry.at + entry.late for entry in run.timeline), 0.1])
    return max(end, run.manifest.duration) if run.manifest.outcome == "completed" else end


def summary(values: Sequence[float]) -> tuple[str, ...]:
    """The count, the median, the 95th percentile and the maximum."""
    ranked = sorted(values)
    figures = median(ranked), ranked[math.ceil(0.95 * len(ranked)) - 1], ranked[-1]
    return str(len(ranked)), *(f"{float(f'{each:.4g}'):g}" for each in figures)


def _by_phase(run: Run, measured: Measurements) -> Iterator[tuple[str, ...]]:
    """A summary of each series for each stretch of time between two changes."""
    starts = sorted({0, *(entry.at + entry.late for entry in run.timeline if entry.changes)})
    for name, series in islice(measured.items(), MOST_MEASUREMENTS):
        for command, points in series.items():
            for phase, part in groupby(points, lambda point: bisect_right(starts, point[0]) - 1):
                values = [value for _, value in part]
                yield name, command, f"{starts[phase]:.1f} s", *summary(values)


def _plots(run: Run, recorded: Recorded, measured: Measurements) -> list[Plot]:
    from sledge.replay.report import canvas, plots, series_plots  # matplotlib is slow to import

    end = end_of(run, recorded)
    with canvas.styled():
        caption = "What each slice was granted at each event's time, and when it had to wait."
        drawn = [Plot("admission", caption, plots.admissions(run, end))]
        if shown := dict(islice(measured.items(), MOST_MEASUREMENTS)):
            caption = (
                "What the commands printed as name=value, at the time when it arrived. "
                "A dotted line marks when a decision was in force."
            )
            if len(shown) < len(measured):
                caption += f" These are {len(shown)} of {len(measured)}; {MEASUREMENTS} has all."
            drawn.append(Plot("measurements", caption, series_plots.measurements(run, end, shown)))
        for chart, subjects in charts_of(run, recorded):
            caption = chart.caption
            if len(subjects) > _MOST_SUBJECTS:
                caption += f" These are {_MOST_SUBJECTS} of {len(subjects)}; samples.csv has all."
            svg = plots.chart(run, end, chart, subjects[:_MOST_SUBJECTS], recorded)
            drawn.append(Plot(chart.name, caption, svg))
    return drawn
